"""The design of the abundance part, which has a column for each sample's total reads."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from flair_dask.model.design import Design

LIBRARY_SIZE = "log(total reads)"
# With a smaller sd of their logs, the totals are those of shares or of a rarefied table.
LEAST_SD = 0.02
# If the formula leaves less than this share of their variance, it already has the totals.
LEAST_UNEXPLAINED = 0.02


@dataclass(frozen=True)
class DesignWithLibrarySize(Design):
    """The added column is the last, so the others keep their positions."""

    @classmethod
    def of(
        cls, design: Design, column: np.ndarray, centre: float, scale: float
    ) -> "DesignWithLibrarySize":
        """`column` is standardised."""
        changed = {
            "columns": [*design.columns, LIBRARY_SIZE],
            "terms": design.terms | {LIBRARY_SIZE: [len(design.columns)]},
            "centre": np.r_[design.centre, centre],
            "scale": np.r_[design.scale, scale],
            "x": np.column_stack([design.x, column]),
        }
        return cls(**{each.name: getattr(design, each.name) for each in fields(design)} | changed)

    def encode(self, covariates: pd.DataFrame) -> np.ndarray:
        """New samples have the survey's geometric mean of total reads."""
        return np.pad(super().encode(covariates), ((0, 0), (0, 1)))

    def _standardised(self, raw: np.ndarray) -> np.ndarray:
        return (raw - self.centre[:-1]) / self.scale[:-1]


def with_library_size(design: Design, depth: np.ndarray) -> Design:
    """The design itself if the totals are constant, or if it already accounts for them."""
    has_reads, (n, q) = depth > 0, design.x.shape
    logs = np.log(depth[has_reads])
    centre, scale = float(logs.mean()), float(logs.std())
    if scale < LEAST_SD or n < q + 4:
        return design
    column = np.zeros(n)
    column[has_reads] = (logs - centre) / scale
    x = design.x[has_reads]
    left = column[has_reads] - x @ np.linalg.lstsq(x, column[has_reads], rcond=None)[0]
    if left.var() < LEAST_UNEXPLAINED:
        return design
    return DesignWithLibrarySize.of(design, column, centre, scale)


def library_size_slopes(design: Design, depth: np.ndarray) -> np.ndarray:
    """What takes a row of `with_library_size`'s design to the sample's log total reads."""
    return np.linalg.lstsq(design.x[depth > 0], np.log(depth[depth > 0]), rcond=None)[0]
