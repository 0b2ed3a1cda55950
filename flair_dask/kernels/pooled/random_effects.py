"""Each species' random effect u in each group, eliminated exactly.

With Z the samples' membership, H = ZᵀWZ + σ⁻² is sparse, b = ZᵀWA joins u to θ, and

    u | θ ~ N(ū − c (θ − m), H⁻¹)        c = H⁻¹b

H = LᵀDL is factored for a batch of species at once. They are the innermost axis of every array,
so each scalar step of the sparse algorithm is one vector instruction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics.lanes import aligned_empty
from flair_dask.kernels.pooled.group_products import Strata, inner_products, times_covariance

f32 = np.float32
# So that a group in which a species was never looked for still has a weighted mean.
LEAST_WEIGHT = 1e-12


class Pattern(NamedTuple):
    """Groups are numbered term by term from the coarsest, and are eliminated from the last.

    `members` is (sample, term). Below the diagonal, the factor's row g has entries
    `starts[g]` … `starts[g + 1]`, in the rising `columns`. For terms s < t, `pairs[i, t, s]` is
    the entry that joins sample i's groups.
    """

    members: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    pairs: np.ndarray

    @property
    def work(self) -> int:
        """About how many operations one species' factor takes."""
        return int((np.diff(self.starts).astype(np.int64) ** 2).sum())


def find_pattern(members: np.ndarray) -> Pattern:
    """Nested terms fill in nothing. Crossed terms fill in the block of the coarser ones."""
    terms, count = members.shape[1], int(members.max()) + 1
    linked: list[set[int]] = [set() for _ in range(count)]
    for row in np.unique(members, axis=0).tolist():
        for term in range(1, terms):
            linked[row[term]].update(row[:term])
    for group in reversed(range(count)):
        if linked[group]:
            following = max(linked[group])
            linked[following] |= linked[group] - {following}
    starts = np.cumsum([0, *map(len, linked)])
    columns = np.array([other for row in linked for other in sorted(row)], np.int64)
    keys = np.repeat(np.arange(count), np.diff(starts)) * count + columns
    pairs = np.searchsorted(
        keys, members[:, :, None].astype(np.int64) * count + members[:, None, :]
    )
    return Pattern(*(part.astype(np.int32) for part in (members, starts, columns, pairs)))


class EffectMoments(NamedTuple):
    """Moments of the group effects u, with the species on the last axis.

    `theta_covariance` is V c = −Cov(θ, u), and `between` is Cov u on the factor's pattern.

    To a cell's variance a group adds Var u_g, twice its covariance with the coarser groups, and
    −2 aᵀV c_g. `spread` is the weighted mean of that over its cells.
    """

    theta_covariance: np.ndarray
    variance: np.ndarray
    between: np.ndarray
    spread: np.ndarray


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

    @cached_property
    def strata(self) -> tuple[Strata, np.ndarray, np.ndarray]:
        """With each stratum's groups, and the entries of H that join them."""
        strata, (finer, coarser) = Strata.of(self.pattern.members), self.term_pairs
        links = np.ascontiguousarray(self.pattern.pairs[strata.firsts][:, finer, coarser])
        return strata, self.pattern.members[strata.firsts], links

    @property
    def term_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(self.pattern.members.shape[1], -1)

    def by_group(self, cells: np.ndarray) -> np.ndarray:
        """(group, species) sums of (sample, species) values."""
        strata, groups, _ = self.strata
        return strata.sums(cells, np.ones((len(cells), 1)), groups, len(self.terms), 0)[:, 0]

    def condition(
        self, weight: np.ndarray, design: np.ndarray, variances: np.ndarray
    ) -> "Conditional":
        """`variances` is (species, term). The design's first column is the intercept."""
        (strata, groups, entries), count = self.strata, len(self.pattern.columns)
        cross = strata.sums(weight, design, groups, len(self.terms), LEAST_WEIGHT)
        links = np.zeros((0, len(variances)), f32)
        if count:
            links = strata.sums(weight, design[:, :1], entries, count, LEAST_WEIGHT)[:, 0]
        return self.condition_on_sums(cross, links, variances)

    def condition_on_sums(
        self, cross: np.ndarray, links: np.ndarray, variances: np.ndarray
    ) -> "Conditional":
        """The same from b, and from H's (entry, species) sums between groups."""
        pattern, precision = self.pattern, np.ascontiguousarray(1 / variances.T, f32)[self.terms]
        pivots, lower = cross[:, 0] + precision, links.copy()
        if len(links):
            _factor(pattern.starts, pattern.columns, pivots, lower)
        slopes = self.solve(pivots, lower, cross)
        return Conditional(self, links, precision, pivots, lower, cross, slopes)

    def solve(self, pivots: np.ndarray, lower: np.ndarray, values: np.ndarray) -> np.ndarray:
        """H⁻¹ times (group, column, species) values. With one term H is diagonal."""
        solved = aligned_empty(*values.shape)
        if len(lower):
            solved[:] = values
            _solve(self.pattern.starts, self.pattern.columns, pivots, lower, solved)
        else:
            np.multiply(values, 1 / pivots[:, None], out=solved)
        return solved

    def add_variance(self, moments: EffectMoments, design: np.ndarray, cells: np.ndarray) -> None:
        """Add u's share of each cell's variance to `cells`."""
        (strata, groups, entries), theta_covariance = self.strata, moments.theta_covariance
        intercepts = theta_covariance[:, 0].copy()
        theta_covariance[:, 0] -= moments.variance / 2  # so that one pass over the cells adds both
        strata.add_products(cells, -2 * design, groups, theta_covariance)
        theta_covariance[:, 0] = intercepts
        if len(moments.between):
            strata.add_products(cells, 2 * design[:, :1], entries, moments.between[:, None])

    def row_pull(self, weight: np.ndarray, theta_covariance: np.ndarray) -> np.ndarray:
        """For each sample, Σ_j W_ij times its groups' (group, column, species) values."""
        sums = np.zeros((len(weight), theta_covariance.shape[1]), f32)
        _sum_by_sample(self.pattern.members, weight, np.ascontiguousarray(theta_covariance), sums)
        return sums


@dataclass(frozen=True)
class Conditional:
    """u given θ, under some weights. Arguments and results have a row for each species."""

    grouping: Grouping
    links: np.ndarray
    precision: np.ndarray
    pivots: np.ndarray
    lower: np.ndarray
    cross: np.ndarray
    slopes: np.ndarray

    def residual(self, score: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(group, species) the gradient in u."""
        return (self.grouping.by_group(score) - self.precision * effects.T).astype(f32)

    def eliminate(self, residual: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> None:
        """Turn θ's gradient and packed curvature into those with u at its best."""
        gradient -= np.einsum("gaj,gj->ja", self.slopes, residual)
        curvature -= inner_products(self.cross, self.slopes).T

    def step(self, residual: np.ndarray, theta_step: np.ndarray) -> np.ndarray:
        """The Newton step in u that goes with one in θ."""
        step = self.grouping.solve(self.pivots, self.lower, residual[:, None])
        following = np.einsum("gaj,aj->gj", self.slopes, np.ascontiguousarray(theta_step.T, f32))
        return (step[:, 0] - following).T

    def moments(self, covariance: np.ndarray) -> EffectMoments:
        """From each species' packed V."""
        pattern, theta_covariance = self.grouping.pattern, times_covariance(covariance, self.slopes)
        variance, between = 1 / self.pivots, np.zeros_like(self.lower)
        weighted = -2 * np.einsum("gaj,gaj->gj", self.cross, theta_covariance)
        if len(between):
            _invert(pattern.starts, pattern.columns, self.pivots, self.lower, variance, between)
            _add_marginal(pattern.starts, pattern.columns, self.slopes, theta_covariance, between)
            linked = np.flatnonzero(np.diff(pattern.starts))
            weighted[linked] += 2 * np.add.reduceat(self.links * between, pattern.starts[linked])
        variance += np.einsum("gaj,gaj->gj", self.slopes, theta_covariance)
        spread = variance + weighted / np.maximum(self.cross[:, 0], f32(LEAST_WEIGHT))
        return EffectMoments(theta_covariance, variance, between, spread)

    def divergence(self, effects: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean over θ of KL(q(u | θ) ‖ N(0, σ²)). `variance` is that of `moments`."""
        each = (effects.T**2 + variance) * self.precision - 1 + np.log(self.pivots / self.precision)
        return 0.5 * each.sum(axis=0, dtype=np.float64)


@compiled
def _sum_by_sample(
    members: np.ndarray, weight: np.ndarray, theta_covariance: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(members)):
        for g in members[i]:
            for a in range(sums.shape[1]):
                total, values = f32(0), theta_covariance[g, a]
                for j in range(weight.shape[1]):
                    total += weight[i, j] * values[j]
                sums[i, a] += total


@compiled
def _factor(starts: np.ndarray, columns: np.ndarray, pivots: np.ndarray, lower: np.ndarray) -> None:
    """Factor H = LᵀDL in place: the arrays hold H on entry, and D and L on exit."""
    width = pivots.shape[1]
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
    theta_covariance: np.ndarray,
    between: np.ndarray,
) -> None:
    """From the covariance of u given θ to its own: add c V cᵀ."""
    count, d, width = slopes.shape
    for g in range(count):
        for e in range(starts[g], starts[g + 1]):
            h = columns[e]
            for a in range(d):
                for j in range(width):
                    between[e, j] += slopes[h, a, j] * theta_covariance[g, a, j]
