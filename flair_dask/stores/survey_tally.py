"""Turn blocks of counts into presences and reads, and check them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np

from flair_dask.errors import FlairError, NoPresenceError, listing
from flair_dask.options import option_text
from flair_dask.stores import survey_schema
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey_entries import Entries, StagedEntries, entries_of, of_species, ones
from flair_dask.stores.survey_staging import Presences, StagedBits, StagedPresences

if TYPE_CHECKING:
    import pandas as pd

FREQUENCIES = 10


class Totals(NamedTuple):
    depth: np.ndarray  # (sample,)
    presences: np.ndarray  # (species,)
    low_counts: int


@dataclass(frozen=True)
class TalliedCounts:
    """(sample, species) counts that a task has encoded. Indexing them reads them again."""

    bits: StagedBits
    totals: Totals
    entries: StagedEntries | None
    read: Callable[[], np.ndarray]

    @property
    def shape(self) -> tuple[int, int]:
        return self.bits.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, selection: Any) -> np.ndarray:
        return self.read()[selection]

    def of_samples(self, kept: np.ndarray) -> "TalliedCounts":
        """The task has left out the others already."""
        return replace(self, read=lambda: self[kept])


Counts = np.ndarray | TalliedCounts


@dataclass(frozen=True)
class SpeciesBlock:
    """Some species of a table, in all its samples."""

    ids: Sequence[str] | np.ndarray | None  # None numbers them: species_0, species_1, ...
    counts: Counts  # (sample, species), bool or numeric; NaN is unobserved
    taxonomy: "pd.DataFrame | None" = None  # (species, rank), "" where unnamed


def numbered(prefix: str, start: int, stop: int) -> list[str]:
    return [f"{prefix}_{number}" for number in range(start, stop)]


def no_reads_text(samples: "pd.Index") -> str:
    return (
        f"{len(samples):,} {'sample has' if len(samples) == 1 else 'samples have'} no reads: "
        f"{listing(samples)}. If they failed, drop them by name with {option_text('ignore')}."
    )


def encode(
    counts: np.ndarray, min_count: float
) -> tuple[np.ndarray, Totals, np.ndarray | None] | None:
    """Y, its totals, and the reads unless all are 1. None if a count is negative or infinite."""
    is_bool = counts.dtype == bool
    counts = counts.view(np.uint8) if is_bool else counts  # NumPy adds bytes faster
    depth = counts.sum(axis=1, dtype=np.int32 if is_bool else np.float64)
    unobserved = None
    if np.isnan(depth).any():
        unobserved = np.isnan(counts)
        counts = np.where(unobserved, 0, counts)
        depth = counts.sum(axis=1, dtype=np.float64)
    if not is_bool and (counts.min(initial=0) < 0 or np.isinf(depth).any()):
        return None
    present = counts != 0
    low_counts = 0
    if min_count:
        above_zero = int(np.count_nonzero(present))
        present = counts >= min_count
        low_counts = above_zero - int(np.count_nonzero(present))
    has_reads = not is_bool and (present & (counts != 1)).any()
    entries = entries_of(counts, present) if has_reads else None
    y = present.view(np.int8)
    presences = y.sum(axis=0, dtype=np.int32)
    if unobserved is not None:
        y[unobserved] = survey_schema.UNOBSERVED
    return y, Totals(depth, presences, low_counts), entries


class Piece(NamedTuple):
    """The species of a block that the filters keep."""

    ids: np.ndarray
    y: Presences
    taxonomy: "pd.DataFrame | None"
    presences: np.ndarray
    reads: Entries | None  # None if the block holds only 0 and 1

    def entries(self) -> Entries:
        if self.reads is not None:
            return self.reads
        if isinstance(self.y, np.ndarray):
            return ones(self.y)
        return StagedEntries(partial(ones, self.y), 0, int(self.presences.sum()))


class Tally:
    """Turns counts into presences, checks them, and counts what the filters take away."""

    def __init__(self, samples: "pd.Index", min_count: float, min_presences: int) -> None:
        self.samples, self.min_count, self.min_presences = samples, min_count, min_presences
        self.depth = np.zeros(len(samples))
        self.species = self.low_counts = self.presences = self.dropped_presences = 0
        self.has_ids = True
        self._frequencies = np.zeros(FREQUENCIES, np.int64)
        self._seen: list[np.ndarray] = []

    def presences_of(self, block: SpeciesBlock) -> Piece:
        counts, taxonomy = block.counts, block.taxonomy
        start, self.species = self.species, self.species + counts.shape[1]
        if block.ids is None:
            self.has_ids = False
            ids = np.array(numbered("species", start, self.species), object)
        else:
            ids = np.asarray(block.ids, object)
            self._refuse_repeats(ids)
        y, (depth, presences, low_counts), reads = self._encode(counts, ids)
        self.depth += depth
        self.presences += int(presences.sum())
        self.low_counts += low_counts
        self._frequencies += np.bincount(presences, minlength=FREQUENCIES + 1)[1 : FREQUENCIES + 1]
        if self.min_presences:
            kept = presences >= self.min_presences
            self.dropped_presences += int(presences[~kept].sum())
            reads = None if reads is None else of_species(reads, presences, kept)
            ids, y, presences = ids[kept], y[:, kept], presences[kept]
            taxonomy = None if taxonomy is None else taxonomy[kept]
        return Piece(ids, y, taxonomy, presences, reads)

    def frequencies(self, origin: SurveyMetadata | None) -> list[int]:
        """The species seen in 1, 2, … samples, before any cut. Empty if that cannot be known."""
        if origin is None or (origin.frequencies and not origin.dropped_presences):
            return self._frequencies.tolist()
        # The species that the origin dropped cannot be counted again in other cells.
        now = (len(self.samples), self.species, self.presences)
        is_unchanged = now == (origin.samples, origin.species, origin.presences)
        return origin.frequencies if is_unchanged else []

    def _encode(self, counts: Counts, ids: np.ndarray) -> tuple[Presences, Totals, Entries | None]:
        if isinstance(counts, TalliedCounts):
            staged = StagedPresences(counts.bits, np.arange(len(ids), dtype=np.int32))
            return staged, counts.totals, counts.entries
        values = np.asarray(counts)
        return encode(values, self.min_count) or self._refuse_cell(values, ids)

    def _refuse_cell(self, counts: np.ndarray, ids: np.ndarray) -> NoReturn:
        bad = (counts < 0) | np.isinf(counts)
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        raise FlairError(
            f"The table holds {counts[row, column]:g} for sample {self.samples[row]!r} and species "
            f"{str(ids[column])!r}. Counts cannot be negative or infinite. Give untransformed "
            "counts, with NaN (NA in a file) for a cell that was not observed."
        )

    def _refuse_repeats(self, ids: np.ndarray) -> None:
        """Hashes are kept in sorted runs of doubling length, so that the work is p log p."""
        # These never leave the process, so Python's own will do, which is the quickest.
        hashes = np.fromiter(map(hash, ids.tolist()), np.int64, len(ids))
        order = hashes.argsort()
        run = hashes[order]
        repeated = np.zeros(len(run), bool)
        repeated[1:] = run[1:] == run[:-1]
        for earlier in self._seen:
            repeated |= earlier.take(earlier.searchsorted(run), mode="clip") == run
        if repeated.any():
            names = dict.fromkeys(ids[np.sort(order[repeated])])
            raise FlairError(
                f"The table has duplicate species ids: {listing(names)}. "
                "Give each species one id of its own, or add up the repeats."
            )
        while self._seen and len(self._seen[-1]) <= len(run):
            run = np.concatenate([self._seen.pop(), run])
            run.sort(kind="stable")  # which merges the two sorted halves in one pass
        if len(run):
            self._seen.append(run)

    def refuse_if_empty(self, kept: int) -> None:
        if not self.species:
            raise FlairError(
                "The table has no species. Check that it is the right file, and whole."
            )
        if self.low_counts and not self.presences:
            raise NoPresenceError(
                f"No count reaches {option_text('min_count', self.min_count)}. Lower it, or give a "
                "table of counts and not of presences or proportions."
            )
        if not kept:
            raise FlairError(
                f"None of the {self.species:,} species is present in as many samples as "
                f"{option_text('min_presences', self.min_presences)} asks. Lower it."
            )

    def notes(self, kept: int, is_from_survey: bool) -> Iterator[str]:
        """A survey brings its own note on samples with no reads."""
        if not (is_from_survey or self.depth.all()):
            yield no_reads_text(self.samples[self.depth == 0])
        if self.min_count:
            yield f"{self.low_counts:,} counts below {self.min_count:g} were read as absences."
        if self.min_presences:
            yield (
                f"Dropped {self.species - kept:,} of {self.species:,} species, present in fewer "
                f"than {self.min_presences} samples."
            )
