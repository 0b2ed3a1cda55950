"""The number of species in fewer samples than a survey has, or in more."""

import numpy as np
from scipy import special


def rarefied(frequencies: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Expected richness: t of n samples miss a species of m with chance C(n − m, t)/C(n, t)."""
    n, counts = len(frequencies) - 1, np.flatnonzero(frequencies)
    others, t = n - counts, sizes[:, None]
    missed = special.gammaln(others + 1) - special.gammaln((others - t).clip(0) + 1)
    missed -= special.gammaln(n + 1) - special.gammaln(n - t + 1)
    return np.where(t <= others, -np.expm1(missed), 1) @ frequencies[counts]


def newly_met(once: int, twice: int, n: int, more: np.ndarray) -> np.ndarray:
    """New species in `more` samples, by Chao's lower bound on the number still unseen."""
    unseen = (n - 1) / n * (once**2 / (2 * twice) if twice else once * (once - 1) / 2)
    return unseen * (1 - (1 - once / max(once + n * unseen, 1)) ** more)
