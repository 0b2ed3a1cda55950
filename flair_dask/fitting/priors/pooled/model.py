"""The pooled prior θ_j ~ N(μ_j, Σ), learned from the community by variational EM.

A state is stored as its round left it. The next round post-processes it as the blocks are read,
which leaves the bound unchanged and saves a pass over the store.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.panel import gather_panel
from flair_dask.fitting.priors.independent.model import ModeFinder
from flair_dask.fitting.priors.pooled import pruning
from flair_dask.fitting.priors.pooled.lineages import Lineages, number_lineages
from flair_dask.fitting.rounds import BlockEstimates, Solution, is_level, run_rounds
from flair_dask.fitting.rows import step_rows
from flair_dask.fitting.twins import Merged, merge_twins
from flair_dask.kernels import community, packed, variational
from flair_dask.kernels.community import Community, Moments
from flair_dask.kernels.layout import Layout
from flair_dask.kernels.rotation import Rotation, standardise
from flair_dask.kernels.tiles import species_major
from flair_dask.runtime.tasks import add_each
from flair_dask.stores.arrays import Gathered, StoredArray, Variable, spans
from flair_dask.stores.checkpoints import Checkpoints, State
from flair_dask.stores.fit_schema import THETA
from flair_dask.stores.metadata import CommunityFacts, Round

TOLERANCE = 1e-4
WARM_UP_ROUNDS = 2
COVARIANCE = Variable("covariance", ("species", "entry"), "float32", "packed covariance of theta")


@dataclass(frozen=True)
class Posteriors:
    theta: StoredArray
    covariance: StoredArray


@dataclass(frozen=True)
class Learned:
    factors: np.ndarray
    loadings_gram: np.ndarray
    prior: Community
    support: pruning.Support


PooledState = State[Posteriors, Learned]


class PooledModel:
    title = "Learning the pooled prior"

    def __init__(self, job: Job) -> None:
        self.panel = cache(partial(gather_panel, job))
        lineages, self.tree = number_lineages(job)
        # Relatives enter a species' prior, so twins must share their lineage too.
        merged = merge_twins(job, lineages)
        self.job, self.expand = merged.job, merged.expand
        self.lineages = Lineages(lineages and merged.select(lineages))
        self.ranks = job.survey.metadata.ranks if lineages else []
        self.tolerance = job.problem.options.tolerance or TOLERANCE
        self.max_rounds = job.problem.options.max_rounds
        self.checkpoints = Checkpoints(job.rounds_folder("pooled"), Posteriors, Learned)

    def begin(self) -> PooledState:
        """A few rounds of the published method, with its Laplace approximation as q."""
        job, tree = self.job, self.tree
        published = ModeFinder(Merged(job), job.plan.k, self.panel, WARM_UP_ROUNDS)
        warm = published.solution(run_rounds(published))
        shrinkages = np.full(len(self.ranks), community.FIRST_SHRINKAGE)
        identity, species = np.eye(job.plan.layout.d), self._allocate(0, job.plan.layout)
        target = _Target(species, self.lineages, tree.weights(shrinkages), identity)
        shared = (job.problem, warm, target)
        totals = job.runner.reduce("start-pooled", _adopt, shared, job.plan.blocks, _add)
        prior, _ = community.learn(tree, totals.moments, shrinkages, identity)
        support = pruning.Support(totals.support, totals.support, job.settings.k is None)
        return State(species, Learned(warm.factors, totals.loadings_gram, prior, support))

    def advance(self, state: PooledState) -> PooledState:
        support = state.learned.support
        if (doubted := support.doubtful(state.history, self.tolerance)).any():
            if (after := self._round(state, ~doubted)).objective >= state.objective:
                return after
            closed = replace(state.learned, support=replace(support, is_open=False))
            state = replace(state, learned=closed)
        after = self._round(state, np.ones(len(doubted), bool))
        record = Round(after.objective, 0, self.k(after))
        is_settled = after.learned.support.is_settled((*state.history, record), self.tolerance)
        level = state.round > 0 and is_level(state.objective, after.objective, self.tolerance)
        return replace(after, converged=level and is_settled)

    def k(self, state: PooledState) -> int:
        return state.learned.factors.shape[1]

    def solution(self, state: PooledState) -> Solution:
        learned, species = state.learned, state.species
        rotation = standardise(self.job.problem.x, learned.factors, learned.loadings_gram)
        prior = _carried_prior(learned.prior, rotation.transform)
        facts = CommunityFacts(
            mean=prior.mean.tolist(),
            covariance=prior.covariance.tolist(),
            shrinkage=dict(zip(self.ranks, prior.next_shrinkages.tolist(), strict=True)),
        )
        stored = self.expand(species.theta), self.expand(species.covariance)
        return Solution(rotation.factors, partial(_carried, rotation, *stored), facts)

    def _round(self, state: PooledState, kept: np.ndarray) -> PooledState:
        job, tree, learned = self.job, self.tree, state.learned
        (n, q), k = job.problem.x.shape, int(kept.sum())
        gram = learned.loadings_gram[np.ix_(kept, kept)]
        factors, transform = standardise(job.problem.x, learned.factors[:, kept], gram)
        transform = np.eye(q + len(kept))[:, np.r_[np.ones(q, bool), kept]] @ transform
        prior = _carried_prior(learned.prior, transform)
        precision, shrinkages = np.linalg.inv(prior.covariance), prior.next_shrinkages
        species = self._allocate(state.round + 1, Layout(q, k))
        target = _Target(species, self.lineages, tree.weights(shrinkages), precision)
        step = _ColumnStep(job.problem, state.species, Rotation(factors, transform), prior, target)
        totals = job.runner.reduce("columns", _update_columns, step, job.plan.blocks, _add)

        factors, loglik = step_rows(job, (species.theta, species.covariance), factors)
        prior, log_density = community.learn(tree, totals.moments, shrinkages, precision)
        entropy = 0.5 * (totals.log_determinant + tree.sizes.sum() * (q + k))
        bound = float(loglik + log_density + entropy - pruning.charge(n, k))
        support = replace(learned.support, now=totals.support, earlier=learned.support.now[kept])
        return State(species, Learned(factors, totals.loadings_gram, prior, support), bound)

    def _allocate(self, round: int, layout: Layout) -> Posteriors:
        rows = (self.checkpoints.place(round), self.job.plan.p, self.job.plan.block)
        return Posteriors(
            THETA.create_rows(*rows, layout.d), COVARIANCE.create_rows(*rows, layout.entries)
        )


class _Totals(NamedTuple):
    moments: Moments
    loadings_gram: np.ndarray
    support: np.ndarray
    log_determinant: float = 0.0
    bound_before: float = 0.0


def _add(first: _Totals, second: _Totals) -> _Totals:
    return add_each(first, second)._replace(moments=add_each(first.moments, second.moments))


def _carried_prior(prior: Community, transform: np.ndarray) -> Community:
    """Through the same linear map as θ."""
    return prior._replace(
        mean=prior.mean @ transform,
        covariance=transform.T @ prior.covariance @ transform,
        shifts=prior.shifts @ transform,
    )


@dataclass(frozen=True)
class _Target:
    """Where a task puts its block of q, and what it needs to sum it for the M step."""

    species: Posteriors
    lineages: Lineages
    weights: np.ndarray
    precision: np.ndarray

    def store(
        self, block: slice, mean: np.ndarray, covariance: np.ndarray, multiplicity: np.ndarray
    ) -> Moments:
        self.species.theta[block], self.species.covariance[block] = mean, covariance
        lineage = self.lineages[block]
        return community.moments(
            mean, covariance, multiplicity, lineage, self.weights, self.precision
        )


@dataclass(frozen=True)
class _ColumnStep:
    problem: Problem
    before: Posteriors
    rotation: Rotation
    prior: Community
    target: _Target


def _adopt(shared: tuple[Problem, Solution, _Target], block: slice) -> _Totals:
    problem, warm, target = shared
    mean, covariance, *_ = warm.estimates(problem, block, species_major(problem.y[:, block]))
    loadings = mean[:, problem.layout(warm.factors).latent]
    multiplicity = problem.multiplicity(block)
    moments, unknown = (
        target.store(block, mean, covariance, multiplicity),
        np.full(loadings.shape[1], np.inf),
    )
    return _Totals(moments, loadings.T * multiplicity @ loadings, unknown)


def _update_columns(step: _ColumnStep, block: slice) -> _Totals:
    problem, (factors, transform), target = step.problem, step.rotation, step.target
    y, design = species_major(problem.y[:, block]), problem.design(factors)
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
    loadings, moments = (
        mean[:, problem.layout(factors).latent],
        target.store(block, mean, covariance, multiplicity),
    )
    return _Totals(
        moments,
        loadings.T * multiplicity @ loadings,
        support[problem.layout(factors).latent],
        *scalars.tolist(),
    )


def _carried(
    rotation: Rotation,
    means: StoredArray | Gathered,
    covariances: StoredArray | Gathered,
    problem: Problem,
    block: slice,
    y: np.ndarray,
) -> BlockEstimates:
    mean, design = means[block] @ rotation.transform, problem.design(rotation.factors)
    covariance = packed.congruence(covariances[block], rotation.transform)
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
    return BlockEstimates(mean, covariance, weight, np.zeros(len(y), np.int8))
