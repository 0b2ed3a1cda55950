"""Write a survey store from a stream of species, holding one column of chunks at a time."""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from flair_dask.progress.tracking import Progress
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.chunks import BY_BYTES
from flair_dask.stores.claim import Claim
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey_columns import MOST_SPECIES, Column, Written, written
from flair_dask.stores.survey_covariates import digest_covariates, write_covariates
from flair_dask.stores.survey_reads import ReadsWriter
from flair_dask.stores.survey_staging import Presences, put
from flair_dask.stores.survey_tally import Piece, SpeciesBlock, Tally
from flair_dask.stores.workers import Workers
from flair_dask.values.ranks import NamedRanks

if TYPE_CHECKING:
    import pandas as pd

_VECTORS = (survey_schema.SPECIES, survey_schema.PRESENCES, survey_schema.OBSERVED)
_Part = tuple[np.ndarray, Presences, "pd.DataFrame | None"]  # ids, y, taxonomy


def write_survey(
    claim: Claim,
    samples: Sequence[str],
    blocks: Iterable[SpeciesBlock],
    *,
    progress: Progress,
    covariates: "pd.DataFrame | None" = None,
    min_count: float = 0,
    min_presences: int = 0,
    depth: np.ndarray | None = None,
    species: int = 0,
    notes: Sequence[str] = (),
    has_sample_ids: bool = True,
    origin: SurveyMetadata | None = None,
    summed_to: str | None = None,
    workers: Workers | None = None,
    is_scratch: bool = False,
) -> None:
    """Write the blocks and finish the claim. A resumed claim keeps the chunks that are right.

    `covariates` has a row for each sample, in order. `depth` replaces the sums of the counts.
    `species` is how many will come, if known, for the progress bar. `notes` is read after the
    last block, so a reader may add to it. `origin` is the survey that the blocks come from.
    `workers` write the species that they have staged. A survey that `is_scratch` lasts for one fit.
    """
    import pandas as pd

    from flair_dask.values.labels import without_spellings

    index = pd.Index(samples, dtype=object, name="sample")
    covariates = pd.DataFrame(index=index) if covariates is None else covariates.set_axis(index)
    if claim.state == "resumed":
        progress.say(f"Resuming {claim.location}: the blocks already written are kept.")
    elif claim.state == "restarted":
        progress.say(f"Another version left {claim.location} unfinished: starting it again.")
    tally = Tally(index, min_count, min_presences)
    reads = ReadsWriter(claim.location, claim.state == "resumed")
    with tempfile.TemporaryFile("w+") as scratch:
        # Each pass would take longer to decompress a light table than to read it.
        is_plain = is_scratch and 0 < len(index) * species <= survey_schema.LIGHT_CELLS
        columns = _Columns(claim, len(index), scratch, is_plain and claim.location.is_local)
        progress.stage("Writing the survey")
        pieces = reads.collecting(map(tally.presences_of, blocks))
        regrouped = (
            column._replace(reads=reads.whole_chunks())
            for column in _regrouped(pieces, columns.width)
        )
        for column, facts in written(regrouped, columns.y, claim.state == "resumed", workers):
            reads.record(facts.read_hashes)
            columns.append(column.ids, facts, column.taxonomy)
            progress.advance(tally.species // columns.width, -(-species // columns.width))
        tally.refuse_if_empty(columns.species)
        columns.close()
    reads_digest = reads.close(survey_schema.Y.open(claim.location))

    depth = tally.depth if depth is None else np.asarray(depth, "float64")
    survey_schema.SAMPLE.write(claim.location, index)
    survey_schema.DEPTH.write(claim.location, depth)
    survey_schema.SAMPLE_PRESENCES.write(claim.location, columns.sample_presences)
    survey_schema.SAMPLE_OBSERVED.write(claim.location, columns.sample_observed)
    write_covariates(claim.location / survey_schema.COVARIATES, covariates)
    columns.digest.update(depth.tobytes() + digest_covariates(covariates))
    if workers:
        workers.dismiss()
    claim.finish(
        SurveyMetadata(
            fingerprint=columns.digest.hexdigest(),
            samples=len(index),
            species=columns.species,
            presences=int(columns.sample_presences.sum()),
            unobserved=len(index) * columns.species - int(columns.sample_observed.sum()),
            has_sample_ids=has_sample_ids,
            has_species_ids=tally.has_ids
            and (not origin or origin.has_species_ids or bool(summed_to)),
            covariate_names=[str(name) for name in without_spellings(covariates)],
            dropped_presences=tally.dropped_presences + (origin.dropped_presences if origin else 0),
            ranks=columns.ranks.ordered(),
            min_count=max(origin.min_count, min_count) if origin else min_count,
            min_presences=max(origin.min_presences, min_presences) if origin else min_presences,
            frequencies=tally.frequencies(origin),
            summed_to=summed_to,
            reads_digest=reads_digest,
            notes=[*notes, *tally.notes(columns.species, origin is not None)],
        )
    )


def _regrouped(pieces: Iterable[Piece], width: int) -> Iterator[Column]:
    """The same species, `width` at a time."""
    pending: list[_Part] = []
    room, first = width, 0
    for ids, y, taxonomy, *_ in pieces:
        start = 0
        while start < len(ids):
            span = slice(start, min(start + room, len(ids)))
            pending.append(
                (ids[span], y[:, span], None if taxonomy is None else taxonomy.iloc[span])
            )
            room, start = room - (span.stop - start), span.stop
            if not room:
                yield _joined(pending, first)
                pending, room, first = [], width, first + width
    if pending:
        yield _joined(pending, first)


def _joined(pieces: list[_Part], first: int) -> Column:
    import pandas as pd

    ids, ys, taxonomies = zip(*pieces, strict=True)
    taxonomy = None if taxonomies[0] is None else pd.concat(taxonomies).fillna("")
    return Column(first, np.concatenate(ids), ys, taxonomy)


class _Columns:
    """The arrays that grow along the species. Their length is published last."""

    def __init__(self, claim: Claim, samples: int, scratch: IO[str], is_plain: bool) -> None:
        self._claim, self._scratch = claim, scratch
        height, self.width = survey_schema.chunk_shape(samples)
        y = replace(survey_schema.Y, compression=None if is_plain else BY_BYTES)
        self.y = y.create(claim.location, (samples, 0), (height, self.width))
        self._arrays = {survey_schema.Y: self.y}
        for variable in _VECTORS:
            self._arrays[variable] = variable.create(
                claim.location, (0,), (survey_schema.SPECIES_CHUNK,)
            )
        self._waiting: list[tuple[np.ndarray, ...]] = []
        self.ranks = NamedRanks()
        self.species = 0
        self.sample_presences = np.zeros(samples, np.int64)
        self.sample_observed = np.zeros(samples, np.int64)
        self.digest = hashlib.sha256()

    def append(self, ids: np.ndarray, y: Written, taxonomy: "pd.DataFrame | None") -> None:
        self.species += len(ids)
        self.sample_observed += y.sample_observed
        self.sample_presences += y.sample_presences
        self.digest.update(y.bits)
        self.digest.update(json.dumps(ids.tolist()).encode())

        self._waiting.append((ids, y.presences, y.observed))
        if self.species % survey_schema.SPECIES_CHUNK == 0:
            self._flush_vectors()
        if taxonomy is not None:
            self._set_aside(taxonomy)

    def _flush_vectors(self) -> None:
        if self._waiting:
            for variable, parts in zip(_VECTORS, zip(*self._waiting, strict=True), strict=True):
                self._extend(variable, np.concatenate(parts))
        self._waiting = []

    def _extend(self, variable: Variable, values: np.ndarray) -> None:
        """Write the latest species. Only the last chunk is short, and it gives the true length."""
        width = values.shape[-1]
        is_last = width < survey_schema.SPECIES_CHUNK
        array = self._with_length(variable, self.species if is_last else MOST_SPECIES)
        self._put(array, (..., slice(self.species - width, self.species)), values)

    def _with_length(self, variable: Variable, species: int) -> StoredArray:
        before = (len(self.sample_presences),) * (len(variable.dims) - 1)
        return self._arrays[variable].resized((*before, species))

    def _put(self, array: StoredArray, selection: Any, values: np.ndarray) -> None:
        put(array, selection, values, self._claim.state == "resumed")

    def _set_aside(self, taxonomy: "pd.DataFrame") -> None:
        """Which ranks there are is known only after the last species."""
        named = {rank: taxa.tolist() for rank, taxa in taxonomy.items() if (taxa != "").any()}
        self.ranks.add(taxonomy)
        line = json.dumps(named)
        print(line, file=self._scratch)
        if named:
            self.digest.update(line.encode())

    def close(self) -> None:
        self._flush_vectors()
        for variable in self._arrays:
            self._with_length(variable, self.species).publish()
        if ranks := self.ranks.ordered():
            self._write_taxonomy(ranks)

    def _write_taxonomy(self, ranks: list[str]) -> None:
        group = self._claim.location
        survey_schema.RANK.write(group, ranks)
        array = survey_schema.TAXONOMY.create(
            group, (self.species, len(ranks)), (self.width, len(ranks))
        )
        self._scratch.seek(0)
        for number, line in enumerate(self._scratch):
            named = json.loads(line)
            span = slice(number * self.width, min((number + 1) * self.width, self.species))
            unnamed = [""] * (span.stop - span.start)
            taxa = np.array([named.get(rank, unnamed) for rank in ranks], object)
            # Zarr scrambles a whole chunk of text that is given in Fortran order.
            self._put(array, span, np.ascontiguousarray(taxa.T))
