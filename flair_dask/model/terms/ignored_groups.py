"""After the rounds: a warning of any column by which the scores cluster, and that has no term."""

import numpy as np
import pandas as pd

from flair_dask.errors import listing
from flair_dask.model.design import DEPTH, Design
from flair_dask.model.formula.tokens import quoted
from flair_dask.model.terms.forgotten_groups import (
    LARGEST_P_VALUE,
    MOST_GROUPS_PER_SAMPLE,
    Clustering,
    has_label_name,
    has_quantity_name,
)

LEAST_SHARE = 0.05
FEWEST_GROUPS = 5


def ignored_groups(design: Design, scores: np.ndarray) -> list[str]:
    """A caution, or none. `scores` are what the formula leaves unexplained."""
    found = {}
    for name, column in design.covariates.drop(columns=design.all_variables).items():
        codes = pd.factorize(column)[0]
        if (
            _can_group(column)
            and name != DEPTH
            and scores.any()
            and 2 <= codes.max() + 1 <= MOST_GROUPS_PER_SAMPLE * (codes >= 0).sum()
        ):
            known = codes >= 0
            x = design.x[known]
            if column.dtype.kind in "iuf":  # a mere trend along a number is no grouping
                ranks, degree = (
                    column[known].rank(pct=True).to_numpy(),
                    min(codes.max() // 4 + 1, 5),
                )
                x = np.column_stack([x, np.polynomial.legendre.legvander(2 * ranks - 1, degree)])
            share, _, p_value = Clustering.of(codes[known], x, scores[known])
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
    if column.dtype.kind not in "iuf" or has_label_name(column.name):
        return True
    return bool((column.dropna() % 1 == 0).all() and (column.value_counts() == 1).mean() <= 1 / 3)


def _is_code(column: pd.Series) -> bool:
    """Whether whole numbers are named as labels are, or run on with few gaps as codes do."""
    if has_label_name(column.name):
        return True
    return not has_quantity_name(column.name) and np.ptp(column.dropna()) < 4 * column.nunique()
