"""R's objects, as `rdata` parses them, turned into arrays and frames.

Its own converter takes a whole workspace at once, and loses dates and the shape of a text matrix.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.errors import FlairError
from flair_dask.options import option_text
from flair_dask.values.columns import MISSING_TERM

_LATIN1, _UTF8 = 1 << 2, 1 << 3  # a string's flags
_NO_SLOT = "\x01NULL\x01"
_NO_ANSWER = re.compile(rf"{MISSING_TERM}|refus(?:ed|al)|do(?:n.?t| not) know|no answer", re.I)
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


@dataclass(frozen=True)
class RObject:
    node: Any
    encoding: str  # of the strings that state none

    @property
    def type(self) -> str:
        return self.node.info.type.name

    def _of(self, node: Any) -> "RObject":
        return RObject(node.referenced_object or node, self.encoding)

    def _pairs(self, node: Any) -> dict[str, "RObject"]:
        pairs = {}
        while node is not None and node.info.type.name == "LIST":
            value, tag = self._of(node.value[0]), self._of(node.tag)
            if value.type != "SYM" or self._text(value.node.value) != _NO_SLOT:
                pairs[str(self._text(tag.node.value))] = value
            node = node.value[1]
        return pairs

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        """An S4 object's slots are among them."""
        return self._pairs(self.node.attributes)

    def attribute(self, name: str) -> list[Any]:
        return self.attributes[name].array().tolist() if name in self.attributes else []

    def is_a(self, *classes: str) -> bool:
        return not {*classes}.isdisjoint(self.attribute("class"))

    def items(self) -> list[tuple[str, "RObject"]]:
        """The named parts of a workspace or a list."""
        if self.type != "VEC":
            return [*self._pairs(self.node).items()]
        parts = [*map(self._of, self.node.value)]
        return [
            *zip(self.attribute("names") or map(str, range(1, len(parts) + 1)), parts, strict=True)
        ]

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "row.names" in self.attributes

    @property
    def is_count_matrix(self) -> bool:
        is_numeric = self.type in ("INT", "REAL", "LGL")
        return self.is_a("dgCMatrix") or (is_numeric and len(self.attribute("dim")) == 2)

    @property
    def is_text_matrix(self) -> bool:
        return self.type == "STR" and len(self.attribute("dim")) == 2

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        flags = node.info.gp
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        try:
            return node.value.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            raise FlairError(
                f"The R file holds the text {node.value!r:.40}, which is not {encoding}. Name its "
                f"encoding, as in {option_text('encoding', 'cp1252')}."
            ) from None

    def array(self) -> np.ndarray:
        """Flat. NA is None among text, and masked among integers and logicals."""
        if self.type == "STR":
            return np.array([*map(self._text, self.node.value)], object)
        values = np.asanyarray(self.node.value)
        if self.type == "REAL" and not self.is_a("integer64") and np.isnan(values).any():
            return np.where(np.isnan(values), np.nan, values)  # sums with R's own NaN would warn
        return values

    def matrix(self) -> tuple[Any, pd.Index, pd.Index]:
        """With the names of its rows and columns, or a RangeIndex."""
        if self.is_a("dgCMatrix"):
            parts = tuple(np.asarray(self.attributes[name].array()) for name in "xip")
            values: Any = sparse.csc_array(parts, self.attribute("Dim"))
        else:
            values = self.array().reshape(self.attribute("dim"), order="F")
        labels = self.attributes.get("dimnames") or self.attributes.get("Dimnames")
        given = dict(enumerate(part for _, part in labels.items())) if labels else {}
        rows, columns = (
            pd.Index(given[axis].array(), dtype=object)
            if axis in given and given[axis].type == "STR"
            else pd.RangeIndex(length)
            for axis, length in enumerate(values.shape)
        )
        return values, rows, columns

    def frame(self, value_labels: bool = True) -> pd.DataFrame:
        """With `value_labels`, SPSS's and Stata's codes for categories become factors."""
        if not self.is_frame:
            values, rows, columns = self.matrix()
            return pd.DataFrame(
                values.toarray() if sparse.issparse(values) else values, rows, columns
            )
        headers = [name for name, _ in self.items()]
        cells = {
            at: part.column(name, value_labels) for at, (name, part) in enumerate(self.items())
        }
        frame = pd.DataFrame(cells).set_axis(headers, axis=1)
        row_names = self.attributes["row.names"].array()
        if np.ma.is_masked(row_names) or np.array_equal(row_names, np.arange(1, len(frame) + 1)):
            return frame  # R's own row numbers
        return frame.set_axis(pd.Index(np.asarray(row_names)))

    def given_row_numbers(self) -> pd.Index | None:
        """A frame's row names 1 to n, unless R made them up, which it stores as -n."""
        stored = self.attribute("row.names")
        is_given = len(stored) == 2 and stored[0] is None and stored[1] > 0
        return pd.Index(np.arange(1, stored[1] + 1).astype(str), dtype=object) if is_given else None

    def _clock_times(self) -> Any:
        """What `strptime` gives: a list of the fields of each local time."""
        parts = {name: part.column(name) for name, part in self.items()[:6]}
        seconds = 3600 * parts["hour"] + 60 * parts["min"] + parts["sec"]
        days = {"year": parts["year"] + 1900, "month": parts["mon"] + 1, "day": parts["mday"]}
        dates = pd.to_datetime(pd.DataFrame(days), errors="coerce")
        return (dates + pd.to_timedelta(seconds, unit="s")).array

    def column(self, name: str, value_labels: bool = False) -> Any:
        """With its levels, dates or missing values, as pandas holds them."""
        if self.is_a("POSIXlt"):
            return self._clock_times()
        if self.type not in ("STR", "INT", "REAL", "LGL") or self.attribute("dim")[1:] > [1]:
            raise FlairError(
                f"The column {name!r} of the R data frame is a list or a matrix. In R, drop it or "
                "make plain columns of it, and save the frame again."
            )
        values = self.array()
        if "levels" in self.attributes:
            levels = pd.Series(self.attribute("levels"), dtype=object)
            labels = levels.reindex(np.ma.filled(values, 0) - 1)
            return pd.Categorical(labels, levels.dropna(), self.is_a("ordered"))
        if self.is_a("integer64"):
            whole = np.asarray(values).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        if self.type == "LGL":
            return pd.arrays.BooleanArray(np.ma.filled(values, False), np.ma.getmaskarray(values))
        if np.ma.is_masked(values):
            values = np.ma.filled(values.astype(float), np.nan)
        if self.is_a("Date"):
            return pd.to_datetime(values, unit="D")
        if self.is_a("POSIXct"):
            zone = next(iter(self.attribute("tzone")), "") or "UTC"
            return pd.to_datetime(values, unit="s", utc=True).tz_convert(zone).tz_localize(None)
        if self.is_a("difftime"):
            return pd.to_timedelta(values * _SECONDS[self.attribute("units")[0]], unit="s")
        if self.attributes.keys() & {"labels", "na_values", "na_range"}:
            return self._decoded(pd.Series(values), value_labels).array
        return np.asarray(values)

    def _decoded(self, codes: pd.Series, value_labels: bool) -> pd.Series:
        """A column that haven read from SPSS or Stata."""
        meanings = self.attributes["labels"].attribute("names") if self.attribute("labels") else []
        labels = dict(zip(self.attribute("labels"), meanings, strict=False))
        # In Stata only its label marks -99 as missing. A zero that is "not found" is an absence.
        unanswered = [code for code in labels if code and _NO_ANSWER.fullmatch(str(labels[code]))]
        is_missing = codes.isin([*self.attribute("na_values"), *unanswered])
        if limits := self.attribute("na_range"):
            is_missing |= codes.between(*limits)
        codes = codes.mask(is_missing)
        used = sorted(codes.dropna().unique())
        levels = [labels.get(code) for code in used]
        if value_labels and all(levels) and len({*levels}) == len(levels) > 1:
            return codes.map(labels).astype(pd.CategoricalDtype(levels))
        return codes
