"""From a table, its covariates and its taxonomy to a survey store."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import pandas as pd

from flair_dask.errors import ClusterError, FlairError, StoreError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.aliases import CovariatesLike, TableLike
from flair_dask.ingestion.alignment import (
    align_covariates,
    refuse_numbered_out_of_order,
    refuse_reordered,
    shared_rows,
)
from flair_dask.ingestion.annotations.covariates import (
    Covariates,
    load_covariates,
    point_out_slips,
    retyped,
    with_serial_dates,
)
from flair_dask.ingestion.annotations.markers import with_markers
from flair_dask.ingestion.files import is_path
from flair_dask.ingestion.formats.arrays import read_array
from flair_dask.ingestion.formats.stored_survey import read_survey
from flair_dask.ingestion.roles.profiles import as_species
from flair_dask.ingestion.roles.selection import with_samples, without_ignored
from flair_dask.ingestion.sources import Sources
from flair_dask.ingestion.summing import summed
from flair_dask.ingestion.table import Reading, Table
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.stores.claim import Claim, claiming
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_tally import SpeciesBlock, numbered
from flair_dask.stores.survey_writer import write_survey
from flair_dask.stores.workers import Workers
from flair_dask.values.labels import with_needed_spellings


def write_sources(
    sources: Sources,
    out: Location,
    overwrite: bool,
    progress: Progress,
    lend: Callable[[Location], Workers],
    is_scratch: bool = False,
) -> Survey:
    """`lend` gives the workers for a store."""
    identity = sources.identity()
    reading = Reading(sources.options, progress, table_marks=sources.table_marks)
    claimed = claiming(out, "survey", identity, overwrite, progress=progress)
    with claimed as claim, reading.resources:
        if claim.state == "reused":
            progress.say(f"Reusing {out}, which already holds this input.")
        else:
            progress.expect("Reading the table", "Writing the survey")
            reading.workers = lend(claim.location)
            reading.workers.dismiss()  # those of a run that was stopped
            try:
                _write(claim, sources, reading, is_scratch)
            except (StoreError, ClusterError):
                raise
            except FlairError:
                reading.workers.dismiss()  # before the refused store is removed under them
                raise
    progress.say(StoredSurvey.open(out).summary(without=reading.notes))
    return Survey(out)


def matched_covariates(
    survey: Survey, covariates: CovariatesLike, progress: Progress
) -> pd.DataFrame:
    """Other covariates for a stored survey, matched exactly as `ingest` would match them."""
    reading = Reading(ReadOptions(), progress)
    with reading.resources:
        given = load_covariates(covariates, reading)
        return _with_covariates(
            read_survey(survey, reading), given, reading, Sources(survey, covariates)
        ).covariates


def _write(claim: Claim, sources: Sources, reading: Reading, is_scratch: bool) -> None:
    table = open_sources(sources, reading)
    write_survey(
        claim,
        table.samples,
        table.blocks,
        progress=reading.progress,
        covariates=table.covariates,
        min_count=sources.min_count,
        min_presences=reading.options.min_presences,
        depth=table.depth,
        species=table.species,
        notes=reading.notes,
        has_sample_ids=table.has_sample_ids,
        origin=table.origin,
        summed_to=table.summed_to,
        workers=reading.workers,
        is_scratch=is_scratch,
    )


def open_sources(sources: Sources, reading: Reading) -> Table:
    """The table with its covariates and taxonomy. Its species are read as the blocks are taken."""
    source, covariates, taxonomy = sources.table, sources.covariates, sources.taxonomy
    reading.progress.stage("Reading the table")
    given = None if covariates is None else load_covariates(covariates, reading)
    if given:
        given.inform(reading)
    table = without_ignored(_open_table(source, reading), reading)
    reading.note_gathered()
    if not len(table.samples):
        raise FlairError("The table has no samples. Check that it is the right one, and whole.")
    are_frames = isinstance(source, pd.DataFrame) and isinstance(covariates, pd.DataFrame)
    if given and (are_frames or (is_path(source) and not table.has_sample_ids)):
        labelled = table.has_sample_ids
        refuse_reordered(
            table.samples, given.indexed(table.samples).index if labelled else given.frame.index
        )
    if isinstance(table.samples, pd.RangeIndex):
        table.is_numbered = True
        table.samples = pd.Index(numbered("sample", 0, len(table.samples)), dtype=object)
    names.check_ids(table.samples, "sample", str(source) if is_path(source) else "the table")
    if given:
        table = _with_covariates(table, given, reading, sources)
    if table.covariates is not None:
        table.covariates = with_needed_spellings(table.covariates)
        point_out_slips(table.covariates, reading)
    if not isinstance(source, Survey) or reading.options.rank:
        table.blocks = as_species(table.blocks, reading)
    if taxonomy is not None:
        from flair_dask.ingestion.annotations.taxonomy import load_taxonomy

        table.blocks = load_taxonomy(taxonomy, reading).attach(table.blocks, reading)
    table.blocks = _accounted_for(with_markers(table.blocks, reading), reading)
    rank = reading.options.sum_to
    return table if rank is None else summed(table, rank, reading)


def _accounted_for(blocks: Iterable[SpeciesBlock], reading: Reading) -> Iterator[SpeciesBlock]:
    yield from blocks
    reading.note_gathered()


def _open_table(source: TableLike, reading: Reading) -> Table:
    if isinstance(source, Survey):
        return read_survey(source, reading)
    if not is_path(source):
        return read_array(source, reading)
    from flair_dask.ingestion.formats.detect import read_table_file

    return read_table_file(source, reading)


def _with_covariates(table: Table, given: Covariates, reading: Reading, sources: Sources) -> Table:
    frame = given.indexed(table.samples) if table.has_sample_ids else given.frame
    by_id = table.has_sample_ids and not names.is_default(frame.index)
    kept = shared_rows(table.samples, frame.index) if by_id else None
    if kept is not None and reading.options.shared_samples:
        dropped = table.samples.delete(kept)
        reading.note(f"Dropped {len(dropped):,} samples with no covariates: {listing(dropped)}.")
        table = with_samples(table, kept, reading)
    aligned = align_covariates(frame, table.samples, table.has_sample_ids)
    if by_id and len(unused := frame.index.difference(table.samples, sort=False)):
        aligned = retyped(aligned, frame, reading.options.decimal)
        reading.note(
            f"Left out {len(unused):,} samples of the covariates that are not in the table: "
            f"{listing(unused)}."
        )
    if not by_id and (table.has_sample_ids or not names.is_default(frame.index)):
        lacking = "covariates have" if table.has_sample_ids else "table has"
        if is_path(sources.covariates if table.has_sample_ids else sources.table):
            refuse_numbered_out_of_order(
                table.samples if table.has_sample_ids else frame.index, lacking
            )
        reading.warn(
            f"The {lacking} no sample ids, so samples were matched by position. Check that both "
            "are in the same order, or give both ids."
        )
    return replace(table, covariates=with_serial_dates(aligned, reading))
