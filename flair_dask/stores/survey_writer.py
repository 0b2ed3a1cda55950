"""Write a survey store from a stream of species, holding one column of chunks at a time."""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from flair_dask.errors import DamageError, FlairError, NoPresenceError, listing
from flair_dask.option_fields import option_text
from flair_dask.progress import Progress
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.claim import Claim
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey_covariates import digest_covariates, write_covariates

if TYPE_CHECKING:
    import pandas as pd

MOST_SPECIES = 2**31 - 1
_VECTORS = (survey_schema.SPECIES, survey_schema.PRESENCES, survey_schema.OBSERVED)


@dataclass(frozen=True)
class SpeciesBlock:
    """Some species of a table, in all its samples."""

    ids: Sequence[str] | np.ndarray | None  # None numbers them: species_0, species_1, ...
    counts: np.ndarray  # (sample, species), bool or numeric; NaN is unobserved
    taxonomy: "pd.DataFrame | None" = None  # (species, rank), "" where unnamed


def numbered(prefix: str, start: int, stop: int) -> list[str]:
    return [f"{prefix}_{number}" for number in range(start, stop)]


def hash_ids(ids: Any) -> np.ndarray:
    """64-bit stand-ins for ids, where there may be too many to keep."""
    from pandas.util import hash_array

    return hash_array(np.asarray(ids, object), categorize=False)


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
) -> None:
    """Write the blocks and finish the claim. A resumed claim keeps the chunks that are right.

    `covariates` has a row for each sample, in order. `depth` replaces the sums of the counts.
    `species` is how many will come, if known, for the progress bar. `notes` is read after the
    last block, so a reader may add to it. `origin` is the survey that the blocks come from.
    """
    import pandas as pd

    index = pd.Index(samples, dtype=object, name="sample")
    covariates = pd.DataFrame(index=index) if covariates is None else covariates.set_axis(index)
    if claim.state == "resumed":
        progress.say(f"Resuming {claim.location}: the blocks already written are kept.")
    elif claim.state == "restarted":
        progress.say(f"Another version left {claim.location} unfinished: starting it again.")
    tally = _Tally(index, min_count, min_presences)
    with tempfile.TemporaryFile("w+") as scratch:
        columns = _Columns(claim, len(index), scratch)
        progress.stage("Writing the survey")
        for ids, y, taxonomy in _regrouped(map(tally.presences_of, blocks), columns.width):
            columns.append(ids, y, taxonomy)
            progress.advance(tally.species // columns.width, -(-species // columns.width))
        tally.refuse_if_empty(columns.species)
        columns.close()

    depth = tally.depth if depth is None else np.asarray(depth, "float64")
    survey_schema.SAMPLE.write(claim.location, index)
    survey_schema.DEPTH.write(claim.location, depth)
    survey_schema.SAMPLE_PRESENCES.write(claim.location, columns.sample_presences)
    survey_schema.SAMPLE_OBSERVED.write(claim.location, columns.sample_observed)
    write_covariates(claim.location / survey_schema.COVARIATES, covariates)
    columns.digest.update(depth.tobytes() + digest_covariates(covariates))
    claim.finish(
        SurveyMetadata(
            fingerprint=columns.digest.hexdigest(),
            samples=len(index),
            species=columns.species,
            presences=int(columns.sample_presences.sum()),
            unobserved=len(index) * columns.species - int(columns.sample_observed.sum()),
            has_sample_ids=has_sample_ids,
            has_species_ids=origin.has_species_ids if origin else tally.has_ids,
            covariate_names=[str(name) for name in covariates.columns],
            ranks=columns.named_ranks,
            min_count=origin.min_count if origin else min_count,
            notes=[*notes, *tally.notes(columns.species)],
        )
    )


_Piece = tuple[np.ndarray, np.ndarray, "pd.DataFrame | None"]  # ids, y, taxonomy


class _Tally:
    """Turns counts into presences, checks them, and counts what the filters take away."""

    def __init__(self, samples: "pd.Index", min_count: float, min_presences: int) -> None:
        self.samples, self.min_count, self.min_presences = samples, min_count, min_presences
        self.depth = np.zeros(len(samples))
        self.species = self.low_counts = self.presences = 0
        self.has_ids = True
        self._seen: list[np.ndarray] = []

    def presences_of(self, block: SpeciesBlock) -> _Piece:
        counts, taxonomy = np.asarray(block.counts), block.taxonomy
        start, self.species = self.species, self.species + counts.shape[1]
        if block.ids is None:
            self.has_ids = False
            ids = np.array(numbered("species", start, self.species), object)
        else:
            ids = np.asarray(block.ids, object)
            self._refuse_repeats(ids)
        y = self._encode(counts, ids)
        if self.min_presences:
            kept = (y == 1).sum(axis=0, dtype=np.int32) >= self.min_presences
            ids, y = ids[kept], y[:, kept]
            taxonomy = None if taxonomy is None else taxonomy[kept]
        return ids, y, taxonomy

    def _encode(self, counts: np.ndarray, ids: np.ndarray) -> np.ndarray:
        is_bool = counts.dtype == bool
        counts = counts.view(np.uint8) if is_bool else counts  # NumPy adds bytes faster
        totals = counts.sum(axis=1, dtype=np.int32 if is_bool else np.float64)
        unobserved = None
        if np.isnan(totals).any():
            unobserved = np.isnan(counts)
            counts = np.where(unobserved, 0, counts)
            totals = counts.sum(axis=1, dtype=np.float64)
        if not is_bool and (counts.min(initial=0) < 0 or np.isinf(totals).any()):
            self._refuse_cell(counts, ids)
        self.depth += totals
        present = counts != 0
        if self.min_count:
            above_zero = int(np.count_nonzero(present))
            present = counts >= self.min_count
            enough = int(np.count_nonzero(present))
            self.presences += enough
            self.low_counts += above_zero - enough
        y = present.view(np.int8)
        if unobserved is not None:
            y[unobserved] = survey_schema.UNOBSERVED
        return y

    def _refuse_cell(self, counts: np.ndarray, ids: np.ndarray) -> None:
        bad = (counts < 0) | np.isinf(counts)
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        raise FlairError(
            f"The table holds {counts[row, column]:g} for sample {self.samples[row]!r} and species "
            f"{str(ids[column])!r}. Counts cannot be negative or infinite. Give untransformed "
            "counts, with NaN (NA in a file) for a cell that was not observed."
        )

    def _refuse_repeats(self, ids: np.ndarray) -> None:
        """Hashes are kept in sorted runs of doubling length, so that the work is p log p."""
        hashes = hash_ids(ids)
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
            run.sort()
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

    def notes(self, kept: int) -> Iterator[str]:
        if self.min_count:
            yield f"{self.low_counts:,} counts below {self.min_count:g} were read as absences."
        if self.min_presences:
            yield (
                f"Dropped {self.species - kept:,} of {self.species:,} species, present in fewer "
                f"than {self.min_presences} samples."
            )


def _regrouped(pieces: Iterable[_Piece], width: int) -> Iterator[_Piece]:
    """The same species, `width` at a time."""
    pending: list[_Piece] = []
    room = width
    for ids, y, taxonomy in pieces:
        start = 0
        while start < len(ids):
            span = slice(start, min(start + room, len(ids)))
            pending.append(
                (ids[span], y[:, span], None if taxonomy is None else taxonomy.iloc[span])
            )
            room, start = room - (span.stop - start), span.stop
            if not room:
                yield _joined(pending)
                pending, room = [], width
    if pending:
        yield _joined(pending)


def _joined(pieces: list[_Piece]) -> _Piece:
    import pandas as pd

    ids, ys, taxonomies = zip(*pieces, strict=True)
    taxonomy = None if taxonomies[0] is None else pd.concat(taxonomies).fillna("")
    y = ys[0] if len(ys) == 1 else np.concatenate(ys, axis=1)
    return np.concatenate(ids), np.ascontiguousarray(y), taxonomy


class _Columns:
    """The arrays that grow along the species. Their length is published last."""

    def __init__(self, claim: Claim, samples: int, scratch: IO[str]) -> None:
        self._claim, self._scratch = claim, scratch
        height, self.width = survey_schema.chunk_shape(samples)
        self._arrays = {
            survey_schema.Y: survey_schema.Y.create(
                claim.location, (samples, 0), (height, self.width)
            )
        }
        for variable in _VECTORS:
            self._arrays[variable] = variable.create(
                claim.location, (0,), (survey_schema.SPECIES_CHUNK,)
            )
        self._waiting: list[tuple[np.ndarray, ...]] = []
        self._ranks: dict[str, bool] = {}
        self.species = 0
        self.sample_presences = np.zeros(samples, np.int64)
        self.sample_observed = np.zeros(samples, np.int64)
        self.digest = hashlib.sha256()

    @property
    def named_ranks(self) -> list[str]:
        return [rank for rank, named in self._ranks.items() if named]

    def append(self, ids: np.ndarray, y: np.ndarray, taxonomy: "pd.DataFrame | None") -> None:
        samples, width = y.shape
        self.species += width
        present, observed = y, np.full(width, samples)
        self.sample_observed += width
        if y.min() < 0:
            present, unobserved = y > 0, y < 0
            self.digest.update(np.packbits(unobserved).data)
            observed -= unobserved.sum(axis=0, dtype=np.int32)
            self.sample_observed -= unobserved.sum(axis=1, dtype=np.int32)
        self.sample_presences += present.sum(axis=1, dtype=np.int32)
        self.digest.update(np.packbits(present).data)
        self.digest.update(json.dumps(ids.tolist()).encode())

        self._extend(survey_schema.Y, y)
        self._waiting.append((ids, present.sum(axis=0, dtype=np.int32), observed))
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
        is_last = width < (
            self.width if variable is survey_schema.Y else survey_schema.SPECIES_CHUNK
        )
        array = self._with_length(variable, self.species if is_last else MOST_SPECIES)
        self._put(array, (..., slice(self.species - width, self.species)), values)

    def _with_length(self, variable: Variable, species: int) -> StoredArray:
        before = (len(self.sample_presences),) * (len(variable.dims) - 1)
        return self._arrays[variable].resized((*before, species))

    def _put(self, array: StoredArray, selection: Any, values: np.ndarray) -> None:
        if not (self._claim.state == "resumed" and _holds(array, selection, values)):
            array[selection] = values

    def _set_aside(self, taxonomy: "pd.DataFrame") -> None:
        """Which ranks there are is known only after the last species."""
        named = {rank: taxa.tolist() for rank, taxa in taxonomy.items() if (taxa != "").any()}
        for rank in taxonomy.columns:
            self._ranks[rank] = self._ranks.get(rank, False) or rank in named
        line = json.dumps(named)
        print(line, file=self._scratch)
        if named:
            self.digest.update(line.encode())

    def close(self) -> None:
        self._flush_vectors()
        for variable in self._arrays:
            self._with_length(variable, self.species).publish()
        if ranks := self.named_ranks:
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


def _holds(array: StoredArray, selection: Any, values: np.ndarray) -> bool:
    try:
        return np.array_equal(array[selection], values)
    except DamageError:
        return False
