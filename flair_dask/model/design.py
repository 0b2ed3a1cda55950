"""From covariates and a formula to the standardised design matrix, and again for new samples."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError

from flair_dask.errors import FlairError, listing
from flair_dask.model.calibration import user_units
from flair_dask.model.formula import meanings, width
from flair_dask.model.formula import parsing as formulas
from flair_dask.model.formula.evaluation import Evaluator, Learned, is_logical
from flair_dask.model.formula.expression import Column
from flair_dask.model.formula.functions import as_days, is_categorical, with_used_levels
from flair_dask.model.formula.tokens import quoted
from flair_dask.model.new_samples import like_fitted, respelled
from flair_dask.model.terms.random_terms import RandomTerms
from flair_dask.model.terms.syntax import Term, check_columns, split
from flair_dask.stores.metadata import Encoding
from flair_dask.stores.survey import no_reads_text
from flair_dask.values.columns import stray_values
from flair_dask.values.labels import without_spellings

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
    _two_levels: set[str]  # logical factors that get a column for each of TRUE and FALSE
    _as_in_r: bool
    _no_reads: pd.Index

    @classmethod
    def build(
        cls,
        covariates: pd.DataFrame,
        formula: str | None,
        depth: np.ndarray | None = None,
        as_in_r: bool = True,
    ) -> "Design":
        """Without a formula every covariate enters. `depth` is there for a formula to name.

        The design's `formula` has the covariates written out in place of a dot, so that it means
        the same once `depth` is among them. Fits of version 0.1 kept the dot, and it took in both.

        Fits up to version 0.2 were not made `as_in_r`: TRUE was always 1, comparisons added as
        `or`, and `%in%` was `/` reversed. They keep that meaning, and meet no later refusal.
        """
        formula, random = split(formula or "~ .")
        taken = {name for term in random for name in term.variables}
        names = [*without_spellings(covariates).columns]
        formula = formulas.without_dot(formula, [name for name in names if name not in taken])
        no_reads = covariates.index[:0] if depth is None else covariates.index[depth == 0]
        if depth is not None and DEPTH not in covariates:
            covariates, names = covariates.assign(**{DEPTH: depth}), [*names, DEPTH]
        parsed = formulas.parse(formula, names, as_in_r)
        check_columns(random, names)
        if as_in_r:
            covariates = meanings.as_meant(covariates, parsed, random)
            meanings.refuse_misreadings(covariates, parsed, random)
        variables, declared = parsed.variables, parsed.declared_factors
        frame = pd.DataFrame(index=covariates.index)
        for name in variables:
            column = covariates[name]
            _check_column(column, name in declared)
            frame[name] = with_used_levels(column) if is_categorical(column) else column
        for term in random:
            if term.kind == "group" and len(term.groups) == 1:
                _refuse_fixed_group(term, parsed, covariates)
        learned: Learned = {}
        values = _evaluate(parsed, learned, frame, as_in_r)
        two_levels = _plan_columns(parsed, values, frame) if as_in_r else set()
        matrix = _matrix(ModelSpec(formula=parsed.terms), values, two_levels, len(frame))
        spec, raw, columns = matrix.model_spec, _finite(matrix, covariates.index), [*matrix.columns]
        centre, scale = _standardisation(raw, columns)
        x = (raw - centre) / scale
        _check_rank(x, columns)
        terms = {parsed.name_of(term): [*indices] for term, indices in spec.term_indices.items()}
        random_terms = RandomTerms.of(random, covariates, x, columns)
        formula = " + ".join([formula, *map(str, random)])
        fixed = (variables, columns, terms, centre, scale, x)
        state = (parsed, spec, learned, two_levels, as_in_r, no_reads)
        return cls(formula, covariates, *fixed, random_terms, *state)

    @property
    def all_variables(self) -> list[str]:
        """`variables` are those of the fixed terms. These include groups and coordinates."""
        return [*dict.fromkeys([*self.variables, *self.random_terms.variables])]

    @property
    def factors(self) -> list[str]:
        """The fixed terms' variables that enter by their levels."""
        declared = self._parsed.declared_factors
        return [
            name
            for name in self.variables
            if name in declared or is_categorical(self.covariates[name])
        ]

    def variables_of(self, term: str) -> list[str]:
        return [] if term == self.columns[0] else formulas.variables_of(term, self.variables)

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
            as_in_r=self._as_in_r,
        )

    def cautions(self) -> list[str]:
        cautions = [*self.random_terms.cautions]
        for name in self.all_variables:
            cautions += meanings.label_cautions(self.covariates[name])
        if len(self._no_reads):
            cautions.append(
                f"{no_reads_text(self._no_reads)} Every species counts as absent there, unless it "
                "is marked as unobserved."
            )
        return cautions

    def as_fitted(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """New samples' labels, dates and time spans in the form that the fitted ones have."""
        return respelled(covariates, self.covariates, self.all_variables)

    def encode(self, covariates: pd.DataFrame) -> np.ndarray:
        """The standardised design of new samples, with the fit's levels, knots and scaling."""
        if absent := [name for name in self.variables if name not in covariates]:
            raise FlairError(
                f"The new covariates lack {listing(absent)}, which the formula {self.formula!r} "
                "uses. Add a column for each."
            )
        covariates, frame = self.as_fitted(covariates), pd.DataFrame(index=covariates.index)
        for name in self.variables:
            _check_complete(covariates[name])
            frame[name] = like_fitted(self.covariates[name], covariates[name])
        values = _evaluate(self._parsed, self._learned, frame, self._as_in_r)
        raw = _finite(_matrix(self._spec, values, self._two_levels, len(frame)), covariates.index)
        return self._standardised(raw)

    def _standardised(self, raw: np.ndarray) -> np.ndarray:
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


def _evaluate(
    formula: formulas.Formula, learned: Learned, covariates: pd.DataFrame, as_in_r: bool
) -> dict[str, Any]:
    """The value of each factor, by its label."""
    columns, dates = {}, set()
    for name, column in covariates.reset_index(drop=True).items():
        if column.dtype.kind == "M":
            dates.add(name)
            column = as_days(column)
        columns[name] = column if is_categorical(column) else column.astype(np.float64)
    evaluate = Evaluator(columns, dates, learned, as_in_r)
    with np.errstate(all="ignore"):
        return {expression.label: evaluate(expression) for expression in formula.expressions}


def _plan_columns(
    formula: formulas.Formula, values: dict[str, Any], frame: pd.DataFrame
) -> set[str]:
    """Refuse a design that is too wide, and find the logical factors that need both levels."""
    logical = [
        each.label
        for each in formula.expressions
        if is_logical(values[each.label])
        or (isinstance(each.tree, Column) and frame[each.tree.name].dtype.kind == "b")
    ]
    sizes = {label: width.Size.of(value) for label, value in values.items()}
    sizes |= dict.fromkeys(logical, width.Size(2, is_factor=True))
    width.check_width(formula, sizes, len(frame))
    needed = width.needing_both_levels(formula, sizes, logical)

    def rank(two_levels: set[str]) -> int:
        matrix = _matrix(ModelSpec(formula=formula.terms), values, two_levels, len(frame))
        raw = _finite(matrix, frame.index)
        return int(np.linalg.matrix_rank(raw / np.abs(raw).max(axis=0).clip(1e-300)))

    # Other terms may span the slope for FALSE, as in `scale(temp) + burnt:temp`.
    for label in sorted(needed):
        if rank(needed - {label}) == rank(needed):
            needed.remove(label)
    return needed


def _matrix(spec: ModelSpec, values: dict[str, Any], two_levels: set[str], samples: int) -> Any:
    values = dict(values)
    for label in two_levels:
        if not np.isin(values[label], (0, 1)).all():
            raise FlairError(f"{label!r} must be TRUE or FALSE. Correct its values.")
        values[label] = pd.Series(pd.Categorical(values[label] == 1, [False, True]))
    rows = pd.DataFrame(index=pd.RangeIndex(samples))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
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
    width.check_samples(x.shape[1], len(x))  # `levels=` can add to those that were counted
    unit = x / np.linalg.norm(x, axis=0)
    triangle = np.linalg.qr(unit).R
    for last in np.flatnonzero(np.abs(triangle.diagonal()) < COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        partners = [columns[i] for i in np.flatnonzero(np.abs(weights) > 1e-3)]
        raise FlairError(
            f"The covariates are collinear: {columns[last]!r} is a combination of "
            f"{listing(partners, 10)}. Leave one of them out of the formula."
        )
