"""The design of the abundance part, which allows for each sample's size.

A sample's total is mostly its commonest species, so a slope on it would absorb that species' real
changes. The design has the *effective* total instead, which the typical species' reads imply.
"""

from dataclasses import dataclass, fields, replace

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
POLISHES = 5
# Where most counts are 1 or 2, the typical species' level rises far more slowly than the total.
LEAST_SLOPE = 0.2


@dataclass(frozen=True)
class DesignWithLibrarySize(Design):
    """The `added` columns are the last, so the others keep their positions."""

    added: int = 0

    @classmethod
    def of(
        cls, design: Design, x: np.ndarray, names: list[str], centre: np.ndarray, scale: np.ndarray
    ) -> "DesignWithLibrarySize":
        """`x` is the whole standardised design, and the rest describes its added columns."""
        first = len(design.columns)
        changed = {
            "columns": [*design.columns, *names],
            "terms": design.terms | {name: [i] for i, name in enumerate(names, first)},
            "centre": np.r_[design.centre, centre],
            "scale": np.r_[design.scale, scale],
            "x": x,
            "added": len(names),
        }
        return cls(**{each.name: getattr(design, each.name) for each in fields(design)} | changed)

    def encode(self, covariates: pd.DataFrame) -> np.ndarray:
        """New samples have the survey's geometric mean of total reads."""
        return np.pad(super().encode(covariates), ((0, 0), (0, self.added)))

    def _standardised(self, raw: np.ndarray) -> np.ndarray:
        return (raw - self.centre[: raw.shape[1]]) / self.scale[: raw.shape[1]]


def effective_sizes(log_reads: sparse.csr_array, totals: np.ndarray) -> np.ndarray:
    """Each sample's centred log size, from the (species, sample) `log_reads` of one marker.

    Its level is the median, over its species, of the log reads less the species' mean. The levels
    are stretched to rise with the log totals one for one, so a new sample's total can stand in.
    """
    has_reads, cells = totals > 0, log_reads.tocoo()
    logs = np.log(totals, where=has_reads, out=np.zeros(len(totals)))
    logs[has_reads] -= logs[has_reads].mean() if has_reads.any() else 0
    level, values = logs.copy(), pd.Series(cells.data, dtype=np.float64)
    for _ in range(POLISHES):
        means = (values - level[cells.col]).groupby(cells.row).transform("mean")
        medians = (values - means).groupby(cells.col).median()
        level[medians.index] = medians - medians.mean()
    slope = level @ logs / (logs @ logs) if logs.std() > LEAST_SD else 1
    sizes = logs.copy()
    sizes[medians.index] = level[medians.index] / np.clip(slope, LEAST_SLOPE, 1)
    return sizes


def with_library_sizes(
    design: Design, totals: np.ndarray, sizes: np.ndarray, markers: list[str]
) -> Design:
    """`totals` and their effective `sizes` are (marker, sample).

    A covariate that stands for the totals takes its effective values. Each other marker gets a
    column, unless its sizes are all alike or the formula already explains them.
    """
    whole, unused = totals.sum(axis=0), [*range(len(totals))]
    replaced = {}
    for name, marker, correlation in effort.depth_covariates(design, totals):
        total = whole if marker is None else totals[marker]
        if marker is None:
            marker = max(unused, key=lambda row: totals[row].sum(), default=None)
        if correlation > LEAST_CORRELATION and marker in unused:
            unused.remove(marker)
            replaced[name] = _effective(design.covariates[name], total, sizes[marker])
    x = _encoded_with(design, replaced) if replaced else design.x
    names, scales = [], []
    for marker in unused:
        size = sizes[marker] - sizes[marker].mean()
        left = size - x @ np.linalg.lstsq(x, size)[0]
        has_room = len(x) >= x.shape[1] + 4
        if has_room and size.std() > LEAST_SD and left.var() > LEAST_UNEXPLAINED * size.var():
            x = np.column_stack([x, size / size.std()])
            names.append(f"{LIBRARY_SIZE}[{markers[marker]}]" if markers else LIBRARY_SIZE)
            scales.append(size.std())
    if not names:
        return replace(design, x=x)
    centre = np.full(len(names), np.log(whole[whole > 0]).mean())
    return DesignWithLibrarySize.of(design, x, names, centre, np.array(scales))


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


def library_size_slopes(design: Design, depth: np.ndarray) -> np.ndarray:
    """What takes a row of `with_library_sizes`' design to the sample's log total reads."""
    return np.linalg.lstsq(design.x[depth > 0], np.log(depth[depth > 0]), rcond=None)[0]
