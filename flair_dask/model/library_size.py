"""The design of the abundance part, which allows for each sample's size.

A sample's total is mostly its commonest species, so a slope on it would absorb that species' real
changes. The design has the *effective* size instead, which moves with the formula's terms as the
typical species' level does.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.errors import FlairError
from flair_dask.model import effort
from flair_dask.model.design import Design

LIBRARY_SIZE = "log(total reads)"
# With a smaller sd of their logs, the sizes are all alike.
LEAST_SD = 0.02
# If the formula leaves less than this share of their variance, it already has the sizes.
LEAST_UNEXPLAINED = 0.02
# A covariate that follows the totals this closely is replaced by its effective value.
LEAST_CORRELATION = 0.95
POLISHES, LEAST_SLOPE = 5, 0.1


class ExpectedSizes(NamedTuple):
    """A new sample's effective size is unknown, so its row of the abundance design is predicted.

    That is a regression on its row of the presence design, and on its centred log total if that
    adds anything (`of_total` is otherwise None). `covariance` is what they leave.
    """

    of_design: np.ndarray
    of_total: np.ndarray | None
    covariance: np.ndarray

    @classmethod
    def of(cls, presence: np.ndarray, log_totals: np.ndarray, x: np.ndarray) -> "ExpectedSizes":
        total, q = log_totals - log_totals.mean(), presence.shape[1]
        adds = _adds_to(presence, total)
        known = np.column_stack([presence, total]) if adds else presence
        slopes = np.linalg.lstsq(known, x)[0]
        left = x - known @ slopes
        return cls(slopes[:q], slopes[q] if adds else None, left.T @ left / len(x))


def _adds_to(x: np.ndarray, sizes: np.ndarray) -> bool:
    left = sizes - x @ np.linalg.lstsq(x, sizes)[0]
    is_new = sizes.std() > LEAST_SD and left.var() > LEAST_UNEXPLAINED * sizes.var()
    return bool(is_new and len(x) >= x.shape[1] + 4)


@dataclass(frozen=True)
class DesignWithExpectedSizes(Design):
    """The design of presence, whose rows `transform` takes to the expected ones of abundance."""

    transform: np.ndarray

    @classmethod
    def of(cls, design: Design, transform: np.ndarray) -> "DesignWithExpectedSizes":
        own = {each.name: getattr(design, each.name) for each in fields(design)}
        return cls(**own, transform=transform)

    def encode(self, covariates: pd.DataFrame) -> np.ndarray:
        return super().encode(covariates) @ self.transform


def typical_levels(reads: sparse.csr_array, totals: np.ndarray, seed: int) -> np.ndarray:
    """Each sample's centred level, from the (species, sample) `reads` of one marker.

    That is the median, over its species, of the log reads less the species' mean. A sample with
    none of these species follows its total.
    """
    has_reads, cells = totals > 0, reads.tocoo()
    logs = np.log(totals, where=has_reads, out=np.zeros(len(totals)))
    logs[has_reads] -= logs[has_reads].mean() if has_reads.any() else 0
    levels, values = logs.copy(), pd.Series(np.log(cells.data), dtype=np.float64)
    for _ in range(POLISHES):
        means = (values - levels[cells.col]).groupby(cells.row).transform("mean")
        medians = (values - means).groupby(cells.col).median()
        levels[medians.index] = medians - medians.mean()
    if cells.nnz and not (cells.data % 1).any():
        # Counts near 1 cannot fall with the depth. Halving the reads shows how far the level does.
        halved = np.random.default_rng([seed, 9]).binomial(cells.data.astype(np.int64), 0.5)
        is_left = halved >= cells.data.min()
        lower = (np.log(halved[is_left]) - means[is_left]).groupby(cells.col[is_left]).median()
        slope = (medians - lower).mean() / np.log(2)
        levels[medians.index] /= np.clip(np.nan_to_num(slope, nan=1), LEAST_SLOPE, 1)
    return levels


def _effective_sizes(x: np.ndarray, levels: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The centred fit of the levels to the design and to a measure of size that no bloom moves.

    A bloom raises the total where individuals are counted, and lowers the level where the
    sequencer sets the total. So the measure is the mixture of the two that varies least. Were it
    moved by a species' own noise, that species' slope on it would take up its real effects.
    """
    rows = totals > 0
    both = np.column_stack([levels[rows], np.log(totals[rows]) - levels[rows]])
    level, gap = (both - x[rows] @ np.linalg.lstsq(x[rows], both)[0]).T
    measure = level + np.clip(-(level @ gap) / max(gap @ gap, 1e-12), 0, 1) * gap
    sizes = np.zeros(len(x))
    if measure.std() > LEAST_SD:
        fitted = levels[rows] - level + measure * (level @ measure) / (measure @ measure)
        sizes[rows] = fitted - fitted.mean()
    return sizes


def with_library_sizes(
    design: Design, totals: np.ndarray, levels: np.ndarray, markers: list[str]
) -> Design:
    """`totals` and the typical species' `levels` are (marker, sample).

    A covariate that stands for the totals takes its effective values. Each other marker gets a
    last column, unless its sizes are all alike or the formula already explains them.
    """
    whole, unused = totals.sum(axis=0), [*range(len(totals))]
    depths = effort.depth_covariates(design, totals)
    of_depth = [c for term in effort.depth_terms(design, depths) for c in design.terms[term]]
    others, replaced = np.delete(design.x, of_depth, axis=1), {}
    sizes = [_effective_sizes(others, *each) for each in zip(levels, totals, strict=True)]
    for name, marker, correlation in depths:
        total = whole if marker is None else totals[marker]
        if marker is None:
            marker = max(unused, key=lambda row: totals[row].sum(), default=-1)
        if correlation > LEAST_CORRELATION and marker in unused:
            unused.remove(marker)
            if _adds_to(others, sizes[marker]):
                replaced[name] = _effective(design.covariates[name], total, sizes[marker])
    x = _encoded_with(design, replaced) if replaced else design.x
    names, scales = [], []
    for marker in unused:
        if _adds_to(x, sizes[marker]):
            names.append(f"{LIBRARY_SIZE}[{markers[marker]}]" if markers else LIBRARY_SIZE)
            scales.append(sizes[marker].std())
            x = np.column_stack([x, sizes[marker] / scales[-1]])
    first = len(design.columns)
    return replace(
        design,
        columns=[*design.columns, *names],
        terms=design.terms | {name: [column] for column, name in enumerate(names, first)},
        centre=np.r_[design.centre, [np.log(whole[whole > 0]).mean()] * len(names)],
        scale=np.r_[design.scale, scales],
        x=x,
    )


def _effective(column: pd.Series, totals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The covariate at the effective sizes. It is a multiple of the totals, or of their log."""
    has_reads, values = totals > 0, column.to_numpy(np.float64, copy=True)
    known, logs, sizes = values[has_reads], np.log(totals[has_reads]), sizes[has_reads]
    if known.min() > 0 and np.std(np.log(known) - logs) < 0.5 * logs.std():
        values[has_reads] = np.exp(np.log(known).mean() + sizes)
    else:
        values[has_reads] = known.mean() + sizes * known.std() / logs.std()
    return values


def _encoded_with(design: Design, values: dict[str, np.ndarray]) -> np.ndarray:
    try:
        return design.encode(design.covariates.assign(**values))
    except FlairError:  # such as a spline that does not extrapolate
        own = design.covariates
        inside = {name: values[name].clip(own[name].min(), own[name].max()) for name in values}
        return design.encode(own.assign(**inside))
