"""The pooled prior θ_j ~ N(μ_j, Σ), learned from the community by variational EM.

A state is stored as its round left it. The next round post-processes it as the blocks are read,
which leaves the bound unchanged and saves a pass over the store.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from flair_dask.fitting.job import Expand, Job, Problem, unchanged
from flair_dask.fitting.panel import Panel
from flair_dask.fitting.priors import pruning
from flair_dask.fitting.priors.independent import Independent
from flair_dask.fitting.priors.lineages import Lineages
from flair_dask.fitting.rounds import Uncertainty, alternate
from flair_dask.fitting.rows import step_rows
from flair_dask.kernels import community, packed, variational
from flair_dask.kernels.community import Community, Moments, Tree
from flair_dask.kernels.rotation import Rotation, standardise
from flair_dask.kernels.tiles import species_major
from flair_dask.runtime.tasks import add_each
from flair_dask.stores.arrays import Gathered, StoredArray, spans
from flair_dask.stores.checkpoints import SpeciesState, State

TOLERANCE = 1e-4
WARM_UP_ROUNDS = 2


class Pooled:
    title = "Learning the pooled prior"

    def __init__(
        self, job: Job, panel: Callable[[], Panel], lineages: Lineages, tree: Tree
    ) -> None:
        self.job, self.panel, self.lineages, self.tree = job, panel, lineages, tree
        self.tolerance = job.problem.options.tolerance or TOLERANCE
        self.max_rounds = job.problem.options.max_rounds
        self.checkpoints = job.checkpoints("pooled")

    def begin(self) -> State:
        """A few rounds of the published method, with its Laplace approximation as q."""
        job, lineages, tree = self.job, self.lineages, self.tree
        published = Independent(job, job.plan.k, self.panel, WARM_UP_ROUNDS)
        warm = alternate(job, published)
        rotation = standardise(job.problem.x, warm.factors, warm.summary["loadings_gram"])
        shrinkages = np.full(len(lineages.ranks), community.FIRST_SHRINKAGE)
        identity = np.eye(job.plan.q + job.plan.k)
        target = _Target(
            self._allocate(0, job.plan.k), lineages, tree.weights(shrinkages), identity
        )
        shared = (
            job.problem,
            warm.species,
            rotation,
            published.uncertainty(warm, rotation, unchanged),
            target,
        )
        totals = job.runner.reduce("start-pooled", _adopt, shared, job.plan.blocks, _add)
        prior, _ = community.learn(tree, totals.moments, shrinkages, identity)
        k_is_open = {"k_is_open": np.array([job.settings.k is None], float)}
        return State(target.species, rotation.factors, _summary(prior, totals) | k_is_open)

    def advance(self, state: State) -> tuple[State, float]:
        kept = np.ones(state.factors.shape[1], bool)
        if self._is_k_open(state) and (doubted := pruning.doubtful(state, self.tolerance)).any():
            after, before = self._round(state, ~doubted)
            if after.objective >= state.objective:
                return after, before
            state = replace(state, summary=state.summary | {"k_is_open": np.zeros(1)})
        return self._round(state, kept)

    def is_settled(self, state: State) -> bool:
        if not self._is_k_open(state):
            return True
        return pruning.is_judged(state) and not pruning.doubtful(state, self.tolerance).any()

    def uncertainty(self, state: State, rotation: Rotation, expand: Expand) -> Uncertainty:
        assert state.species.covariance is not None
        return partial(_carried, expand(state.species.covariance), rotation.transform)

    def learned(self, state: State, rotation: Rotation) -> dict[str, Any]:
        prior = _prior(state, rotation.transform)
        shrinkages = zip(self.lineages.ranks, prior.next_shrinkages.tolist(), strict=True)
        return {
            "community": {
                "mean": prior.mean.tolist(),
                "covariance": prior.covariance.tolist(),
                "shrinkage": dict(shrinkages),
            }
        }

    @staticmethod
    def _is_k_open(state: State) -> bool:
        return bool(state.summary["k_is_open"].all())

    def _round(self, state: State, kept: np.ndarray) -> tuple[State, float]:
        job, lineages, tree = self.job, self.lineages, self.tree
        (n, q), k = job.problem.x.shape, int(kept.sum())
        gram = state.summary["loadings_gram"][np.ix_(kept, kept)]
        factors, transform = standardise(job.problem.x, state.factors[:, kept], gram)
        transform = np.eye(q + len(kept))[:, np.r_[np.ones(q, bool), kept]] @ transform
        prior = _prior(state, transform)
        precision, shrinkages = np.linalg.inv(prior.covariance), prior.next_shrinkages
        species = self._allocate(state.round + 1, k)
        target = _Target(species, lineages, tree.weights(shrinkages), precision)
        step = _ColumnStep(job.problem, state.species, Rotation(factors, transform), prior, target)
        totals = job.runner.reduce("columns", _update_columns, step, job.plan.blocks, _add)

        factors, loglik = step_rows(job, species, factors)
        prior, log_density = community.learn(tree, totals.moments, shrinkages, precision)
        entropy = 0.5 * (totals.log_determinant + tree.sizes.sum() * (q + k))
        bound = loglik + log_density + entropy - pruning.charge(n, k)
        before = state.objective if state.round else totals.bound_before - pruning.charge(n, k)
        earlier = {"earlier_support": state.summary["support"][kept]}
        summary = state.summary | earlier | _summary(prior, totals)
        return State(species, factors, summary, bound), before

    def _allocate(self, round: int, k: int) -> SpeciesState:
        plan = self.job.plan
        return self.checkpoints.allocate(
            round, plan.p, plan.q + k, plan.block, solver=False, covariance=True
        )


class _Totals(NamedTuple):
    moments: Moments
    loadings_gram: np.ndarray
    support: np.ndarray
    log_determinant: float = 0.0
    bound_before: float = 0.0


def _add(first: _Totals, second: _Totals) -> _Totals:
    return add_each(first, second)._replace(moments=add_each(first.moments, second.moments))


def _summary(prior: Community, totals: _Totals) -> dict[str, np.ndarray]:
    return prior._asdict() | {"loadings_gram": totals.loadings_gram, "support": totals.support}


def _prior(state: State, transform: np.ndarray) -> Community:
    """The state's prior, carried through the same linear map as θ."""
    prior = Community(*(state.summary[name] for name in Community._fields))
    return prior._replace(
        mean=prior.mean @ transform,
        covariance=transform.T @ prior.covariance @ transform,
        shifts=prior.shifts @ transform,
    )


@dataclass(frozen=True)
class _Target:
    """Where a task puts its block of q, and what it needs to sum it for the M step."""

    species: SpeciesState
    lineages: Lineages
    weights: np.ndarray
    precision: np.ndarray

    def store(
        self, block: slice, mean: np.ndarray, covariance: np.ndarray, multiplicity: np.ndarray
    ) -> Moments:
        assert self.species.covariance is not None
        self.species.theta[block], self.species.covariance[block] = mean, covariance
        lineage = self.lineages[block]
        return community.moments(
            mean, covariance, multiplicity, lineage, self.weights, self.precision
        )


@dataclass(frozen=True)
class _ColumnStep:
    problem: Problem
    before: SpeciesState
    rotation: Rotation
    prior: Community
    target: _Target


def _adopt(
    shared: tuple[Problem, SpeciesState, Rotation, Uncertainty, _Target], block: slice
) -> _Totals:
    problem, warm, rotation, uncertainty, target = shared
    mean = warm.theta[block] @ rotation.transform
    y, design = species_major(problem.y[:, block]), problem.design(rotation.factors)
    covariance, _ = uncertainty(problem, block, y, design, mean)
    loadings, multiplicity = mean[:, problem.q :], problem.multiplicity(block)
    moments, unknown = (
        target.store(block, mean, covariance, multiplicity),
        np.full(loadings.shape[1], np.inf),
    )
    return _Totals(moments, loadings.T * multiplicity @ loadings, unknown)


def _update_columns(step: _ColumnStep, block: slice) -> _Totals:
    problem, (factors, transform), target = step.problem, step.rotation, step.target
    y, design = species_major(problem.y[:, block]), problem.design(factors)
    assert step.before.covariance is not None
    mean = step.before.theta[block] @ transform
    covariance = packed.congruence(step.before.covariance[block], transform)
    lineage, multiplicity = target.lineages[block], problem.multiplicity(block)
    prior_mean = (1 - step.prior.weights[lineage, None]) * mean - step.prior.shifts[lineage]
    support, scalars = np.zeros(mean.shape[1]), np.zeros(2)
    for batch in spans(len(y), problem.batch):
        result = variational.update(
            y[batch],
            design,
            mean[batch],
            covariance[batch],
            prior_mean[batch],
            target.precision,
            problem.link,
        )
        mean[batch], covariance[batch] = result.mean, result.covariance
        support += multiplicity[batch] @ (result.curvature_diagonal * result.mean**2) / len(design)
        scalars += np.array([result.log_determinant, result.bound_before]) @ multiplicity[batch]
    loadings, moments = mean[:, problem.q :], target.store(block, mean, covariance, multiplicity)
    return _Totals(
        moments, loadings.T * multiplicity @ loadings, support[problem.q :], *scalars.tolist()
    )


def _carried(
    stored: StoredArray | Gathered,
    transform: np.ndarray,
    problem: Problem,
    block: slice,
    y: np.ndarray,
    design: np.ndarray,
    mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    covariance = packed.congruence(stored[block], transform)
    weight = np.empty(len(y))
    for batch in spans(len(y), problem.batch):
        everyone = np.arange(batch.stop - batch.start)
        weight[batch] = variational.expected_sums(
            y[batch],
            everyone,
            mean[batch],
            covariance[batch],
            design,
            problem.link,
            with_derivatives=True,
        ).weighted[:, 0]
    return covariance, weight
