"""AUC, log loss and Tjur's R² for each species, or from sums that blocks can add up."""

from typing import NamedTuple

import numpy as np
from scipy import special

SMALLEST = 1e-9
# Scores are binned on the logit scale, 0.0006 wide. Within a bin, the AUC counts a tie.
BINS = 2**16
# Of one species.
SCORES = ("auc", "tjur_r2", "log_loss")
# Sorts after every probability, and is neither outcome's mark.
_LAST = np.uint32(2**32 - 2)


class ScoreTally(NamedTuple):
    """Each array is (class of species, outcome), and `histogram` has an axis of bins too."""

    histogram: np.ndarray
    probability: np.ndarray
    loss: np.ndarray


def tally(y: np.ndarray, probability: np.ndarray, classes: np.ndarray, count: int) -> ScoreTally:
    """For flat arrays of cells: the outcome, its predicted probability and its species' class."""
    probability = np.clip(probability, SMALLEST, 1 - SMALLEST)
    position = 0.5 - 0.5 * special.logit(probability) / special.logit(SMALLEST)
    group = 2 * classes + y
    bins = group * BINS + np.minimum(position * BINS, BINS - 1).astype(np.intp)
    loss = -np.log(np.where(y, probability, 1 - probability))
    return ScoreTally(
        np.bincount(bins, minlength=2 * count * BINS).reshape(count, 2, BINS),
        np.bincount(group, probability, 2 * count).reshape(count, 2),
        np.bincount(group, loss, 2 * count).reshape(count, 2),
    )


def scores(totals: ScoreTally, classes: slice) -> dict[str, float]:
    """A score that needs both presences and absences is NaN without them."""
    (absent, present), probability, loss = (part[classes].sum(axis=0) for part in totals)
    counts = np.array([absent.sum(), present.sum()], float)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "cells": int(counts.sum()),
            "presences": int(counts[1]),
            "auc": float(present @ (absent.cumsum() - absent / 2) / counts.prod()),
            "log_loss": float(loss.sum() / counts.sum()),
            "tjur_r2": float(np.diff(probability / counts)[0]),
        }


def scores_of(y: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """(species, score) for (species, sample) cells. Those with y < 0 do not count.

    A score that needs both presences and absences is NaN without them.
    """
    present, absent = y > 0, y == 0
    presences, absences = present.sum(axis=1), absent.sum(axis=1)
    probability = np.where(y >= 0, probability, 0.5).clip(SMALLEST, 1 - SMALLEST)
    loss = -np.log(np.where(present, probability, 1 - probability)).sum(axis=1, where=y >= 0)
    # Positive floats sort as their bits do, which leaves the last bit to carry the outcome.
    # Presences come last among ties in one order, and first in the other.
    bits, places = probability.astype(np.float32).view(np.uint32) << 1, np.arange(y.shape[1])
    late, early = (
        (np.sort(np.where(y >= 0, bits | marked, _LAST), axis=1) & 1) @ places.astype(np.float64)
        for marked in (present, absent)
    )
    pairs = presences * absences.astype(np.float64)
    wins = late - presences * (presences - 1.0) / 2
    losses = early - absences * (absences - 1.0) / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        tjur = probability.sum(axis=1, where=present) / presences
        tjur -= probability.sum(axis=1, where=absent) / absences
        return np.column_stack(
            [(wins + pairs - losses) / (2 * pairs), tjur, loss / (presences + absences)]
        )
