"""`Spill` for a cluster: tasks stage sorted runs of cells, and other tasks gather their species."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flair_dask.ingestion.formats.spill import CELL, Run, Sorter, as_counts, within
from flair_dask.ingestion.table import Reading, block_width
from flair_dask.ingestion.tallying import tallied_spans
from flair_dask.stores.arrays import spans
from flair_dask.stores.location import Location
from flair_dask.stores.survey_staging import Extent, stage
from flair_dask.stores.survey_tally import Counts
from flair_dask.stores.workers import Workers

# High enough that a task holds the cells of only a few blocks.
SECONDS_A_CELL = 25e-9
LEFT_OUT = -1


@dataclass(frozen=True)
class StagedRun:
    file: Location
    index: Run
    samples: np.ndarray | None = None  # of its rows, where its task could not know them

    def read(self, span: slice) -> np.ndarray:
        start, stop = self.index.pages(span)
        if start >= stop or self.index.last < span.start:
            return np.empty(0, CELL)
        content = Extent(self.file, start * CELL.itemsize, stop * CELL.itemsize).read()
        cells = within(np.frombuffer(content, CELL), span)
        if self.samples is None:
            return cells
        cells = cells.copy()
        cells["sample"] = self.samples[cells["sample"]]
        return cells[cells["sample"] != LEFT_OUT] if LEFT_OUT in self.samples else cells


class RunWriter(Sorter):
    def __init__(self, staging: Location) -> None:
        super().__init__()
        self._staging = staging
        self._runs: list[StagedRun] = []

    def finish(self) -> list[StagedRun]:
        self.flush()
        return self._runs

    def _keep(self, cells: np.ndarray) -> None:
        self._runs.append(StagedRun(stage(self._staging, cells.tobytes()).file, Run.of(cells, 0)))


class StagedSpill:
    def __init__(self, reading: Reading, workers: Workers) -> None:
        self._reading, self._workers = reading, workers
        self._own = RunWriter(workers.staging)
        self._runs: list[StagedRun] = []

    def add_tile(self, counts: np.ndarray, first_sample: int, first_species: int = 0) -> None:
        self._own.add_tile(counts, first_sample, first_species)

    def add_runs(self, runs: list[StagedRun], samples: np.ndarray | None = None) -> None:
        """`samples` may be filled in until the blocks are taken."""
        self._runs += [replace(run, samples=samples) for run in runs]

    def blocks(self, samples: int, species: int) -> Iterator[tuple[slice, Counts]]:
        gather = partial(_gather, [*self._runs, *self._own.finish()], samples)
        width = block_width(samples)
        yield from tallied_spans(
            spans(species, width),
            samples * width * SECONDS_A_CELL,
            gather,
            lambda span: next(gather([span])),
            self._reading,
            self._workers,
        )


def _gather(runs: list[StagedRun], samples: int, wanted: list[slice]) -> Iterator[np.ndarray]:
    found = [run.read(slice(wanted[0].start, wanted[-1].stop)) for run in runs]
    for span in wanted:
        yield as_counts([within(cells, span) for cells in found], samples, span)
