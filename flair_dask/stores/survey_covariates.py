"""A frame of covariates in a Zarr group.

Columns share two arrays, so their names need not be valid paths and many cost no more than one.
Text and categories are stored as codes into a list of levels.
"""

import hashlib
import json
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from flair_dask.stores.arrays import Variable, read_metadata
from flair_dask.stores.groups import write_group
from flair_dask.stores.location import Location

if TYPE_CHECKING:
    import pandas as pd

REALS = Variable("reals", ("real_column", "sample"), "float64", "columns of real numbers")
INTEGERS = Variable("integers", ("integer_column", "sample"), "int64", "integers, times and codes")
LEVELS = Variable("levels", ("level",), "str", "levels of the coded columns in turn, as JSON")
IDS = Variable("ids", ("sample",), "str", "sample id")
MISSING = np.iinfo(np.int64).min  # also NumPy's NaT


@dataclass
class _StoredFrame:
    layout: dict[str, Any]
    arrays: dict[Variable, list[Any]]


def write_covariates(group: Location, frame: "pd.DataFrame") -> None:
    encoded = _encode(frame)
    write_group(group, encoded.layout)
    for variable, values in encoded.arrays.items():
        if values:
            variable.write(group, values)


def digest_covariates(frame: "pd.DataFrame") -> bytes:
    """A hash of all that `write_covariates` would store, but for the spellings."""
    from flair_dask.values.labels import without_spellings

    encoded = _encode(without_spellings(frame))
    text = [encoded.layout, encoded.arrays[LEVELS], encoded.arrays[IDS]]
    digest = hashlib.sha256(json.dumps(text).encode())
    for column in encoded.arrays[REALS] + encoded.arrays[INTEGERS]:
        digest.update(column.tobytes())
    return digest.digest()


def _encode(frame: "pd.DataFrame") -> _StoredFrame:
    import pandas as pd

    has_ids = not frame.index.equals(pd.RangeIndex(len(frame)))
    ids = [str(name) for name in frame.index] if has_ids else []
    arrays: dict[Variable, list[Any]] = {REALS: [], INTEGERS: [], LEVELS: [], IDS: ids}
    columns = []
    for name, column in frame.items():
        entry: dict[str, Any] = {"name": str(name), "dtype": str(column.dtype)}
        kind = column.dtype.kind
        if kind == "f":
            entry["kind"], values = "real", column.to_numpy("float64", na_value=np.nan)
        elif kind in "mM":
            entry["kind"], values = "time", column.array.asi8
        elif kind in "iub":
            entry["kind"], values = (
                "integer",
                column.astype("Int64").to_numpy("int64", False, MISSING),
            )
        else:
            if isinstance(column.dtype, pd.CategoricalDtype):
                codes, levels = column.cat.codes, column.cat.categories
                entry["ordered"] = bool(column.cat.ordered)
            else:
                codes, levels = pd.factorize(column)
            entry |= {"kind": "coded", "levels": len(levels)}
            arrays[LEVELS] += [json.dumps(level, default=_plain) for level in levels]
            values = np.asarray(codes, "int64")
        arrays[REALS if kind == "f" else INTEGERS].append(values)
        columns.append(entry)
    index_name = None if frame.index.name is None else str(frame.index.name)
    layout = {"columns": columns, "rows": len(frame), "index_name": index_name}
    stored = [variable.name for variable, values in arrays.items() if values]
    return _StoredFrame(layout | {"arrays": stored}, arrays)


def _plain(level: object) -> object:
    return level.item() if isinstance(level, np.number | np.bool_) else str(level)


def read_covariates(group: Location, spellings: bool = False) -> "pd.DataFrame":
    import pandas as pd

    from flair_dask.values.labels import is_spelling

    layout = read_metadata(group)["attributes"]
    reals, integers, levels, ids = (
        iter(variable.read(group) if variable.name in layout["arrays"] else ())
        for variable in (REALS, INTEGERS, LEVELS, IDS)
    )
    columns = {}
    for entry in layout["columns"]:
        values = next(reals if entry["kind"] == "real" else integers)
        own_levels = [json.loads(level) for level in islice(levels, entry.get("levels", 0))]
        if spellings or not is_spelling(entry["name"]):
            columns[entry["name"]] = _decode(entry, values, own_levels)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(layout["rows"]))
    if IDS.name in layout["arrays"]:
        frame.index = pd.Index(list(ids), dtype=object)
    return frame.rename_axis(layout["index_name"])


def _decode(entry: dict[str, Any], values: np.ndarray, levels: list[Any]) -> "pd.Series":
    import pandas as pd

    dtype = pd.api.types.pandas_dtype(entry["dtype"])
    if "ordered" in entry:
        return pd.Series(pd.Categorical.from_codes(values, levels, entry["ordered"]))
    if entry["kind"] == "coded":
        return pd.Series([*levels, np.nan], dtype=dtype).take(values).reset_index(drop=True)
    if entry["kind"] == "integer":
        return pd.Series(pd.arrays.IntegerArray(values, values == MISSING)).astype(dtype)
    return pd.Series(values).astype(dtype)
