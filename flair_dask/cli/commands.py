"""What each command does. Results go to standard output, and progress to standard error."""

import warnings
from collections.abc import Iterator
from dataclasses import fields
from importlib import resources
from itertools import product
from typing import TYPE_CHECKING, Any

import flair_dask as fd
from flair_dask.cli.parser import ASSOCIATIONS
from flair_dask.errors import FlairError
from flair_dask.stores import groups
from flair_dask.stores.location import Location

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

DEMO_FORMULA = "~ month + delivery + diet + log_reads + (1 | subject)"


def demo(out: str = "flair-demo", overwrite: bool = False, progress: bool = True) -> None:
    folder = Location.of(out)
    earlier = groups.read_header(folder / "fit.zarr")
    if earlier and earlier.identity.get("formula") != DEMO_FORMULA and not overwrite:
        folder /= "ecam_full"  # an earlier release's demo, of another survey, stays as it is
    with resources.as_file(resources.files("flair_dask") / "data" / "ecam_full") as data:
        result = _fit_and_summarise(
            table=data / "counts.tsv.gz",
            covariates=data / "samples.csv",
            taxonomy=data / "taxonomy.tsv.gz",
            formula=DEMO_FORMULA,
            out=(folder / "fit.zarr").url,
            min_presences=3,
            overwrite=overwrite,
            progress=progress,
        )
    page = folder / "report.html"
    if overwrite or not page.exists():
        result.report(page.url, overwrite=overwrite)
    print("\nData: the ECAM infant gut survey (Qiita study 10249), from biocore/gemelli.")
    print(f"Open the report: {page}")


def ingest(dry_run: bool = False, **arguments: Any) -> None:
    if dry_run:
        from flair_dask.readers.preview import preview

        writing = ("out", "overwrite", "progress", "client", "workers", "memory_limit")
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
    from flair_dask.fitting.more_draws import add_draws
    from flair_dask.runtime.cluster import Resources

    draws, progress = arguments.pop("draws"), arguments.pop("progress", True)
    location = Location.of(store)
    count = add_draws(location, draws, Resources(**arguments), progress)
    print(f"{location} holds {count:,} draws.")


def summary(store: str) -> None:
    from flair_dask.presenting.summary import unfinished

    location = Location.of(store)
    header = groups.read_header(location)
    if header and not header.complete:
        print(unfinished(location, header))
    elif header and header.kind == "survey":
        print(fd.open_survey(store).summary())
    else:
        print(fd.open_fit(store).summary())
    if pending := groups.read_header(groups.replacement(location)):
        print(f"\nIts replacement:\n{unfinished(groups.replacement(location), pending)}")


def predict(
    store: str, out: str, richness: bool = False, overwrite: bool = False, **arguments: Any
) -> None:
    from flair_dask.presenting.export import SUFFIXES, check_table_path, write_table

    result = fd.open_fit(store)
    if richness and "level" in arguments:
        raise FlairError("Richness has no intervals. Leave out --level or --richness.")
    if richness or out.lower().endswith(SUFFIXES):
        check_table_path(out, overwrite)
        values = result.predict(**arguments)
        if richness:
            values = values.sum("species").rename("richness")  # type: ignore[arg-type]
        write_table(_tidy_tiles(values), out, overwrite)
    else:
        result.predict(**arguments, out=out, overwrite=overwrite)
    print(f"Wrote {Location.of(out)}")


def cv(out: str | None = None, overwrite: bool = False, **arguments: Any) -> None:
    from flair_dask.presenting.export import check_table_path, write_table

    if out:
        check_table_path(out, overwrite)
    scores = fd.cross_validate(**_with_options(arguments))
    print(scores.to_string(index=False, float_format="{:.4f}".format))
    if out:
        write_table([scores], out, overwrite)


def export(
    store: str, out: str, what: Any = "coefficients", overwrite: bool = False, **arguments: Any
) -> None:
    from flair_dask.presenting.export import write_table

    result = fd.open_fit(store)
    if "top" in arguments and what != "partners":
        raise FlairError("--top goes with --what partners. Leave it out, or add that.")
    if what in ASSOCIATIONS and (extra := sorted({"fdr", "compare"} & arguments.keys())):
        raise FlairError(f"--{extra[0]} does not go with --what {what}. Leave it out.")
    if what not in ASSOCIATIONS:
        result.export(out, what, overwrite=overwrite, **arguments)
    elif not (species := arguments.pop("species", None)):
        raise FlairError(f"--what {what} needs the species to look at. Name them with --species.")
    elif what == "pairs":
        write_table([result.pairs(species, **arguments)], out, overwrite)
    else:
        write_table((result.partners(name, **arguments) for name in species), out, overwrite)
    print(f"Wrote {Location.of(out)}")


def report(store: str, out: str = "report.html", overwrite: bool = False) -> None:
    fd.open_fit(store).report(out, overwrite=overwrite)
    print(f"Wrote {Location.of(out)}")


def _with_options(arguments: dict[str, Any]) -> dict[str, Any]:
    names = {option.name for option in fields(fd.Options)} & arguments.keys()
    options = fd.Options(**{name: arguments.pop(name) for name in names})
    return arguments | {"options": options}


def _fit_and_summarise(**arguments: Any) -> "fd.Fit":
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=__name__)  # the summary ends with them
        result = fd.fit(**arguments)
    print(result.summary())
    return result


def _tidy_tiles(values: "xr.DataArray | xr.Dataset") -> Iterator["pd.DataFrame"]:
    from flair_dask.stores.arrays import spans

    cuts = {dim: spans(values.sizes[dim], sizes[0]) for dim, sizes in values.chunksizes.items()}
    for tile in product(*cuts.values()):
        frame = values.isel(dict(zip(cuts, tile, strict=True))).compute().to_dataframe()
        yield frame.reset_index().rename(columns={"mean": "probability"})
