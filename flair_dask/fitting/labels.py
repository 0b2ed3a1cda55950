"""Copying names and taxonomy from the survey, so that the fit can stand without it."""

import numpy as np

from flair_dask.fitting.job import Job
from flair_dask.model.design import Design
from flair_dask.stores import fit_schema, groups, survey
from flair_dask.stores.arrays import StoredArray, spans

NAMES_PER_CHUNK = 2**15


def write_labels(job: Job, design: Design, k: int) -> None:
    posterior = job.store / fit_schema.POSTERIOR
    groups.write_group(posterior)
    for group in (job.store, posterior):
        fit_schema.COVARIATE.write(group, design.columns)
        fit_schema.FACTOR.write(group, np.arange(1, k + 1))
    survey.SAMPLE.write(job.store, survey.SAMPLE.read(job.survey))
    fit_schema.DESIGN.write(job.store, design.x)
    survey.write_covariates(job.store / fit_schema.COVARIATES, design.covariates)

    wanted = [(survey.SPECIES, job.store), (survey.SPECIES, posterior)]
    if job.ranks:
        survey.RANK.write(job.store, job.ranks)
        wanted.append((survey.TAXONOMY, job.store))
    copies = []
    for variable, group in wanted:
        source = variable.open(job.survey)
        chunks = (min(NAMES_PER_CHUNK, job.plan.p), *source.shape[1:])
        copies.append((source, variable.create(group, source.shape, chunks)))
    job.runner.reduce("labels", _copy, copies, spans(job.plan.p, NAMES_PER_CHUNK))


def _copy(copies: list[tuple[StoredArray, StoredArray]], span: slice) -> int:
    for source, target in copies:
        target[span] = source[span]
    return 1
