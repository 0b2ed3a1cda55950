"""The fixed terms of a stored formula: which contain which, and what a user may call them."""

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.values.formula_text import factors_of


def containing(fit: StoredFit, term: str) -> list[str]:
    """The interactions that the term is part of."""
    return [name for name in fit.encoding.terms if factors_of(term) < factors_of(name)]


def within(fit: StoredFit, terms: list[str]) -> list[str]:
    """These terms, and those that they are made of, in the design's order."""
    wholes = [*map(factors_of, terms)]
    return [name for name in fit.encoding.terms if any(factors_of(name) <= each for each in wholes)]


def variables_of(fit: StoredFit, term: str) -> list[str]:
    from flair_dask.model.formula import parsing as formula  # slow to import

    return formula.variables_of(term, fit.encoding.variables)


def called(fit: StoredFit, name: str) -> list[str]:
    """The main effects that are a function of this covariate, or that call this function."""
    return [
        term
        for term in list(fit.encoding.terms)[1:]
        if len(factors_of(term)) == 1
        and (term.startswith(f"{name}(") or name in variables_of(fit, term))
    ]
