"""Turn blocks of counts into presences and reads, check them, and apply the filters."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Literal, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, NoPresenceError, listing
from flair_dask.ingestion.staging import Array, derived, loaded, staged
from flair_dask.ingestion.table import (
    Counts,
    Encoded,
    Reading,
    SpeciesBlock,
    StagedCounts,
    numbered,
)
from flair_dask.options import option_text
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import spans
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey import no_reads_text

# The reads of a presence. A block's entries are in order of species and then of sample.
ENTRY = np.dtype([("sample", "<i4"), ("count", "<f4")])
TILE_CELLS = 2**18  # finding an entry takes several times its own memory
FREQUENCIES = 10
_SINGLE = np.finfo(np.float32)

# Gives the (sample, species) counts of each of some neighbouring slices of the species.
ReadSpans = Callable[[list[slice]], Iterator[np.ndarray]]


def encode(counts: np.ndarray, min_count: float) -> Encoded | None:
    """From (sample, species) counts. None if one is negative or infinite."""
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
    entries = _entries(counts, present) if has_reads else None
    y = present.view(np.int8)
    presences = y.sum(axis=0, dtype=np.int32)
    if unobserved is not None:
        y[unobserved] = survey_schema.UNOBSERVED
    return Encoded(y.T, entries, depth, presences, low_counts)


def _entries(counts: np.ndarray, present: np.ndarray) -> np.ndarray:
    """From (sample, species) arrays."""
    (n, p), filled = present.shape, 0
    entries = np.empty(np.count_nonzero(present), ENTRY)
    for span in spans(p, max(TILE_CELLS // n, 1)):
        species, samples = np.divmod(np.flatnonzero(present[:, span].T), n)
        part = entries[filled : filled + len(samples)]
        part["sample"], part["count"] = samples, as_reads(counts[:, span][samples, species])
        filled += len(part)
    return entries


def as_reads(counts: np.ndarray) -> np.ndarray:
    """In single precision, in which every presence must still have a logarithm."""
    if counts.dtype.kind == "f" and counts.itemsize > 4:
        counts = np.where(counts == 0, 0, counts.clip(_SINGLE.tiny, _SINGLE.max))
    return counts.astype(np.float32)


def entries_of_ones(y: np.ndarray) -> np.ndarray:
    """The entries of (species, sample) presences whose every count is 1."""
    return _entries(y.T, y.T > 0)


def _entries_of_species(presences: np.ndarray, kept: np.ndarray, entries: np.ndarray) -> np.ndarray:
    return entries[np.repeat(kept, presences)]


@dataclass(frozen=True)
class Handover:
    """How a step passes on the counts that it has read. A task encodes and stages them."""

    staging: Location | None
    min_count: float
    sample_selections: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, reading: Reading) -> "Handover":
        """Make it once the samples are settled."""
        min_count = 0 if reading.options.sum_to else reading.options.min_count  # it is for the sums
        return cls(reading.workers.staging, min_count, tuple(reading.sample_selections))

    def send(self, counts: np.ndarray) -> np.ndarray | Encoded | None:
        """None for a block that cannot be encoded, which the client must read to say why."""
        if self.staging is None:
            return counts
        for kept in self.sample_selections:
            counts = counts[kept]
        if not counts.size or (encoded := encode(counts, self.min_count)) is None:
            return None
        reads = None if encoded.reads is None else staged(loaded(encoded.reads), self.staging)
        return encoded._replace(y=_staged_as_bits(loaded(encoded.y), self.staging), reads=reads)

    @staticmethod
    def receive(sent: np.ndarray | Encoded | None, read_again: Callable[[], np.ndarray]) -> Counts:
        if isinstance(sent, Encoded):
            return StagedCounts(sent, read_again)
        return read_again() if sent is None else sent


def _staged_as_bits(y: np.ndarray, folder: Location) -> Array:
    """A bit for each presence, then for each unobserved cell, in the order of `y` in memory."""
    order: Literal["C", "F"] = "F" if y.flags.f_contiguous else "C"
    cells = y.ravel(order)
    planes = [cells > 0, cells < 0] if cells.min() < 0 else [cells.view(bool)]
    bits = staged(np.concatenate([np.packbits(plane) for plane in planes]), folder)
    return derived(partial(_from_bits, y.shape, order), bits, len(y))


def _from_bits(shape: tuple[int, ...], order: Literal["C", "F"], bits: np.ndarray) -> np.ndarray:
    cells = shape[0] * shape[1]
    planes = bits.reshape(-1, -(-cells // 8))
    y, *unobserved = (np.unpackbits(plane, count=cells).view(np.int8) for plane in planes)
    return (y - unobserved[0] if unobserved else y).reshape(shape, order=order)


def counts_by_span(
    read: ReadSpans, wanted: Iterable[slice], seconds_each: float, reading: Reading
) -> Iterator[tuple[slice, Counts]]:
    """Read slices of the species, wherever the reading's workers are."""
    workers, step = reading.workers, partial(_read_spans, read, Handover.of(reading))
    for portion, sent in workers.map("ingest-tally", step, workers.portions(wanted, seconds_each)):
        for span, counts in zip(portion, sent, strict=True):
            yield span, Handover.receive(counts, partial(_read_span, read, span))


def _read_spans(
    read: ReadSpans, handover: Handover, wanted: list[slice]
) -> list[np.ndarray | Encoded | None]:
    return [handover.send(counts) for counts in read(wanted)]


def _read_span(read: ReadSpans, span: slice) -> np.ndarray:
    return next(read([span]))


class KeptSpecies(NamedTuple):
    """The species of a block that the filters keep."""

    ids: np.ndarray
    y: Array  # (species, sample)
    taxonomy: pd.DataFrame | None
    presences: np.ndarray
    reads: Array | None  # None if the block holds only 0 and 1

    def entries(self) -> Array:
        if self.reads is not None:
            return self.reads
        return derived(entries_of_ones, self.y, int(self.presences.sum()))


class SurveyTally:
    """Turns counts into presences, checks them, and counts what the filters take away."""

    def __init__(self, samples: pd.Index, min_count: float, min_presences: int) -> None:
        self.samples, self.min_count, self.min_presences = samples, min_count, min_presences
        self.depth = np.zeros(len(samples))
        self.species = self.low_counts = self.presences = self.dropped_presences = 0
        self.has_ids = True
        self._frequencies = np.zeros(FREQUENCIES, np.int64)
        self._seen: list[np.ndarray] = []

    def add(self, block: SpeciesBlock) -> KeptSpecies:
        counts, taxonomy = block.counts, block.taxonomy
        start, self.species = self.species, self.species + counts.shape[1]
        if block.ids is None:
            self.has_ids = False
            ids = np.array(numbered("species", start, self.species), object)
        else:
            ids = np.asarray(block.ids, object)
            self._refuse_repeats(ids)
        if isinstance(counts, StagedCounts):
            encoded = counts.encoded
        else:
            counts = np.asarray(counts)
            encoded = encode(counts, self.min_count) or self._refuse_cell(counts, ids)
        y, reads, depth, presences, low_counts = encoded
        self.depth += depth
        self.presences += int(presences.sum())
        self.low_counts += low_counts
        self._frequencies += np.bincount(presences, minlength=FREQUENCIES + 1)[1 : FREQUENCIES + 1]
        if self.min_presences:
            kept = presences >= self.min_presences
            self.dropped_presences += int(presences[~kept].sum())
            if reads is not None:
                of_kept = partial(_entries_of_species, presences, kept)
                reads = derived(of_kept, reads, int(presences[kept].sum()))
            y = derived(itemgetter(kept), y, int(kept.sum()))
            ids, presences = ids[kept], presences[kept]
            taxonomy = None if taxonomy is None else taxonomy[kept]
        return KeptSpecies(ids, y, taxonomy, presences, reads)

    def frequencies(self, origin: SurveyMetadata | None) -> list[int]:
        """How many species are in 1, 2, … samples before `min_presences`; empty if unknown."""
        if origin is None or (origin.frequencies and not origin.dropped_presences):
            return self._frequencies.tolist()
        # The origin's dropped species are gone, so its figures hold only if nothing changed.
        now = (len(self.samples), self.species, self.presences)
        is_unchanged = now == (origin.samples, origin.species, origin.presences)
        return origin.frequencies if is_unchanged else []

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
        # The hashes never leave the process, so Python's own, the quickest, will do.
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
