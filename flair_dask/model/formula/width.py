"""How many columns a design will have, counted before any is made."""

from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.model.formula.functions import is_categorical
from flair_dask.model.formula.parsing import Formula

MOST_DESIGN_COLUMNS = 1000
SPARE_SAMPLES = 3
_REMEDY = (
    "Give a formula with fewer terms or fewer levels, and write a factor of many levels as a "
    "group, like (1 | site)."
)


class Size(NamedTuple):
    """The levels of a factor, or the columns of anything else."""

    width: int
    is_factor: bool

    @classmethod
    def of(cls, value: Any) -> "Size":
        metadata = getattr(value, "__formulaic_metadata__", None)
        plain = getattr(value, "__wrapped__", value)
        is_declared = metadata is not None and metadata.kind.value == "categorical"
        if np.ndim(plain) == 1 and (is_declared or is_categorical(pd.Series(plain))):
            return cls(pd.Series(plain).nunique(), True)
        if isinstance(plain, dict):
            is_dropped = metadata is not None and metadata.spans_intercept
            return cls(sum(not str(key).startswith("__") for key in plain) - is_dropped, False)
        return cls(np.shape(plain)[1] if np.ndim(plain) == 2 else 1, False)


def check_width(formula: Formula, sizes: Mapping[str, Size], samples: int) -> None:
    widths = {
        formula.name_of(term): prod(sizes[f.expr].width for f in term.factors if f.expr in sizes)
        for term in formula.terms
    }
    widest = max(widths, key=widths.__getitem__)
    # The full count takes 2^factors steps a term, so it is made only where they are few.
    is_counted = widths[widest] <= MOST_DESIGN_COLUMNS
    q = count_columns(formula, sizes) if is_counted else widths[widest]
    check_samples(q, samples, f" Its widest term is {widest!r}.", is_counted)
    if q > MOST_DESIGN_COLUMNS:
        raise FlairError(
            f"The design has at least {q:,} columns, and the limit is {MOST_DESIGN_COLUMNS:,}. Its "
            f"widest term is {widest!r}. {_REMEDY}"
        )


def check_samples(q: int, samples: int, detail: str = "", is_exact: bool = True) -> None:
    if q > samples - SPARE_SAMPLES:
        raise FlairError(
            f"The design has {'' if is_exact else 'at least '}{q:,} columns, too many for "
            f"{samples:,} samples: at least {q + SPARE_SAMPLES:,} are needed.{detail} {_REMEDY}"
        )


def count_columns(formula: Formula, sizes: Mapping[str, Size]) -> int:
    """A term spans the contrasts of each subset of its factors, times its numbers."""
    spanned = set()
    for term in formula.terms:
        labels = [factor.expr for factor in term.factors if factor.expr in sizes]
        choices = [
            [label] * (sizes[label].width > sizes[label].is_factor) + [""] * sizes[label].is_factor
            for label in labels
        ]
        spanned |= {frozenset(filter(None, chosen)) for chosen in product(*choices)}
    return sum(prod(sizes[x].width - sizes[x].is_factor for x in labels) for labels in spanned)


def needing_both_levels(
    formula: Formula, sizes: Mapping[str, Size], logical: list[str]
) -> set[str]:
    """Those of the logical factors that 0 and 1 cannot stand for, as in `burnt / temp`."""
    crossed = {f.expr for term in formula.terms if len(term.factors) > 1 for f in term.factors}
    sizes, needed = dict(sizes), set()
    for label in filter(crossed.__contains__, logical):
        as_number = sizes | {label: Size(1, False)}
        if count_columns(formula, as_number) == count_columns(formula, sizes):
            sizes = as_number
        else:
            needed.add(label)
    return needed
