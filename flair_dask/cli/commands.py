"""What each command does. Results go to standard output, and progress to standard error."""

import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from importlib import resources
from itertools import product
from typing import TYPE_CHECKING, Any, cast

import flair_dask as fd
from flair_dask.errors import FlairError
from flair_dask.progress.tracking import Progress
from flair_dask.stores import groups
from flair_dask.stores.location import Location

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from distributed import Client

    from flair_dask.runtime.cluster import Cluster

DEMO_FORMULA = "~ month + delivery + diet + log_reads + (1 | subject)"
CLUSTER_FLAGS = ("client", "workers", "memory_limit")
TILES_AT_ONCE = 4
SPECIES_PRINTED = 20


def demo(out: str = "flair-demo", overwrite: bool = False, progress: bool = True) -> None:
    folder = Location.of(out)
    packaged = resources.files("flair_dask") / "data" / "ecam_full"
    with _compiling_ahead(), resources.as_file(packaged) as data:
        _fit_and_summarise(
            page := folder / "report.html",
            table=data / "counts.tsv.gz",
            covariates=data / "samples.csv",
            taxonomy=data / "taxonomy.tsv.gz",
            formula=DEMO_FORMULA,
            out=(folder / "fit.zarr").url,
            min_presences=3,
            abundance=True,
            overwrite=overwrite,
            progress=progress,
        )
    print("\nData: the ECAM infant gut survey (Qiita study 10249), from biocore/gemelli.")
    print(f"Open the report: {page}")


@contextmanager
def _compiling_ahead() -> Iterator[None]:
    """Compile the kernels in a second process. If that fails, the fit compiles what it needs."""
    command = [sys.executable, "-P", "-m", "flair_dask.kernels.ahead"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as compiler:
        try:
            yield
        finally:
            compiler.kill()


def ingest(dry_run: bool = False, **arguments: Any) -> None:
    if dry_run:
        from flair_dask.ingestion.preview import preview

        writing = ("out", "overwrite", "progress", *CLUSTER_FLAGS)
        print(preview(**{name: value for name, value in arguments.items() if name not in writing}))
        return
    survey = fd.ingest(**arguments)
    # The progress report has shown the summary already.
    print(f"Wrote {survey.path}" if arguments.get("progress", True) else survey.summary())


def simulate(**arguments: Any) -> None:
    print(fd.simulate(**arguments).summary())


def fit(**arguments: Any) -> None:
    _fit_and_summarise(**_with_options(arguments))


def sample(store: str, **arguments: Any) -> None:
    from flair_dask.fitting.draws import add_draws
    from flair_dask.runtime.cluster import Resources

    draws, progress = arguments.pop("draws"), arguments.pop("progress", True)
    location = Location.of(store)
    count = add_draws(location, draws, Resources(**arguments), progress)
    print(f"{location} holds {count:,} draws.")


def upgrade(store: str, **arguments: Any) -> None:
    fd.open_fit(store).upgrade(**arguments)
    print(f"{Location.of(store)} holds its presences.")


def summary(store: str, **flags: Any) -> None:
    from flair_dask.watching.status import read_status

    location = Location.of(store)
    header = groups.read_header(location)
    if header and not header.complete:
        print(read_status(location))
    elif header and header.kind == "survey":
        print(fd.open_survey(store).summary())
    else:
        with _opened(store, flags) as (result, _):
            print(result.summary())
    if header and header.complete and groups.read_header(groups.replacement(location)):
        print(f"\nIts replacement:\n{read_status(location)}")


def watch(stores: list[str], once: bool = False) -> None:
    from flair_dask.watching.status import watch_in_terminal

    if once:
        print(*map(fd.status, stores), sep="\n")
        return
    with suppress(KeyboardInterrupt):  # Ctrl-C stops watching, and the jobs go on
        watch_in_terminal([Location.of(store) for store in stores])


def predict(
    store: str, out: str, richness: bool = False, overwrite: bool = False, **arguments: Any
) -> None:
    from flair_dask.report.export import SUFFIXES, check_table_path, write_table

    for option in ("by", "unseen"):
        if option in arguments and not richness:
            raise FlairError(f"--{option} goes only with --richness. Add that, or leave it out.")
    with _opened(store, arguments) as (result, cluster):
        if richness or out.lower().endswith(SUFFIXES):
            check_table_path(out, overwrite)
            values = result.richness(**arguments) if richness else result.predict(**arguments)
            name = "richness" if richness else "probability"
            client = cluster.client(0) if cluster else None
            write_table(_tidy_tiles(values.chunk(), name, client), out, overwrite)
        else:
            result.predict(**arguments, out=out, overwrite=overwrite)
    print(f"Wrote {Location.of(out)}")


def cv(out: str | None = None, overwrite: bool = False, **arguments: Any) -> None:
    from flair_dask.report.export import check_table_path, write_table

    if out:
        check_table_path(out, overwrite)
    if len(arguments.get("formula", ())) == 1:
        arguments["formula"] = arguments["formula"][0]
    scores = fd.cross_validate(**_with_options(arguments), overwrite=overwrite)
    # Every species' row is printed only if there is no file to hold it.
    most = SPECIES_PRINTED if out and "species" in scores else None
    print(scores.to_string(index=False, float_format="{:.4f}".format, max_rows=most))
    if out:
        write_table([scores], out, overwrite)


def export(store: str, out: str, **arguments: Any) -> None:
    with _opened(store, arguments) as (result, _):
        result.export(out, **arguments)
    print(f"Wrote {Location.of(out)}")


def report(store: str, out: str = "report.html", overwrite: bool = False, **flags: Any) -> None:
    with _opened(store, flags) as (result, _):
        result.report(out, overwrite=overwrite)
    print(f"Wrote {Location.of(out)}")


@contextmanager
def _opened(store: str, arguments: dict[str, Any]) -> Iterator[tuple["fd.Fit", "Cluster | None"]]:
    """The fit, and any cluster that the flags ask for. Those flags are taken out of `arguments`."""
    if not arguments.keys() & CLUSTER_FLAGS:
        yield fd.open_fit(store), None
        return
    with _cluster(arguments, Progress()) as cluster:
        yield fd.open_fit(store, client=cast("Any", cluster)), cluster


def _cluster(arguments: dict[str, Any], progress: Progress) -> "Cluster":
    from flair_dask.runtime.cluster import Cluster, Resources

    return Cluster(Resources(*(arguments.pop(name, None) for name in CLUSTER_FLAGS)), progress)


def _with_options(arguments: dict[str, Any]) -> dict[str, Any]:
    names = {option.name for option in fields(fd.Options)} & arguments.keys()
    options = fd.Options(**{name: arguments.pop(name) for name in names})
    return arguments | {"options": options}


def _fit_and_summarise(page: Location | None = None, **arguments: Any) -> None:
    """The summary, and any report, are made while the fit's cluster is up."""
    with (
        Progress.opened(arguments.pop("progress", True)) as progress,
        _cluster(arguments, progress) as cluster,
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=__name__)  # the summary ends with them
            result = fd.fit(
                **arguments, client=cast("Any", cluster), progress=cast("Any", progress)
            )
        progress.stage("Summarising")
        text = result.summary()
        if page and (arguments["overwrite"] or not page.exists()):
            result.report(page.url, overwrite=arguments["overwrite"])
    print(text)


def _tidy_tiles(
    values: "xr.DataArray | xr.Dataset", name: str, client: "Client | None"
) -> Iterator["pd.DataFrame"]:
    import dask

    from flair_dask.stores.arrays import spans

    cuts = {dim: spans(values.sizes[dim], sizes[0]) for dim, sizes in values.chunksizes.items()}
    tiles = [dict(zip(cuts, tile, strict=True)) for tile in product(*cuts.values())]
    for part in spans(len(tiles), TILES_AT_ONCE):
        for tile in dask.compute(*map(values.isel, tiles[part]), scheduler=client):
            yield tile.to_dataframe().reset_index().rename(columns={"mean": name})
