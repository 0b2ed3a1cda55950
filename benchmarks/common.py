"""What the benchmarks share: a cluster, tables, and the real surveys."""

import argparse
import inspect
import logging
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil
from distributed import Client

import flair_dask as fd
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Resources
from flair_dask.stores.location import Location

# Each is a folder with counts.tsv.gz (species as rows) and samples.csv. See docs/performance.md.
FORMULAS = {
    "ecam": "~ month + delivery + diet + log_reads",
    "ecam_full": "~ month + delivery + diet + log_reads",
    "neon_beetles": "~ elevation + latitude + log_trap_days",
    "soils88": "~ ph + annual_season_temp + soil_moisture_deficit + carb_nitro_ratio + log_reads",
    "amazon_fungi": "~ village + surface + residents + log_reads",
    "moving_pictures": "~ site + subject + day + log_reads",
    "iba_moths": "~ season(date, harmonics=2) + habitat + lat + log(days) + log(raw_reads)",
    "amazon_all": "~ village + surface + log_reads_16S + log_reads_18S + log_reads_ITS",
}


class Row(NamedTuple):
    work: str
    measured: str
    target: str = ""
    holds: bool = True


@contextmanager
def warm_cluster(workers: int = 2) -> Iterator[Client]:
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with Resources(workers=workers).connect(0, Progress()) as client:
        yield client


def load_survey(folder: Path, least: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Presences of the species with at least that many of them and of absences; the covariates."""
    inputs = (folder / "counts.tsv.gz", Location.temporary("survey.zarr"), folder / "samples.csv")
    survey = fd.ingest(*inputs, min_presences=least, progress=False)
    present = survey.y.to_pandas() > 0
    return present.loc[:, (~present).sum() >= least], survey.covariates


def run_suites(description: str | None, suites: dict[str, Callable[..., pd.DataFrame]]) -> None:
    """Print each chosen suite's table. A suite names the arguments that it needs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(suites)} (all)")
    parser.add_argument("--replicates", type=int, help="in place of each suite's own number")
    parser.add_argument("--surveys", type=Path, help="the folder that holds the real surveys")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(suites):
        parser.error(f"no such suite: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", category=UserWarning)
    with warm_cluster(arguments.workers) as client:
        given = {"client": client, "surveys": arguments.surveys, "replicates": arguments.replicates}
        for name in arguments.suites or suites:
            needs = inspect.signature(suites[name]).parameters
            if "surveys" in needs and not arguments.surveys:
                print(f"\n{name}: skipped, as it needs --surveys")
                continue
            table = suites[name](**{key: given[key] for key in needs if given[key] is not None})
            print(f"\n{name}\n\n{markdown(table)}", flush=True)


def hardware() -> str:
    name, listing = platform.processor(), Path("/proc/cpuinfo")
    if listing.exists():
        models = [line for line in listing.read_text().splitlines() if "model name" in line]
        name = models[0].split(":")[1].strip() if models else name
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{name}, {psutil.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"
    )


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)
