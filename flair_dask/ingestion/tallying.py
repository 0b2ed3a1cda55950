"""Blocks of counts that tasks read, check and turn into staged presences and reads.

Tasks only read ahead. Whatever one cannot vouch for, it declines, and the client reads that block
itself, in its turn. So every refusal, note and judgement comes from the one-process path.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from flair_dask.ingestion.table import Reading
from flair_dask.stores.location import Location
from flair_dask.stores.stamps import Stamps
from flair_dask.stores.survey_entries import StagedEntries
from flair_dask.stores.survey_staging import StagedBits, stage
from flair_dask.stores.survey_tally import Counts, TalliedCounts, Totals, encode
from flair_dask.stores.workers import Workers, portions

Tallied = tuple[StagedBits, Totals, StagedEntries | None]
# The (sample, species) counts of neighbouring spans of species; None for one that it cannot read.
ReadSpans = Callable[[list[slice]], Iterable[np.ndarray | None]]


@dataclass(frozen=True)
class Tallier:
    staging: Location
    stamps: Stamps
    min_count: float
    selections: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, reading: Reading, workers: Workers) -> "Tallier":
        """Make it once the samples are settled."""
        selections = tuple(reading.sample_selections)
        min_count = 0 if reading.options.sum_to else reading.options.min_count  # it is for the sums
        return cls(workers.staging, workers.stamps, min_count, selections)

    def tally(self, counts: np.ndarray) -> Tallied | None:
        for kept in self.selections:
            counts = counts[kept]
        if not counts.size or (encoded := encode(counts, self.min_count)) is None:
            return None
        y, totals, entries = encoded
        reads = (
            None if entries is None else StagedEntries.of(stage(self.staging, entries.tobytes()))
        )
        return StagedBits.of(y, self.staging), totals, reads


def tallied_spans(
    spans: Iterable[slice],
    seconds_each: float,
    in_task: ReadSpans,
    here: Callable[[slice], np.ndarray],
    reading: Reading,
    workers: Workers,
) -> Iterator[tuple[slice, Counts]]:
    shared = (Tallier.of(reading, workers), in_task)
    items = ((portion, portion) for portion in portions(spans, seconds_each))
    for portion, results in workers.stream("ingest-tally", _tally_spans, shared, items):
        for span, tallied in zip(portion, results, strict=True):
            yield span, TalliedCounts(*tallied, partial(here, span)) if tallied else here(span)


def _tally_spans(shared: tuple[Tallier, ReadSpans], spans: list[slice]) -> list[Tallied | None]:
    tallier, read = shared
    if not tallier.stamps.hold_here():
        return [None] * len(spans)
    return [None if counts is None else tallier.tally(counts) for counts in read(spans)]
