"""A survey store as the table of another, with new filters, covariates or taxonomy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion.formats.arrays import decode_presences
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.options import option_text
from flair_dask.stores.arrays import spans
from flair_dask.stores.location import Location
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_covariates import read_covariates
from flair_dask.stores.survey_schema import COVARIATES, SPECIES, TAXONOMY, UNOBSERVED, Y


def read_survey(survey: Survey, reading: Reading) -> Table:
    source = StoredSurvey.open(survey.path)
    stored, asked = source.metadata.min_count, reading.options.min_count
    if source.metadata.has_reads:
        fault = f"holds no counts below {stored:g}" if 0 < asked < stored else ""
    else:
        is_other = asked and asked != stored and max(asked, stored) > 1
        fault = "holds presences, not counts" if is_other else ""
    if fault:
        raise FlairError(
            f"{survey.path} {fault}, so {option_text('min_count', asked)} "
            "cannot be applied to it. Ingest the original table again with that option."
        )
    reading.notes[:0] = source.metadata.notes
    return Table(
        survey.samples,
        _blocks(source),
        survey.shape[1],
        spelled_covariates(survey),
        survey.depth.to_numpy(),
        is_numbered=not source.metadata.has_sample_ids,
        origin=source.metadata,
        summed_to=source.metadata.summed_to,
    )


def spelled_covariates(survey: Survey) -> pd.DataFrame:
    return read_covariates(Location(survey.path) / COVARIATES, spellings=True)


def _blocks(survey: StoredSurvey) -> Iterator[SpeciesBlock]:
    y, ids = Y.open(survey.location), SPECIES.open(survey.location)
    ranks = survey.metadata.ranks
    taxa = TAXONOMY.open(survey.location) if ranks else None
    reads = StoredReads.open(survey.location)
    for span in spans(y.shape[1], y.chunks[1]):
        taxonomy = None if taxa is None else pd.DataFrame(taxa[span], columns=ranks)
        yield SpeciesBlock(ids[span], _counts(y[:, span], reads, span), taxonomy)


def _counts(y: np.ndarray, reads: StoredReads | None, span: slice) -> np.ndarray:
    if reads is None:
        return decode_presences(y)
    counts = reads[span].toarray().T
    if y.min() == UNOBSERVED:
        counts[y == UNOBSERVED] = np.nan
    return counts
