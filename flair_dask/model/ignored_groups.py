"""Noticing a column by which the samples' scores cluster, although the formula ignores it."""

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.errors import listing
from flair_dask.model.design import DEPTH, Design
from flair_dask.model.random_terms import within_groups
from flair_dask.model.tokens import quoted

LEAST_SHARE = 0.05
LARGEST_P_VALUE = 1e-5
FEWEST_GROUPS = 5


def ignored_groups(design: Design, scores: np.ndarray) -> list[str]:
    """A caution, or none. `scores` are what the formula leaves unexplained."""
    found = {}
    for name, column in design.covariates.drop(columns=design.all_variables).items():
        codes = pd.factorize(column)[0]
        is_label = column.dtype.kind != "f" or (column.dropna() % 1 == 0).all()
        if (
            is_label
            and name != DEPTH
            and scores.any()
            and 2 <= codes.max() + 1 <= 0.7 * (codes >= 0).sum()
        ):
            known = codes >= 0
            x = design.x[known]
            if column.dtype.kind in "iuf":  # a mere trend along a number is no grouping
                ranks, degree = (
                    column[known].rank(pct=True).to_numpy(),
                    min(codes.max() // 4 + 1, 5),
                )
                x = np.column_stack([x, np.polynomial.legendre.legvander(2 * ranks - 1, degree)])
            share, p_value = _clustering(codes[known], x, scores[known])
            if share > LEAST_SHARE and p_value < LARGEST_P_VALUE:
                # A number that repeats is as often a measurement of the group as its label.
                found[str(name)] = (column.dtype.kind not in "iuf", share, codes.max() + 1)
    if not found:
        return []
    best, *others = sorted(found, key=found.__getitem__, reverse=True)
    _, share, count = found[best]
    term = f"(1 | {quoted(best)})" if count >= FEWEST_GROUPS else quoted(best)
    return [
        f"Samples with the same {best!r} are alike ({share:.0%} of the scores' variance), but the "
        f"formula ignores it, so intervals can be far too short. Add + {term} to the formula."
        + f" They also cluster by {listing(others, 3)}."
        * bool(others)
    ]


def _clustering(codes: np.ndarray, x: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """The adjusted share of the groups beyond X, and its F test, pooled over the factors."""

    def residual(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
        vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
        span = vectors[:, sizes > 1e-6]
        return ((values - span @ (span.T @ values)) ** 2).sum(axis=0), len(values) - span.shape[1]

    total, total_dof = residual(x, scores)
    within, within_dof = residual(within_groups(codes, x), within_groups(codes, scores))
    within_dof -= int(codes.max()) + 1
    if not 0 < within_dof < total_dof:
        return 0.0, 1.0
    noise = max(within.sum() / within_dof, 1e-300)
    ratio = (total - within).sum() / (total_dof - within_dof) / noise
    factors = total.sum() ** 2 / (total**2).sum()
    p_value = special.fdtrc(factors * (total_dof - within_dof), factors * within_dof, max(ratio, 0))
    return float(1 - noise * total_dof / total.sum()), float(p_value)
