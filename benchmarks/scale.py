"""Whole commands on large tables, from a cold start, with the memory of every process."""

import gzip
import subprocess
import sys
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import flair_dask as fd
from benchmarks.common import FORMULAS, Row
from benchmarks.processes import LIMITED, Fits, Usage, command, fit_limited


def startup() -> Iterator[Row]:
    for name, line in (
        ("flair-dask --help", ["-m", "flair_dask", "--help"]),
        ("import flair_dask", ["-c", "import flair_dask"]),
    ):
        run = timeit.Timer(lambda line=line: subprocess.check_output([sys.executable, *line]))
        taken = min(run.repeat(5, 1))
        yield Row(f"`{name}`", f"{taken:.2f} s", "0.5 s", taken < 0.5)


def _fit_survey(name: str, scratch: Path, surveys: Path, *flags: object, more: str = "") -> Usage:
    table = (surveys / name / "counts.tsv.gz", "--covariates", surveys / name / "samples.csv")
    formula = f"{FORMULAS[name]} {more}".strip()
    return command("fit", *table, "--formula", formula, "--out", scratch / name, *flags)


def real(scratch: Path, surveys: Path) -> Iterator[Row]:
    usage = _fit_survey("soils88", scratch, surveys)
    yield Row("soils88, text to store, all defaults", str(usage), "20 s", usage.seconds < 20)
    usage = _fit_survey("amazon_all", scratch, surveys, "--k", 7, "--prior", "independent")
    holds = usage.seconds <= 40 and usage.total <= 2e9
    yield Row("amazon_all, published prior, k = 7, 100 draws", str(usage), "40 s, 2 GB", holds)
    usage = command("report", scratch / "amazon_all", "--out", scratch / "report.html")
    size = (scratch / "report.html").stat().st_size / 1e6
    measured = f"{usage.seconds:.1f} s, {size:.1f} MB"
    yield Row("Its report", measured, "30 s, 5 MB", usage.seconds < 30 and size < 5)


def moths(scratch: Path, surveys: Path) -> Iterator[Row]:
    taxonomy = ("--taxonomy", surveys / "iba_moths" / "taxonomy.tsv.gz")
    usage = _fit_survey("iba_moths", scratch, surveys, *taxonomy, more="+ (1 | site / trap)")
    yield Row("iba_moths, with traps within sites and k left open", str(usage))


def pooled(scratch: Path, surveys: Path) -> Iterator[Row]:
    as_written = ("--k", 7, "--prior", "pooled", "--no-find-groups")
    usage = _fit_survey("amazon_all", scratch, surveys, *as_written)
    holds = usage.seconds <= 180 and usage.total <= 2e9
    yield Row("amazon_all, pooled prior, k = 7, 100 draws", str(usage), "180 s, 2 GB", holds)
    grouped = _fit_survey(
        "amazon_all", scratch / "grouped", surveys, "--k", 7, more="+ (1 | house)"
    )
    ratio = grouped.seconds / usage.seconds
    yield Row("The same with a term for the houses", f"{grouped}: {ratio:.2f}×", "2×", ratio <= 2)
    flags = (*as_written, "--abundance")
    with_reads = _fit_survey("amazon_all", scratch / "abundance", surveys, *flags)
    ratio = with_reads.seconds / usage.seconds
    yield Row("The first with --abundance", f"{with_reads}: {ratio:.2f}×", "1.4×", ratio <= 1.4)


def ingest(scratch: Path, surveys: Path) -> Iterator[Row]:
    source = surveys / "amazon_all" / "counts.tsv.gz"
    pd.read_csv(source, sep="\t", index_col=0).T.to_csv(scratch / "wide.tsv", sep="\t")
    header, *lines = gzip.decompress(source.read_bytes()).splitlines(keepends=True)
    with gzip.open(scratch / "long.tsv.gz", "wb", compresslevel=1) as file:
        file.write(header)
        for copy in range(10):
            file.write(b"".join(b"%d_" % copy + line for line in lines))
    covariates = ("--covariates", source.with_name("samples.csv"))
    plain, wide, tenfold = (
        command("ingest", table, *covariates, "--out", scratch / f"{table.name}.zarr")
        for table in (source, scratch / "wide.tsv", scratch / "long.tsv.gz")
    )
    yield Row("Ingest amazon_all", str(plain), "5 s", plain.seconds <= 5)
    yield Row("Ingest its transpose", str(wide), "5 s", wide.seconds <= 5)
    ratio = tenfold.seconds / plain.seconds
    yield Row("Ingest ten times the species", f"{tenfold}: {ratio:.1f}×", "11×", ratio <= 11)


def _fit_simulated(seeds: range, n: int, p: int, design: str, k: int, draws: int) -> Fits:
    survey = partial(fd.simulate, n, p, k=10, q=11, design=design, progress=False)
    return fit_limited(survey, seeds, "--k", k, "--draws", draws, "--prior", "independent")


def places(seeds: range) -> Iterator[Row]:
    survey = partial(fd.simulate, 20_000, 300, k=3, q=3, design="spatial", progress=False)
    fits = fit_limited(survey, seeds, "--formula", "~ x1 + x2 + space(east, north)", "--k", 3)
    yield Row("20,000 places × 300 species", str(fits), "no restart", fits.had_no_restart)


def wide(seeds: range) -> Iterator[Row]:
    small, large = (_fit_simulated(seeds, 284, p, "rare", 10, 0) for p in (2_500_000, 10_000_000))
    yield Row("284 × 2,500,000, rare, no draws", str(small))
    yield Row("284 × 10,000,000, rare, no draws", str(large), "no restart", large.had_no_restart)
    slower = large.seconds / small.seconds
    larger = max(large.client / small.client, large.worker / small.worker)
    measured = f"time {slower:.1f}×, memory of a process {larger:.2f}×"
    yield Row(
        "The second against the first", measured, "4.4×, 1.5×", slower <= 4.4 and larger <= 1.5
    )


def tall(seeds: range) -> Iterator[Row]:
    for n, p, k in ((20_000, 25_000, 10), (2000, 25_000, 40)):
        fits = _fit_simulated(seeds, n, p, "main", k, 100)
        yield Row(f"{n:,} × {p:,}, k = {k}", str(fits), "no restart", fits.had_no_restart)


def draw_memory(scratch: Path) -> Iterator[Row]:
    survey = fd.simulate(200, 50_000, progress=False)
    fd.fit(survey, k=10, draws=0, out=scratch / "fit", progress=False)
    few, many = (command("sample", scratch / "fit", "--draws", n, *LIMITED) for n in (100, 2100))
    measured = f"{few.worker / 1e6:.0f} MB for 100, {many.worker / 1e6:.0f} MB for 2,000"
    yield Row("A worker making draws", measured, "constant", many.worker <= 1.2 * few.worker)
