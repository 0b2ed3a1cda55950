"""From held-out predictions to scores of presences and reads, and differences between models."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from flair_dask.analyses.checks.residuals import CLASSES, prevalence_classes
from flair_dask.analyses.core.blocks import Block
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.prediction.predicted_reads import Points, log_reads
from flair_dask.analyses.prediction.prediction_store import KeptPredictions
from flair_dask.fitting.likelihoods.abundance.stage import reads_of
from flair_dask.kernels.inference import accuracy
from flair_dask.kernels.inference.accuracy import SCORES, scores_of
from flair_dask.runtime.graph import add_each
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import Survey
from flair_dask.validation.folds import DividedSurvey, Fold, HeldOut, scored_blocks

_ScoreTask = tuple[HeldOut, StoredArray | None]


class Losses(NamedTuple):
    """For each (sample, class of species): the summed log `loss` of its scored `cells`."""

    loss: np.ndarray
    cells: np.ndarray


class Scored(NamedTuple):
    """One model's rows. `losses` is None if they are by species."""

    table: pd.DataFrame
    losses: Losses | None


class _ClassTotals(NamedTuple):
    tally: accuracy.ScoreTally
    losses: Losses


def score(data: DividedSurvey, held_out: HeldOut, by: str, kept: KeptPredictions | None) -> Scored:
    """One pass over the blocks, which also writes the predictions if they are `kept`."""
    runner = Runner(data.runner.client, data.runner.progress, kept.store) if kept else data.runner
    task: _ScoreTask = (held_out, kept.probability if kept else None)
    blocks = scored_blocks(data.survey)
    labels = {"model": held_out.model, "k": held_out.k}
    if by == "species":
        values = np.vstack(runner.map("score", _scores_by_species, task, blocks))
        names, scores = Survey(data.survey.location).species, zip(SCORES, values.T, strict=True)
        species = {"species": names, "presences": held_out.presences[...], **dict(scores)}
        return Scored(pd.DataFrame(labels | species), None)
    totals = runner.reduce("score", _totals_by_class, task, blocks, add_each)
    classes = {"all": slice(None)} | {name: slice(i, i + 1) for i, name in enumerate(CLASSES)}
    rows = [
        labels | {"prevalence": name} | accuracy.scores(totals.tally, chosen)
        for name, chosen in classes.items()
    ]
    with_all = (np.column_stack([part.sum(axis=1), part]) for part in totals.losses)
    return Scored(pd.DataFrame(rows), Losses(*with_all))


def excess_loss(results: list[Scored], units: np.ndarray) -> pd.DataFrame:
    """For the results' rows in turn, the log loss above the best of the same class.

    Baselines are compared among themselves, and the other models with the best that has factors.
    All models score the same cells. The difference is a ratio of two sums over independent
    `units`, and has that ratio's standard error.
    """
    losses = [result.losses for result in results if result.losses]
    loss = np.array([_by_unit(each.loss, units) for each in losses])
    cells = _by_unit(losses[0].cells, units)
    models = np.array([result.table["model"].iloc[0] for result in results])
    differences = np.empty(loss.shape)
    for rivals, judged in (("flair", models != "baseline"), ("baseline", models == "baseline")):
        own = loss[models == rivals]
        best = own.sum(axis=1).argmin(axis=0)
        differences[judged] = loss[judged] - np.take_along_axis(own, best[None, None], 0)
    count, total = (cells > 0).sum(axis=0), cells.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = differences.sum(axis=1) / total
        squares = ((differences - excess[:, None] * cells) ** 2).sum(axis=1)
        error = np.sqrt(squares * count / (count - 1)) / total
    return pd.DataFrame({"excess_loss": excess.ravel(), "excess_loss_se": error.ravel()})


def _by_unit(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).groupby(units).sum().to_numpy()


def _cells(task: _ScoreTask, block: slice) -> tuple[np.ndarray, np.ndarray]:
    held_out, kept = task
    y, probability = held_out.cells(block)
    if kept:
        kept[:, block] = probability
    return y, probability


def _scores_by_species(task: _ScoreTask, block: slice) -> np.ndarray:
    """The AUC and Tjur's R² compare a presence only with the absences of its own fold.

    A fold with many of a species' presences leaves few to learn from, and so gets low
    probabilities. Across folds, that alone would put the AUC below a half.
    """
    y, probability = _cells(task, block)
    sums, weights = np.zeros((2, y.shape[1], len(SCORES)))
    for split in task[0].splits:
        own, predicted = (np.ascontiguousarray(each[split.test].T) for each in (y, probability))
        presences, absences = (own > 0).sum(axis=1), (own == 0).sum(axis=1)
        pairs = presences * absences
        weight = np.column_stack([pairs, pairs, presences + absences])
        sums += weight * np.nan_to_num(scores_of(own, predicted))
        weights += weight
    return sums / np.where(weights > 0, weights, np.nan)


def _totals_by_class(task: _ScoreTask, block: slice) -> _ClassTotals:
    y, probability = _cells(task, block)
    samples, species = np.nonzero(y >= 0)
    outcome, probability = y[samples, species], probability[samples, species]
    classes = prevalence_classes(task[0].presences[block])[species]
    loss = -np.log(np.where(outcome, probability, 1 - probability).clip(accuracy.SMALLEST))
    bins, shape = samples * len(CLASSES) + classes, (len(y), len(CLASSES))
    sums = (np.bincount(bins, each, shape[0] * shape[1]).reshape(shape) for each in (loss, None))
    return _ClassTotals(accuracy.tally(outcome, probability, classes, len(CLASSES)), Losses(*sums))


def log_reads_rmse(data: DividedSurvey, held_out: HeldOut, by: str) -> np.ndarray:
    """For each species, or for all and then each class of prevalence. NaN with no presence."""
    depth = survey_schema.DEPTH.read(data.survey.location)
    points = [_test_samples(data, fold, depth) for fold in held_out.folds]
    task, blocks = (held_out, points, reads_of(data.survey)), scored_blocks(data.survey)
    if by == "species":
        squares, counts = np.hstack(data.runner.map("score-reads", _read_errors, task, blocks))
    else:
        sums = data.runner.reduce("score-reads", _read_errors_by_class, task, blocks)
        squares, counts = np.column_stack([sums.sum(axis=1), sums])
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


def _test_samples(data: DividedSurvey, fold: Fold, depth: np.ndarray) -> Points:
    fit, test = StoredAbundance(fold.fit), fold.split.test
    if fold.split.share:
        return Points.fitted(fit)
    # A sample with no reads has no presence to score.
    totals = np.where(depth[test] > 0, depth[test], 1) if fit.sizes.of_total is not None else None
    return Points.new(fit, data.covariates.iloc[test], totals)


_ReadsTask = tuple[HeldOut, list[Points], StoredReads]


def _read_errors(task: _ReadsTask, block: slice) -> np.ndarray:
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


def _read_errors_by_class(task: _ReadsTask, block: slice) -> np.ndarray:
    classes = prevalence_classes(task[0].presences[block])
    return np.array(
        [np.bincount(classes, each, len(CLASSES)) for each in _read_errors(task, block)]
    )
