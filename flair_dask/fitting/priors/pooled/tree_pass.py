"""A round's pass over the tree. A task takes some coordinates of all species."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.fitting.priors.pooled.footprint import TREE_CELLS
from flair_dask.fitting.priors.pooled.relatedness import Relatedness
from flair_dask.fitting.priors.pooled.state import SpeciesArrays
from flair_dask.kernels.pooled.relatives import Coordinate, Members, VarianceEvidence
from flair_dask.runtime.graph import add_each
from flair_dask.stores.arrays import StoredArray, spans


class TreeTotals(NamedTuple):
    """Γ is (trait, coordinate) and its covariance (coordinate, trait, trait), both whitened."""

    cost: float
    evidence: VarianceEvidence
    trait_effects: np.ndarray
    trait_covariance: np.ndarray


@dataclass(frozen=True)
class _Task:
    relatedness: Relatedness
    multiplicities: StoredArray | None
    tau: np.ndarray
    messages: StoredArray
    answers: StoredArray


def pass_tree(
    job: Job, relatedness: Relatedness, tau: np.ndarray, species: SpeciesArrays
) -> TreeTotals:
    """Write each species' next prior."""
    assert species.messages
    assert species.answers
    task = _Task(relatedness, job.problem.multiplicities, tau, species.messages, species.answers)
    coordinates = spans(task.answers.shape[1], task.answers.chunks[1])
    found = [each for part in job.runner.map("tree", _smooth, task, coordinates) for each in part]
    return TreeTotals(
        sum(each.cost for each in found),
        reduce(add_each, (each.evidence for each in found)),
        np.column_stack([each.trait_effects for each in found]),
        np.array([each.trait_covariance for each in found]),
    )


def _smooth(task: _Task, coordinates: slice) -> list[TreeTotals]:
    """Two passes over the species: their messages go up the tree, and their priors come down."""
    p, block = task.messages.shape[0], task.messages.chunks[0]
    stretches, relatedness = spans(p, block * max(TREE_CELLS // block, 1)), task.relatedness

    @lru_cache(maxsize=1)
    def read(number: int) -> list[Members]:
        species = stretches[number]
        places = (relatedness.nodes[species], relatedness.traits[species])
        weights = task.multiplicities[species] if task.multiplicities else np.ones(len(places[0]))
        messages = task.messages[species, coordinates].transpose(1, 2, 0)
        messages = np.ascontiguousarray(messages, np.float64)
        return [Members(*places, weights.astype(np.float64), *each) for each in messages]

    tree, totals, width = relatedness.tree(), [], coordinates.stop - coordinates.start
    # Several coordinates share a task only where all species fit in one stretch.
    answers = np.empty((stretches[0].stop, width, 2))
    for column in range(width):
        told = (read(number)[column] for number in range(len(stretches)))
        posterior = Coordinate(tree, task.tau, relatedness.trait_count, told)
        evidence = posterior.branch_evidence()
        for number, species in enumerate(stretches):
            mine = answers[: species.stop - species.start]
            mine[:, column, 0], mine[:, column, 1], own = posterior.priors(read(number)[column])
            evidence = add_each(evidence, own)
            if column == width - 1:
                task.answers[species, coordinates] = mine
        effects = (posterior.trait_effects, posterior.trait_covariance)
        totals.append(TreeTotals(posterior.cost, evidence, *effects))
    return totals
