"""From a table, its covariates and its taxonomy to a survey store."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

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
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table, numbered
from flair_dask.ingestion.writer import write_survey
from flair_dask.progress.tracking import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.runtime.waves import Occasion, Workers
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.values.labels import with_needed_spellings

if TYPE_CHECKING:
    from distributed import Client

    from flair_dask.runtime.cluster import Cluster


def ingest_into(
    out: Location,
    sources: Sources,
    overwrite: bool,
    progress: Progress,
    client: "Client | str | None" = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
) -> Survey:
    """A cluster is started, and `distributed` imported, only for a large table or on request."""
    with ExitStack() as stack:

        @cache
        def cluster() -> "Cluster":
            from flair_dask.runtime.cluster import Cluster, Resources

            return stack.enter_context(Cluster(Resources(client, workers, memory_limit), progress))

        occasion: Occasion = "unasked"
        if (client, workers, memory_limit) != (None, None, None):
            cluster()  # refuses bad arguments, whatever the size of the table
            occasion = "asked" if client is None else "running"
        return write_sources(sources, out, overwrite, progress, Workers(out, cluster, occasion))


def write_sources(
    sources: Sources,
    out: Location,
    overwrite: bool,
    progress: Progress,
    workers: Workers,
    is_scratch: bool = False,
) -> Survey:
    """Write the survey, or reuse one that holds the same input."""
    identity = sources.identity()
    reading = Reading(sources.options, progress, workers=workers, chunk_starts=sources.chunk_starts)
    claimed = claiming(out, "survey", identity, overwrite, progress=progress)
    with claimed as claim, reading.resources:
        if claim.state == "reused":
            progress.say(f"Reusing {out}, which already holds this input.")
        else:
            progress.expect("Reading the table", "Writing the survey")
            workers.dismiss()  # the tasks of a run that was stopped
            try:
                table = open_sources(sources, reading)
                write_survey(claim, table, reading, sources.min_count, is_scratch)
            except (StoreError, ClusterError):
                raise
            except FlairError:
                workers.dismiss()  # before the refused store is removed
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
    table.blocks = _followed_by_notes(with_markers(table.blocks, reading), reading)
    rank = reading.options.sum_to
    return table if rank is None else summed(table, rank, reading)


def _followed_by_notes(blocks: Iterable[SpeciesBlock], reading: Reading) -> Iterator[SpeciesBlock]:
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
