"""The samples of a simulated survey: independent, surveyed twice, in groups, or over an area."""

from dataclasses import dataclass, field

import numpy as np

from flair_dask.options import DesignName

# The share of the factors' variance that follows the groups or the area.
SHARED = 0.5
SIDE, RANGE, WAVES = 100.0, 20.0, 256


@dataclass(frozen=True)
class SamplingScheme:
    """A species' random effects are `basis` times independent normals. `site` is each sample's."""

    x: np.ndarray
    factors: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    basis: np.ndarray | None = None
    site: np.ndarray | None = None


def draw_scheme(
    n: int, q: int, k: int, design: DesignName, groups: int, seed: int
) -> SamplingScheme:
    """In groups and over an area, x1 is as dependent as can be: it has no part of its own."""
    rng = np.random.default_rng([seed, 10])
    sites = -(-n // 2) if design == "repeated" else n
    site = np.arange(n) % sites
    values = rng.standard_normal((sites, q + k))[site]
    values[:, 0] = 1
    x, factors = np.hsplit(values, [q])
    if design == "grouped":
        site = np.arange(n) * groups // n
        basis = np.eye(groups, dtype=np.float32)[site]
        columns = {"group": np.array([f"g{number}" for number in site], object)}
    elif design == "spatial":
        places = rng.uniform(0, SIDE, (n, 2))
        basis, columns = _waves(rng, places), {"east": places[:, 0], "north": places[:, 1]}
    else:
        return SamplingScheme(x, factors, site=site if design == "repeated" else None)
    dependent = basis @ rng.standard_normal((basis.shape[1], k + 1))
    x[:, 1:2] = dependent[:, :1]
    factors = (1 - SHARED) ** 0.5 * factors + SHARED**0.5 * dependent[:, 1:]
    return SamplingScheme(x, factors, columns, basis, site if design == "grouped" else None)


def _waves(rng: np.random.Generator, places: np.ndarray) -> np.ndarray:
    """Waves with Cauchy frequencies add up to a field of correlation exp(−distance / range)."""
    frequencies = rng.standard_normal((2, WAVES)) / np.abs(rng.standard_normal(WAVES)) / RANGE
    phases = places @ frequencies
    return np.hstack([np.cos(phases), np.sin(phases)], dtype=np.float32) / np.float32(WAVES**0.5)
