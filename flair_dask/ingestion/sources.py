"""What a survey is made from, and the hash that recognises it again."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from flair_dask.ingestion.aliases import CovariatesLike, TableLike, TaxonomyLike
from flair_dask.ingestion.annotations.covariates import load_covariates
from flair_dask.ingestion.files import can_be_shared, digest_file, explaining, is_path, is_zarr
from flair_dask.ingestion.formats.arrays import digest_array
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.delimited import find_chunk_starts
from flair_dask.read_options import FILE_OPTIONS, ReadOptions
from flair_dask.stores.groups import read_header
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import Attributes, SurveyMetadata
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_covariates import digest_covariates


@dataclass(frozen=True)
class Sources:
    """Stores record their hashes, so a change to how they are made is a change of format."""

    table: TableLike
    covariates: "CovariatesLike | None" = None
    taxonomy: "TaxonomyLike | None" = None
    options: ReadOptions = ReadOptions()  # noqa: RUF009  (frozen)
    # Where the chunks of a remote text table begin. Hashing it fills this in.
    chunk_starts: list[int] = field(default_factory=list, init=False, compare=False, repr=False)

    @classmethod
    def of(
        cls,
        table: TableLike,
        covariates: "CovariatesLike | None",
        taxonomy: "TaxonomyLike | None",
        options: ReadOptions,
    ) -> "Sources":
        """As the constructor, but the path of a survey store is opened as a `Survey`."""
        if is_path(table):
            location = Location.of(table)
            with explaining(location.url):
                if is_zarr(location) and read_header(location):
                    table = Survey(location)
        return cls(table, covariates, taxonomy, options)

    @property
    def min_count(self) -> float:
        """The threshold still to apply. A survey's own can be raised only if it kept its reads."""
        asked, origin = self.options.min_count, self._origin
        return asked if origin is None or (origin.has_reads and asked > origin.min_count) else 0

    def identity(self) -> Attributes:
        return {"input": self._content_with_reads, **self.options.identity()}

    def fingerprint(self) -> str:
        """One hash of the content and the options, whatever the files are called.

        A survey's reads count only if they decide the presences. So a fit still recognises a
        survey that has been made again with its reads.
        """
        content = self._content_with_reads if self.min_count else self._content
        return _hashed([content, self.options.identity()])

    @cached_property
    def _origin(self) -> SurveyMetadata | None:
        table = self.table
        return StoredSurvey.open(table.path).metadata if isinstance(table, Survey) else None

    @property
    def _content_with_reads(self) -> str:
        """A survey's fingerprint leaves out its reads, so their hash is added to it."""
        reads = self._origin and self._origin.reads_digest
        return _hashed([self._content, reads]) if reads else self._content

    @cached_property
    def _content(self) -> str:
        def of_table(source: Any) -> bytes:
            if self._origin:
                return bytes.fromhex(self._origin.fingerprint)
            return digest_array(source, Reading(self.options))

        def of_covariates(source: Any) -> bytes:
            return digest_covariates(load_covariates(source, Reading(self.options)).frame)

        def of_taxonomy(source: Any) -> bytes:
            from flair_dask.ingestion.annotations.taxonomy import load_taxonomy

            return load_taxonomy(source, Reading(self.options)).digest()

        def digest(source: Any, in_memory: Callable[[Any], bytes] = digest_file) -> str | None:
            if source is None:
                return None
            return (digest_file if is_path(source) else in_memory)(source).hex()

        location = Location.of(self.table) if is_path(self.table) else None
        is_remote = location and not location.is_local and can_be_shared(location)
        scan = partial(find_chunk_starts, self.chunk_starts)
        return _hashed(
            [
                digest_file(location, scan).hex() if is_remote else digest(self.table, of_table),
                digest(self.covariates, of_covariates),
                digest(self.taxonomy, of_taxonomy),
                *(digest(getattr(self.options, name)) for name in FILE_OPTIONS),
            ]
        )


def _hashed(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
