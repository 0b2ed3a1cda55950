"""Safeguarded, projected Newton ascent on many small concave problems at once."""

from dataclasses import dataclass, replace

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import cholesky, packed

# A float32 log likelihood is good to about this share, so a smaller loss is no loss.
ROUNDING = 5e-7
# Far from the mode the weights vanish and a full step means little.
LONGEST_STEP = 4.0
NEAR_BOUND = 1e-3


@dataclass
class Ascent:
    """The state of a batch of solves. Evaluate the `active` problems at `trial`, then `advance`.

    Each problem keeps a point only if its own objective did not fall, and else halves its own
    step. It leaves `active` when its step, after projection onto the box, is short enough.
    `trial`, and its `distance` from the point, have a row for each active problem.
    """

    point: np.ndarray
    value: np.ndarray
    step: np.ndarray
    active: np.ndarray
    trial: np.ndarray
    distance: np.ndarray
    bound: np.ndarray
    tolerance: float

    @classmethod
    def at(cls, start: np.ndarray, bound: np.ndarray, tolerance: float) -> "Ascent":
        point = np.minimum(np.maximum(start, -bound), bound, dtype=np.float64, order="C")
        far, everyone = np.full(len(point), np.inf), np.arange(len(point))
        return cls(point, -far, np.zeros_like(point), everyone, point.copy(), far, bound, tolerance)

    def copy(self) -> "Ascent":
        arrays = {name: part.copy() for name, part in vars(self).items() if name != "tolerance"}
        return replace(self, **arrays)

    def advance(self, value: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> None:
        """Take in the objective, its gradient and its packed negative Hessian at the trial."""
        step = projected_step(self.trial, gradient, curvature, self.bound)
        state = (self.point, self.value, self.step, self.active, self.trial, self.distance)
        count = _keep_or_halve(*state, self.bound, self.tolerance, value, step)
        self.active, self.trial, self.distance = (part[:count] for part in state[3:])


@compiled
def _keep_or_halve(
    point: np.ndarray,
    value: np.ndarray,
    step: np.ndarray,
    active: np.ndarray,
    trial: np.ndarray,
    distance: np.ndarray,
    bound: np.ndarray,
    tolerance: float,
    trial_value: np.ndarray,
    next_step: np.ndarray,
) -> int:
    """Judge each trial and propose the next. Problems that go on move to the front; count them."""
    count = 0
    for row in range(len(active)):
        problem = active[row]
        kept = trial_value[row] >= value[problem] - ROUNDING * abs(value[problem])
        square = 0.0
        for i in range(len(bound)):
            if kept:
                point[problem, i] = trial[row, i]
            step[problem, i] = next_step[row, i] if kept else step[problem, i] / 2
            trial[count, i] = min(max(point[problem, i] + step[problem, i], -bound[i]), bound[i])
            square += (trial[count, i] - point[problem, i]) ** 2
        if kept:
            value[problem] = trial_value[row]
        if square >= tolerance**2:
            active[count], distance[count] = problem, np.sqrt(square)
            count += 1
        elif kept:
            # So short a Newton step needs no check, and taking it squares the error that is left.
            for i in range(len(bound)):
                point[problem, i] = trial[count, i]
    return count


def projected_step(
    point: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, bound: np.ndarray
) -> np.ndarray:
    """The Newton step, with each coordinate that presses on its box cut loose from the rest."""
    pressed = np.abs(point) > bound - NEAR_BOUND
    if not pressed.any():
        step = cholesky.solve(curvature, gradient)
        return shortened(step, step)
    pressed &= point * gradient > 0
    i, j = packed.indices(point.shape[1])
    boxed = np.flatnonzero(pressed.any(axis=1))
    curvature = curvature.copy()
    curvature[boxed] *= ~(pressed[boxed][:, i] | pressed[boxed][:, j]) | (i == j)
    step = cholesky.solve(curvature, gradient)
    return shortened(step, np.where(pressed, 0, step))


def shortened(step: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Scale, in place, each step whose `measured` part is longer than `LONGEST_STEP`."""
    length = np.sqrt(np.einsum("ij,ij->i", measured, measured))
    long = np.flatnonzero(length > LONGEST_STEP)
    step[long] *= LONGEST_STEP / length[long, None]
    return step
