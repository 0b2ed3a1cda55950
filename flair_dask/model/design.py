"""From covariates and a formula to the standardised design matrix, and again for new samples."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.model.calibration import user_units
from flair_dask.model.formula import meanings, parsing
from flair_dask.model.formula.functions import is_categorical, with_used_levels
from flair_dask.model.formula.matrix import Encoder, check_samples
from flair_dask.model.terms.base import Term
from flair_dask.model.terms.random_terms import RandomTerms
from flair_dask.model.terms.syntax import check_columns, split
from flair_dask.stores.metadata import Encoding
from flair_dask.stores.survey_tally import no_reads_text
from flair_dask.values import dates
from flair_dask.values.columns import stray_values
from flair_dask.values.formula_text import quoted
from flair_dask.values.labels import near_misses, spelling_of, without_spellings

DEPTH = "depth"
COLLINEAR = 1e-4
MOST_DESIGN_COLUMNS = 1000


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
    _encoder: Encoder
    _no_reads: pd.Index

    @classmethod
    def build(
        cls, covariates: pd.DataFrame, formula: str | None, depth: np.ndarray | None = None
    ) -> "Design":
        """Without a formula every covariate enters. `depth` is there for a formula to name.

        The design's `formula` has the covariates written out in place of a dot, so that it means
        the same once `depth` is among them.
        """
        fixed, random = split(formula or "~ .")
        taken = {name for term in random for name in term.variables}
        free = [name for name in without_spellings(covariates) if name not in taken]
        fixed = parsing.without_dot(fixed, free)
        if depth is not None and DEPTH not in covariates:
            covariates = covariates.assign(**{DEPTH: depth})
        parsed = parsing.parse(fixed, names := [*without_spellings(covariates)])
        unused = [*pd.Index(free).difference(parsed.variables, sort=False)]
        random = [term.completed(unused) for term in random]
        check_columns(random, names)
        labels = {name for term in random for name in term.groups}
        times = {name for term in random for name in term.times}
        covariates = meanings.as_meant(covariates, parsed, labels, times)
        meanings.refuse_misreadings(covariates, parsed)
        for term in random:
            term.refuse_misreading(covariates, parsed)
        formula = " + ".join([fixed, *map(str, random)])
        design = cls._of(formula, covariates, parsed, random, MOST_DESIGN_COLUMNS)
        return design if depth is None else replace(design, _no_reads=covariates.index[depth == 0])

    @classmethod
    def stored(cls, covariates: pd.DataFrame, encoding: Encoding) -> "Design":
        """A fit's design, under its stored names.

        Its covariates already have their meaning, and no limit on new formulas applies to it.
        """
        fixed, random = split(encoding.equivalent_formula or encoding.formula)
        parsed = parsing.parse(fixed, [*covariates], longest=len(fixed))
        design = cls._of(encoding.formula, covariates, parsed, random, len(covariates))
        return replace(design, columns=encoding.columns, terms=encoding.terms)

    @classmethod
    def _of(
        cls,
        formula: str,
        covariates: pd.DataFrame,
        parsed: parsing.Formula,
        random: list[Term],
        most_columns: int,
    ) -> "Design":
        variables, declared = parsed.variables, parsed.declared_factors
        frame = pd.DataFrame(index=covariates.index)
        for name in variables:
            column = covariates[name]
            _check_column(column, name in declared)
            frame[name] = with_used_levels(column) if is_categorical(column) else column
        encoder, raw = Encoder.learn(parsed, frame, most_columns)
        columns = [*encoder.spec.column_names]
        centre, scale = _standardisation(raw, columns)
        x = (raw - centre) / scale
        _check_rank(x, columns)
        terms = {parsed.name_of(term): [*at] for term, at in encoder.spec.term_indices.items()}
        fixed = (variables, columns, terms, centre, scale, x)
        random_terms = RandomTerms.of(random, covariates, x, columns)
        return cls(formula, covariates, *fixed, random_terms, encoder, covariates.index[:0])

    @property
    def all_variables(self) -> list[str]:
        """`variables` are those of the fixed terms. These include groups and coordinates."""
        return [*dict.fromkeys([*self.variables, *self.random_terms.variables])]

    @property
    def factors(self) -> list[str]:
        """The fixed terms' variables that enter by their levels."""
        declared = self._encoder.formula.declared_factors
        return [
            name
            for name in self.variables
            if name in declared or is_categorical(self.covariates[name])
        ]

    def variables_of(self, term: str) -> list[str]:
        return [] if term == self.columns[0] else parsing.variables_of(term, self.variables)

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
            levels=self._encoder.levels,
            centre=self.centre.tolist(),
            scale=self.scale.tolist(),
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
        changed = {
            name: _respelled(covariates, self.covariates[name])
            for name in self.all_variables
            if name in covariates
        }
        return without_spellings(covariates).assign(**changed)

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
            frame[name] = _typed_like(self.covariates[name], covariates[name])
        return (self._encoder.encode(frame) - self.centre) / self.scale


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
    check_samples(x.shape[1], len(x))  # `levels=` can add to those that were counted
    unit = x / np.linalg.norm(x, axis=0)
    triangle = np.linalg.qr(unit).R
    for last in np.flatnonzero(np.abs(triangle.diagonal()) < COLLINEAR)[:1]:
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        partners = [columns[i] for i in np.flatnonzero(np.abs(weights) > 1e-3)]
        raise FlairError(
            f"The covariates are collinear: {columns[last]!r} is a combination of "
            f"{listing(partners, 10)}. Leave one of them out of the formula."
        )


def _respelled(new: pd.DataFrame, fitted: pd.Series) -> pd.Series:
    """The new samples' column, with labels in the fit's spelling where they are surely the same."""
    name = str(fitted.name)
    column = new[name]
    if is_categorical(fitted) and spelling_of(name) in new:
        texts, levels = new[spelling_of(name)], fitted.astype(str)
        # Where the fit has both 1.1 and 1.10, the number says nothing.
        numbers = pd.to_numeric(pd.Series(levels.unique()), errors="coerce").dropna()
        if (is_text := texts.isin(levels) | numbers.duplicated().any()).any():
            others = column.astype(str).str.removesuffix(".0").mask(column.isna())
            return texts.where(is_text, others)
    elif fitted.dtype.kind == "M" and (found := dates.compact_dates(column)) is not None:
        return found
    elif fitted.dtype.kind == "f" and (days := dates.span_days(column)) is not None:
        return days
    return column


def _typed_like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """The new column with the fitted one's type, which a file of one row cannot show."""
    if is_categorical(fitted):
        return _as_levels(fitted, new)
    try:
        if fitted.dtype.kind == "M":
            if new.dtype.kind in "biuf":
                raise ValueError("it holds numbers")
            return pd.to_datetime(new, format="ISO8601")
        if new.dtype.kind in "mM":
            raise ValueError("it holds dates or time spans")
        return pd.to_numeric(new.astype(object))
    except (ValueError, TypeError) as error:
        kind = "dates such as 2024-03-31" if fitted.dtype.kind == "M" else "numbers"
        raise FlairError(f"The covariate {new.name!r} must hold {kind}: {error}") from error


def _as_levels(fitted: pd.Series, new: pd.Series) -> pd.Series:
    levels = {str(level): level for level in fitted.unique()}
    if new.dtype.kind == "f":
        levels |= {str(float(text)): level for text, level in levels.items() if text.isdigit()}
    text = new.astype(str)
    if unseen := sorted(set(text) - set(levels)):
        meant = near_misses(unseen[:1], [*map(str, fitted.unique())]).values()
        hint = f"Did you mean {listing(meant)}? " if meant else ""
        raise FlairError(
            f"The covariate {new.name!r} has the level {listing(unseen)}, which the fit never "
            f"saw. {hint}Use one of {listing(fitted.unique(), 20)}."
        )
    return text.map(levels).astype(with_used_levels(fitted).dtype)
