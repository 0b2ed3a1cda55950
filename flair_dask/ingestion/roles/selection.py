"""Leave samples and species out of a table of any format."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from flair_dask.ingestion.table import Counts, Reading, SpeciesBlock, StagedCounts, Table


def with_samples(table: Table, kept: np.ndarray, reading: Reading) -> Table:
    """`kept` holds positions, or is a mask."""
    reading.sample_selections.append(kept)
    return replace(
        table,
        samples=table.samples[kept],
        blocks=(replace(block, counts=_of_samples(block.counts, kept)) for block in table.blocks),
        covariates=None if table.covariates is None else table.covariates.iloc[kept],
        depth=None if table.depth is None else table.depth[kept],
    )


def _of_samples(counts: Counts, kept: np.ndarray) -> Counts:
    return counts.of_samples(kept) if isinstance(counts, StagedCounts) else counts[kept]


def with_species(block: SpeciesBlock, kept: np.ndarray) -> SpeciesBlock:
    if kept.all():
        return block
    return SpeciesBlock(
        np.asarray(block.ids, object)[kept],
        block.counts[:, kept],
        None if block.taxonomy is None else block.taxonomy[kept],
    )


def without_ignored(table: Table, reading: Reading) -> Table:
    if not (reading.ignored or reading.kept):
        return table
    if table.has_sample_ids and not (kept := _unignored(table.samples, "Samples", reading)).all():
        table = with_samples(table, kept, reading)
    return replace(table, blocks=_unignored_species(table.blocks, reading))


def _unignored_species(blocks: Iterable[SpeciesBlock], reading: Reading) -> Iterator[SpeciesBlock]:
    for block in blocks:
        if block.ids is not None:
            block = with_species(block, _unignored(np.asarray(block.ids), "Species", reading))
        yield block
    reading.ignored.refuse_unused()
    reading.kept.refuse_unused()


def _unignored(ids: np.ndarray | pd.Index, kind: str, reading: Reading) -> np.ndarray:
    ignored = reading.ignored.match(ids) & ~reading.kept.match(ids)
    reading.gather(f"{kind} set aside as asked", ids[ignored])
    return ~ignored
