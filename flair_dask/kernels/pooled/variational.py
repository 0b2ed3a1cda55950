"""The pooled model's update of q(θ_j) = N(m_j, V_j), and the sums that the samples need from it.

Here `y` is (sample, species). With K_i = E a_i a_iᵀ and Q_j = E θ_j θ_jᵀ, both packed,

    E z² = ⟨K_i, Q_j⟩        H_j = Σ_i W_ij K_i        S_i = Σ_j W_ij Q_j

so the uncertainty of both sides costs one matrix product each. With t = score + W × (a·m), the
gradients are Σ_i t_ij a_i − H_j m_j for a species and Σ_j t_ij m_j − S_i a_i for a sample.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from flair_dask.kernels.jit import compiled
from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link, expect_cells
from flair_dask.kernels.numerics.newton import LONGEST_STEP, shortened
from flair_dask.kernels.numerics.tiles import Sums
from flair_dask.kernels.pooled.random_effects import Conditional, Grouping

# Shares of the full update. A species takes the first that does not lower its bound, or none.
DAMPING = (1.0, 0.4, 0.1, 0.0)
# A species' bound is good to about this share, so a smaller loss is no loss.
ROUNDING = 2e-6
SAMPLES_AT_ONCE = 512
# A species whose full update would lose more of its bound than this has not converged.
LARGEST_LOSS = 0.5
LONGEST_EFFECT_STEP = 4.0


@dataclass(frozen=True)
class Samples:
    """What all species share: the mean of each a_i, its second moment K_i, and its groups.

    Each of a sample's absences counts `absences` times.
    """

    design: np.ndarray
    moments: np.ndarray
    absences: np.ndarray
    layout: Layout
    link: Link
    grouping: Grouping | None

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        scores: np.ndarray,
        spread: np.ndarray,
        link: Link,
        grouping: Grouping | None = None,
    ) -> "Samples":
        """`spread` is each sample's packed U_i."""
        design, layout = (
            np.hstack([x, scores], dtype=np.float32),
            Layout(x.shape[1], scores.shape[1]),
        )
        moments = packed.outer_products(design)
        for row in range(layout.k):
            first = packed.size(layout.q + row) + layout.q
            moments[:, first : first + row + 1] += spread[
                :, packed.size(row) : packed.size(row + 1)
            ]
        return cls(design, moments, np.ones(len(x), np.float32), layout, link, grouping)

    def only(self, rows: np.ndarray, absences: np.ndarray) -> "Samples":
        grouping = self.grouping.only(rows) if self.grouping else None
        return Samples(
            self.design[rows], self.moments[rows], absences, self.layout, self.link, grouping
        )

    def expect(
        self,
        y: np.ndarray,
        moments: tuple[np.ndarray, np.ndarray],
        shift: np.ndarray | None,
        loglik: np.ndarray,
    ) -> None:
        expect_cells(y, self.absences, *moments, shift, loglik, self.link.is_probit or None)


class _BySpecies:
    """Every field has a row for each species."""

    def __getitem__(self, chosen: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))  # type: ignore[arg-type]

    def __setitem__(self, chosen: slice | np.ndarray, other: Self) -> None:
        for each in fields(self):  # type: ignore[arg-type]
            getattr(self, each.name)[chosen] = getattr(other, each.name)


@dataclass(frozen=True)
class Posteriors(_BySpecies):
    """m_j and the packed V_j; each group's effect u, and what it adds to a cell's variance."""

    mean: np.ndarray
    covariance: np.ndarray
    effects: np.ndarray
    effect_spread: np.ndarray

    @classmethod
    def without_groups(cls, mean: np.ndarray, covariance: np.ndarray) -> "Posteriors":
        return cls(mean, covariance, *np.zeros((2, len(mean), 0), np.float32))

    def precise(self) -> "Posteriors":
        """V_j is stored in float32, and solved with in float64."""
        return replace(self, covariance=self.covariance.astype(np.float64))


@dataclass(frozen=True)
class Priors(_BySpecies):
    """μ_j, the packed precision and its log determinant, and σ²_j for each group term."""

    mean: np.ndarray
    precision: np.ndarray
    log_determinant: np.ndarray
    effect_variances: np.ndarray

    def force(self, theta: np.ndarray) -> np.ndarray:
        """Minus the gradient of the log prior."""
        return packed.times(self.precision, theta - self.mean)


@dataclass
class _Cells:
    """Some species' cells, averaged under one q. The arrays of cells are (sample, species)."""

    bound: np.ndarray
    working: np.ndarray
    weight: np.ndarray
    score: np.ndarray | None = None
    # (group, coordinate, species) V_j c_g, and (species, group) Var u and its share of Var z.
    pulled: np.ndarray | None = None
    effect_variance: np.ndarray | None = None
    effect_spread: np.ndarray | None = None

    def put(self, species: np.ndarray, other: "_Cells") -> None:
        for name, values in vars(other).items():
            if values is not None:
                at = species if name.startswith("effect") else (..., species)
                getattr(self, name)[at] = values


class Update(NamedTuple):
    """`gradient` is the (sample, factor) part of the rows' gradient that S_i does not give."""

    posteriors: Posteriors
    bound: np.ndarray
    weight: np.ndarray
    gradient: np.ndarray
    effect_variance: np.ndarray
    is_converged: np.ndarray


def update(
    y: np.ndarray,
    samples: Samples,
    now: Posteriors,
    priors: Priors,
    multiplicity: np.ndarray,
    may_be_last: bool = False,
) -> Update:
    """One safeguarded step towards V = (H + P)⁻¹ and the Newton step in m, with u eliminated.

    A part of the step mixes in a q that was fitted to an earlier prior, and a test, which divides
    the present prior out, would take the difference for data. So a round that `may_be_last` returns
    the whole step wherever that costs little, with the bound of the safeguarded one.
    """
    predictor = _predictor(samples, now)
    guess = _first_weights(y, samples, now, predictor)
    cells = _expect(y, samples, now, priors, _condition(samples, guess, priors), predictor)
    least = cells.bound - ROUNDING * (np.abs(cells.bound) + samples.layout.d)
    conditional = _condition(samples, cells.weight, priors)
    target, weight = _newton_target(samples, now, priors, cells, conditional), cells.weight

    after, cells = target, _expect(y, samples, target, priors, conditional)
    pending = np.flatnonzero(~(cells.bound >= least))
    start, end = now[pending], target[pending]
    is_converged = cells.bound >= least - LARGEST_LOSS
    is_converged &= np.linalg.norm(target.mean - now.mean, axis=1) < 0.99 * LONGEST_STEP
    nearly_there = pending[is_converged[pending] & may_be_last]
    whole_step = target[nearly_there]
    for share in DAMPING[1:]:
        if not pending.size:
            break
        trial, own = _between(start, end, share) if share else start, priors[pending]
        if guess is not None:
            mixed = (1 - share) * guess[:, pending] + share * weight[:, pending]
            conditional = _condition(samples, np.ascontiguousarray(mixed), own)
        found = _expect(y.take(pending, axis=1), samples, trial, own, conditional)
        after[pending] = trial
        cells.put(pending, found)
        lower = ~(found.bound >= least[pending])
        pending, start, end = pending[lower], start[lower], end[lower]

    after[nearly_there], latent = whole_step, samples.layout.latent
    gradient = cells.working @ (multiplicity[:, None] * after.mean[:, latent]).astype(np.float32)
    if samples.grouping is None:
        return Update(after, cells.bound, cells.weight, gradient, after.effects, is_converged)
    assert cells.pulled is not None
    assert cells.effect_variance is not None
    assert cells.effect_spread is not None
    gradient += samples.grouping.row_pull(cells.weight * multiplicity, cells.pulled, latent)
    after = replace(after, effect_spread=cells.effect_spread)
    return Update(after, cells.bound, cells.weight, gradient, cells.effect_variance, is_converged)


def row_sums(
    samples: Samples,
    posteriors: Posteriors,
    multiplicity: np.ndarray,
    weight: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:
    """For each sample: the gradient of its expected log likelihood in η, then the packed
    curvature. `weight`, which may be sparse, and `gradient` are those of the species' updates."""
    layout = samples.layout
    moments = _second_moments(posteriors)[:, layout.latent_rows] * multiplicity[:, None]
    sums = np.empty((len(gradient), layout.k + packed.size(layout.k)), np.float32)
    sums[:, : layout.k] = gradient
    for top in range(0, len(gradient), SAMPLES_AT_ONCE):
        band = slice(top, top + SAMPLES_AT_ONCE)
        _split_rows(weight[band] @ moments, samples.design[band], layout.q, sums[band])
    return sums


@compiled
def _split_rows(weighted: np.ndarray, design: np.ndarray, q: int, sums: np.ndarray) -> None:
    """From λ's packed rows of each S_i: take S_i a_i from the gradient, and copy the curvature."""
    k = design.shape[1] - q
    for i in range(len(weighted)):
        a, gradient, start = design[i], sums[i], 0
        for row in range(k):
            entries, total = weighted[i, start:], np.float32(0)
            own, curvature = entries[q:], sums[i, k + row * (row + 1) // 2 :]
            for column in range(q + row + 1):
                total += entries[column] * a[column]
            for column in range(row):
                gradient[column] -= own[column] * a[q + row]
            for column in range(row + 1):
                curvature[column] = own[column]
            gradient[row] -= total
            start += q + row + 1


def sample_sums(
    y: np.ndarray,
    samples: Samples,
    species: Posteriors,
    effects: tuple[np.ndarray, np.ndarray] | None = None,
) -> Sums:
    """Each sample's expected log likelihood, gradient and curvature, with the species fixed.

    `effects` is the mean and variance that groups add to each (sample, species) z.
    """
    linear, square = (np.ascontiguousarray(part.T) for part in _predictor(samples, species))
    loglik, shift = np.zeros(len(y)), None
    if effects is not None:
        shift = np.array(effects[0].T, np.float32, order="C")
        square += effects[1].T
    # Transposed, so that the log likelihood is summed by sample.
    once, probit = np.ones(y.shape[1], np.float32), samples.link.is_probit or None
    expect_cells(np.ascontiguousarray(y.T), once, linear, square, shift, loglik, probit)
    gradient = linear.T @ species.mean[:, samples.layout.latent].astype(np.float32)
    sums = row_sums(samples, species, once, square.T, gradient)
    return Sums(loglik, *np.hsplit(sums.astype(np.float64), [samples.layout.k]))


def _second_moments(posteriors: Posteriors) -> np.ndarray:
    moments = packed.outer_products(posteriors.mean)
    return np.add(moments, posteriors.covariance, out=moments, casting="same_kind")


def _predictor(samples: Samples, posteriors: Posteriors) -> tuple[np.ndarray, np.ndarray]:
    """The first two moments of a·θ."""
    doubled = _second_moments(posteriors)
    doubled *= packed.trace_weights(samples.layout.d)
    return samples.design @ posteriors.mean.T.astype(np.float32), samples.moments @ doubled.T


def _first_weights(
    y: np.ndarray, samples: Samples, now: Posteriors, predictor: tuple[np.ndarray, np.ndarray]
) -> np.ndarray | None:
    """How u depends on θ is too large to store, so it is found again from these weights.

    They have each group's mean share of the variance in place of the cell's own.
    """
    if samples.grouping is None:
        return None
    square, shift = map(samples.grouping.by_sample, (now.effect_spread, now.effects))
    square += predictor[1]
    samples.expect(y, (predictor[0].copy(), square), shift, np.zeros(y.shape[1]))
    return square


def _condition(samples: Samples, weight: np.ndarray | None, priors: Priors) -> Conditional | None:
    if samples.grouping is None or weight is None:
        return None
    return samples.grouping.condition(weight, samples.design, priors.effect_variances)


def _expect(
    y: np.ndarray,
    samples: Samples,
    posteriors: Posteriors,
    priors: Priors,
    conditional: Conditional | None,
    predictor: tuple[np.ndarray, np.ndarray] | None = None,
) -> _Cells:
    """Each species' expected log likelihood, less the divergence of q from its prior.

    A `predictor` that is already known is used up.
    """
    predictor = predictor or _predictor(samples, posteriors)
    cells = _Cells(-_divergence(posteriors, priors), *predictor)
    if conditional is not None:
        cells.score = conditional.grouping.by_sample(posteriors.effects)
        cells.pulled, cells.effect_variance, cells.effect_spread = conditional.add_variance(
            posteriors.covariance, samples.design, cells.weight
        )
        cells.bound -= conditional.divergence(posteriors.effects, cells.effect_variance)
    samples.expect(y, (cells.working, cells.weight), cells.score, cells.bound)
    return cells


def _divergence(posteriors: Posteriors, priors: Priors) -> np.ndarray:
    d, offset = posteriors.mean.shape[1], posteriors.mean - priors.mean
    spread = packed.traces(posteriors.covariance, priors.precision)
    distance = np.einsum("ij,ij->i", priors.force(posteriors.mean), offset)
    volume = cholesky.log_determinant(posteriors.covariance) + priors.log_determinant
    return 0.5 * (distance + spread - d - volume)


def _newton_target(
    samples: Samples,
    now: Posteriors,
    priors: Priors,
    cells: _Cells,
    conditional: Conditional | None,
) -> Posteriors:
    curvature = (cells.weight.T @ samples.moments).astype(np.float64)
    gradient = cells.working.T @ samples.design - packed.times(curvature, now.mean)
    gradient -= priors.force(now.mean)
    if conditional is not None:
        assert cells.score is not None
        residual = conditional.residual(cells.score, now.effects)
        conditional.eliminate(residual, gradient, curvature)
    curvature += priors.precision
    covariance = cholesky.invert(curvature)
    step = packed.times(covariance, gradient)
    step, effects = shortened(step, step), now.effects.copy()
    if conditional is not None:
        effects += conditional.step(residual, step).clip(-LONGEST_EFFECT_STEP, LONGEST_EFFECT_STEP)
    return Posteriors(now.mean + step, covariance, effects, now.effect_spread.copy())


def _between(start: Posteriors, end: Posteriors, share: float) -> Posteriors:
    pairs = zip(vars(start).values(), vars(end).values(), strict=True)
    return Posteriors(*(first + share * (second - first) for first, second in pairs))
