"""How to read a table. The command line makes one flag of each field."""

import math
import os
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from flair_dask.errors import FlairError, listing


def _option(default: Any, description: str, **metadata: Any) -> Any:
    return field(default=default, metadata={"help": description, **metadata})


def option_text(name: str, value: object = None) -> str:
    """An option as the command line and Python spell it, for messages."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{flag} ({name}=)"
    return f"{flag} ({name}=True)" if value is True else f"{flag} {value} ({name}={value!r})"


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot say for itself, and which counts and species to keep."""

    species_in: str | None = _option(
        None,
        "where the species are, if neither the format nor the covariates' ids say",
        type=str,
        choices=("rows", "columns"),
    )
    empty: str | None = _option(
        None, "what an empty cell of the table means", type=str, choices=("absent", "unobserved")
    )
    min_count: float = _option(
        0.0, "the smallest count that is a presence (default: any above zero)", type=float
    )
    min_presences: int = _option(0, "drop species present in fewer samples than this", type=int)
    shared_samples: bool = _option(False, "drop the table's samples that have no covariates")
    label: str | None = _option(None, "the label to read from a mothur .shared file", type=str)
    sample_column: str | None = _option(None, "the table's column of sample ids", type=str)
    species_column: str | None = _option(None, "the table's column of species ids", type=str)
    count_column: str | None = _option(None, "a long table's column of counts", type=str)
    sheet: str | None = _option(None, "the sheet of a workbook that holds the table", type=str)
    covariate_sheet: str | None = _option(None, "the sheet that holds the covariates", type=str)
    encoding: str | None = _option(
        None, "the encoding of text files that are not Unicode, such as cp1251", type=str
    )
    decimal: str | None = _option(
        None, "the decimal mark, where 1,234 could be read two ways", type=str, choices=(".", ",")
    )
    sample_ids: str | None = _option(
        None, "a file of sample ids, one a line, for a MatrixMarket or Zarr table", type=str
    )
    species_ids: str | None = _option(
        None, "a file of species ids, one a line, for a MatrixMarket or Zarr table", type=str
    )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "ReadOptions":
        known = [option.name for option in fields(cls)]
        for name in keywords.keys() - known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {listing(known, len(known))}."
            raise FlairError(f"There is no option {name!r} for reading a table. {hint}")
        return cls(**keywords)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                object.__setattr__(self, option.name, _checked(option.name, value, option.metadata))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise FlairError(
                    f"{option_text('encoding', self.encoding)} is not a text encoding. "
                    "Use a name such as cp1252, cp1251 or shift_jis."
                ) from None


def _checked(name: str, value: Any, metadata: Any) -> Any:
    """The value as a plain Python one, so that equal options are stored alike."""
    kind, choices = metadata.get("type", bool), metadata.get("choices")
    if choices:
        valid, wanted = value in choices, " or ".join(map(repr, choices))
    elif kind is bool:
        valid, wanted = value in (True, False), "True or False"
    elif kind is str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        valid, wanted = isinstance(value, str | Real), "text"
    else:
        number = isinstance(value, Integral if kind is int else Real)
        valid = number and math.isfinite(value) and value >= 0
        wanted = f"a {'whole ' * (kind is int)}number, zero or more"
    if not valid:
        raise FlairError(f"{option_text(name)} must be {wanted}, not {value!r}.")
    return kind(value)
