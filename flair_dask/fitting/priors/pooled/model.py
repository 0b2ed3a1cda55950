"""The pooled model's rounds: propose what is shared, fit the species to it, and judge the bound."""

from dataclasses import replace
from typing import Any

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.base import Likelihood
from flair_dask.fitting.priors.pooled.footprint import PooledFootprint
from flair_dask.fitting.priors.pooled.relatedness import find_relatedness
from flair_dask.fitting.priors.pooled.species_pass import (
    SpeciesPass,
    SpeciesTotals,
    update_block,
)
from flair_dask.fitting.priors.pooled.start import first_state
from flair_dask.fitting.priors.pooled.state import Learned, PooledState, Shared, SpeciesArrays
from flair_dask.fitting.priors.pooled.tree_pass import pass_tree
from flair_dask.fitting.rounds import Solution, has_converged
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.pooled import community
from flair_dask.kernels.pooled.factor_scores import LEAST_SUPPORT, ScorePrior
from flair_dask.kernels.pooled.thinning import Thinning
from flair_dask.runtime.graph import add_each
from flair_dask.stores.checkpoints import Checkpoints, State

TOLERANCE = 1e-4
CONVERGED_ROUNDS = 2
# Thinned rounds end once they gain under this share of the bound, which is well above their noise.
# A thinned round is repeated only if the bound falls by more.
THINNED_GAIN, THINNED_FALL = 1e-3, 2e-3
# A round that lowers the bound is made again, with this share of the shared step.
BACKING_OFF, ATTEMPTS = 0.4, 4
# Each score also repeats this share of its last move, since the species follow it part of the way.
MOMENTUM = 0.5
# The scores' uncertainty comes in by these steps, or weak factors would die before they are found.
SPREAD_SHARES = (0.1, 0.2, 0.5)
# A round is tried without a factor whose support is under WEAK, and has fallen by the share FADING.
WEAK, FADING = 0.3, 0.03


class PooledModel:
    """The rounds for any likelihood. `job` has the species that they visit, and `unmerged` all."""

    def __init__(self, job: Job, likelihood: Likelihood[Any]) -> None:
        relatedness = find_relatedness(job)
        self.likelihood, self.title = likelihood, likelihood.title
        self.visit = likelihood.visit(job, relatedness)
        self.unmerged, self.job = job, self.visit.species.job
        self.relatedness = relatedness.of_kinds(self.visit.species) if relatedness else None
        self.grouping = job.design.random_terms.grouping
        self.score_prior = ScorePrior(job.problem.x, self.grouping)
        self.footprint = PooledFootprint.of(job.design, job.species, 0)
        self.tolerance = job.problem.options.tolerance or TOLERANCE
        self.drops_factors = job.settings.k is None or self.visit.drops_factors
        self.checkpoints = Checkpoints(job.rounds_folder("pooled"), SpeciesArrays, Learned)

    def begin(self) -> PooledState:
        species = self._allocate(0, 0, self.job.plan.layout)
        start = self.likelihood.start(self.unmerged, self.visit, species)
        return State(species, first_state(self.job, start, self.relatedness, species))

    def solution(self, state: PooledState) -> Solution[Any]:
        return self.likelihood.solution(self.unmerged, self.visit, self.relatedness, state)

    def advance(self, state: PooledState) -> PooledState:
        is_last = state.round + 1 == self.job.problem.options.max_rounds
        if self.visit.thinning and not (state.learned.is_near or is_last):
            return self._advance_thinned(state, self.visit.thinning)
        # A thinned round's bound is only an estimate, so it cannot judge an exact round.
        before = -np.inf if state.learned.was_thinned else state.objective
        after, is_settled = self._rise(state, before - 0.1 * self.tolerance * abs(before), None)
        is_converged = (
            is_settled
            and before > -np.inf
            and has_converged(before, after.objective, self.tolerance)
        )
        converged_rounds = state.learned.converged_rounds + 1 if is_converged else 0
        learned = replace(after.learned, converged_rounds=converged_rounds, is_near=True)
        return replace(after, learned=learned, converged=converged_rounds >= CONVERGED_ROUNDS)

    def _advance_thinned(self, state: PooledState, thinning: Thinning) -> PooledState:
        size = abs(state.objective)
        after, is_settled = self._rise(state, state.objective - THINNED_FALL * size, thinning)
        least_gain = max(self.tolerance, THINNED_GAIN) * size
        is_near = bool(is_settled and after.objective - state.objective < least_gain)
        return replace(after, learned=replace(after.learned, was_thinned=True, is_near=is_near))

    def _rise(
        self, state: PooledState, floor: float, thinning: Thinning | None
    ) -> tuple[PooledState, bool]:
        """A round that ends above `floor`, and whether the model's form is settled.

        Each species' step is safeguarded, so a short enough shared step cannot lower the bound.
        With relatives or groups that holds only nearly. The last attempt then stands as it is.
        """
        pace = state.learned.pace
        for attempt in range(ATTEMPTS):
            after = self._round(state, pace, attempt, thinning)
            if after.objective >= floor:
                break
            if self.k(after) == self.k(state):
                pace *= BACKING_OFF
        is_settled = state.round > len(SPREAD_SHARES) and (
            attempt > 0 or self._factors_to_try(after.learned) == self.k(after)
        )
        return replace(after, learned=replace(after.learned, pace=min(2 * pace, 1.0))), is_settled

    def k(self, state: PooledState) -> int:
        return state.learned.used.scores.k

    def _round(
        self, state: PooledState, pace: float, attempt: int, thinning: Thinning | None
    ) -> PooledState:
        """One round. A first attempt has momentum and omits fading factors; a repeat is plain."""
        job, learned, earlier = self.job, state.learned, state.learned.used
        shared = earlier.towards(learned.proposed, pace)
        mean, carry = shared.scores.mean, None
        if attempt == 0 and state.round >= len(SPREAD_SHARES):
            mean = mean + MOMENTUM * learned.drift
        shared = replace(shared, scores=replace(shared.scores, mean=mean))
        if pace == 1:  # turning the axes moves the relatives' priors, however short the step
            shared = replace(shared, basis=learned.axes @ shared.basis)
        drift = mean - earlier.scores.mean
        if attempt == 0 and (k := self._factors_to_try(learned)) < shared.scores.k:
            scores, carry = shared.scores.strongest(job.problem.x, k)
            basis, drift = community.narrowed(shared.basis @ carry), np.zeros_like(scores.mean)
            shared = replace(shared, scores=scores, centre=shared.centre @ carry, basis=basis)

        species = self._allocate(state.round + 1, attempt, job.problem.layout(shared.scores.mean))
        task = SpeciesPass(
            self.visit.update,
            job.problem,
            self.grouping,
            self.relatedness.traits if self.relatedness else None,
            self.footprint.batch(job.plan),
            shared,
            state.species,
            species,
            (earlier.centre[0], earlier.basis),
            pace,
            carry,
            thinning,
            (job.settings.seed, 3, state.round),
            learned.converged_rounds == CONVERGED_ROUNDS - 1
            or state.round + 1 == job.problem.options.max_rounds,
            self.likelihood.has_residual_variance,
        )
        fan_in = self.footprint.fan_in(job.plan)
        totals = job.runner.reduce(
            self.likelihood.pass_name, update_block, task, job.plan.blocks, add_each, fan_in
        )
        bound, proposed, trait_covariance = self._propose(shared, totals, species, state.round)
        support = shared.scores.support(job.problem.x)
        after = Learned(
            used=shared,
            proposed=proposed,
            axes=np.linalg.eigh(totals.determined)[1].T,
            drift=drift,
            loadings_gram=totals.loadings_gram,
            trait_covariance=trait_covariance,
            support=np.array([support, learned.support[0, : len(support)]]),
        )
        return State(species, after, bound)

    def _propose(
        self, shared: Shared, totals: SpeciesTotals, species: SpeciesArrays, round: int
    ) -> tuple[float, Shared, np.ndarray]:
        """The bound at `shared`, the full step from there, and the whitened covariance of Γ."""
        basis = shared.basis
        bound = totals.bound - shared.scores.divergence(self.score_prior)
        moments = community.Moments(totals.force, totals.scatter, totals.determined)
        ratio = community.covariance_ratio(moments, self.unmerged.plan.p)
        if self.relatedness:
            tree = pass_tree(self.job, self.relatedness, shared.tau, species)
            bound += (totals.distance - tree.cost) / 2
            tau, correction = community.tree_step(shared.tau, *tree.evidence)
            # Relatives' means lag a round behind Σ, so a whole step would oscillate.
            share = 0.5
            centre, trait_covariance = tree.trait_effects @ basis, tree.trait_covariance
        else:
            tau, correction, share, trait_covariance = shared.tau, 1.0, 1.0, np.zeros(0)
            centre = shared.centre + community.mean_step(basis, moments)
        scores = shared.scores.stepped(self.score_prior, totals.rows)
        if round < len(SPREAD_SHARES):
            scores = replace(scores, spread=scores.spread * np.float32(SPREAD_SHARES[round]))
        variances = community.effect_step(shared.effect_variances, *totals.effect_sizes.T)
        basis = community.rescaled(basis, correction * ratio, share)
        return bound, Shared(scores, centre, basis, tau, variances), trait_covariance

    def _factors_to_try(self, learned: Learned) -> int:
        """Dropping unsupported factors early saves the many rounds in which they would fade."""
        now, earlier = learned.support
        if not (self.drops_factors and len(now)):  # a cross-validation's baseline has none
            return len(now)
        is_dying = (now < LEAST_SUPPORT) | ((now < WEAK) & (now < (1 - FADING) * earlier))
        return int(np.flatnonzero(~is_dying).max(initial=0)) + 1

    def _allocate(self, round: int, attempt: int, layout: Layout) -> SpeciesArrays:
        """Each attempt has its own folder, so that one's late task cannot write into the next."""
        place, plan = self.checkpoints.place(round) / str(attempt), self.job.plan
        species = SpeciesArrays.create(place, plan.p, plan.block, layout)
        if self.relatedness:
            species = species.with_relatives(place, self.footprint.coordinates(plan))
        terms = self.grouping.terms if self.grouping else ()
        return species.with_variances(
            place, len(terms), len({*terms}) + self.likelihood.has_residual_variance
        )
