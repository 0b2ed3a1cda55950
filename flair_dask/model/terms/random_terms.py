"""How a survey was sampled: a formula's group, space and time terms, applied to its samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.errors import FlairError, listing
from flair_dask.kernels.pooled import fields
from flair_dask.kernels.pooled.random_effects import Grouping
from flair_dask.model.terms.places import Places
from flair_dask.model.terms.syntax import Term

# In space and time a species has its own effect in clusters at each of these scales.
CLUSTER_COUNTS = [1, 4, 16, 64]
SAMPLES_PER_CLUSTER = 2.5
FEWEST_SPARE_GROUPS = 8
# Of one species' elimination, in operations: about two terms of 400 groups, fully crossed.
MOST_WORK = 25_000_000


@dataclass(frozen=True)
class RandomEffects:
    """A way to group the samples for each species' random effects, on behalf of one term."""

    term: int
    codes: np.ndarray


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
                if each.term.name == other.term.name or (
                    each.term.kind == other.term.kind == "group"
                    and is_same(each.codes, other.codes)
                ):
                    raise FlairError(f"{each.term} only repeats {other.term}. Keep one of them.")
            if each.term.kind == "group":
                cautions += _check_groups(each, x, columns)
            elif each.term.groups and each.count == len(each.labels):
                raise FlairError(f"In {each.term} every series has one time. Leave out by=.")
        return cls(places, cautions)

    @property
    def variables(self) -> list[str]:
        return [*dict.fromkeys(name for each in self.places for name in each.term.variables)]

    @cached_property
    def random_effects(self) -> list[RandomEffects]:
        """The coarsest first."""
        numbered = list(enumerate(self.places))
        found = [RandomEffects(t, each.codes) for t, each in numbered if each.term.kind == "group"]
        for t, each in numbered:
            for codes in _clusters(each) if each.term.kind != "group" else ():
                is_useful = 1 < codes.max() + 1 <= len(codes) / SAMPLES_PER_CLUSTER
                if is_useful and not any(is_same(codes, other.codes) for other in found):
                    found.append(RandomEffects(t, codes))
        return sorted(found, key=lambda own: own.codes.max())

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


def group_means(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(group, column), for groups that are numbered from 0."""
    members = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(codes)))))
    return members @ values


def within_groups(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each column less its group's mean."""
    return values - group_means(codes, values)[codes]


def _clusters(places: Places) -> list[np.ndarray]:
    series = np.unique(places.points[:, 0], return_inverse=True)[1] * bool(places.term.groups)
    found = fields.nested_clusters(places.positions, CLUSTER_COUNTS)
    return [pd.factorize((each * places.count + series)[places.codes])[0] for each in found]


def _check_groups(places: Places, x: np.ndarray, columns: list[str]) -> list[str]:
    term, count = places.term, places.count
    if count == 1:
        raise FlairError(f"All samples are in one group of {term}. Leave the term out.")
    if count == len(x):
        raise FlairError(
            f"Every sample has a group of its own in {term}, so nothing is shared. Leave the term "
            "out, or name a column whose values repeat."
        )
    within = within_groups(places.codes, x)
    constant = np.flatnonzero(np.abs(within).max(axis=0) < 1e-8)[1:]
    named = listing(columns[column] for column in constant)
    spare = count - x.shape[1] + np.linalg.matrix_rank(within, 1e-6)
    if spare < 1:
        raise FlairError(
            f"The fixed terms ({named}) already give every group of {term} its own mean, so "
            f"{term.name!r} is both a fixed factor and a group. Keep one or the other."
        )
    if len(constant) and spare < FEWEST_SPARE_GROUPS:
        return [
            f"{term} has only {count} groups, too few to judge {named}, which do not vary within "
            "them. Expect long and rough intervals for those."
        ]
    return []
