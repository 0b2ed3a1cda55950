"""`serial(day, by=subject)`: samples of one series at near times are alike."""

import re

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula.meanings import AS_DATES
from flair_dask.model.formula.parsing import Formula
from flair_dask.model.terms.base import Places, Term
from flair_dask.model.terms.field import Field
from flair_dask.values import dates
from flair_dask.values.formula_text import quoted, unquoted

# Series are set this many times their length apart, so that they are independent.
SERIES_APART = 1e4
_TIME = r"(?i)^t$|(^|[\W_])(time|date|day|week|month|year)(s|time|stamp|point)?($|[\W_])"


class Serial(Field):
    """Its one coordinate is the time, and its `groups` tell the series apart."""

    function, is_line = "serial", True
    examples = ("serial(day)", "serial(day, by=subject)")

    @classmethod
    def read(cls, words: list[str]) -> list[Term]:
        match words:
            case ["serial", "(", time, ")"]:
                return [cls((), (unquoted(time),))]
            case ["serial", "(", time, ",", "by", "=", *by, ")"]:
                if len(by) % 2 and {*by[1::2]} <= {":"}:
                    return [cls(tuple(map(unquoted, by[::2])), (unquoted(time),))]
        return []

    def __str__(self) -> str:
        by = f", by={':'.join(map(quoted, self.groups))}" if self.groups else ""
        return f"serial({quoted(self.times[0])}{by})"

    @property
    def times(self) -> tuple[str, ...]:
        return self.coordinates

    def refuse_misreading(self, covariates: pd.DataFrame, fixed: Formula) -> None:
        if dates.are_packed(column := covariates[self.times[0]]):
            raise FlairError(
                f"{self} would take {listing(column.unique(), 3)} as plain numbers, but they "
                f"look like dates or months. {AS_DATES} If they are numbers, subtract the first."
            )

    def check(self, places: Places, x: np.ndarray, columns: list[str]) -> list[str]:
        if places.count == len(places.labels):
            raise FlairError(f"In {self} every series has one time. Leave out by=.")
        return []

    def points(self, samples: pd.DataFrame, labels: np.ndarray, fitted: pd.DataFrame) -> np.ndarray:
        """The first axis sets the series apart, and the second is the time."""
        known = fitted[self.times[0]]
        length = np.ptp(self.numbers(known, None))
        times = self.numbers(samples[self.times[0]], known.dtype.kind == "M")
        return np.column_stack([labels * SERIES_APART * length, times])

    def positions(self, places: Places) -> np.ndarray:
        return places.points[:, 1:]

    def unit(self, places: Places) -> str:
        return "days" if places.covariates[self.times[0]].dtype.kind == "M" else ""

    def is_usual_name(self, name: str) -> bool:
        return re.search(_TIME, name) is not None
