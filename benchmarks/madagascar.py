"""A simulated survey of the size of the paper's application, and what its shortcuts cost."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import flair_dask as fd
from benchmarks.common import FORMULAS, Row, warm_cluster
from benchmarks.processes import Fits, fit_limited

N, P, SITES = 2874, 255_188, 53
BY_SITE = "~ . - site + (1 | site)"
# Species in a taxon, on average.
RANKS = {"phylum": 64_000, "class": 16_000, "order": 3200, "family": 160, "genus": 8}


_rare = partial(fd.simulate, k=10, q=11, design="rare", progress=False)
PUBLISHED = ("--k", 10, "--draws", 0, "--prior", "independent")


def _labelled(survey: fd.Survey, out: Path, ranks: int = len(RANKS)) -> fd.Survey:
    """Sites and taxa have no effect, and relatives lie scattered, so that few are merged."""
    n, p = survey.shape
    covariates = survey.covariates.assign(site=[f"site {i % SITES}" for i in range(n)])
    place = np.random.default_rng(0).integers(0, p, p)
    sizes = [*RANKS.items()][-ranks:]
    taxa = {rank: np.char.add(rank, (place // size).astype(str)) for rank, size in sizes}
    return fd.ingest(survey, out, covariates, pd.DataFrame(taxa, survey.species), progress=False)


def _rare_and_labelled(n: int, p: int, k: int, ranks: int, seed: int, out: Path) -> fd.Survey:
    return _labelled(_rare(n, p, k=k, seed=seed, out=out.with_name("plain")), out, ranks)


def _row(work: str, fits: Fits, seconds: int) -> Row:
    holds = fits.seconds <= seconds and fits.had_no_restart
    return Row(f"{N:,} × {P:,}, {work}", str(fits), f"{seconds} s, no restart", holds)


def paper(seeds: range) -> Iterator[Row]:
    """The shape of the table that the paper analyses, from the survey's store to the summary."""
    survey = partial(_rare_and_labelled, 284, 254_312, 7, 3)
    fits = fit_limited(survey, seeds, "--k", 7, "--formula", BY_SITE)
    work = "284 × 254,312, k = 7, 53 sites, three ranks, 100 draws"
    yield Row(work, str(fits), "no restart", fits.had_no_restart)


def madagascar(seeds: range) -> Iterator[Row]:
    fits = fit_limited(partial(_rare, N, P), seeds, *PUBLISHED)
    yield _row("k = 10, no draws", fits, 95)


def abundance(seeds: range) -> Iterator[Row]:
    survey = partial(_rare, N, P, abundance=True)
    fits = fit_limited(survey, seeds, *PUBLISHED, "--abundance")
    yield _row("k = 10, no draws, with abundance", fits, 240)


def forty(seeds: range) -> Iterator[Row]:
    fits = fit_limited(partial(_rare, N, P), seeds, "--k", 40, "--prior", "pooled")
    yield _row("pooled, k = 40, 100 draws", fits, 12 * 60)


def sites(seeds: range) -> Iterator[Row]:
    survey = partial(_rare_and_labelled, N, P, 10, len(RANKS))
    fits = fit_limited(survey, seeds, "--k", 40, "--formula", BY_SITE)
    yield _row("k = 40, 53 sites, five ranks, 100 draws", fits, 25 * 60)


def shortcuts(scratch: Path, surveys: Path) -> Iterator[Row]:
    """The log loss of hidden cells, with shortcuts and with exact rounds."""

    def real(name: str) -> tuple[Path, Path, str]:
        return surveys / name / "counts.tsv.gz", surveys / name / "samples.csv", FORMULAS[name]

    rare = _rare(1440, 16_000, out=scratch / "y")
    cases = {
        "1,440 × 16,000, rare": ((rare,), 10, ("independent", "pooled")),
        "The same, k = 40": ((rare,), 40, ("pooled",)),
        "With sites and taxa": ((_labelled(rare, scratch / "z"), None, BY_SITE), 10, ("pooled",)),
        "284 × 400,000, rare": ((_rare(284, 400_000, out=scratch / "wide"),), 10, ("independent",)),
        "moving_pictures": (real("moving_pictures"), 7, ("independent", "pooled")),
        "amazon_fungi": (real("amazon_fungi"), 7, ("independent",)),
    }
    with warm_cluster() as client:
        for name, (inputs, k, priors) in cases.items():
            for prior in priors:
                losses, seconds = [], []
                for options in (fd.Options(), fd.Options(exact_rounds=True)):
                    began = time.perf_counter()
                    scores = fd.cross_validate(
                        *inputs,
                        k=k,
                        prior=prior,
                        find_groups=False,
                        options=options,
                        client=client,
                        progress=False,
                    ).query("model == 'flair' and prevalence == 'all'")
                    losses.append(scores.log_loss.iloc[0])
                    seconds.append(time.perf_counter() - began)
                excess = losses[0] / losses[1] - 1
                measured = (
                    f"{losses[0]:.6f} against {losses[1]:.6f}: {excess:+.2%}, "
                    f"in {seconds[0]:.0f} s against {seconds[1]:.0f} s"
                )
                # The published prior has many modes, and is held to its objective instead.
                target = ("+0.5%", excess <= 0.005) if prior == "pooled" else ()
                yield Row(f"{name}, {prior}", measured, *target)
