"""Each species' random effect u in each group, eliminated exactly.

With Z the samples' membership, H = ZᵀWZ + σ⁻² is sparse, b = ZᵀWA joins u to θ, and

    u | θ ~ N(ū − c (θ − m), H⁻¹)        c = H⁻¹b

H = LᵀDL is factored for a batch of species at once. They are the innermost axis of every array,
so each scalar step of the sparse algorithm is one vector instruction.
"""

from dataclasses import dataclass

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.lanes import LANES, gather, load, store, strips
from flair_dask.kernels.pooled.grouping_pattern import Pattern, find_pattern

f32 = np.float32
# So that a group in which a species was never looked for still has a weighted mean.
LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Grouping:
    """`terms` gives each group's term."""

    pattern: Pattern
    terms: np.ndarray

    @classmethod
    def of(cls, codes: list[np.ndarray]) -> "Grouping":
        """From each term's group numbers, coarsest term first."""
        sizes = [int(each.max()) + 1 for each in codes]
        members = np.column_stack(codes) + np.cumsum([0, *sizes[:-1]])
        return cls(find_pattern(members), np.repeat(np.arange(len(sizes)), sizes))

    def only(self, rows: np.ndarray) -> "Grouping":
        """The same groups, with some of their samples."""
        members, pairs = self.pattern.members[rows], self.pattern.pairs[rows]
        return Grouping(self.pattern._replace(members=members, pairs=pairs), self.terms)

    def by_sample(self, values: np.ndarray) -> np.ndarray:
        """(sample, species) sums over a sample's groups of (species, group) values."""
        by_group, members = np.ascontiguousarray(values.T, f32), self.pattern.members.T
        total = by_group.take(members[0], axis=0)
        for groups in members[1:]:
            total += by_group.take(groups, axis=0)
        return total

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """(species, term) sums of (species, group) values."""
        firsts = np.flatnonzero(np.diff(self.terms, prepend=-1))
        return np.add.reduceat(values, firsts, axis=1, dtype=np.float64)

    def by_group(self, cells: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(group, column, species) sums of (sample, species) values times the design's columns."""
        sums = np.zeros((len(self.terms), design.shape[1], cells.shape[1]), f32)
        _sum_by_group(self.pattern.members, cells, design, sums)
        return sums

    def condition(
        self, weight: np.ndarray, design: np.ndarray, variances: np.ndarray
    ) -> "Conditional":
        """`variances` is (species, term). The design's first column is the intercept."""
        links = np.zeros((len(self.pattern.columns), len(variances)), f32)
        return self._condition(weight, self.by_group(weight, design), links, variances)

    def condition_on_sums(
        self, cross: np.ndarray, links: np.ndarray, variances: np.ndarray
    ) -> "Conditional":
        """The same from b, and from H's (entry, species) sums between groups, which are used up."""
        no_cells = np.zeros((0, len(variances)), f32)
        return self.only(np.zeros(0, int))._condition(no_cells, cross, links, variances)

    def _condition(
        self, weight: np.ndarray, cross: np.ndarray, lower: np.ndarray, variances: np.ndarray
    ) -> "Conditional":
        pattern, precision = self.pattern, np.ascontiguousarray(1 / variances.T, f32)[self.terms]
        pivots, slopes = cross[:, 0] + precision, cross.copy()
        _factor(*pattern, weight, pivots, lower)
        _solve(pattern.starts, pattern.columns, pivots, lower, slopes)
        return Conditional(self, weight, precision, pivots, lower, cross, slopes)

    def row_pull(self, weight: np.ndarray, pulled: np.ndarray, latent: slice) -> np.ndarray:
        """Σ_j W_ij (V_j c_g)[λ], which the gradient of a sample in the groups g gains."""
        sums = np.zeros((len(weight), latent.stop - latent.start), f32)
        _sum_by_sample(self.pattern.members, weight, pulled, latent.start, sums)
        return sums


@dataclass(frozen=True)
class Conditional:
    """u given θ, under these weights. Arguments and results have a row for each species."""

    grouping: Grouping
    weight: np.ndarray
    precision: np.ndarray
    pivots: np.ndarray
    lower: np.ndarray
    cross: np.ndarray
    slopes: np.ndarray

    def residual(self, score: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(group, species) the gradient in u."""
        sums = self.grouping.by_group(score, np.ones((len(score), 1), f32))[:, 0]
        return (sums - self.precision * effects.T).astype(f32)

    def eliminate(self, residual: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> None:
        """Turn θ's gradient and packed curvature into those with u at its best."""
        gradient -= np.einsum("gaj,gj->ja", self.slopes, residual)
        loss = np.zeros(curvature.shape[::-1], f32)
        _sum_products(self.cross, self.slopes, loss)
        curvature -= loss.T

    def step(self, residual: np.ndarray, theta_step: np.ndarray) -> np.ndarray:
        """The Newton step in u that goes with one in θ."""
        pattern, step = self.grouping.pattern, residual[:, None].copy()
        _solve(pattern.starts, pattern.columns, self.pivots, self.lower, step)
        following = np.einsum("gaj,aj->gj", self.slopes, np.ascontiguousarray(theta_step.T, f32))
        return (step[:, 0] - following).T

    def variances(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V c, Var u, and Cov u on the factor's pattern. The species are their last axis."""
        pattern, pulled = self.grouping.pattern, _pulled(covariance, self.slopes)
        variance, between = np.empty_like(self.pivots), np.zeros_like(self.lower)
        _invert(pattern.starts, pattern.columns, self.pivots, self.lower, variance, between)
        _add_marginal(pattern.starts, pattern.columns, self.slopes, pulled, variance, between)
        return pulled, variance, between

    def add_variance(
        self, covariance: np.ndarray, design: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add u's share of each cell's variance to `cells`.

        Returns V c as (group, coordinate, species), Var u, and the mean of what each group adds to
        its cells. A covariance between two groups is counted with the finer one.
        """
        pattern, (pulled, variance, between) = self.grouping.pattern, self.variances(covariance)
        means = np.zeros((2, *variance.shape), f32)
        own = (self.weight, design, pulled, variance, between)
        _add_to_cells(pattern.members, pattern.pairs, *own, cells, means[0], means[1])
        return pulled, variance.T, (means[0] / np.maximum(means[1], f32(LEAST_WEIGHT))).T

    def divergence(self, effects: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean over θ of KL(q(u | θ) ‖ N(0, σ²))."""
        each = (effects**2 + variance).T * self.precision - 1 + np.log(self.pivots / self.precision)
        return 0.5 * each.sum(axis=0, dtype=np.float64)


def _pulled(covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """V c, shaped like the `slopes` c."""
    _, d, width = slopes.shape
    if width < LANES:  # the kernel reads and writes whole strips
        slopes = np.pad(slopes, ((0, 0), (0, 0), (0, LANES - width)))
    slopes, pulled = np.ascontiguousarray(slopes, f32), np.empty(slopes.shape, f32)
    covariance = np.ascontiguousarray(covariance, np.float64)
    _multiply(covariance, packed.positions(d), slopes, pulled, *strips(f32, packed.size(d), 4 * d))
    return np.ascontiguousarray(pulled[..., :width])


@compiled
def _sum_by_group(
    members: np.ndarray, cells: np.ndarray, design: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(members)):
        for g in members[i]:
            for a in range(design.shape[1]):
                value = design[i, a]
                for j in range(cells.shape[1]):
                    sums[g, a, j] += value * cells[i, j]


@compiled
def _sum_by_sample(
    members: np.ndarray, weight: np.ndarray, pulled: np.ndarray, first: int, sums: np.ndarray
) -> None:
    for i in range(len(members)):
        for g in members[i]:
            for a in range(sums.shape[1]):
                total, values = f32(0), pulled[g, first + a]
                for j in range(weight.shape[1]):
                    total += weight[i, j] * values[j]
                sums[i, a] += total


@compiled
def _factor(
    members: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    pairs: np.ndarray,
    weight: np.ndarray,
    pivots: np.ndarray,
    lower: np.ndarray,
) -> None:
    """`pivots` holds H's diagonal on entry, and D on exit."""
    width = pivots.shape[1]
    for i in range(len(members)):
        for t in range(members.shape[1]):
            for entry in pairs[i, t, :t]:
                for j in range(width):
                    lower[entry, j] += weight[i, j]
    for g in range(len(pivots) - 1, -1, -1):
        for e in range(starts[g], starts[g + 1]):
            h = columns[e]
            for j in range(width):
                lower[e, j] /= pivots[g, j]
                pivots[h, j] -= lower[e, j] * lower[e, j] * pivots[g, j]
            at = starts[h]
            for other in range(starts[g], e):
                while columns[at] != columns[other]:
                    at += 1
                for j in range(width):
                    lower[at, j] -= lower[e, j] * lower[other, j] * pivots[g, j]


@compiled
def _solve(
    starts: np.ndarray, columns: np.ndarray, pivots: np.ndarray, lower: np.ndarray, x: np.ndarray
) -> None:
    """x ← H⁻¹x, for x of (group, column, species)."""
    count, height, width = x.shape
    for g in range(count - 1, -1, -1):
        for e in range(starts[g], starts[g + 1]):
            for a in range(height):
                target, source = x[columns[e], a], x[g, a]
                for j in range(width):
                    target[j] -= lower[e, j] * source[j]
    for g in range(count):
        for a in range(height):
            target = x[g, a]
            for j in range(width):
                target[j] /= pivots[g, j]
            for e in range(starts[g], starts[g + 1]):
                source = x[columns[e], a]
                for j in range(width):
                    target[j] -= lower[e, j] * source[j]


@compiled
def _invert(
    starts: np.ndarray,
    columns: np.ndarray,
    pivots: np.ndarray,
    lower: np.ndarray,
    variance: np.ndarray,
    between: np.ndarray,
) -> None:
    """The entries of H⁻¹ on the factor's pattern, by Takahashi's recurrence."""
    width = pivots.shape[1]
    for g in range(len(pivots)):
        for e in range(starts[g], starts[g + 1]):
            h = columns[e]
            for j in range(width):
                between[e, j] -= lower[e, j] * variance[h, j]
            at = starts[h]
            for other in range(starts[g], e):
                while columns[at] != columns[other]:
                    at += 1
                for j in range(width):
                    between[e, j] -= lower[other, j] * between[at, j]
                for j in range(width):
                    between[other, j] -= lower[e, j] * between[at, j]
        for j in range(width):
            variance[g, j] = f32(1) / pivots[g, j]
        for e in range(starts[g], starts[g + 1]):
            for j in range(width):
                variance[g, j] -= lower[e, j] * between[e, j]


@compiled
def _add_marginal(
    starts: np.ndarray,
    columns: np.ndarray,
    slopes: np.ndarray,
    pulled: np.ndarray,
    variance: np.ndarray,
    between: np.ndarray,
) -> None:
    """From the covariance of u given θ to its own: add c V cᵀ."""
    count, d, width = slopes.shape
    for g in range(count):
        for a in range(d):
            for j in range(width):
                variance[g, j] += slopes[g, a, j] * pulled[g, a, j]
            for e in range(starts[g], starts[g + 1]):
                h = columns[e]
                for j in range(width):
                    between[e, j] += slopes[h, a, j] * pulled[g, a, j]


@compiled
def _sum_products(cross: np.ndarray, slopes: np.ndarray, sums: np.ndarray) -> None:
    """The packed bᵀc."""
    count, d, width = cross.shape
    for a in range(d):
        for g in range(count):
            for b in range(a + 1):
                entry = a * (a + 1) // 2 + b
                for j in range(width):
                    sums[entry, j] += cross[g, a, j] * slopes[g, b, j]


@compiled
def _multiply(
    covariance: np.ndarray,
    positions: np.ndarray,
    slopes: np.ndarray,
    pulled: np.ndarray,
    strip: np.ndarray,
    four: np.ndarray,
) -> None:
    """V c for a strip of species and four groups at a time, whose sums stay in registers.

    The last strip overlaps the one before it, and the last group fills up its four.
    """
    count, d, width = slopes.shape
    last = count - 1
    for nominal in range(0, width, LANES):
        start = min(nominal, width - LANES)
        gather(covariance, start, strip)
        for first in range(0, count, 4):
            groups = (first, min(first + 1, last), min(first + 2, last), min(first + 3, last))
            for g in range(4):
                for b in range(d):
                    store(four, 4 * b + g, load(slopes[groups[g], b, start:], 0))
            for a in range(d):
                entry = load(strip, positions[a, 0])
                w, x = entry * load(four, 0), entry * load(four, 1)
                y, z = entry * load(four, 2), entry * load(four, 3)
                for b in range(1, d):
                    entry = load(strip, positions[a, b])
                    w, x = w + entry * load(four, 4 * b), x + entry * load(four, 4 * b + 1)
                    y, z = y + entry * load(four, 4 * b + 2), z + entry * load(four, 4 * b + 3)
                store(pulled[groups[0], a, start:], 0, w)
                store(pulled[groups[1], a, start:], 0, x)
                store(pulled[groups[2], a, start:], 0, y)
                store(pulled[groups[3], a, start:], 0, z)


@compiled
def _add_to_cells(
    members: np.ndarray,
    pairs: np.ndarray,
    weight: np.ndarray,
    design: np.ndarray,
    pulled: np.ndarray,
    variance: np.ndarray,
    between: np.ndarray,
    cells: np.ndarray,
    weighted: np.ndarray,
    totals: np.ndarray,
) -> None:
    """A group adds Var u_g, twice its covariance with the coarser ones, and −2 aᵀV c_g."""
    width = cells.shape[1]
    half = np.empty(width, f32)
    for i in range(len(members)):
        for t in range(members.shape[1]):
            g = members[i, t]
            for j in range(width):
                half[j] = f32(0.5) * variance[g, j]
            for entry in pairs[i, t, :t]:
                for j in range(width):
                    half[j] += between[entry, j]
            for a in range(design.shape[1]):
                value = design[i, a]
                for j in range(width):
                    half[j] -= value * pulled[g, a, j]
            for j in range(width):
                cells[i, j] += f32(2) * half[j]
            for j in range(width):
                weighted[g, j] += f32(2) * half[j] * (weight[i, j] + f32(LEAST_WEIGHT))
                totals[g, j] += weight[i, j] + f32(LEAST_WEIGHT)
