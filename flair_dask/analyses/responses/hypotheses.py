"""What can be tested in a fit: a term, one of its columns, or two levels of a factor.

Where terms interact, all that they are made of lose their prior in a test. Otherwise the result
would depend on which level is the reference, and on where a covariate has its zero. A single
contrast of several columns frees the intercept too: its prior's pull would otherwise pass for
evidence at a level where the species is absent.
"""

from collections.abc import Sized
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from flair_dask.analyses.core import formula_terms
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.kernels.inference.typical import going_with

Levels = tuple[object, object]


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That the `contrasts` of the standardised coefficients `columns` are all 0.

    The contrasts are in the user's units. Estimates e of them add eᵀ `spread` e to z's variance.
    """

    name: str
    columns: list[int]
    contrasts: np.ndarray
    spread: np.ndarray

    @property
    def size(self) -> int:
        return len(self.contrasts)

    @property
    def is_joint(self) -> bool:
        return self.size > 1

    def of_all_columns(self, q: int) -> np.ndarray:
        """The contrasts, with zeros for the design's other columns."""
        return self.contrasts @ np.eye(q)[self.columns]


def of_terms(fit: StoredFit) -> list[Hypothesis]:
    """A hypothesis for each term but the intercept."""
    return [_of_term(fit, term) for term in list(fit.encoding.terms)[1:]]


def by_column(fit: StoredFit, tested: list[Hypothesis]) -> list[Hypothesis]:
    """A hypothesis for each column of these terms, under the column's name."""
    terms, names = fit.encoding.terms, fit.encoding.columns
    return [
        single
        for each in tested
        for single in (
            [_of_column(fit, each.name, names[column]) for column in terms[each.name]]
            if each.name in terms
            else [each]
        )
    ]


def chosen(fit: StoredFit, term: str | None, compare: Levels | None) -> list[Hypothesis]:
    if compare is not None:
        return [_comparison(fit, term, compare)]
    if term is None:
        return of_terms(fit)
    terms, columns = list(fit.encoding.terms)[1:], fit.encoding.columns
    if found := [name for name in terms if term in (name, name.strip("`"))]:
        return [_of_term(fit, name) for name in found]
    if term in columns[1:]:
        (owner,) = (name for name in terms if columns.index(term) in fit.encoding.terms[name])
        return [_of_column(fit, owner, term)]
    if len(found := formula_terms.called(fit, str(term))) == 1:
        return [_of_term(fit, found[0])]
    if found:
        raise FlairError(f"{term!r} could mean {listing(found, 20)}. Name one of those.")
    remedy = f"Name one of {listing(terms, 20)}" if terms else "Fit again"
    raise FlairError(f"The formula has no fixed term {term!r} to test. {remedy}.")


def for_part(fit: StoredFit, tested: list[Hypothesis]) -> list[Hypothesis]:
    """Where a species has only some of the cells, the intercept and the whole term lose their
    prior too. Otherwise a common species that was only seen, or only looked for, at one level
    would seem to favour it.
    """
    return tested if fit.has_all_cells else [_freed(fit, each) for each in tested]


def _freed(fit: StoredFit, tested: Hypothesis) -> Hypothesis:
    """The same contrasts, with the intercept and all of each term among the columns."""
    terms = [own for own in fit.encoding.terms.values() if {*own} & {0, *tested.columns}]
    columns = [column for own in terms for column in own]
    columns += going_with(fit.x, columns, fit.size_columns)
    return replace(tested, columns=columns, contrasts=tested.of_all_columns(fit.q)[:, columns])


def _one_of_several(fit: StoredFit, tested: Hypothesis) -> Hypothesis:
    """The hypothesis of one contrast of several columns, with the intercept's prior removed."""
    return _freed(fit, tested) if not tested.is_joint and len(tested.columns) > 1 else tested


def _columns_of(fit: StoredFit, terms: list[str]) -> list[int]:
    return [column for term in terms for column in fit.encoding.terms[term]]


def _of_term(fit: StoredFit, term: str) -> Hypothesis:
    """A term that is part of interactions is tested by its mean effect over the samples."""
    own, interactions = fit.encoding.terms[term], formula_terms.containing(fit, term)
    contrasts, scale = np.eye(fit.q)[own], np.array(fit.encoding.scale)[own]
    if interactions:
        shared = _columns_of(fit, interactions)
        contrasts[:, shared] = _mean_slopes(fit, term)[:, shared]
    columns = _columns_of(fit, formula_terms.within(fit, [term, *interactions]))
    spread = fit.design_covariance[np.ix_(own, own)] * np.outer(scale, scale)
    return _one_of_several(
        fit, Hypothesis(term, columns, contrasts[:, columns] / scale[:, None], spread)
    )


def _of_column(fit: StoredFit, term: str, name: str) -> Hypothesis:
    whole, column = _of_term(fit, term), fit.encoding.columns.index(name)
    row = [fit.encoding.terms[term].index(column)]
    single = Hypothesis(name, whole.columns, whole.contrasts[row], whole.spread[np.ix_(row, row)])
    return _one_of_several(fit, single)


def _mean_slopes(fit: StoredFit, term: str) -> np.ndarray:
    """How the mean of each design column moves with each of the term's own.

    All samples get one sample's values of the term's covariates, for as many as tell them apart.
    """
    design, variables = fit.design, formula_terms.variables_of(fit, term)
    parts = [0, *_columns_of(fit, formula_terms.within(fit, [term]))]
    samples = linalg.qr(fit.x[:, parts].T, mode="r", pivoting=True)[1][: len(parts)]
    settings = (design.covariates[variables].iloc[[i] * fit.n] for i in samples)
    means = np.array(
        [
            design.encode(
                design.covariates.assign(**{name: each[name].array for name in each})
            ).mean(0)
            for each in settings
        ]
    )
    slopes = np.linalg.solve(means[:, parts], means)
    return slopes[[parts.index(column) for column in fit.encoding.terms[term]]]


def _comparison(fit: StoredFit, term: str | None, levels: Levels) -> Hypothesis:
    """Where the factor interacts with others, this is the mean difference over the samples."""
    design = fit.design
    names = [name for name in design.variables if term in (name, f"C({name})", f"factor({name})")]
    if not names or isinstance(levels, str) or not isinstance(levels, Sized) or len(levels) != 2:
        raise FlairError(
            "To compare levels, name a covariate of the formula and two of its values, as in "
            "discoveries('diet', compare=('formula', 'milk')). "
            f"It has {listing(design.variables, 20)}."
        )
    first, second = (
        design.encode(design.covariates.assign(**{names[0]: level})) for level in levels
    )
    difference = (first - second).mean(axis=0)
    if not (np.abs(difference) > 1e-9).any():
        raise FlairError(
            f"{levels[0]!r} and {levels[1]!r} do not differ in the design. Name two levels."
        )
    moved = [name for name, each in design.terms.items() if np.abs(first - second)[:, each].any()]
    columns = _columns_of(fit, formula_terms.within(fit, moved))
    spread = difference @ fit.design_covariance @ difference / (difference @ difference) ** 2
    name = f"{names[0]}: {levels[0]} vs {levels[1]}"
    return _one_of_several(
        fit, Hypothesis(name, columns, difference[None, columns], np.array([[spread]]))
    )
