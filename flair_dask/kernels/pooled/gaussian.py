"""The pooled model's update of q(θ_j, u_j) for log reads, which are normal given presence.

A presence has the weight W = 1/s²_j and every other cell 0, so the sums are sparse products, and
one step reaches the optimum. `values` is a (species, sample) CSR array with an entry for each
presence. s²_j is the last of the prior's `effect_variances`, after those of the group terms.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.pooled import rows
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples
from flair_dask.kernels.pooled.random_effects import Conditional, Grouping

f32 = np.float32


class GaussianUpdate(NamedTuple):
    """A posterior's `effect_spread` is Var u.

    For each group term and last for the residuals, `squares` is the sum of squares, and `known` is
    what that would come to at unit variance. `theta_covariance` is as in `EffectMoments`.
    """

    posteriors: Posteriors
    bound: np.ndarray
    squares: np.ndarray
    known: np.ndarray
    theta_covariance: np.ndarray | None


def owners(values: sparse.csr_array) -> np.ndarray:
    """The row of each entry."""
    return np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))


def with_entries(values: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((entries.astype(f32), values.indices, values.indptr), values.shape)


def residuals(values: sparse.csr_array, design: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Each entry less a_i·θ_j."""
    rows = theta.astype(f32).take(owners(values), axis=0)
    return values.data - np.einsum("ca,ca->c", design.take(values.indices, axis=0), rows)


def update(values: sparse.csr_array, samples: Samples, priors: Priors) -> GaussianUpdate:
    species, layout, grouping = owners(values), samples.layout, samples.grouping
    noise, count = priors.effect_variances[:, -1], values.shape[0]
    weight = with_entries(values, 1 / noise[species])
    curvature = (weight @ samples.moments).astype(np.float64)
    # The step starts from the prior's mean, so that float32 sums hold only what the data add.
    left = residuals(values, samples.design, priors.mean)
    score, spread = with_entries(values, weight.data * left), weight @ _spread_of(samples)
    gradient = (score @ samples.design).astype(np.float64)
    gradient[:, layout.latent] -= packed.times(spread, priors.mean[:, layout.latent])
    if grouping:
        conditional = _condition(grouping, weight, samples.design, priors)
        by_group = _by_group(grouping, score, np.ones((values.shape[1], 1), f32))[:, 0]
        conditional.eliminate(by_group, gradient, curvature)
    curvature += priors.precision
    covariance = cholesky.invert(curvature)
    step = packed.times(covariance, gradient)
    posteriors, theta_covariance = Posteriors.without_groups(priors.mean + step, covariance), None

    squares, known = np.zeros((2, *priors.effect_variances.shape))
    left = residuals(values, samples.design, posteriors.mean)
    cost = cholesky.log_determinant(curvature) - priors.log_determinant
    cost += np.einsum("ja,ja->j", packed.times(priors.precision, step), step)
    if grouping:
        effects = conditional.step(by_group, step)
        theta_covariance, variance, *_ = conditional.moments(covariance)
        posteriors = Posteriors(posteriors.mean, covariance, effects, variance.T)
        left -= _effects_at(grouping, values, effects)
        squares[:, :-1] = grouping.by_term(effects**2)
        known[:, :-1] = grouping.by_term(1 - (variance * conditional.precision).T)
        cost += np.log(conditional.pivots / conditional.precision).sum(axis=0, dtype=np.float64)
    loadings, presences = posteriors.mean[:, layout.latent], np.diff(values.indptr)
    squares[:, -1] = np.bincount(species, left**2, count)
    squares[:, -1] += noise * np.einsum("ja,ja->j", packed.times(spread, loadings), loadings)
    determined = layout.d - packed.traces(covariance, priors.precision) + known.sum(axis=1)
    known[:, -1] = presences - determined
    cost += presences * np.log(2 * np.pi * noise) + (squares / priors.effect_variances).sum(axis=1)
    return GaussianUpdate(posteriors, -cost / 2, squares, known.clip(0), theta_covariance)


def row_sums(
    values: sparse.csr_array,
    samples: Samples,
    priors: Priors,
    found: GaussianUpdate,
    multiplicity: np.ndarray,
) -> np.ndarray:
    """As `rows.row_sums`."""
    species, latent, posteriors = owners(values), samples.layout.latent, found.posteriors
    weight, working = 1 / priors.effect_variances[species, -1], values.data
    if grouping := samples.grouping:
        working = working - _effects_at(grouping, values, posteriors.effects)
    counted = weight * multiplicity[species]
    gradient = with_entries(values, counted * working).T @ posteriors.mean[:, latent].astype(f32)
    if grouping and found.theta_covariance is not None:
        cells = (counted.astype(f32), values.indices, np.arange(values.nnz + 1))
        by_sample = sparse.csc_array(cells, (values.shape[1], values.nnz))
        for groups in grouping.pattern.members[values.indices].T:
            gradient += by_sample @ found.theta_covariance[groups, latent, species]
    by_rows = with_entries(values, weight).T.tocsr()
    return rows.row_sums(samples, posteriors, multiplicity, by_rows, gradient)


def _spread_of(samples: Samples) -> np.ndarray:
    """Each packed U_i."""
    layout = samples.layout
    moments = samples.moments[:, packed.trailing(layout.d, layout.q)]
    return moments - packed.outer_products(samples.design[:, layout.latent])


def _effects_at(grouping: Grouping, values: sparse.csr_array, effects: np.ndarray) -> np.ndarray:
    return effects[owners(values)[:, None], grouping.pattern.members[values.indices]].sum(axis=1)


def _by_group(grouping: Grouping, cells: sparse.csr_array, design: np.ndarray) -> np.ndarray:
    """(group, column, species) sums of the cells times the design's columns."""
    species, (count, _) = owners(cells), cells.shape
    groups = grouping.pattern.members[cells.indices]
    places = (groups * np.int64(count) + species[:, None]).ravel()
    entries = (np.repeat(each, groups.shape[1]) for each in (cells.data, cells.indices))
    shape = (len(grouping.terms) * count, cells.shape[1])
    sums = sparse.csr_array((next(entries), (places, next(entries))), shape) @ design
    return np.ascontiguousarray(sums.reshape(-1, count, design.shape[1]).transpose(0, 2, 1))


def _condition(
    grouping: Grouping, weight: sparse.csr_array, design: np.ndarray, priors: Priors
) -> Conditional:
    pattern, count = grouping.pattern, weight.shape[0]
    finer, coarser = grouping.term_pairs
    places = pattern.pairs[:, finer, coarser][weight.indices] * np.int64(count)
    places += owners(weight)[:, None]
    size = len(pattern.columns) * count
    links = np.bincount(places.ravel(), np.repeat(weight.data, len(finer)), size).astype(f32)
    cross = _by_group(grouping, weight, design)
    return grouping.condition_on_sums(cross, links.reshape(-1, count), priors.effect_variances)
