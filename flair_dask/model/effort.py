"""How a formula stands to the samples' total reads: whether it has them, and what goes with them.

`totals` is (marker, sample) throughout. A table without markers has one row.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.model.design import DEPTH, Design

# The rank correlation with the totals at which a covariate stands for them: by its name, or not.
NAMED_CORRELATION, UNNAMED_CORRELATION = 0.6, 0.99
_READS_NAME = re.compile(r"read|depth|lib|seq|count|total", re.IGNORECASE)
# The deepest metres on Earth. A column that is larger than the totals, and than this, holds reads.
DEEPEST_SEA = 11_000
LARGEST_P_VALUE = 0.01
# Of the totals between a term's ends, and of the reads that a bloom leaves to the other species.
LEAST_DEPTH_RATIO, LEAST_BLOOM_RATIO = 1.25, 1.5


def holds_reads(column: pd.Series, totals: pd.Series) -> bool:
    """Whether a column can be the library sizes of a table with these totals.

    The table may have been filtered or rarefied since, so its totals can be smaller.
    """
    if column.dtype.kind not in "iuf":
        return False
    values = column.to_numpy(np.float64, na_value=np.nan)
    correlation = _rank_correlation(values, totals.to_numpy())
    is_even = totals.quantile(0.9) < 1.05 * totals.quantile(0.1)
    is_plausible = correlation > 0.3 or is_even or np.nanmedian(values) > DEEPEST_SEA
    return correlation > 0.9 or (is_plausible and np.mean(values >= 0.9 * totals.to_numpy()) > 0.9)


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    both = pd.DataFrame({"first": first, "second": second})
    return float(np.nan_to_num(both.corr("spearman").iloc[0, 1]))


class DepthCovariate(NamedTuple):
    """`marker` is the row of the totals that it follows, or None for their sum."""

    name: str
    marker: int | None
    correlation: float


def depth_covariates(design: Design, totals: np.ndarray) -> list[DepthCovariate]:
    """The formula's covariates that stand for total reads, the closest first."""
    rows: dict[int | None, np.ndarray] = dict(enumerate(totals))
    if len(totals) > 1:
        rows[None] = totals.sum(axis=0)
    found = []
    for name in design.variables:
        if (column := design.covariates[name]).dtype.kind in "iuf" and name not in design.factors:
            values = column.to_numpy(np.float64)
            closeness = {marker: _rank_correlation(values, row) for marker, row in rows.items()}
            marker = max(closeness, key=closeness.__getitem__)
            is_named = name == DEPTH or _READS_NAME.search(name)
            if closeness[marker] > (NAMED_CORRELATION if is_named else UNNAMED_CORRELATION):
                found.append(DepthCovariate(name, marker, closeness[marker]))
    return sorted(found, key=lambda each: -each.correlation)


def common_depth(totals: np.ndarray) -> float:
    """Few samples lie below it, and a few that failed do not drag it down."""
    few, quarter = np.quantile(totals[totals > 0], [0.05, 0.25]) if totals.any() else (1, 1)
    return float(max(few, quarter / 10))


class _Ends(NamedTuple):
    """The mean of some values where a term makes them lowest and highest, given the others."""

    term: str
    low: float
    high: float


def _clear_effects(design: Design, values: np.ndarray, rows: np.ndarray) -> Iterator[_Ends]:
    """By least squares. A factor's ends are two levels, and a number's its outer tenths."""
    x, values = design.x[rows], values[rows]

    def squares(columns: np.ndarray) -> float:
        return float(((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2).sum())

    slopes, left, dof = np.linalg.lstsq(x, values)[0], squares(x), len(x) - x.shape[1]
    for term, columns in list(design.terms.items())[1:] if dof > 0 else ():
        gain = max(squares(np.delete(x, columns, axis=1)) - left, 0) / len(columns)
        if special.fdtrc(len(columns), dof, gain / max(left / dof, 1e-300)) < LARGEST_P_VALUE:
            effect = x[:, columns] @ slopes[columns]
            is_factor = len(np.unique(x[:, columns], axis=0)) <= len(columns) + 1
            low, high = np.quantile(effect - effect.mean(), [0, 1] if is_factor else [0.1, 0.9])
            yield _Ends(term, values.mean() + low, values.mean() + high)


def depth_ratios(design: Design, totals: np.ndarray) -> dict[str, float]:
    """For each term that clearly goes with one marker's totals, their ratio between its ends."""
    effects = _clear_effects(design, np.log(totals.clip(1e-300)), totals > 0)
    ratios = {each.term: float(np.exp(each.high - each.low)) for each in effects}
    return {term: ratio for term, ratio in ratios.items() if ratio >= LEAST_DEPTH_RATIO}


def blooms(design: Design, shares: np.ndarray) -> Iterator[_Ends]:
    """The terms along which one species' `shares` of the reads crowd out the other species."""
    for term, *ends in _clear_effects(design, shares, np.isfinite(shares)):
        low, high = np.clip(ends, 0, 1)
        if 1 - low >= LEAST_BLOOM_RATIO * (1 - high) and high > low:
            yield _Ends(term, low, high)
