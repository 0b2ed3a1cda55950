"""The functions that a formula may call. Nothing else can be reached from one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS as FORMULAIC

EPOCH = pd.Timestamp("1970-01-01")


def is_categorical(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufM"


def with_used_levels(column: pd.Series) -> pd.Series:
    return column.astype("category").cat.remove_unused_categories()


def as_days(dates: pd.Series) -> pd.Series:
    return (dates.dt.tz_localize(None) - EPOCH) / pd.Timedelta(days=1)


def _season(values: pd.Series, harmonics: int = 2, *, _is_date: bool) -> dict[str, np.ndarray]:
    """cos and sin of 2πl × (day of the year) / 365, for l = 1 … `harmonics`."""
    if is_categorical(values):
        raise ValueError("season() needs dates such as 2024-03-31, or days of the year")
    day = np.asarray(values)
    if _is_date:
        day = (EPOCH + pd.to_timedelta(np.floor(day), unit="D")).day_of_year.to_numpy()
    return {
        f"{wave.__name__}{order}": wave(2 * np.pi * order * day / 365)
        for order in range(1, harmonics + 1)
        for wave in (np.cos, np.sin)
    }


def _factor(values: pd.Series, levels: Sequence[Any] | None = None) -> Any:
    return FORMULAIC["C"](values, levels=levels)


Functions = dict[str, Callable[..., Any]]

MATHEMATICS: Functions = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt", "square")
}
ELEMENTWISE = MATHEMATICS | {f"np.{name}": function for name, function in MATHEMATICS.items()}
FACTORS: Functions = {"C": FORMULAIC["C"], "factor": _factor, "as.factor": _factor}
# These learn a mean, a scale or knots from the fitted samples, and keep it in their `_state`.
STATEFUL: Functions = {
    name: FORMULAIC[name] for name in ("bs", "cc", "center", "cr", "poly", "scale", "standardize")
}
TRANSFORMS: Functions = {"I": FORMULAIC["I"], **FACTORS, **STATEFUL, "season": _season}
# These take a number of columns to make, by position or by one of the keywords.
EXPANDING, SIZE_KEYWORDS = ("bs", "cc", "cr", "poly", "season"), ("degree", "df", "harmonics")

# What the further arguments of a transform may be made of.
CONTRASTS = {
    "contr.treatment": FORMULAIC["contr"].treatment,
    "contr.sum": FORMULAIC["contr"].sum,
}
SETTINGS: Functions = {
    **CONTRASTS,
    "Treatment": FORMULAIC["Treatment"],
    "c": lambda *items: [*items],
}
FUNCTIONS = ELEMENTWISE | TRANSFORMS | SETTINGS
