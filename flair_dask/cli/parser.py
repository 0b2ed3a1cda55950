"""Each command's flags. One that is not given is not passed on, so defaults live in Python alone.

This is argparse because Typer cannot parse `--k 2 4`, and Cyclopts makes `--help` slower. Flags
taken from the functions' signatures would make it import the scientific libraries, for seconds.
"""

import argparse
from collections.abc import Callable, Container
from dataclasses import fields
from typing import Any

from flair_dask._version import __version__
from flair_dask.options import CALIBRATIONS, DESIGNS, LINKS, PARTS, PRIORS, Options
from flair_dask.read_options import NOT_FOR_PREDICTION, ReadOptions
from flair_dask.report.table_registry import TABLES

Parser = argparse.ArgumentParser


def build_parser() -> Parser:
    parser = Parser(
        prog="flair-dask",
        description="Fit FLAIR, a Bayesian factor model, to a samples x species presence table.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"flair-dask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *parts: Callable[[Parser], object]) -> None:
        added = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        for add_flags in parts:
            add_flags(added)

    reading, fitting = (_cluster, _reading), (_cluster, _reading, _tuning)
    command("demo", "fit the shipped infant gut survey and write its report", _demo, _writing)
    command("ingest", "read a table into a survey store", _table, _ingest, _writing, *reading)
    command("simulate", "write a simulated survey store", _simulate, _store, _writing)
    command("fit", "fit the model", _table, _store, _writing, _model, _fit, *fitting)
    command("sample", "grow a fit's posterior draws", _sample, _quiet, _cluster)
    command("upgrade", "add the presences to a fit of an earlier version", _upgrade, *reading)
    command("summary", "describe a store, or show how far it has come", _summary, _cluster)
    command("watch", "follow jobs until they have finished", _watch)
    command("predict", "predict at new samples", _fitted, _predict, _species, _overwrite, _cluster)
    command("cv", "cross-validate", _table, _cv, _writing, _model, *fitting)
    command("export", "write a tidy CSV or Parquet table", _export, _species, _overwrite, _cluster)
    command("report", "write one HTML page about a fit", _fitted, _report, _overwrite, _cluster)
    return parser


def _demo(parser: Parser) -> None:
    parser.add_argument("--out", metavar="FOLDER", help="where to write (flair-demo)")


def _table(parser: Parser) -> None:
    parser.add_argument("table", help="a table of counts, or a survey store; a path or s3:// URL")
    parser.add_argument("--covariates", metavar="FILE", help="a table with a row for each sample")
    parser.add_argument("--taxonomy", metavar="FILE", help="a table with a row for each species")


def _fitted(parser: Parser) -> None:
    parser.add_argument("store", metavar="FIT", help="a fit store")


def _store(parser: Parser) -> argparse.Action:
    purpose = "the Zarr store to write"
    return parser.add_argument("--out", required=True, metavar="STORE", help=purpose)


def _ingest(parser: Parser) -> None:
    out = _store(parser)

    class DryRun(argparse.Action):
        def __call__(self, _: Parser, given: argparse.Namespace, *unused: Any) -> None:
            given.dry_run, out.required = True, False

    purpose = "say how the table would be read, and write nothing; needs no --out"
    parser.add_argument("--dry-run", action=DryRun, nargs=0, help=purpose)


def _overwrite(parser: Parser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _quiet(parser: Parser) -> None:
    parser.add_argument("--quiet", dest="progress", action="store_false", help="show no progress")


def _writing(parser: Parser) -> None:
    _overwrite(parser)
    _quiet(parser)


def _simulate(parser: Parser) -> None:
    parser.add_argument("--n", type=int, required=True, help="samples")
    parser.add_argument("--p", type=int, required=True, help="species")
    parser.add_argument("--k", type=int, help="factors (10)")
    parser.add_argument("--q", type=int, help="design columns, with the intercept (10)")
    parser.add_argument("--design", choices=DESIGNS, help="how parameters are drawn (main)")
    parser.add_argument("--groups", type=int, help="of the grouped design (a tenth of n)")
    parser.add_argument("--link", choices=LINKS, help="(logit)")
    parser.add_argument("--abundance", action="store_true", help="simulate reads as well")
    parser.add_argument("--seed", type=int, help="(0)")


def _model(parser: Parser) -> None:
    add = parser.add_argument
    add("--k-max", type=int, help="the most factors to consider (20)")
    add("--link", choices=LINKS, help="(logit)")
    purpose = "independent is the published one (that if its assumptions hold, or else pooled)"
    add("--prior", choices=PRIORS, help=purpose)
    purpose = "fit the formula as written, even if it lacks a group term that it needs"
    add("--no-find-groups", dest="find_groups", action="store_false", help=purpose)
    purpose = "do not let the pooled prior use the survey's taxonomy"
    add("--no-taxonomy", dest="taxonomy", action="store_false", help=purpose)
    add("--tree", metavar="FILE", help="a Newick, NEXUS or .qza tree, in place of the taxonomy")
    add("--traits", metavar="FILE", help="a table with a row for each species")
    add("--trait-formula", help="such as '~ log(size) + diet' (every trait)")
    add("--abundance", action="store_true", help="also model the log reads, given presence")
    add("--seed", type=int, help="(0)")


def _fit(parser: Parser) -> None:
    parser.add_argument("--formula", help="such as '~ ph + (1 | site)' (every covariate)")
    parser.add_argument("--k", type=int, help="the number of factors (chosen from the data)")
    parser.add_argument("--calibration", choices=CALIBRATIONS, help="of intervals (entrywise)")
    parser.add_argument("--draws", type=int, help="posterior draws to store (100)")


def _cv(parser: Parser) -> None:
    add = parser.add_argument
    add("--formula", action="append", help="as for fit; give it again to compare several")
    add("--k", type=int, nargs="+", help="numbers of factors to compare (chosen from the data)")
    add("--holdout", type=float, help="the share of cells to hide (0.2)")
    add("--folds", type=int, help="hold out whole samples instead, in this many folds")
    add("--group", metavar="COLUMN", help="keep each group of this column, or of a:b, in one fold")
    add("--by", choices=("prevalence", "species"), help="what to give scores for (prevalence)")
    add("--predictions", metavar="STORE", help="keep the held-out probabilities in this Zarr store")
    add("--scratch", metavar="FOLDER", help="for temporary stores that the workers can see")
    add("--out", metavar="FILE", help="also write the scores to a .csv or .parquet file")


def _cluster(parser: Parser) -> None:
    group = parser.add_argument_group("cluster")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, help="local worker processes (one a core)")
    add("--memory-limit", metavar="SIZE", help="of each local worker, such as 2GB")
    either("--scheduler", dest="client", metavar="ADDRESS", help="use this running Dask cluster")
    either(
        "--scheduler-file", dest="client", metavar="FILE", help="or the one that wrote this file"
    )
    add("--tls-ca-file", metavar="FILE", help="for a tls:// scheduler: the authority's certificate")
    add("--tls-cert", metavar="FILE", help="your certificate")
    add("--tls-key", metavar="FILE", help="its private key, unless that file holds it too")


def _sample(parser: Parser) -> None:
    _fitted(parser)
    parser.add_argument("--draws", type=int, required=True, help="how many the fit should hold")


def _upgrade(parser: Parser) -> None:
    _fitted(parser)
    parser.add_argument("table", help="the table of counts, or the survey store, that was fitted")
    _quiet(parser)


def _summary(parser: Parser) -> None:
    parser.add_argument("store", help="a fit or survey store, finished or not")


def _watch(parser: Parser) -> None:
    add = parser.add_argument
    add("stores", nargs="+", metavar="STORE", help="a job's --out, or the --scratch of cv")
    add("--once", action="store_true", help="print each job's status now, and exit")


def _species(parser: Parser) -> None:
    parser.add_argument("--species", nargs="+", metavar="NAME", help="only these species")


def _predict(parser: Parser) -> None:
    add = parser.add_argument
    add("--covariates", required=True, metavar="FILE", help="a row for each new sample")
    add("--given", metavar="TABLE", help="species observed at those samples, to infer factors from")
    add("--level", type=float, help="add intervals of this level, such as 0.95")
    add("--richness", action="store_true", help="write only the expected number of species")
    add("--by", metavar="RANK", help="with --richness, count each taxon of this rank apart")
    add("--unseen", action="store_true", help="with --richness, add the species that the fit lacks")
    add("--out", required=True, help="a .csv or .parquet file; any other name is a Zarr store")
    reading = parser.add_argument_group("reading --given and the covariates")
    _flags_of(ReadOptions, reading, without=(*NOT_FOR_PREDICTION, "min_count"))
    purpose = "the smallest count that is a presence (the fit's)"
    reading.add_argument("--min-count", type=float, metavar="X", help=purpose)


def _export(parser: Parser) -> None:
    _fitted(parser)
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="a .csv or .parquet file")
    add("--what", choices=tuple(TABLES), help="the table (coefficients)")
    add("--level", type=float, help="of intervals (0.95)")
    add("--term", help="the term to test (all); for associations, a group term or within")
    add("--fdr", type=float, help="the false discovery rate; 1 writes every tested species (0.05)")
    purpose = "test the first level of --term against the second"
    add("--compare", nargs=2, metavar="LEVEL", help=purpose)
    add("--part", choices=PARTS, help="of a fit with --abundance (presence)")
    add("--rank", help="for taxa, the rank (family and genus)")
    add("--joint", action="store_true", help="for taxa, one test for all of a term's columns")
    add("--taxon", action="store_true", help="add each species' lowest named taxon")
    add("--top", type=int, help="partners of each sign, for each of --species (10)")


def _report(parser: Parser) -> None:
    parser.add_argument("--out", metavar="FILE", help="the page to write (report.html)")


def _reading(parser: Parser) -> None:
    _flags_of(ReadOptions, parser.add_argument_group("reading the table"))


def _tuning(parser: Parser) -> None:
    _flags_of(Options, parser.add_argument_group("tolerances, boxes and blocks"))


def _flags_of(options: Any, group: Any, without: Container[str] = ()) -> None:
    for option in fields(options):
        if option.name in without:
            continue
        rules = option.metadata
        details: dict[str, Any] = {"help": rules["help"].replace("%", "%%")}
        if rules["kind"] is bool:
            details["action"] = "store_true"
        elif rules["choices"]:
            details["choices"] = rules["choices"]
        else:
            details["type"] = rules["kind"]
            details["metavar"] = {int: "N", float: "X", str: "TEXT"}[rules["kind"]]
        if rules["many"]:
            details |= {"action": "extend", "nargs": "+"}
        if option.default:
            details["help"] += f" ({option.default})"
        group.add_argument(f"--{option.name.replace('_', '-')}", **details)
