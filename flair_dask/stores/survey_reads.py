"""Write a survey's reads from a stream of species, in whole chunks.

The task that writes a column of Y also writes the chunks of reads that its species complete.
"""

import hashlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from flair_dask.stores import reads, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.location import Location
from flair_dask.stores.survey_entries import Entries, loaded, ones
from flair_dask.stores.survey_staging import put
from flair_dask.stores.survey_tally import Piece

CHUNK = 2**16


@dataclass(frozen=True)
class ReadChunks:
    """Neighbouring chunks that are ready to write."""

    counts: StoredArray
    sample_indices: StoredArray
    first: int
    parts: list[Entries]

    def write(self, is_resumed: bool) -> bytes:
        """Returns each chunk's hash, which does not depend on how the chunks were grouped."""
        entries = np.concatenate([loaded(part) for part in self.parts])
        stop = self.first + len(entries)
        for array, name in ((self.counts, "count"), (self.sample_indices, "sample")):
            put(array.resized((stop,)), slice(self.first, stop), entries[name], is_resumed)
        parts = spans(len(entries), self.counts.chunks[0])
        chunks = (entries[span].view(np.uint8) for span in parts)
        return b"".join(hashlib.sha256(chunk.data).digest() for chunk in chunks)


class _Queue:
    """The entries from position `first` to `stop`, which are yet to be written."""

    def __init__(self, first: int) -> None:
        self.first = self.stop = first
        self._parts: deque[Entries] = deque()

    def add(self, part: Entries) -> None:
        if len(part):
            self._parts.append(part)
            self.stop += len(part)

    def take_until(self, stop: int) -> list[Entries]:
        taken = []
        while self._parts and self.first < stop:
            part, room = self._parts.popleft(), stop - self.first
            if len(part) > room:
                self._parts.appendleft(part[room:])
                part = part[:room]
            taken.append(part)
            self.first += len(part)
        return taken


class ReadsWriter:
    """Writes nothing until a count other than 1 comes, as a table of presences has no reads.

    The species before that are the head. Their ones are filled in last, from Y.
    """

    def __init__(self, store: Location, is_resumed: bool) -> None:
        self._store, self._group, self._is_resumed = store, store / reads.GROUP, is_resumed
        self._head_species = self._head_entries = 0
        self._after_head: list[Entries] = []  # these share a chunk with the head
        self._queue = _Queue(0)
        self._arrays: list[StoredArray] = []
        self._hashes: list[bytes] = []

    def collecting(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if piece.reads is not None and not self._arrays:
                self._queue = _Queue(self._head_entries)
                self._declare(CHUNK)
            if self._arrays:
                self._queue.add(piece.entries())
            else:
                self._head_species += len(piece.ids)
                self._head_entries += int(piece.presences.sum())
            yield piece

    def whole_chunks(self) -> ReadChunks | None:
        """Those that the species so far complete. Write them in turn, and `record` the result."""
        self._after_head += self._queue.take_until(-(-self._head_entries // CHUNK) * CHUNK)
        return self._chunks(self._queue, self._queue.stop // CHUNK * CHUNK)

    def record(self, hashes: bytes) -> None:
        self._hashes.append(hashes)

    def close(self, y: StoredArray) -> str | None:
        """Write the rest, once Y and the species' presences are stored. Returns the reads' hash."""
        if not self._arrays:
            return None
        total = self._queue.stop
        if total < CHUNK:
            self._declare(total)
        rest = [self.whole_chunks(), self._chunks(self._queue, total)]
        digest = hashlib.sha256()
        for hashes in (*self._written(self._head(y)), *self._hashes, *self._written(rest)):
            digest.update(hashes)
        offsets = reads.OFFSET.create(
            self._group, (y.shape[1] + 1,), (min(survey_schema.SPECIES_CHUNK, y.shape[1] + 1),)
        )
        for span, values in _offsets(survey_schema.PRESENCES.open(self._store), offsets):
            put(offsets, span, values, self._is_resumed)
            digest.update(values.data)
        counts, indices = (array.resized((total,)) for array in self._arrays)
        reads.StoredReads(self._group, y.shape[0], counts, indices, offsets).publish(self._store)
        return digest.hexdigest()

    def _declare(self, chunk: int) -> None:
        variables = (reads.COUNT, reads.SAMPLE_INDEX)
        self._arrays = [each.create(self._group, (0,), (chunk,)) for each in variables]

    def _chunks(self, queue: _Queue, stop: int) -> ReadChunks | None:
        first, parts = queue.first, queue.take_until(stop)
        return ReadChunks(self._arrays[0], self._arrays[1], first, parts) if parts else None

    def _written(self, ready: Iterable[ReadChunks | None]) -> Iterator[bytes]:
        return (chunks.write(self._is_resumed) for chunks in ready if chunks)

    def _head(self, y: StoredArray) -> Iterator[ReadChunks | None]:
        queue = _Queue(0)
        for span in spans(self._head_species, y.chunks[1]):
            queue.add(ones(y[:, span]))
            yield self._chunks(queue, queue.stop // CHUNK * CHUNK)
        for part in self._after_head:
            queue.add(part)
        yield self._chunks(queue, queue.stop)


def _offsets(presences: StoredArray, offsets: StoredArray) -> Iterator[tuple[slice, np.ndarray]]:
    before = 0
    for span in spans(offsets.shape[0], offsets.chunks[0]):
        sums = before + np.concatenate([[0], presences[span]]).cumsum(dtype=np.int64)
        before = sums[-1]
        yield span, sums[: span.stop - span.start]
