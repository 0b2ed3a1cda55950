"""ρ, the paper's inflation of the posterior sd: an exact maximum over pairs, with pruning."""

from dataclasses import dataclass

import numpy as np

PAIRS_AT_ONCE = 2**18


@dataclass(frozen=True)
class Candidates:
    """Some species' positions, their loadings λ_j and their noise s_j."""

    index: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Candidates":
        return Candidates(self.index[chosen], self.loadings[chosen], self.noise[chosen])

    def __add__(self, other: "Candidates") -> "Candidates":
        return Candidates(
            np.concatenate([self.index, other.index]),
            np.concatenate([self.loadings, other.loadings]),
            np.concatenate([self.noise, other.noise]),
        )

    @property
    def strength(self) -> np.ndarray:
        return (self.loadings**2).sum(axis=1)

    @property
    def ratio(self) -> np.ndarray:
        return self.strength / self.noise

    def strongest(self, count: int) -> "Candidates":
        return self[np.lexsort((self.index, -self.ratio))[:count]]

    def after(self, leaders: "Candidates") -> "Candidates":
        """Those that come after the last leader in the order of `strongest`."""
        ratio, last = self.ratio, leaders.ratio[-1]
        return self[(ratio < last) | ((ratio == last) & (self.index > leaders.index[-1]))]


def weakest_partner(ratio: float, best: float) -> float:
    """A pair's term is at most the harmonic mean of its ratios: below this none can beat `best`."""
    return best * ratio / (2 * ratio - best) if 2 * ratio > best else np.inf


def largest_term(leaders: Candidates, others: Candidates, best: float) -> float:
    """The larger of `best` and the largest term between a leader and another species."""
    others = others[others.ratio > weakest_partner(leaders.ratio[0], best)]
    width = max(PAIRS_AT_ONCE // len(leaders), 1)
    for start in range(0, len(others), width):
        part = others[start : start + width]
        above = (
            np.outer(leaders.strength, part.strength) + (leaders.loadings @ part.loadings.T) ** 2
        )
        below = np.outer(leaders.strength, part.noise) + np.outer(leaders.noise, part.strength)
        distinct = leaders.index[:, None] != part.index
        best = max(best, float(np.max(above / below, where=distinct, initial=0)))
    return best
