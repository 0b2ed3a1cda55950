"""The products that the random effects' updates spend their time in.

Species are the last axis of every array. Each kernel keeps four sums of a strip of species in
registers. Where a count is no multiple of four, the last of its kind fills up the four.
"""

from typing import NamedTuple

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.lanes import (
    LANES,
    aligned_empty,
    aligned_zeros,
    in_whole_strips,
    load,
    store,
    zeros_like,
)

f32 = np.float32
# So that a strip of them stays in the nearest cache.
GROUPS_AT_ONCE = 12


class Strata(NamedTuple):
    """Samples that share all their groups. Stratum s has `samples[starts[s] : starts[s + 1]]`."""

    samples: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, members: np.ndarray) -> "Strata":
        samples = np.lexsort(members.T[::-1])
        firsts = np.flatnonzero(np.diff(members[samples], axis=0, prepend=-1).any(axis=1))
        return cls(samples, np.append(firsts, len(samples)))

    @property
    def firsts(self) -> np.ndarray:
        return self.samples[self.starts[:-1]]

    def sums(
        self, cells: np.ndarray, design: np.ndarray, targets: np.ndarray, count: int, extra: float
    ) -> np.ndarray:
        """(count, column, species) sums of (`cells` + `extra`) × the design's columns.

        Each stratum adds to all the `targets` in its row.
        """
        whole = in_whole_strips(cells)
        sums = aligned_zeros(count, design.shape[1], whole.shape[1])
        _sum_strata(*self, targets, whole, np.ascontiguousarray(design, f32), f32(extra), sums)
        return _cut(sums, cells)

    def add_products(
        self, cells: np.ndarray, design: np.ndarray, sources: np.ndarray, values: np.ndarray
    ) -> None:
        """The transpose of `sums`: add to `cells` the design times its stratum's `values`."""
        whole, values = in_whole_strips(cells), in_whole_strips(values)
        design, room = np.ascontiguousarray(design, f32), aligned_zeros(*values.shape[1:])
        _add_products(*self, sources, values, design, room, whole)
        if whole is not cells:
            cells[:] = whole[:, : cells.shape[1]]


def times_covariance(covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """V c, shaped like the (group, coordinate, species) `slopes` c. V is (species, entry)."""
    whole = in_whole_strips(slopes)
    theta_covariance = aligned_empty(*whole.shape)
    by_entry = aligned_zeros(covariance.shape[1], whole.shape[2])
    by_entry[:, : len(covariance)] = covariance.T
    _multiply(by_entry, packed.positions(whole.shape[1]), whole, theta_covariance)
    return _cut(theta_covariance, slopes)


def inner_products(cross: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The packed bᵀc, as (entry, species)."""
    whole = in_whole_strips(cross)
    sums, slopes = (
        aligned_zeros(packed.size(whole.shape[1]), whole.shape[2]),
        in_whole_strips(slopes),
    )
    for first in range(0, len(whole), GROUPS_AT_ONCE):
        some = slice(first, first + GROUPS_AT_ONCE)
        _sum_products(whole[some], slopes[some], sums)
    return _cut(sums, cross)


def _cut(whole: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(whole[..., : like.shape[-1]])


@compiled
def _sum_strata(
    samples: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    cells: np.ndarray,
    design: np.ndarray,
    extra: np.float32,
    sums: np.ndarray,
) -> None:
    d, strips = design.shape[1], cells.shape[1] // LANES
    for stratum in range(len(targets)):
        for a in range(0, d, 4):
            b, c, e = min(a + 1, d - 1), min(a + 2, d - 1), min(a + 3, d - 1)
            for strip in range(strips):
                w = x = y = z = zeros_like(cells)
                for place in range(starts[stratum], starts[stratum + 1]):
                    i = samples[place]
                    value = load(cells, i * strips + strip) + extra
                    w, x = w + value * design[i, a], x + value * design[i, b]
                    y, z = y + value * design[i, c], z + value * design[i, e]
                for t in range(targets.shape[1]):
                    at = targets[stratum, t] * d * strips + strip
                    first, second = load(sums, at + a * strips), load(sums, at + b * strips)
                    third, fourth = load(sums, at + c * strips), load(sums, at + e * strips)
                    store(sums, at + a * strips, first + w)
                    store(sums, at + b * strips, second + x)
                    store(sums, at + c * strips, third + y)
                    store(sums, at + e * strips, fourth + z)


@compiled
def _add_products(
    samples: np.ndarray,
    starts: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    design: np.ndarray,
    summed: np.ndarray,
    cells: np.ndarray,
) -> None:
    d, strips = design.shape[1], cells.shape[1] // LANES
    for stratum in range(len(sources)):
        for at in range(d * strips):
            total = zeros_like(values)
            for t in range(sources.shape[1]):
                total = total + load(values, sources[stratum, t] * d * strips + at)
            store(summed, at, total)
        last = starts[stratum + 1] - 1
        for place in range(starts[stratum], last + 1, 4):
            h, i = samples[place], samples[min(place + 1, last)]
            j, k = samples[min(place + 2, last)], samples[min(place + 3, last)]
            for strip in range(strips):
                w, x = load(cells, h * strips + strip), load(cells, i * strips + strip)
                y, z = load(cells, j * strips + strip), load(cells, k * strips + strip)
                for a in range(d):
                    value = load(summed, a * strips + strip)
                    w, x = w + value * design[h, a], x + value * design[i, a]
                    y, z = y + value * design[j, a], z + value * design[k, a]
                store(cells, h * strips + strip, w)
                store(cells, i * strips + strip, x)
                store(cells, j * strips + strip, y)
                store(cells, k * strips + strip, z)


@compiled
def _multiply(
    covariance: np.ndarray, positions: np.ndarray, slopes: np.ndarray, theta_covariance: np.ndarray
) -> None:
    count, d, strips = slopes.shape[0], slopes.shape[1], slopes.shape[2] // LANES
    for first in range(0, count, 4):
        for strip in range(strips):
            e, f = first * d * strips + strip, min(first + 1, count - 1) * d * strips + strip
            g = min(first + 2, count - 1) * d * strips + strip
            h = min(first + 3, count - 1) * d * strips + strip
            for a in range(d):
                w = x = y = z = zeros_like(slopes)
                for b in range(d):
                    entry, at = load(covariance, positions[a, b] * strips + strip), b * strips
                    w, x = w + entry * load(slopes, e + at), x + entry * load(slopes, f + at)
                    y, z = y + entry * load(slopes, g + at), z + entry * load(slopes, h + at)
                store(theta_covariance, e + a * strips, w)
                store(theta_covariance, f + a * strips, x)
                store(theta_covariance, g + a * strips, y)
                store(theta_covariance, h + a * strips, z)


@compiled
def _sum_products(cross: np.ndarray, slopes: np.ndarray, sums: np.ndarray) -> None:
    count, d, strips = cross.shape[0], cross.shape[1], cross.shape[2] // LANES
    for strip in range(strips):
        for a in range(d):
            for b in range(0, a + 1, 4):
                e, f = b * strips, min(b + 1, a) * strips
                g, h = min(b + 2, a) * strips, min(b + 3, a) * strips
                row = a * (a + 1) // 2 * strips + strip
                w, x = load(sums, row + e), load(sums, row + f)
                y, z = load(sums, row + g), load(sums, row + h)
                for group in range(count):
                    at = group * d * strips + strip
                    entry = load(cross, at + a * strips)
                    w, x = w + entry * load(slopes, at + e), x + entry * load(slopes, at + f)
                    y, z = y + entry * load(slopes, at + g), z + entry * load(slopes, at + h)
                store(sums, row + e, w)
                store(sums, row + f, x)
                store(sums, row + g, y)
                store(sums, row + h, z)
