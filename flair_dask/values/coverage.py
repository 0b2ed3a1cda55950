"""How much of a community a survey has seen."""

from collections.abc import Sequence


def sample_coverage(frequencies: Sequence[int], incidences: int, samples: int) -> float | None:
    """The share of a new sample's presences that would be of species already seen.

    This is Chao and Jost's estimator for incidence data, 1 − (f₁/U) (n − 1)f₁ / ((n − 1)f₁ + 2f₂).
    `frequencies` begins with f₁ and f₂, the numbers of species seen in one sample and in two, and
    `incidences` is U, all presences. Both must be from before rare species were dropped. None if
    they are unknown, or if there is one sample or no presence.
    """
    if len(frequencies) < 2 or samples < 2 or not incidences:
        return None
    once, twice = frequencies[:2]
    if not once:
        return 1.0
    # With no species seen twice, Chao's bias-corrected form stands in for f₁/f₂.
    ratio = once / twice if twice else once - 1
    weight = (samples - 1) * ratio
    return 1 - once / incidences * weight / (weight + 2)
