"""The type of a column of covariates, and the slips that would give it the wrong one."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa

from flair_dask.values.dates import is_date, parse_dates
from flair_dask.values.numbers import BOOLEANS, MISSING, is_number, parse_numbers

_PLACEHOLDER = re.compile(
    r"(?i)n[./]?[ad]\.?|null|none|missing.*|unknown|not[ _].*|bdl|<\s*lo[dq]|[-–—?.]+|#.*[!?]"
)
# As a level, "none" and "not grazed" are treatments.
MISSING_TERM = (
    r"n/[ad]|n\.[ad]\.?|nan|null|missing(?::.*|[ _](?:data|value))?|[-–—?.]+|#.*[!?]|#n/a"
    r"|un(?:known|specified|determined|recorded|available)|no[ _-]?data|restricted[ _]access"
    r"|not[ _.-]?(?:applicable|available|assessed|collected|determined|found|given|known|measured"
    r"|provided|recorded|reported|specified)"
)
_ORNAMENTS = "<>≤≥=~$€£%°()' \u00a0"


def typed_column(texts: np.ndarray, decimal: str | None) -> pd.Series:
    """Numbers, booleans or dates if every value is one, and otherwise text."""
    column = text_column(texts)
    known = column.notna().to_numpy()
    numbers = parse_numbers(pa.array(texts, pa.string()), decimal)
    if np.isfinite(numbers[known]).all():
        whole = known.all() and (numbers % 1 == 0).all() and (np.abs(numbers) < 2**53).all()
        return pd.Series(numbers.astype(np.int64) if whole else numbers)
    if column[known].isin(BOOLEANS).all():
        return column.map(BOOLEANS).astype(bool if known.all() else "boolean")
    dates = parse_dates(column)
    return column if dates is None else dates


def text_column(texts: np.ndarray) -> pd.Series:
    column = pd.Series(texts, dtype=object)
    return column.mask(column.isin(("", *MISSING)))


def is_placeholder(text: str) -> bool:
    """Whether this stands where a value is missing: `n/a`, `not collected`, `-`."""
    return text in MISSING or _PLACEHOLDER.fullmatch(text) is not None


def missing_terms(column: pd.Series) -> list[str]:
    """The levels that are ways to say that there is no value."""
    levels = column.dropna().unique() if column.dtype.kind in "OUT" else ()
    pattern = re.compile(rf"\s*(?:{MISSING_TERM}|(?-i:na|NA)|)\s*", re.I)
    return [level for level in levels if isinstance(level, str) and pattern.fullmatch(level)]


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUT" and not isinstance(column.dtype, pd.CategoricalDtype)


def stray_values(column: pd.Series) -> list[str]:
    """The values that keep a column of numbers or dates from being read as one.

    Empty for a column that is numeric, declared categorical, or text through and through.
    """
    if not is_text(column):
        return []
    counts = column.dropna().map(lambda value: str(value).strip()).value_counts(sort=False)
    texts = list(counts.index)
    counts = counts.drop([text for text in texts if _PLACEHOLDER.fullmatch(text)])

    def most_are(kind: list[str]) -> bool:
        return bool(kind) and 2 * counts[counts.index.isin(kind)].sum() >= counts.sum()

    if most_are([text for text in texts if is_number(text.strip(_ORNAMENTS))]):
        strays = [text for text in texts if not is_number(text)]
        return strays or [text for text in texts if "," in text or "." in text]
    if most_are([text for text in texts if is_date(text)]):
        strays = [text for text in texts if not is_date(text)]
        return strays or (texts if parse_dates(column) is None else [])
    return []


def similar_levels(column: pd.Series) -> list[list[str]]:
    """Groups of levels that differ only in case or spaces."""
    groups = defaultdict(list)
    if column.dtype.kind in "OUT":
        for level in column.dropna().unique():
            if isinstance(level, str):
                groups["".join(level.split()).casefold()].append(level)
    return [levels for levels in groups.values() if len(levels) > 1]
