"""What can be tested in a fit: a term, one of its columns, or two levels of a factor."""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np

from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError, listing


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That the `contrasts` of the standardised coefficients `columns` are all 0.

    A single contrast is in the user's units.
    """

    name: str
    columns: list[int]
    contrasts: np.ndarray

    @classmethod
    def of_columns(cls, fit: StoredFit, name: str, columns: list[int]) -> "Hypothesis":
        return cls(name, columns, np.diag(1 / np.array(fit.encoding.scale)[columns]))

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
    """The intercept is no response."""
    return [Hypothesis.of_columns(fit, *term) for term in list(fit.encoding.terms.items())[1:]]


def by_column(fit: StoredFit, tested: list[Hypothesis]) -> list[Hypothesis]:
    """One for each of their columns, under its name."""
    names = fit.encoding.columns
    return [
        each if each.name == names[column] else Hypothesis.of_columns(fit, names[column], [column])
        for each in tested
        for column in each.columns
    ]


def chosen(
    fit: StoredFit, term: str | None, compare: tuple[object, object] | None
) -> list[Hypothesis]:
    terms, columns = of_terms(fit), fit.encoding.columns
    if compare is not None:
        return [_comparison(fit, term, compare)]
    if term is None:
        return terms
    if found := [each for each in terms if term in (each.name, each.name.strip("`"))]:
        return found
    if term in columns[1:]:
        return [Hypothesis.of_columns(fit, term, [columns.index(term)])]
    remedy = f"Name one of {listing((each.name for each in terms), 20)}" if terms else "Fit again"
    raise FlairError(f"The formula has no fixed term {term!r} to test. {remedy}.")


def _comparison(fit: StoredFit, term: str | None, levels: tuple[object, object]) -> Hypothesis:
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
    # Whole terms lose their prior, so that the result does not depend on the reference level.
    moved = [each for each in design.terms.values() if (np.abs(difference[each]) > 1e-9).any()]
    columns = [column for each in moved for column in each]
    return Hypothesis(f"{names[0]}: {levels[0]} vs {levels[1]}", columns, difference[None, columns])
