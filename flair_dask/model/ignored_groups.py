"""Noticing a column by which the samples' scores cluster, although the formula ignores it."""

import re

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
_LABEL_NAME = re.compile(
    r"(^|[\W_])(site|plot|trap|subject|host|house|batch|plate|run|block|group|id|code)$|ID$|Id$"
)
_QUANTITY_NAME = re.compile(
    r"reads|count|depth|size|total|mass|elev|temp|(^|[\W_])(age|days|n)($|[\W_])", re.IGNORECASE
)


def ignored_groups(design: Design, scores: np.ndarray) -> list[str]:
    """A caution, or none. `scores` are what the formula leaves unexplained."""
    found = {}
    for name, column in design.covariates.drop(columns=design.all_variables).items():
        codes = pd.factorize(column)[0]
        if (
            _can_group(column)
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
                is_text = column.dtype.kind not in "iuf"
                found[str(name)] = (is_text, is_text or _is_code(column), share, codes.max() + 1)
    if not found:
        return []
    best, *others = sorted(found, key=found.__getitem__, reverse=True)
    _, is_label, share, count = found[best]
    term = f"(1 | {quoted(best)})" if count >= FEWEST_GROUPS else quoted(best)
    remedy = f"Add + {term} to the formula."
    if not is_label:
        remedy = (
            "It looks like a measurement. If it was made once for each site or subject, add "
            "(1 | site), with the column that names those."
        )
    return [
        f"Samples with the same {best!r} are alike ({share:.0%} of the scores' variance), but the "
        f"formula ignores it, so intervals can be far too short. {remedy}"
        + f" They also cluster by {listing(others, 3)}."
        * bool(others)
    ]


def _can_group(column: pd.Series) -> bool:
    """Numbers of which many occur once, as read counts do, repeat only by chance or by rounding."""
    if column.dtype.kind not in "iuf" or _LABEL_NAME.search(str(column.name)):
        return True
    return bool((column.dropna() % 1 == 0).all() and (column.value_counts() == 1).mean() <= 1 / 3)


def _is_code(column: pd.Series) -> bool:
    """Whether whole numbers are named as labels are, or run on with few gaps as codes do."""
    if _LABEL_NAME.search(name := str(column.name)):
        return True
    return not _QUANTITY_NAME.search(name) and np.ptp(column.dropna()) < 4 * column.nunique()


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
