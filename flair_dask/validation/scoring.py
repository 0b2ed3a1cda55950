"""From held-out predictions to tables of scores, and paired differences between models."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from flair_dask.analyses.checks.residuals import CLASSES, prevalence_classes
from flair_dask.analyses.prediction.prediction_store import KeptPredictions
from flair_dask.kernels.inference import accuracy
from flair_dask.kernels.inference.accuracy import SCORES, scores_of
from flair_dask.runtime.graph import add_each
from flair_dask.runtime.tasks import Runner
from flair_dask.stores.arrays import StoredArray
from flair_dask.stores.survey import Survey
from flair_dask.validation.study import HeldOut, Study, scored_blocks

_Task = tuple[HeldOut, StoredArray | None]


class Losses(NamedTuple):
    """For each (sample, class of species): the summed log `loss` of its scored `cells`."""

    loss: np.ndarray
    cells: np.ndarray


class Scored(NamedTuple):
    """One model's rows. `losses` is None if they are by species."""

    table: pd.DataFrame
    losses: Losses | None


class _Totals(NamedTuple):
    tally: accuracy.ScoreTally
    losses: Losses


def score(study: Study, held_out: HeldOut, by: str, kept: KeptPredictions | None) -> Scored:
    """One pass over the blocks, which also writes the predictions if they are `kept`."""
    runner = (
        Runner(study.runner.client, study.runner.progress, kept.store) if kept else study.runner
    )
    task: _Task = (held_out, kept.probability if kept else None)
    blocks = scored_blocks(study.survey)
    labels = {"model": held_out.model, "k": held_out.k}
    if by == "species":
        values = np.vstack(runner.map("score", _of_species, task, blocks))
        species = {
            "species": Survey(study.survey.location).species,
            "presences": held_out.presences[...],
        }
        return Scored(
            pd.DataFrame(labels | species | dict(zip(SCORES, values.T, strict=True))), None
        )
    totals = runner.reduce("score", _of_classes, task, blocks, add_each)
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


def _cells(task: _Task, block: slice) -> tuple[np.ndarray, np.ndarray]:
    held_out, kept = task
    y, probability = held_out.cells(block)
    if kept:
        kept[:, block] = probability
    return y, probability


def _of_species(task: _Task, block: slice) -> np.ndarray:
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


def _of_classes(task: _Task, block: slice) -> _Totals:
    y, probability = _cells(task, block)
    samples, species = np.nonzero(y >= 0)
    outcome, probability = y[samples, species], probability[samples, species]
    classes = prevalence_classes(task[0].presences[block])[species]
    loss = -np.log(np.where(outcome, probability, 1 - probability).clip(accuracy.SMALLEST))
    bins, shape = samples * len(CLASSES) + classes, (len(y), len(CLASSES))
    sums = (np.bincount(bins, each, shape[0] * shape[1]).reshape(shape) for each in (loss, None))
    return _Totals(accuracy.tally(outcome, probability, classes, len(CLASSES)), Losses(*sums))
