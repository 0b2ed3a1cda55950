"""Fitting species with identical columns once.

Here such species are called *twins*, and a set of them a *kind*. Twins have the same starting
values, prior and estimates. In a DNA survey they are most of the table: n samples allow only n
kinds of species seen once. The rounds run on one species of each kind, with the kind's size as a
weight, which is exact.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flair_dask.fitting.job import Expand, Job, unchanged
from flair_dask.fitting.plan import default_block
from flair_dask.kernels.numerics.tiles import column_hashes
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import Gathered, StoredArray, Variable, spans
from flair_dask.stores.survey_schema import SURVEY_CHUNK_SAMPLES

# Twins are sought within windows of this many species, whatever the block size.
WINDOW = 2**18
RARE_PRESENCES = 2
# Species are merged if at least this share of them is rare, and merging removes this share.
WORTHWHILE = 0.2

TWIN = Variable("twin", ("species",), "int32", "position of the species' kind")
FIRST = Variable("first", ("kind",), "int32", "position of the kind's first species")
MULTIPLICITY = Variable("multiplicity", ("kind",), "float32", "number of species of this kind")


@dataclass(frozen=True)
class Merged:
    """The job for one species of each kind.

    `expand` turns an array with a row for each kind into one for all species, and `select` does the
    reverse.
    """

    job: Job
    expand: Expand = unchanged
    select: Expand = unchanged


def merge_twins(job: Job, key: StoredArray | None = None) -> Merged:
    """Merge species that have the same column and `key`, an integer that stands for their prior."""
    plan, runner, folder = job.plan, job.runner, job.work / "twins"
    windows, presences = spans(plan.p, WINDOW), survey_schema.PRESENCES.open(job.survey.location)
    if (
        sum(int((presences[part] <= RARE_PRESENCES).sum()) for part in windows)
        < WORTHWHILE * plan.p
    ):
        return Merged(job)
    runner.progress.stage("Merging identical species")
    within = replace(TWIN, name="within").create(folder, (plan.p,), (min(WINDOW, plan.p),))
    sizes = runner.map("twins-find", _find, (job.problem.y, key, within, plan.block), windows)
    offsets, kinds = np.cumsum([0, *sizes]), sum(sizes)
    if kinds > (1 - WORTHWHILE) * plan.p:
        return Merged(job)

    block = min(plan.block, default_block(plan.n, kinds, plan.q + plan.k))
    merged = _Kinds(
        survey_schema.Y.create(folder, (plan.n, kinds), (min(plan.n, SURVEY_CHUNK_SAMPLES), block)),
        FIRST.create(folder, (kinds,), (block,)),
        MULTIPLICITY.create(folder, (kinds,), (block,)),
    )
    twin = TWIN.create(folder, (plan.p,), within.chunks)
    plan = replace(plan, p=kinds, block=block)
    runner.reduce_light("twins-number", _number, (within, twin, offsets), windows)
    runner.reduce("twins-merge", _merge, (job.problem.y, within, offsets, merged), plan.blocks)
    problem = replace(job.problem, y=merged.y, multiplicities=merged.multiplicity)
    return Merged(
        replace(job, problem=problem, plan=plan),
        partial(Gathered, index=twin),
        partial(Gathered, index=merged.first),
    )


@dataclass(frozen=True)
class _Kinds:
    y: StoredArray
    first: StoredArray
    multiplicity: StoredArray


def _find(shared: tuple[StoredArray, StoredArray | None, StoredArray, int], window: slice) -> int:
    """Number the window's kinds, and count them.

    Those with twins come first, so that any block of species finds its kinds in a few chunks.
    """
    y, key, within, step = shared
    starts = range(window.start, window.stop, step)
    blocks = (slice(start, min(start + step, window.stop)) for start in starts)
    hashes = np.concatenate([column_hashes(y[:, block]) for block in blocks])
    if key is not None:
        hashes += key[window].astype(np.uint64)
    _, first, kind, sizes = np.unique(
        hashes, return_index=True, return_inverse=True, return_counts=True
    )
    within[window] = np.argsort(np.lexsort([first, sizes == 1]))[kind]
    return len(first)


def _number(shared: tuple[StoredArray, StoredArray, np.ndarray], window: slice) -> int:
    within, twin, offsets = shared
    twin[window] = within[window] + offsets[window.start // WINDOW]
    return 1


def _merge(shared: tuple[StoredArray, StoredArray, np.ndarray, _Kinds], block: slice) -> int:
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
