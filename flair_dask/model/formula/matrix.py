"""The columns of a formula's fixed terms. They are counted before any is made."""

import warnings
from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula.expression import Covariate, is_logical
from flair_dask.model.formula.functions import as_days, is_categorical
from flair_dask.model.formula.parsing import Formula

SPARE_SAMPLES = 3
_REMEDY = (
    "Give a formula with fewer terms or fewer levels, and write a factor of many levels as a "
    "group, like (1 | site)."
)


class Encoder(NamedTuple):
    """Makes the columns at any samples, with the levels, means and knots of the fitted ones.

    `two_levels` are the logical factors that get a column for each of TRUE and FALSE.
    """

    formula: Formula
    spec: ModelSpec
    two_levels: set[str]

    @classmethod
    def learn(
        cls, formula: Formula, frame: pd.DataFrame, most_columns: int
    ) -> tuple["Encoder", np.ndarray]:
        """From the fitted samples, whose columns it also returns."""
        values, spec = _evaluate(formula, frame), ModelSpec(formula=formula.terms)
        logical = [
            each.label
            for each in formula.expressions
            if is_logical(values[each.label])
            or (isinstance(each.tree, Covariate) and frame[each.tree.name].dtype.kind == "b")
        ]
        sizes = {label: Size.of(value) for label, value in values.items()}
        sizes |= dict.fromkeys(logical, Size(2, is_factor=True))
        _check_width(formula, sizes, len(frame), most_columns)
        needed = _needing_both_levels(formula, sizes, logical)

        def rank(two_levels: set[str]) -> int:
            raw = _matrix(spec, values, two_levels, frame.index)[0]
            return int(np.linalg.matrix_rank(raw / np.abs(raw).max(axis=0).clip(1e-300)))

        # Other terms may span the slope for FALSE, as in `scale(temp) + burnt:temp`.
        for label in sorted(needed):
            if rank(needed - {label}) == rank(needed):
                needed.remove(label)
        raw, spec = _matrix(spec, values, needed, frame.index)
        return cls(formula, spec, needed), raw

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        return _matrix(self.spec, _evaluate(self.formula, frame), self.two_levels, frame.index)[0]

    @property
    def levels(self) -> dict[str, list[str]]:
        return {
            label: [*map(str, state["categories"])]
            for label, (_, state) in self.spec.encoder_state.items()
            if "categories" in state
        }


def _evaluate(formula: Formula, frame: pd.DataFrame) -> dict[str, Any]:
    """The value of each factor, by its label."""
    columns, dates = {}, {name for name in frame if frame[name].dtype.kind == "M"}
    for name, column in frame.reset_index(drop=True).items():
        column = as_days(column) if name in dates else column
        columns[name] = column if is_categorical(column) else column.astype(np.float64)
    with np.errstate(all="ignore"):
        return {each.label: each.evaluate(columns, dates) for each in formula.expressions}


def _matrix(
    spec: ModelSpec, values: dict[str, Any], two_levels: set[str], samples: pd.Index
) -> tuple[np.ndarray, ModelSpec]:
    values = dict(values)
    for label in two_levels:
        if not np.isin(values[label], (0, 1)).all():
            raise FlairError(f"{label!r} must be TRUE or FALSE. Correct its values.")
        values[label] = pd.Series(pd.Categorical(values[label] == 1, [False, True]))
    rows = pd.DataFrame(index=pd.RangeIndex(len(samples)))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = spec.get_model_matrix(rows, context=values, na_action="ignore")
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise FlairError(
                f"The formula cannot be applied to the covariates: {error} Check each term's "
                "column and levels."
            ) from error
    raw = np.asarray(matrix, np.float64)
    for name, bad in zip(matrix.columns, ~np.isfinite(raw).T, strict=True):
        if bad.any():
            raise FlairError(
                f"The term {name!r} is not finite for the samples {listing(samples[bad])}. "
                "Correct their values or change the term; log1p takes zeros where log does not."
            )
    return raw, matrix.model_spec


class Size(NamedTuple):
    """How many levels a factor has, or how many columns anything else has."""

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


def _check_width(
    formula: Formula, sizes: Mapping[str, Size], samples: int, most_columns: int
) -> None:
    widths = {
        formula.name_of(term): prod(sizes[f.expr].width for f in term.factors if f.expr in sizes)
        for term in formula.terms
    }
    widest = max(widths, key=widths.__getitem__)
    # The full count takes 2^factors steps a term, so it is made only where they are few.
    is_counted = widths[widest] <= most_columns
    q = count_columns(formula, sizes) if is_counted else widths[widest]
    check_samples(q, samples, f" Its widest term is {widest!r}.", is_counted)
    if q > most_columns:
        raise FlairError(
            f"The design has at least {q:,} columns, and the limit is {most_columns:,}. Its "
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
        # A factor may be left out of a subset. One with a single level has no contrast at all.
        choices = [[x, ""] if sizes[x].is_factor else [x] for x in labels if sizes[x] != (1, True)]
        spanned |= {frozenset(filter(None, chosen)) for chosen in product(*choices)}
    return sum(prod(sizes[x].width - sizes[x].is_factor for x in labels) for labels in spanned)


def _needing_both_levels(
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
