"""Hash a large table in a task, beside those that read it, and name its store afterwards."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from uuid import uuid4

from flair_dask.readers.files import can_be_shared, digest_file, explaining, is_path, is_zarr
from flair_dask.readers.formats.array_digest import digest_for_task
from flair_dask.readers.formats.portable import SECONDS_A_CELL, is_dask
from flair_dask.readers.sources import Sources
from flair_dask.readers.table import Reading
from flair_dask.stores.claim import Claim
from flair_dask.stores.groups import read_header, replacement
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import Attributes, Header
from flair_dask.stores.stamps import Stamps
from flair_dask.stores.survey_tally import SpeciesBlock
from flair_dask.stores.workers import Workers

SECONDS_A_BYTE = 1e-9
_UNHASHED = "not yet hashed"


def provisional_identity() -> Attributes:
    """It equals no other, so a store that is stopped with it is never resumed."""
    return {"input": _UNHASHED, "run": uuid4().hex}


def is_provisional(header: Header | None) -> bool:
    return header is not None and header.identity.get("input") == _UNHASHED


def should_hash_later(sources: Sources, out: Location, overwrite: bool, workers: Workers) -> bool:
    """Only if the hash is slow, and nothing at `out` could be reused or resumed."""
    if not workers.are_worth(_seconds_to_hash(sources)) or read_header(replacement(out)):
        return False
    found = read_header(out)
    return found is None or (overwrite and found.complete)


def _seconds_to_hash(sources: Sources) -> float:
    table = sources.table
    if not is_path(table):
        return getattr(table, "size", 0) * SECONDS_A_CELL if is_dask(table) else 0
    location = Location.of(table)
    if not can_be_shared(location):
        return 0
    with explaining(location.url):
        return 0 if is_zarr(location) else (location.fs.size(location.url) or 0) * SECONDS_A_BYTE


class LateIdentity:
    """Make it once the table is open. Without workers, the table is hashed at once."""

    def __init__(self, sources: Sources, claim: Claim, workers: Workers) -> None:
        self._sources, self._claim = sources, claim
        digest: Callable[[], bytes] | None
        if is_path(table := sources.table):
            digest = partial(digest_file, Location.of(table)) if workers.are_enlisted else None
        else:
            digest = digest_for_task(table, Reading(sources.options, workers=workers))
        self._task = digest and workers.begin("ingest-hash", _or_none, workers.stamps, digest)
        if not self._task:
            self.record()

    def watching(self, blocks: Iterable[SpeciesBlock]) -> Iterator[SpeciesBlock]:
        """The sooner the store has its identity, the sooner it can be resumed."""
        for block in blocks:
            if self._task and self._task.done():
                self.record()
            yield block

    def record(self) -> None:
        """Wait for the hash, if need be."""
        if is_provisional(self._claim.header):
            digest, sources = self._task and self._task.result()[0], self._sources
            identity = sources.identity_with(digest) if digest else sources.identity()
            self._claim.header = replace(self._claim.header, identity=identity)
            self._claim.record()


def _or_none(stamps: Stamps, digest: Callable[[], bytes]) -> bytes | None:
    try:
        return digest() if stamps.hold_here() else None
    except Exception:  # the client hashes it then, and reports the fault if it meets it too
        return None
