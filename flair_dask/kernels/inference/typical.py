"""The typical species' response, which a few species with large ones do not move."""

import numpy as np

MOST_STEPS, SHORTEST_STEP = 500, 1e-7
# In median distances. For normal values that is 3.4 sds, at which the biweight is 85% efficient.
BIWEIGHT_REACH, BIWEIGHT_STEPS = 5.0, 30
LEAST_SHARED = 0.1


def weighted_median(points: np.ndarray, weights: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The point with the least weighted sum of distances to the rows, by Weiszfeld's iteration.

    Squared distances are eᵀ `metric` e. With the covariance of the design's columns for that, the
    result does not depend on how a factor is coded. For one column it is the plain median.
    """
    centre = weights @ points / weights.sum()
    for _ in range(MOST_STEPS):
        offsets = points - centre
        pulls = weights / np.maximum(_distances(offsets, metric), SHORTEST_STEP)
        centre = centre + (step := pulls @ offsets / pulls.sum())
        if step @ metric @ step < SHORTEST_STEP**2:
            break
    return centre


def typical_response(
    estimate: np.ndarray, covariance: np.ndarray, metric: np.ndarray
) -> np.ndarray:
    """From unshrunk estimates: their median, refined by Tukey's biweight.

    Species that all respond in one direction shift a median, but the biweight ignores them.
    """
    variance = np.einsum("jab,ab->j", covariance, metric)
    scale = np.sqrt(variance + np.median(variance))
    centre = weighted_median(estimate, 1 / scale, metric)
    reach = BIWEIGHT_REACH * np.median(_distances(estimate - centre, metric) / scale) * scale
    for _ in range(BIWEIGHT_STEPS):
        distances = _distances(estimate - centre, metric) / np.maximum(reach, SHORTEST_STEP)
        weights = ((1 - distances**2).clip(0) / scale) ** 2
        centre = weights @ estimate / weights.sum() if weights.any() else centre
    return centre


def going_with(x: np.ndarray, columns: list[int], sizes: list[int]) -> list[int]:
    """Those of the design's columns of sample `sizes` that are correlated with these `columns`.

    They lose their prior along with a tested term. Otherwise a species whose slope on them is
    unusual would have the rest of it credited to that term.
    """
    sizes, base = [each for each in sizes if each not in columns], x[:, sorted({0, *columns})]
    left = x[:, sizes] - base @ np.linalg.lstsq(base, x[:, sizes])[0]
    explained = 1 - left.var(axis=0) / x[:, sizes].var(axis=0)
    return [each for each, share in zip(sizes, explained, strict=True) if share > LEAST_SHARED]


def _distances(offsets: np.ndarray, metric: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ja,ja->j", offsets @ metric, offsets).clip(0))
