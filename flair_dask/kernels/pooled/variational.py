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
from flair_dask.kernels.numerics.links import Link, expect_cells, expect_weights
from flair_dask.kernels.numerics.newton import LONGEST_STEP, shortened
from flair_dask.kernels.numerics.tiles import Sums
from flair_dask.kernels.pooled.random_effects import (
    LEAST_WEIGHT,
    Conditional,
    EffectMoments,
    Grouping,
)

# Shares of the full update. A species takes the first that does not lower its bound, or none.
DAMPING = (1.0, 0.4, 0.1, 0.0)
# A species' bound is good to about this share, so a smaller loss is no loss.
ROUNDING = 2e-6
SAMPLES_AT_ONCE = 512
# A species whose full update would lose more of its bound than this has not converged.
LARGEST_LOSS = 0.5
LONGEST_EFFECT_STEP = 4.0
# A step is small if it should gain less than this for each unit of 1 + Σ_i W_ij. It then moves z by
# about 0.3, and is taken without another look at the cells.
SMALL_GAIN = 0.05
# Nor may it change z's mean variance by more. A rare species' V can swing, and then needs damping.
SMALL_WIDENING = 0.1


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
    effects: EffectMoments | None = None

    def put(self, species: np.ndarray, other: "_Cells") -> None:
        for ours, theirs in zip(self._kept, other._kept, strict=True):
            ours[..., species] = theirs

    @property
    def _kept(self) -> tuple[np.ndarray, ...]:
        return self.bound, self.working, self.weight, *(self.effects or ())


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
    small_gain: float = SMALL_GAIN,
) -> Update:
    """One safeguarded step towards V = (H + P)⁻¹ and the Newton step in m, with u eliminated.

    For a small step the log likelihood is taken to be quadratic. That gives the bound after it, and
    leaves the cells' t and W as they are.

    A part of the step mixes in a q that was fitted to an earlier prior, and a test, which divides
    the present prior out, would take the difference for data. So a round that `may_be_last` returns
    the whole step wherever that costs little, with the bound of the safeguarded one.
    """
    predictor, volume = _predictor(samples, now), cholesky.log_determinant(now.covariance)
    guess = _first_weights(y, samples, now, predictor)
    cells = _expect(y, samples, now, priors, _condition(samples, guess, priors), predictor, volume)
    least = cells.bound - ROUNDING * (np.abs(cells.bound) + samples.layout.d)
    conditional = _condition(samples, cells.weight, priors)
    after, gain, widening, lift = _newton_target(
        y, samples, now, priors, cells, conditional, volume
    )
    cells.bound += gain
    is_converged = np.linalg.norm(after.mean - now.mean, axis=1) < 0.99 * LONGEST_STEP
    is_small = is_converged & (cells.bound >= least) & (np.abs(widening) < SMALL_WIDENING)
    is_small &= gain < small_gain * (1 + cells.weight.sum(axis=0))
    weights = None if guess is None else (guess, cells.weight.copy())
    if is_small.mean() < 1 / 3:  # the same result, with less to pick out
        predicted, cells = cells, _expect(y, samples, after, priors, conditional)
        for ours, theirs in zip(cells._kept, predicted._kept, strict=True):
            np.copyto(ours, theirs, where=is_small)
    elif (large := np.flatnonzero(~is_small)).size:
        cells.put(large, _expect_some(y, samples, after[large], priors, large, weights, 1))
    unseen_step, lift = (after.effects - now.effects) * is_small[:, None], lift * is_small

    pending = np.flatnonzero(~(cells.bound >= least))
    start, end = now[pending], after[pending]
    is_converged &= cells.bound >= least - LARGEST_LOSS
    nearly_there = pending[is_converged[pending] & may_be_last]
    whole_step = after[nearly_there]
    for share in DAMPING[1:]:
        if not pending.size:
            break
        after[pending] = trial = _between(start, end, share)
        cells.put(pending, _expect_some(y, samples, trial, priors, pending, weights, share))
        lower = ~(cells.bound[pending] >= least[pending])
        pending, start, end = pending[lower], start[lower], end[lower]
    after[nearly_there] = whole_step

    latent, counts = samples.layout.latent, multiplicity.astype(np.float32)
    loadings = after.mean[:, latent].astype(np.float32) * counts[:, None]
    gradient, variance = cells.working @ loadings, after.effects
    gradient -= cells.weight @ (loadings * lift[:, None].astype(np.float32))
    if samples.grouping and cells.effects:
        pulled = cells.effects.pulled[:, latent] * counts
        pulled -= np.ascontiguousarray(unseen_step.T)[:, None] * np.ascontiguousarray(loadings.T)
        gradient += samples.grouping.row_pull(cells.weight, pulled)
        after = replace(after, effect_spread=cells.effects.spread.T)
        variance = cells.effects.variance.T
    return Update(after, cells.bound, cells.weight, gradient, variance, is_converged)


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
    expect_weights(y, samples.absences, predictor[0], square, shift, samples.link.is_probit or None)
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
    volume: np.ndarray | None = None,
) -> _Cells:
    """Each species' expected log likelihood, less the divergence of q from its prior.

    A `predictor` that is already known is used up. `volume` is log |V|.
    """
    predictor = predictor or _predictor(samples, posteriors)
    volume = cholesky.log_determinant(posteriors.covariance) if volume is None else volume
    cells = _Cells(-_divergence(posteriors, priors, volume), *predictor)
    if conditional is not None:
        cells.score = conditional.grouping.by_sample(posteriors.effects)
        cells.effects = conditional.moments(posteriors.covariance)
        conditional.grouping.add_variance(cells.effects, samples.design, cells.weight)
        cells.bound -= conditional.divergence(posteriors.effects, cells.effects.variance)
    samples.expect(y, (cells.working, cells.weight), cells.score, cells.bound)
    return cells


def _expect_some(
    y: np.ndarray,
    samples: Samples,
    trial: Posteriors,
    priors: Priors,
    species: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray] | None,
    share: float,
) -> _Cells:
    """For a `share` of these species' steps. With groups, `weights` are those at either end."""
    own, conditional = priors[species], None
    if weights:
        start, end = (each.take(species, axis=1) for each in weights)
        conditional = _condition(samples, _mixed(start, end, share), own)
    return _expect(y.take(species, axis=1), samples, trial, own, conditional)


def _divergence(posteriors: Posteriors, priors: Priors, volume: np.ndarray) -> np.ndarray:
    d, offset = posteriors.mean.shape[1], posteriors.mean - priors.mean
    spread = packed.traces(posteriors.covariance, priors.precision)
    distance = np.einsum("ij,ij->i", priors.force(posteriors.mean), offset)
    return 0.5 * (distance + spread - d - volume - priors.log_determinant)


def _newton_target(
    y: np.ndarray,
    samples: Samples,
    now: Posteriors,
    priors: Priors,
    cells: _Cells,
    conditional: Conditional | None,
    volume: np.ndarray,
) -> tuple[Posteriors, np.ndarray, np.ndarray, np.ndarray]:
    """With what each bound should gain, the `widening` of z's variance, and the `lift` of z.

    A rare species' probabilities follow exp(mean + variance / 2), so a larger V acts as a higher
    intercept does.
    """
    curvature = (cells.weight.T @ samples.moments).astype(np.float64)
    gradient = cells.working.T @ samples.design - packed.times(curvature, now.mean)
    weights = curvature[:, packed.positions(samples.layout.d)[0]]
    skew = _skew(y, samples, curvature, gradient)
    gradient -= priors.force(now.mean)
    reduced = gradient.copy()
    if conditional is not None:
        assert cells.score is not None
        residual = conditional.residual(cells.score, now.effects)
        conditional.eliminate(residual, reduced, curvature)
    precision = curvature + priors.precision
    covariance, log_determinant = cholesky.invert_with_determinant(precision)
    step = packed.times(covariance, reduced)
    step, effects = shortened(step, step), now.effects.copy()
    widening = packed.traces(curvature, covariance - now.covariance)
    widening /= np.maximum(weights[:, 0], LEAST_WEIGHT)
    lift = skew * widening / 2
    gain = np.einsum("ja,ja->j", gradient - 2 * lift[:, None] * weights, step)
    gain += packed.traces(precision, now.covariance) - samples.layout.d - volume - log_determinant
    gain -= weights[:, 0] * lift**2
    if conditional is not None:
        moved = conditional.step(residual, step).clip(-LONGEST_EFFECT_STEP, LONGEST_EFFECT_STEP)
        effects += moved
        gain += np.einsum("gj,jg->j", residual - 2 * lift * conditional.cross[:, 0], moved)
    target = Posteriors(now.mean + step, covariance, effects, now.effect_spread.copy())
    return target, gain / 2, widening, lift


def _skew(
    y: np.ndarray, samples: Samples, curvature: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """About each species' mean of 1 − 2h, weighted by W: 1 if it is rare, and −1 if ubiquitous."""
    weight = curvature[:, 0] + LEAST_WEIGHT
    present = (y > 0).sum(axis=0, dtype=np.int32) - gradient[:, 0]
    absent = (samples.absences @ (y >= 0) if y.min() < 0 else samples.absences.sum()) - present
    return weight / np.maximum(present, weight) - weight / np.maximum(absent, weight)


def _between(start: Posteriors, end: Posteriors, share: float) -> Posteriors:
    pairs = zip(vars(start).values(), vars(end).values(), strict=True)
    return Posteriors(*(_mixed(first, second, share) for first, second in pairs))


def _mixed(start: np.ndarray, end: np.ndarray, share: float) -> np.ndarray:
    return end if share == 1 else start + share * (end - start) if share else start
