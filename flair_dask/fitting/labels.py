"""Copying names and taxonomy from the survey, so that the fit can be used without it."""

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.stores import fit_schema, groups, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.survey_covariates import write_covariates

NAMES_PER_CHUNK = 2**15


def write_labels(job: Job, k: int) -> None:
    design = job.design
    posterior = job.store / fit_schema.POSTERIOR
    groups.write_group(posterior)
    for group in (job.store, posterior):
        fit_schema.COVARIATE.write(group, design.columns)
        fit_schema.FACTOR.write(group, np.arange(1, k + 1))
    survey_schema.SAMPLE.write(job.store, survey_schema.SAMPLE.read(job.survey.location))
    write_covariates(job.store / fit_schema.COVARIATES, design.covariates)

    wanted = [(survey_schema.SPECIES, job.store), (survey_schema.SPECIES, posterior)]
    if job.survey.metadata.ranks:
        survey_schema.RANK.write(job.store, job.survey.metadata.ranks)
        wanted.append((survey_schema.TAXONOMY, job.store))
    copies = []
    for variable, group in wanted:
        source = variable.open(job.survey.location)
        chunks = (min(NAMES_PER_CHUNK, job.plan.p), *source.shape[1:])
        copies.append((source, variable.create(group, source.shape, chunks)))
    job.runner.reduce_light("labels", _copy, copies, spans(job.plan.p, NAMES_PER_CHUNK))


def _copy(copies: list[tuple[StoredArray, StoredArray]], span: slice) -> int:
    for source, target in copies:
        target[span] = source[span]
    return 1
