"""From a table, its covariates and its taxonomy to a survey store."""

import hashlib
import json
from dataclasses import asdict, replace
from typing import Any

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.progress import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.readers import names
from flair_dask.readers.alignment import align_covariates, refuse_reordered, shared_rows
from flair_dask.readers.annotations.covariates import (
    Covariates,
    load_covariates,
    point_out_slips,
    retyped,
)
from flair_dask.readers.files import digest_file, explaining, is_path, is_zarr
from flair_dask.readers.formats.arrays import digest_array, read_array
from flair_dask.readers.formats.stored_survey import read_survey
from flair_dask.readers.table import Reading, Table
from flair_dask.stores.claim import Claim, claiming
from flair_dask.stores.groups import read_attributes
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.survey import Survey, open_survey
from flair_dask.stores.survey_covariates import digest_covariates
from flair_dask.stores.survey_writer import numbered, write_survey

_FILE_OPTIONS = ("sample_ids", "species_ids")


def ingest(
    table: Any,
    out: PathLike | Location,
    covariates: Any = None,
    taxonomy: Any = None,
    *,
    overwrite: bool = False,
    progress: bool | Progress = True,
    **read_options: Any,
) -> Survey:
    """Read a table of counts into a survey store, a block of species at a time.

    Parameters
    ----------
    table
        A path or URL, a survey, or a samples × species NumPy, SciPy sparse, pandas, xarray or
        Dask array. A count above zero is a presence, and NaN is unobserved.
    out
        Where to write the store. A finished store of the same input is reused, and an
        unfinished one is resumed.
    covariates
        A path, a frame or an array. Rows are matched by id where both sides have sample ids,
        and otherwise by position.
    taxonomy
        A path, a (species, rank) frame or a series of lineages. Replaces the table's own.
    overwrite
        Replace a survey store at `out`, once the new one is whole.
    progress
        Report on standard error.
    **read_options
        The fields of `ReadOptions`, such as `species_in`, `min_count` and `min_presences`.
    """
    options = ReadOptions.from_keywords(read_options)
    location = Location.of(out)
    table = survey_if_stored(table)
    identity = {"input": _digest_inputs(table, covariates, taxonomy, options), **_settings(options)}
    with Progress.opened(progress) as reporter:
        reading = Reading(options, reporter)
        with claiming(location, "survey", identity, overwrite) as claim, reading.resources:
            if claim.state == "reused":
                reporter.say(f"Reusing {location}, which already holds this input.")
            else:
                _write(claim, table, covariates, taxonomy, reading)
        survey = open_survey(location)
        reporter.say(survey._report(without=reading.notes))
    return survey


def fingerprint_input(table: Any, covariates: Any, taxonomy: Any, options: ReadOptions) -> str:
    """A hash of the inputs' content and of the options, whatever the files are called."""
    content = _digest_inputs(survey_if_stored(table), covariates, taxonomy, options)
    return hashlib.sha256(json.dumps([content, _settings(options)]).encode()).hexdigest()


def matched_covariates(survey: Survey, covariates: Any, progress: Progress) -> pd.DataFrame:
    """Other covariates for a stored survey, matched exactly as `ingest` would match them."""
    reading = Reading(ReadOptions(), progress)
    with reading.resources:
        given = load_covariates(covariates, reading)
        return _with_covariates(read_survey(survey, reading), given, reading).covariates


def _settings(options: ReadOptions) -> dict[str, Any]:
    return {name: value for name, value in asdict(options).items() if name not in _FILE_OPTIONS}


def survey_if_stored(table: Any) -> Any:
    if not is_path(table):
        return table
    location = Location.of(table)
    with explaining(location.url):
        return open_survey(location) if is_zarr(location) and read_attributes(location) else table


def _digest_inputs(table: Any, covariates: Any, taxonomy: Any, options: ReadOptions) -> str:
    def of_table(source: Any) -> bytes:
        if isinstance(source, Survey):
            return bytes.fromhex(source._attributes["fingerprint"])
        return digest_array(source)

    def of_covariates(source: Any) -> bytes:
        return digest_covariates(load_covariates(source, Reading(options)).frame)

    def of_taxonomy(source: Any) -> bytes:
        from flair_dask.readers.annotations.taxonomy import load_taxonomy

        return load_taxonomy(source, Reading(options)).digest()

    sources = [(table, of_table), (covariates, of_covariates), (taxonomy, of_taxonomy)]
    sources += [(getattr(options, name), digest_file) for name in _FILE_OPTIONS]
    digests = [
        None if source is None else (digest_file if is_path(source) else in_memory)(source).hex()
        for source, in_memory in sources
    ]
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()


def _write(claim: Claim, source: Any, covariates: Any, taxonomy: Any, reading: Reading) -> None:
    reading.progress.stage("Reading the table")
    given = None if covariates is None else load_covariates(covariates, reading)
    reading.known_samples = given.possible_ids if given else None
    table = _open_table(source, reading)
    if not len(table.samples):
        raise FlairError("The table has no samples. Check that it is the right one, and whole.")
    if given and isinstance(source, pd.DataFrame) and isinstance(covariates, pd.DataFrame):
        labelled = table.has_sample_ids
        refuse_reordered(
            table.samples, given.indexed(table.samples).index if labelled else given.frame.index
        )
    table.attributes["has_sample_ids"] = table.has_sample_ids
    if isinstance(table.samples, pd.RangeIndex):
        table.samples = pd.Index(numbered("sample", 0, len(table.samples)), dtype=object)
    names.check_ids(table.samples, "sample", str(source) if is_path(source) else "the table")
    if given:
        table = _with_covariates(table, given, reading)
    if table.covariates is not None:
        point_out_slips(table.covariates, reading)
    if taxonomy is not None:
        from flair_dask.readers.annotations.taxonomy import load_taxonomy

        table.blocks = load_taxonomy(taxonomy, reading).attach(table.blocks, reading)
    write_survey(
        claim,
        table.samples,
        table.blocks,
        progress=reading.progress,
        covariates=table.covariates,
        min_count=0 if isinstance(source, Survey) else reading.options.min_count,
        min_presences=reading.options.min_presences,
        depth=table.depth,
        species=table.species,
        notes=reading.notes,
        attributes=table.attributes,
    )


def _open_table(source: Any, reading: Reading) -> Table:
    if isinstance(source, Survey):
        return read_survey(source, reading)
    if not is_path(source):
        return read_array(source, reading)
    from flair_dask.readers.formats.detect import read_table_file

    return read_table_file(source, reading)


def _with_covariates(table: Table, given: Covariates, reading: Reading) -> Table:
    frame = given.indexed(table.samples) if table.has_sample_ids else given.frame
    by_id = table.has_sample_ids and not names.is_default(frame.index)
    kept = shared_rows(table.samples, frame.index) if by_id else None
    if kept is not None and reading.options.shared_samples:
        dropped = table.samples.delete(kept)
        reading.note(f"Dropped {len(dropped):,} samples with no covariates: {listing(dropped)}.")
        table = replace(
            table,
            samples=table.samples[kept],
            blocks=(replace(block, counts=block.counts[kept]) for block in table.blocks),
            depth=None if table.depth is None else table.depth[kept],
        )
    aligned = align_covariates(frame, table.samples, table.has_sample_ids)
    if by_id and len(unused := frame.index.difference(table.samples, sort=False)):
        aligned = retyped(aligned, frame, reading.options.decimal)
        reading.note(
            f"Left out {len(unused):,} samples of the covariates that are not in the table: "
            f"{listing(unused)}."
        )
    if not by_id and (table.has_sample_ids or not names.is_default(frame.index)):
        lacking = "covariates have" if table.has_sample_ids else "table has"
        reading.note(f"The {lacking} no sample ids, so samples were matched by position.")
    return replace(table, covariates=aligned)
