"""Safeguarded, projected Newton ascent on many small concave problems at once."""

from dataclasses import dataclass, replace

import numpy as np

from flair_dask.kernels import cholesky, packed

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
    """

    point: np.ndarray
    value: np.ndarray
    step: np.ndarray
    active: np.ndarray
    trial: np.ndarray
    bound: np.ndarray
    tolerance: float

    @classmethod
    def at(cls, start: np.ndarray, bound: np.ndarray, tolerance: float) -> "Ascent":
        point = np.clip(start, -bound, bound, dtype=np.float64)
        unknown = np.full(len(point), -np.inf)
        everyone = np.arange(len(point))
        return cls(point, unknown, np.zeros_like(point), everyone, point.copy(), bound, tolerance)

    def copy(self) -> "Ascent":
        return replace(
            self, point=self.point.copy(), value=self.value.copy(), step=self.step.copy()
        )

    def distance(self) -> np.ndarray:
        """How far each active problem's trial lies from its point."""
        return _norms(self.trial - self.point[self.active])

    def advance(self, value: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> None:
        """Take in the objective, its gradient and its packed negative Hessian at the trial."""
        kept = self._keep_gains(value)
        step = projected_step(self.trial, gradient, curvature, self.bound)
        self._propose(np.where(kept[:, None], step, self.step[self.active] / 2), kept)

    def settle(self, value: np.ndarray) -> None:
        """Like `advance`, but a problem that keeps its trial is done."""
        kept = self._keep_gains(value)
        self._propose(np.where(kept[:, None], 0, self.step[self.active] / 2), kept)

    def _keep_gains(self, value: np.ndarray) -> np.ndarray:
        kept = is_no_worse(value, self.value[self.active])
        self.point[self.active[kept]] = self.trial[kept]
        self.value[self.active[kept]] = value[kept]
        return kept

    def _propose(self, step: np.ndarray, kept: np.ndarray) -> None:
        self.step[self.active] = step
        self.trial = np.clip(self.point[self.active] + step, -self.bound, self.bound)
        done = self.distance() < self.tolerance
        # So short a Newton step needs no check, and taking it squares the error that is left.
        self.point[self.active[done & kept]] = self.trial[done & kept]
        self.active, self.trial = self.active[~done], self.trial[~done]


def is_no_worse(value: np.ndarray, before: np.ndarray) -> np.ndarray:
    return value >= before - ROUNDING * np.abs(before)


def projected_step(
    point: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, bound: np.ndarray
) -> np.ndarray:
    """The Newton step, with each coordinate that presses on its box cut loose from the rest."""
    pressed = (np.abs(point) > bound - NEAR_BOUND) & (point * gradient > 0)
    if pressed.any():
        i, j = packed.indices(point.shape[1])
        boxed = np.flatnonzero(pressed.any(axis=1))
        curvature = curvature.copy()
        curvature[boxed] *= ~(pressed[boxed][:, i] | pressed[boxed][:, j]) | (i == j)
    step = cholesky.solve(curvature, gradient)
    length = _norms(np.where(pressed, 0, step))
    return step * (LONGEST_STEP / np.maximum(length, LONGEST_STEP))[:, None]


def _norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
