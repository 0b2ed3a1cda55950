"""What the benchmarks share: a cluster, tables, and the real surveys."""

import logging
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil
from distributed import Client

from flair_dask.progress import Progress
from flair_dask.runtime.cluster import Resources

# Each is a folder with counts.tsv.gz (species as rows) and samples.csv. See docs/performance.md.
FORMULAS = {
    "ecam": "~ month + delivery + diet + log_reads",
    "soils88": "~ ph + annual_season_temp + soil_moisture_deficit + carb_nitro_ratio + log_reads",
    "amazon_fungi": "~ village + surface + residents + log_reads",
    "moving_pictures": "~ site + subject + day + log_reads",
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
