"""Fitting species with identical columns once.

Such *twins* have the same start, prior and estimate. In a DNA survey they are most of the table:
n samples allow only n kinds of species seen once. The rounds run on one of each, with its count
as a weight, which is exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from flair_dask.fitting.job import Expand, Job, unchanged
from flair_dask.fitting.plan import default_block
from flair_dask.fitting.priors.lineages import Lineages
from flair_dask.kernels.tiles import column_hashes
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import Gathered, StoredArray, Variable, spans
from flair_dask.stores.survey_schema import SURVEY_CHUNK_SAMPLES

# Twins are sought within windows of this many species, whatever the block size.
WINDOW = 2**16
RARE_PRESENCES = 2
# Merging pays if at least this share of the species is rare, and then if as many have a twin.
WORTHWHILE = 0.2

TWIN = Variable("twin", ("species",), "int32", "position of the species' kind")
FIRST = Variable("first", ("kind",), "int32", "position of the kind's first species")
MULTIPLICITY = Variable("multiplicity", ("kind",), "float32", "number of species of this kind")


def merge_twins(job: Job, lineages: Lineages) -> tuple[Job, Lineages, Expand]:
    """The job and lineages for one species of each kind, and the way back to all species."""
    plan, runner, folder = job.plan, job.runner, job.work / "twins"
    windows, presences = spans(plan.p, WINDOW), survey_schema.PRESENCES.open(job.survey)
    if (
        sum(int((presences[part] <= RARE_PRESENCES).sum()) for part in windows)
        < WORTHWHILE * plan.p
    ):
        return job, lineages, unchanged
    runner.progress.stage("Merging identical species")
    within = replace(TWIN, name="within").create(folder, (plan.p,), (min(WINDOW, plan.p),))
    sizes = runner.map("twins-find", _find, (job.problem.y, lineages, within, plan.block), windows)
    offsets, kinds = np.cumsum([0, *sizes]), sum(sizes)
    if kinds > (1 - WORTHWHILE) * plan.p:
        return job, lineages, unchanged

    block = min(plan.block, default_block(plan.n, kinds, plan.q + plan.k))
    merged = _Merged(
        survey_schema.Y.create(folder, (plan.n, kinds), (min(plan.n, SURVEY_CHUNK_SAMPLES), block)),
        FIRST.create(folder, (kinds,), (block,)),
        MULTIPLICITY.create(folder, (kinds,), (block,)),
    )
    twin = TWIN.create(folder, (plan.p,), within.chunks)
    plan = replace(plan, p=kinds, block=block)
    runner.reduce("twins-number", _number, (within, twin, offsets), windows)
    runner.reduce("twins-merge", _merge, (job.problem.y, within, offsets, merged), plan.blocks)
    if isinstance(lineages.numbers, StoredArray):
        lineages = replace(lineages, numbers=Gathered(lineages.numbers, merged.first))
    problem = replace(job.problem, y=merged.y, multiplicities=merged.multiplicity)
    return replace(job, problem=problem, plan=plan), lineages, lambda array: Gathered(array, twin)


@dataclass(frozen=True)
class _Merged:
    y: StoredArray
    first: StoredArray
    multiplicity: StoredArray


def _find(shared: tuple[StoredArray, Lineages, StoredArray, int], window: slice) -> int:
    """Number the window's kinds in the order of their first species, and count them."""
    y, lineages, within, step = shared
    starts = range(window.start, window.stop, step)
    blocks = (slice(start, min(start + step, window.stop)) for start in starts)
    hashes = np.concatenate([column_hashes(y[:, block]) for block in blocks])
    # Relatives enter a species' prior, so twins must share their lineage too.
    hashes += lineages[window].astype(np.uint64)
    _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
    within[window] = np.argsort(np.argsort(first))[kind]
    return len(first)


def _number(shared: tuple[StoredArray, StoredArray, np.ndarray], window: slice) -> int:
    within, twin, offsets = shared
    twin[window] = within[window] + offsets[window.start // WINDOW]
    return 1


def _merge(shared: tuple[StoredArray, StoredArray, np.ndarray, _Merged], block: slice) -> int:
    y, within, offsets, merged = shared
    low, high = np.searchsorted(offsets, [block.start, block.stop - 1], "right") - 1
    firsts, sizes = [], []
    for start in range(low * WINDOW, (high + 1) * WINDOW, WINDOW):
        found = np.unique(within[start : start + WINDOW], return_index=True, return_counts=True)
        firsts.append(start + found[1])
        sizes.append(found[2])
    mine = slice(block.start - offsets[low], block.stop - offsets[low])
    merged.first[block] = first = np.concatenate(firsts)[mine]
    merged.multiplicity[block] = np.concatenate(sizes)[mine]
    merged.y[:, block] = y.take(first, axis=1)
    return 1
