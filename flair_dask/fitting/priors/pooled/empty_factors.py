"""Giving back the factors that the rounds dropped, where the user has asked for k of them.

A factor without support ends with scores of 0 and the prior's variance, and with loadings of 0 and
the least variance that Σ allows. Packed triangles grow at their end, so each row only gains a tail.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from flair_dask.fitting.job import Problem
from flair_dask.fitting.rounds import BlockEstimates, PresenceEstimates, Solution, SpeciesRows
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled.community import VARIANCE_FLOOR
from flair_dask.stores import fit_schema
from flair_dask.stores.metadata import CommunityFacts


def with_empty_factors(
    solution: Solution[PresenceEstimates], k: int
) -> Solution[PresenceEstimates]:
    """The same fit, with k factors."""
    kept, facts, spread = solution.factors.shape[1], solution.community, solution.factor_covariance
    if kept == k:
        return solution
    assert facts is not None
    assert spread is not None
    zeros = np.zeros(k - kept)
    variances = VARIANCE_FLOOR * _identity_tail(len(facts.mean), len(zeros))
    tails = {
        fit_schema.PRIOR_MEAN: zeros,
        fit_schema.PRIOR_SCALE: zeros + 1,
        fit_schema.INTERVAL_COVARIANCE: facts.widening * variances,
    }
    return replace(
        solution,
        factors=_extended(solution.factors, zeros),
        estimates=partial(_estimates, solution.estimates, zeros, variances),
        community=_facts(facts, zeros),
        factor_covariance=_extended(spread, _identity_tail(kept, len(zeros))),
        extras={
            variable: _Extended(rows, tails[variable]) if variable in tails else rows
            for variable, rows in solution.extras.items()
        },
        loadings_strength=_extended(solution.loadings_strength, zeros),
    )


@dataclass(frozen=True)
class _Extended:
    rows: SpeciesRows
    tail: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape[0], self.rows.shape[1] + len(self.tail)

    def __getitem__(self, block: slice) -> np.ndarray:
        return _extended(self.rows[block], self.tail)


def _extended(rows: np.ndarray, tail: np.ndarray) -> np.ndarray:
    tails = np.broadcast_to(tail.astype(rows.dtype), (*rows.shape[:-1], len(tail)))
    return np.concatenate([rows, tails], axis=-1)


def _identity_tail(order: int, added: int) -> np.ndarray:
    return packed.pack(np.eye(order + added))[packed.size(order) :]


def _estimates(
    of_kept: PresenceEstimates,
    zeros: np.ndarray,
    variances: np.ndarray,
    problem: Problem,
    block: slice,
    y: np.ndarray,
) -> BlockEstimates:
    found = of_kept(problem, block, y)
    return found._replace(
        theta=_extended(found.theta, zeros), covariance=_extended(found.covariance, variances)
    )


def _facts(facts: CommunityFacts, zeros: np.ndarray) -> CommunityFacts:
    def extended(values: object) -> list:
        return _extended(np.array(values, float), zeros).tolist()

    basis, traits = block_diag(facts.basis, np.diag(zeros + VARIANCE_FLOOR**0.5)), facts.traits
    if traits:
        effects, variances = extended(traits.effects), extended(traits.whitened_variances)
        traits = replace(traits, effects=effects, whitened_variances=variances)
    return replace(
        facts,
        mean=extended(facts.mean),
        covariance=(basis.T @ basis).tolist(),
        basis=basis.tolist(),
        support=extended(facts.support),
        traits=traits,
    )
