"""Which factors the pooled prior should try to do without. The bound has the last word.

A factor's *support* is Σ_j W_ij λ_j², averaged over samples: the precision of its scores.
"""

from dataclasses import dataclass

import numpy as np

from flair_dask.stores.metadata import Round

# A factor fitted to pure noise reaches at most this, at the edge of the Marchenko–Pastur law.
LEAST_SUPPORT = 4.0
# With far more species than samples, EM takes many rounds to shrink such a factor that far.
FADING = 0.99
# Support is high at the start and dips after a drop, so it is judged only after this many rounds.
ROUNDS_TO_SETTLE = 4


def charge(n: int, k: int) -> float:
    """What the bound pays for k factors: about what one of the least support adds, for each."""
    return 0.5 * LEAST_SUPPORT * n * k


@dataclass(frozen=True)
class Support:
    now: np.ndarray
    earlier: np.ndarray
    is_open: bool  # whether k may still fall

    def is_settled(self, history: tuple[Round, ...], tolerance: float) -> bool:
        judged = self._is_judged(history)
        return not self.is_open or (judged and not self.doubtful(history, tolerance).any())

    def doubtful(self, history: tuple[Round, ...], tolerance: float) -> np.ndarray:
        """Factors with too little support or, once the bound is level, with fading support."""
        if not (self.is_open and self._is_judged(history)):
            return np.zeros(len(self.now), bool)
        doubted = self.now < LEAST_SUPPORT
        before, last = (record.objective for record in history[-2:])
        if not doubted.any() and last - before <= tolerance * abs(before):
            doubted = self.now < FADING * self.earlier
        return doubted & (self.now < self.now.max())

    def _is_judged(self, history: tuple[Round, ...]) -> bool:
        return sum(record.k == len(self.now) for record in history) >= ROUNDS_TO_SETTLE
