"""Which factors the pooled prior should try to do without. The bound has the last word.

A factor's *support* is Σ_j W_ij λ_j², averaged over samples: the precision of its scores.
"""

import numpy as np

from flair_dask.stores.checkpoints import State

# A factor fitted to pure noise reaches at most this, at the edge of the Marchenko–Pastur law.
LEAST_SUPPORT = 4.0
# With far more species than samples, EM takes many rounds to shrink such a factor that far.
FADING = 0.99
# Support is high at the start and dips after a drop, so it is judged only after this many rounds.
ROUNDS_TO_SETTLE = 4


def charge(n: int, k: int) -> float:
    """What the bound pays for k factors: about what one of the least support adds, for each."""
    return 0.5 * LEAST_SUPPORT * n * k


def is_judged(state: State) -> bool:
    k = state.factors.shape[1]
    return sum(record["k"] == k for record in state.history) >= ROUNDS_TO_SETTLE


def doubtful(state: State, tolerance: float) -> np.ndarray:
    """Factors with too little support or, once the bound is level, with fading support."""
    support = state.summary["support"]
    if not is_judged(state):
        return np.zeros(len(support), bool)
    doubted = support < LEAST_SUPPORT
    before, last = (record["objective"] for record in state.history[-2:])
    if not doubted.any() and last - before <= tolerance * abs(before):
        doubted = support < FADING * state.summary["earlier_support"]
    return doubted & (support < support.max())
