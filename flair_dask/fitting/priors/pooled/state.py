"""What the pooled model carries from round to round."""

from dataclasses import dataclass, fields, replace

import numpy as np

from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.pooled.factor_scores import Scores
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.checkpoints import State
from flair_dask.stores.fit_schema import THETA
from flair_dask.stores.location import Location

_BY_COORDINATE, _BY_GROUP = ("species", "coordinate"), ("species", "group")
COVARIANCE = Variable("covariance", ("species", "entry"), "float32", "packed covariance of theta")
WEIGHT = Variable("weight", ("species",), "float64", "sum of the cells' weights")
ENDING = Variable("ending", ("species",), "int8", "the status after the last update")
PRIOR = Variable("prior", (*_BY_COORDINATE, "part"), "float64", "mean and scale that were used")
MESSAGES = Variable(
    "messages", (*_BY_COORDINATE, "part"), "float32", "each species' likelihood slope and curvature"
)
ANSWERS = Variable("answers", (*_BY_COORDINATE, "part"), "float32", "whitened next mean and scale")
EFFECTS = Variable("effects", (*_BY_GROUP, "part"), "float32", "u, and its share of Var z")
EFFECT_SIZES = Variable(
    "effect_sizes", ("species", "term", "part"), "float64", "σ² that was used, Σ u², and Σ γ"
)


@dataclass(frozen=True)
class SpeciesArrays:
    """The second group exists with relatives or traits, and the third with group terms."""

    theta: StoredArray
    covariance: StoredArray
    weight: StoredArray
    ending: StoredArray

    prior: StoredArray | None = None
    messages: StoredArray | None = None
    answers: StoredArray | None = None

    effects: StoredArray | None = None
    effect_sizes: StoredArray | None = None

    @classmethod
    def create(cls, place: Location, p: int, block: int, layout: Layout) -> "SpeciesArrays":
        return cls(
            THETA.create_rows(place, p, block, layout.d),
            COVARIANCE.create_rows(place, p, block, layout.entries),
            WEIGHT.create_rows(place, p, block),
            ENDING.create_rows(place, p, block),
        )

    def with_relatives(self, place: Location, coordinates: int) -> "SpeciesArrays":
        """The tree's tasks each own some `coordinates` of all species."""
        (p, d), block = self.theta.shape, self.theta.chunks[0]
        return replace(
            self,
            prior=PRIOR.create_rows(place, p, block, d, 2),
            messages=MESSAGES.create(place, (p, d, 4), (block, coordinates, 4)),
            answers=ANSWERS.create(place, (p, d, 2), (block, coordinates, 2)),
        )

    def with_variances(self, place: Location, groups: int, terms: int) -> "SpeciesArrays":
        """Each species has its own variance for each of the `terms`."""
        p, block = self.theta.shape[0], self.theta.chunks[0]
        return replace(
            self,
            effects=EFFECTS.create_rows(place, p, block, groups, 2) if groups else None,
            effect_sizes=EFFECT_SIZES.create_rows(place, p, block, terms, 3) if terms else None,
        )


@dataclass(frozen=True)
class Shared:
    """All that the species have in common.

    Σ is `basis`ᵀ`basis`. `centre` is Γ: its first row is μ, and there is one more for each trait.
    `tau` has the tree's variances, and `effect_variances` the community's σ² for each group term.
    """

    scores: Scores
    centre: np.ndarray
    basis: np.ndarray
    tau: np.ndarray
    effect_variances: np.ndarray

    def towards(self, target: "Shared", pace: float) -> "Shared":
        def between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return start + pace * (end - start)

        ours, theirs = self.scores, target.scores
        scores = Scores(between(ours.mean, theirs.mean), between(ours.spread, theirs.spread))
        names = (each.name for each in fields(self)[1:])
        return Shared(scores, *(between(getattr(self, n), getattr(target, n)) for n in names))


@dataclass(frozen=True)
class Learned:
    """`used` is what the species were fitted to, and `proposed` is the full step from there.

    The next round takes the share `pace` of that step. `axes` turns the basis to the directions in
    which the species' information is most nearly uncorrelated. `drift` is the scores' last move.
    `support` has a row for the last round and one for the round before. Once the optimum
    `is_near`, no round is thinned.
    """

    used: Shared
    proposed: Shared
    axes: np.ndarray
    drift: np.ndarray
    loadings_gram: np.ndarray
    trait_covariance: np.ndarray
    support: np.ndarray
    pace: float = 1.0
    converged_rounds: int = 0
    was_thinned: bool = False
    is_near: bool = False


PooledState = State[SpeciesArrays, Learned]
