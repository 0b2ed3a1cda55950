"""What the data can say about each species."""

from enum import IntEnum

import numpy as np

from flair_dask.kernels.jit import compiled


class SpeciesStatus(IntEnum):
    """Stored as numbers, so their values are part of the format."""

    OK = 0
    NEVER_OBSERVED = 1
    ALWAYS_ABSENT = 2
    ALWAYS_PRESENT = 3
    SEEN_ONCE = 4
    SEPARATED = 5
    AT_BOUND = 6
    NOT_CONVERGED = 7


def classify(
    y: np.ndarray,
    x: np.ndarray,
    presences: np.ndarray,
    observed: np.ndarray,
    solver: np.ndarray,
) -> np.ndarray:
    """The first status that applies to each row of the (species, sample) block, else `solver`'s."""
    separated = np.zeros(len(y), np.bool_)
    mixed = np.flatnonzero((presences > 1) & (presences < observed))
    values = np.ascontiguousarray(x[:, 1:].T)
    _mark_separated(y, mixed, values, np.argsort(values, axis=1), separated)
    cases = {
        SpeciesStatus.NEVER_OBSERVED: observed == 0,
        SpeciesStatus.ALWAYS_ABSENT: presences == 0,
        SpeciesStatus.ALWAYS_PRESENT: presences == observed,
        SpeciesStatus.SEEN_ONCE: presences == 1,
        SpeciesStatus.NOT_CONVERGED: solver == SpeciesStatus.NOT_CONVERGED,
        SpeciesStatus.SEPARATED: separated,
    }
    return np.select(list(cases.values()), list(cases), solver).astype(np.int8)


@compiled
def _mark_separated(
    y: np.ndarray, species: np.ndarray, values: np.ndarray, order: np.ndarray, marks: np.ndarray
) -> None:
    """Separated: along some covariate the outcome changes once, and not between tied values."""
    for j in species:
        for column in range(len(order)):
            changes, last = 0, -1
            for i in order[column]:
                if y[j, i] < 0:
                    continue
                if last >= 0 and y[j, i] != y[j, last]:
                    changes += 1 if values[column, i] > values[column, last] else 2
                    if changes > 1:
                        break
                last = i
            if changes == 1:
                marks[j] = True
