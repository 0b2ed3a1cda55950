"""The error of predicted log reads, in the presences that a fit never saw."""

import numpy as np

from flair_dask.analyses.checks.residuals import CLASSES, prevalence_classes
from flair_dask.analyses.core.blocks import Block
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.prediction.predicted_reads import Points, log_reads
from flair_dask.fitting.likelihoods.abundance.stage import reads_of
from flair_dask.stores import survey_schema
from flair_dask.stores.reads import StoredReads
from flair_dask.validation.study import Fold, HeldOut, Study, scored_blocks


def log_reads_rmse(study: Study, held_out: HeldOut, by: str) -> np.ndarray:
    """For each species, or for all and then each class of prevalence. NaN with no presence."""
    depth = survey_schema.DEPTH.read(study.survey.location)
    points = [_points(study, fold, depth) for fold in held_out.folds]
    task, blocks = (held_out, points, reads_of(study.survey)), scored_blocks(study.survey)
    if by == "species":
        squares, counts = np.hstack(study.runner.map("score-reads", _of_species, task, blocks))
    else:
        sums = study.runner.reduce("score-reads", _of_classes, task, blocks)
        squares, counts = np.column_stack([sums.sum(axis=1), sums])
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def _points(study: Study, fold: Fold, depth: np.ndarray) -> Points:
    fit, test = StoredAbundance(fold.fit), fold.split.test
    if fold.split.share:
        return Points.fitted(fit)
    # A sample with no reads has no presence to score.
    totals = np.where(depth[test] > 0, depth[test], 1) if fit.sizes.of_total is not None else None
    return Points.new(fit, study.covariates.iloc[test], totals)


_Task = tuple[HeldOut, list[Points], StoredReads]


def _of_species(task: _Task, block: slice) -> np.ndarray:
    """The sum of each species' squared errors, and their number."""
    held_out, points, stored = task
    y, reads = held_out.y[:, block], stored[block].T.toarray()
    sums = np.zeros((2, y.shape[1]))
    for fold, own in zip(held_out.folds, points, strict=True):
        cells = np.nonzero(fold.split.testing(y, block.start) > 0)
        predicted = log_reads(own, Block(StoredAbundance(fold.fit), block))[cells]
        errors = np.log(reads[fold.split.test][cells]) - predicted
        sums += [np.bincount(cells[1], each, y.shape[1]) for each in (errors**2, None)]
    return sums


def _of_classes(task: _Task, block: slice) -> np.ndarray:
    classes = prevalence_classes(task[0].presences[block])
    return np.array([np.bincount(classes, each, len(CLASSES)) for each in _of_species(task, block)])
