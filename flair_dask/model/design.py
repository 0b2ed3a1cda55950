"""From covariates and a formula to the standardised design matrix, and again for new samples."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from flair_dask.errors import FlairError, listing
from flair_dask.model import formula as formulas
from flair_dask.model.calibration import user_units
from flair_dask.model.evaluation import Evaluator, Learned
from flair_dask.model.functions import as_days, is_categorical
from flair_dask.model.random_terms import RandomTerms
from flair_dask.model.terms import Term, check_columns, split
from flair_dask.model.tokens import quoted
from flair_dask.stores.metadata import Encoding
from flair_dask.values.columns import similar_levels, stray_values

DEPTH = "depth"
COLLINEAR = 1e-4


@dataclass(frozen=True)
class Design:
    """`x` is `(raw − centre) / scale`. Its first column is the intercept."""

    formula: str
    covariates: pd.DataFrame
    variables: list[str]
    columns: list[str]
    terms: dict[str, list[int]]
    centre: np.ndarray
    scale: np.ndarray
    x: np.ndarray
    random_terms: RandomTerms
    _parsed: formulas.Formula
    _spec: ModelSpec
    _learned: Learned

    @classmethod
    def build(
        cls, covariates: pd.DataFrame, formula: str | None, depth: np.ndarray | None = None
    ) -> "Design":
        """Without a formula every covariate enters. `depth` is there for a formula to name.

        The design's `formula` has the covariates written out in place of a dot, so that it means
        the same once `depth` is among them. Fits of version 0.1 kept the dot, and it took in both.
        """
        formula, random = split(formula or "~ .")
        taken = {name for term in random for name in term.variables}
        formula = formulas.without_dot(formula, [name for name in covariates if name not in taken])
        if depth is not None and DEPTH not in covariates:
            covariates = covariates.assign(**{DEPTH: depth})
        parsed = formulas.parse(formula, list(covariates.columns))
        check_columns(random, list(covariates.columns))
        variables, declared = parsed.variables, parsed.declared_factors
        frame = pd.DataFrame(index=covariates.index)
        for name in variables:
            column = covariates[name]
            _check_column(column, name in declared)
            frame[name] = _with_used_levels(column) if is_categorical(column) else column
        for term in random:
            if term.kind == "group" and len(term.groups) == 1:
                _refuse_fixed_group(term, parsed, covariates)
        learned: Learned = {}
        matrix = _evaluate(parsed, ModelSpec(formula=parsed.terms), learned, frame)
        spec, raw, columns = matrix.model_spec, _finite(matrix, covariates.index), [*matrix.columns]
        centre, scale = _standardisation(raw, columns)
        x = (raw - centre) / scale
        _check_rank(x, columns)
        terms = {parsed.name_of(term): [*indices] for term, indices in spec.term_indices.items()}
        random_terms = RandomTerms.of(random, covariates, x, columns)
        formula = " + ".join([formula, *map(str, random)])
        fixed = (variables, columns, terms, centre, scale, x)
        return cls(formula, covariates, *fixed, random_terms, parsed, spec, learned)

    @property
    def all_variables(self) -> list[str]:
        """`variables` are those of the fixed terms. These include groups and coordinates."""
        return [*dict.fromkeys([*self.variables, *self.random_terms.variables])]

    @property
    def to_user(self) -> np.ndarray:
        """The (q, q) matrix that takes a row of standardised coefficients to the user's units."""
        return user_units(self.centre, self.scale)

    def encoding(self) -> Encoding:
        return Encoding(
            formula=self.formula,
            variables=self.variables,
            columns=self.columns,
            terms=self.terms,
            levels={name: [*map(str, levels)] for name, levels in self._levels().items()},
            centre=self.centre.tolist(),
            scale=self.scale.tolist(),
        )

    def cautions(self) -> list[str]:
        return self.random_terms.cautions + [
            f"The levels {listing(group)} of {name!r} differ only in case or spaces, and are "
            "fitted as different levels. If they are one, make them the same and fit again."
            for name in self.all_variables
            for group in similar_levels(self.covariates[name])
        ]

    def encode(self, covariates: pd.DataFrame) -> np.ndarray:
        """The standardised design of new samples, with the fit's levels, knots and scaling."""
        if absent := [name for name in self.variables if name not in covariates]:
            raise FlairError(
                f"The new covariates lack {listing(absent)}, which the formula {self.formula!r} "
                "uses. Add a column for each."
            )
        frame = pd.DataFrame(index=covariates.index)
        for name in self.variables:
            _check_complete(covariates[name])
            frame[name] = _like(self.covariates[name], covariates[name])
        raw = _finite(_evaluate(self._parsed, self._spec, self._learned, frame), covariates.index)
        return (raw - self.centre) / self.scale

    def _levels(self) -> dict[str, list[Any]]:
        states = self._spec.encoder_state.items()
        return {name: state["categories"] for name, (_, state) in states if "categories" in state}


def _refuse_fixed_group(term: Term, parsed: formulas.Formula, covariates: pd.DataFrame) -> None:
    """Before the design is made, which would be refused for its many columns instead."""
    name = term.name
    if is_categorical(covariates[name]) and name in map(parsed.name_of, parsed.terms):
        raise FlairError(
            f"{name!r} is both a fixed factor and a group. Keep {name!r} to compare its levels, or "
            f"{term} to allow for them."
        )


def _with_used_levels(column: pd.Series) -> pd.Series:
    return column.astype("category").cat.remove_unused_categories()


def _check_complete(column: pd.Series) -> None:
    if (missing := column.isna()).any():
        raise FlairError(
            f"The covariate {column.name!r} has no value for the samples "
            f"{listing(column.index[missing])}. Fill them in, drop those samples, or leave it out "
            "of the formula."
        )


def _check_column(column: pd.Series, is_declared_factor: bool) -> None:
    name = quoted(str(column.name))
    if not is_declared_factor and (strays := stray_values(column)):
        where = column.index[column.isin(strays)]
        raise FlairError(
            f"The covariate {column.name!r} looks like numbers or dates, but {listing(strays)} "
            f"(samples {listing(where)}) cannot be read as such. Write plain numbers, or dates "
            f"like 2024-02-01. If it is a factor, write C({name})."
        )
    _check_complete(column)
    if column.nunique() == 1:
        raise FlairError(
            f"The covariate {column.name!r} is constant, so it repeats the intercept. "
            "Leave it out of the formula."
        )


def _like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """The new column as the fitted one's kind: a file with one row cannot show what it holds."""
    if is_categorical(fitted):
        levels = {str(level): level for level in fitted.unique()}
        if new.dtype.kind == "f":
            levels |= {str(float(text)): level for text, level in levels.items() if text.isdigit()}
        text = new.astype(str)
        if unseen := sorted(set(text) - set(levels)):
            raise FlairError(
                f"The covariate {new.name!r} has the level {listing(unseen)}, which the fit never "
                f"saw. Use one of {listing(fitted.unique(), 20)}."
            )
        return text.map(levels).astype(_with_used_levels(fitted).dtype)
    try:
        if fitted.dtype.kind == "M":
            if new.dtype.kind in "biuf":
                raise ValueError("it holds numbers")
            return pd.to_datetime(new, format="ISO8601")
        if new.dtype.kind == "M":
            raise ValueError("it holds dates")
        return pd.to_numeric(new.astype(object))
    except (ValueError, TypeError) as error:
        kind = "dates such as 2024-03-31" if fitted.dtype.kind == "M" else "numbers"
        raise FlairError(f"The covariate {new.name!r} must hold {kind}: {error}") from error


def _evaluate(
    formula: formulas.Formula, spec: ModelSpec, learned: Learned, covariates: pd.DataFrame
) -> Any:
    columns, dates = {}, set()
    for name, column in covariates.reset_index(drop=True).items():
        if column.dtype.kind == "M":
            dates.add(name)
            column = as_days(column)
        columns[name] = column if is_categorical(column) else column.astype(np.float64)
    evaluate = Evaluator(columns, dates, learned)
    rows = pd.DataFrame(index=pd.RangeIndex(len(covariates)))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        values = {expression.label: evaluate(expression) for expression in formula.expressions}
        try:
            return spec.get_model_matrix(rows, context=values, na_action="ignore")
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise FlairError(
                f"The formula cannot be applied to the covariates: {error} Check each term's "
                "column and levels."
            ) from error


def _finite(matrix: pd.DataFrame, samples: pd.Index) -> np.ndarray:
    raw = np.asarray(matrix, np.float64)
    for name, bad in zip(matrix.columns, ~np.isfinite(raw).T, strict=True):
        if bad.any():
            raise FlairError(
                f"The term {name!r} is not finite for the samples {listing(samples[bad])}. "
                "Correct their values or change the term; log1p takes zeros where log does not."
            )
    return raw


def _standardisation(raw: np.ndarray, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Continuous columns get unit sd. Two-valued ones get unit range, whatever their balance."""
    low, high = raw.min(axis=0), raw.max(axis=0)
    constant = high - low <= 1e-12 * np.maximum(np.abs(low), np.abs(high))
    if names := [name for name, flat in zip(columns[1:], constant[1:], strict=True) if flat]:
        raise FlairError(
            f"The design columns {listing(names)} are constant, so they repeat the intercept. "
            "Leave their terms out of the formula."
        )
    two_valued = ((raw == low) | (raw == high)).all(axis=0)
    centre, scale = raw.mean(axis=0), np.where(two_valued, high - low, raw.std(axis=0))
    centre[0], scale[0] = 0, 1
    return centre, scale


def _check_rank(x: np.ndarray, columns: list[str]) -> None:
    n, q = x.shape
    if q > n - 3:
        raise FlairError(
            f"The design has {q:,} columns ({listing(columns)}), too many for {n:,} samples: at "
            f"least {q + 3:,} are needed. Give a formula with fewer terms or fewer levels."
        )
    unit = x / np.linalg.norm(x, axis=0)
    triangle = np.linalg.qr(unit).R
    for last in np.flatnonzero(np.abs(triangle.diagonal()) < COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        partners = [columns[i] for i in np.flatnonzero(np.abs(weights) > 1e-3)]
        raise FlairError(
            f"The covariates are collinear: {columns[last]!r} is a combination of "
            f"{listing(partners, 10)}. Leave one of them out of the formula."
        )
