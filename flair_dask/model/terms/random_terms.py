"""How a survey was sampled: all the random terms of a formula, at its samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.model.terms.base import Places, RandomEffects, Term

# The most operations in one species' solve: about two terms of 400 groups, fully crossed.
MOST_WORK = 25_000_000

_Grouped = TypeVar("_Grouped", Places, RandomEffects)


@dataclass(frozen=True)
class RandomTerms:
    places: list[Places]
    cautions: list[str]

    @classmethod
    def of(
        cls, terms: list[Term], covariates: pd.DataFrame, x: np.ndarray, columns: list[str]
    ) -> "RandomTerms":
        places, cautions = [Places.of(term, covariates) for term in terms], []
        for number, each in enumerate(places):
            for other in places[:number]:
                are_units = each.term.names_units and other.term.names_units
                if each.term.name == other.term.name or (
                    are_units and is_same(each.codes, other.codes)
                ):
                    raise FlairError(f"{each.term} only repeats {other.term}. Keep one of them.")
            cautions += each.term.check(each, x, columns)
        return cls(places, cautions)

    @property
    def variables(self) -> list[str]:
        return [*dict.fromkeys(name for each in self.places for name in each.term.variables)]

    @property
    def units(self) -> list[Places]:
        """The terms whose levels are sampling units."""
        return [each for each in self.places if each.term.names_units]

    @property
    def by_precedence(self) -> list[Places]:
        """Where two terms group the samples alike, the effect goes to the earlier of these."""
        return sorted(self.places, key=lambda each: not each.term.names_units)

    def number_of(self, term: Term) -> int:
        return [each.term for each in self.places].index(term)

    @cached_property
    def random_effects(self) -> list[RandomEffects]:
        """The coarsest first."""
        found = [own for each in self.by_precedence for own in each.term.random_effects(each)]
        return sorted(distinct(found), key=lambda own: own.codes.max())

    @cached_property
    def grouping(self) -> Grouping | None:
        if not self.random_effects:
            return None
        grouping = Grouping.of([own.codes for own in self.random_effects])
        if grouping.pattern.work > MOST_WORK:
            raise FlairError(
                f"The terms {listing(each.term for each in self.places)} cross too many groups "
                "to be fitted. Leave one out, or make its groups coarser."
            )
        return grouping


def is_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two numberings make the same groups."""
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def distinct(items: list[_Grouped]) -> list[_Grouped]:
    """Without those that group the samples as an earlier one does."""
    return [
        item
        for number, item in enumerate(items)
        if not any(is_same(item.codes, earlier.codes) for earlier in items[:number])
    ]
