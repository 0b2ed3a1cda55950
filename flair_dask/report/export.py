"""Handing results to other programs: tidy CSV or Parquet tables, and draws for ArviZ."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import chain
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import xarray as xr
from dask.utils import format_bytes

from flair_dask.analyses import arrays
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.core.stored_abundance import parts_of
from flair_dask.analyses.core.taxon_names import lowest_taxa
from flair_dask.analyses.responses.discoveries import FDR
from flair_dask.errors import FlairError, import_extra
from flair_dask.options import check_choice
from flair_dask.report.table_registry import TABLES
from flair_dask.stores.location import Location, PathLike

SUFFIXES = (".csv", ".parquet")
# Of the options of `Fit.export`. The others default to None.
DEFAULTS = {"level": 0.95, "joint": False, "taxon": False, "part": "presence"}
MOST_ARVIZ_BYTES = 2**31
# A spreadsheet runs a cell that starts like this, quoted or not, unless an apostrophe comes first.
FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"


def export(
    fit: StoredFit, path: PathLike, what: str, overwrite: bool, options: dict[str, Any]
) -> None:
    """An option that the table does not take is refused, unless it is left at its default."""
    options = {name: value for name, value in options.items() if _is_given(name, value)}
    check_choice("what", what, tuple(TABLES))
    check_table_path(path, overwrite)
    module, name = TABLES[what].function.rsplit(".", 1)
    table = getattr(import_module(f"flair_dask.analyses.{module}"), name)
    takes = inspect.signature(table).parameters
    accepted = {"fdr"} if options.get("fdr") == FDR else set()
    named = TABLES[what].named if options.get("taxon") else ()
    if options.get("taxon") and not fit.taxon_ranks:
        raise FlairError("This fit has no taxonomy. Leave out --taxon, or fit with --taxonomy.")
    accepted |= {"taxon"} if named else set()
    if "part" in options and TABLES[what].of_each_part:
        *others, fit = parts_of(fit, options["part"])
        if others:
            raise FlairError(f"--what {what} is of one part. Give --part presence or abundance.")
        accepted.add("part")
    for option in options.keys() - {*takes, *TABLES[what].ignores, *accepted}:
        raise FlairError(f"--{option} does not go with --what {what}. Leave it out.")
    for option, parameter in list(takes.items())[1:]:
        if parameter.default is parameter.empty and option not in options:
            raise FlairError(f"--what {what} needs the {option} to look at. Give --{option}.")
    found = table(fit, **{option: value for option, value in options.items() if option in takes})
    frames = [found] if isinstance(found, pd.DataFrame) else found
    write_table((_with_taxa(fit, each, named) for each in frames), path, overwrite)


def _is_given(option: str, value: Any) -> bool:
    return value != DEFAULTS[option] if option in DEFAULTS else value is not None


def _with_taxa(fit: StoredFit, table: pd.DataFrame, columns: tuple[str, ...]) -> pd.DataFrame:
    for column in columns:
        codes, names = pd.factorize(table[column])
        label = "taxon" if column == "species" else f"{column}_taxon"
        table[label] = pd.array(lowest_taxa(fit, fit.find(names))[codes], "string")
    return table


def to_arviz(fit: StoredFit, species: Selection | None) -> Any:
    draws = arrays.posterior(fit).isel(species=as_slice(fit.positions(species)))
    if not draws.sizes["draw"]:
        raise FlairError("This fit has no draws. Add some with 'flair-dask sample' or Fit.sample.")
    if draws.nbytes > MOST_ARVIZ_BYTES:
        raise FlairError(
            f"ArviZ holds its draws in memory, and these would need {format_bytes(draws.nbytes)}. "
            "Name fewer species, or use Fit.posterior, which is lazy."
        )
    arviz = import_extra("arviz", "arviz")
    tree = xr.DataTree.from_dict({"posterior": draws.compute()})
    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree


def check_table_path(path: PathLike, overwrite: bool) -> Location:
    target = Location.of(path)
    if not target.url.lower().endswith(SUFFIXES):
        raise FlairError(f"Cannot tell the format of {target}. End its name in .csv or .parquet.")
    check_free(target, overwrite)
    return target


def write_table(frames: Iterable[pd.DataFrame | pa.Table], path: PathLike, overwrite: bool) -> None:
    target = check_table_path(path, overwrite)
    parts = (
        pa.Table.from_pandas(each, preserve_index=False) if isinstance(each, pd.DataFrame) else each
        for each in frames
    )
    writer = pyarrow.parquet.ParquetWriter
    if target.url.lower().endswith(".csv"):
        parts, writer = map(_with_formulas_escaped, parts), pyarrow.csv.CSVWriter  # type: ignore[assignment]
    first = next(parts)
    with new_file(target, overwrite) as file, writer(file, first.schema) as stream:
        for part in chain([first], parts):
            stream.write_table(part)


def _with_formulas_escaped(table: pa.Table) -> pa.Table:
    def escaped(text: pa.Array) -> pa.Array:
        if not (pa.types.is_string(text.type) or pa.types.is_large_string(text.type)):
            return text
        return pc.replace_substring_regex(text, FORMULA_START, r"'\1", max_replacements=1)

    names = escaped(pa.array(table.column_names)).to_pylist()
    return pa.table([escaped(column) for column in table.columns], names)


def check_free(target: Location, overwrite: bool) -> None:
    if target.read(target.fs.isdir):
        raise FlairError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise FlairError(
            f"{target} exists. Choose another name, or give --overwrite (overwrite=True)."
        )


@contextmanager
def new_file(target: Location, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that takes the target's name only once it is whole."""
    check_free(target, overwrite)
    try:
        with target.writing() as file:
            yield file
    except OSError as error:
        raise FlairError(f"Cannot write {target}: {error}. Choose another place.") from error
