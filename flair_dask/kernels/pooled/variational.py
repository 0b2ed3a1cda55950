"""The pooled model's update of q(θ_j) = N(m_j, V_j). `distributions` has the notation.

Here `y` is (sample, species).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.kernels.numerics.links import expect_weights
from flair_dask.kernels.numerics.newton import LONGEST_STEP, shortened
from flair_dask.kernels.pooled.distributions import Posteriors, Priors, Samples
from flair_dask.kernels.pooled.random_effects import LEAST_WEIGHT, Conditional, EffectMoments

# Shares of the full update. A species takes the first that does not lower its bound, or none.
DAMPING = (1.0, 0.4, 0.1, 0.0)
# A species' bound is good to about this share, so a smaller loss is no loss.
ROUNDING = 2e-6
# A species whose full update would lose more of its bound than this has not converged.
LARGEST_LOSS = 0.5
LONGEST_EFFECT_STEP = 4.0
# A step is small if it should gain less than this for each unit of 1 + Σ_i W_ij. It then moves z by
# about 0.3, and is taken without another look at the cells.
SMALL_GAIN = 0.05
# Nor may it change z's mean variance by more. A rare species' V can swing, and then needs damping.
SMALL_WIDENING = 0.1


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

    def copy_from(self, other: "_Cells", where: np.ndarray) -> None:
        for ours, theirs in zip(self._kept, other._kept, strict=True):
            np.copyto(ours, theirs, where=where)

    @property
    def _kept(self) -> tuple[np.ndarray, ...]:
        return self.bound, self.working, self.weight, *(self.effects or ())


class _Step(NamedTuple):
    """The whole step, with what each bound should gain and the `widening` of z's mean variance.

    A rare species' probabilities follow exp(mean + variance / 2), so a larger V acts as a higher
    intercept does: that is the `lift` of z.
    """

    target: Posteriors
    gain: np.ndarray
    widening: np.ndarray
    lift: np.ndarray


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
    leaves the cells' t and W, and the moments of u, as they are.

    A part of the step mixes in a q that was fitted to an earlier prior, and a test, which divides
    the present prior out, would take the difference for data. So a round that `may_be_last` returns
    the whole step wherever that costs little, with the bound of the safeguarded one.
    """
    predictor, volume = samples.predictor(now), cholesky.log_determinant(now.covariance)
    guess = _first_weights(y, samples, now, predictor)
    cells = _expect(y, samples, now, priors, _condition(samples, guess, priors), predictor, volume)
    least = cells.bound - ROUNDING * (np.abs(cells.bound) + samples.layout.d)
    conditional = _condition(samples, cells.weight, priors)
    after, gain, widening, lift = _newton_step(y, samples, now, priors, cells, conditional, volume)
    cells.bound += gain
    is_converged = np.linalg.norm(after.mean - now.mean, axis=1) < 0.99 * LONGEST_STEP
    is_small = is_converged & (cells.bound >= least) & (np.abs(widening) < SMALL_WIDENING)
    is_small &= gain < small_gain * (1 + cells.weight.sum(axis=0))
    is_small &= not samples.link.is_probit  # the gain is predicted from the logistic's tails

    path = _Path(y, samples, priors, now, after, guess, cells.weight)
    if is_small.mean() < 1 / 3:  # the same result, with less to pick out
        predicted, cells = cells, _expect(y, samples, after, priors, conditional)
        cells.copy_from(predicted, where=is_small)
    elif (large := np.flatnonzero(~is_small)).size:
        if guess is not None:  # the path needs the weights as they are now
            cells.weight = cells.weight.copy()
        cells.put(large, path.at(1, large)[1])
    unseen_step = (after.effects - now.effects) * is_small[:, None]

    is_converged &= cells.bound >= least - LARGEST_LOSS
    _damp(path, cells, least, keeps_whole=is_converged & may_be_last)
    gradient = _row_gradient(samples, after, cells, multiplicity, lift * is_small, unseen_step)
    variance = after.effects
    if cells.effects:
        after = replace(after, effect_spread=cells.effects.spread.T)
        variance = cells.effects.variance.T
    return Update(after, cells.bound, cells.weight, gradient, variance, is_converged)


@dataclass(frozen=True)
class _Path:
    """From q as it is to the whole step. With groups, u follows the weights at either end."""

    y: np.ndarray
    samples: Samples
    priors: Priors
    start: Posteriors
    end: Posteriors
    first_weights: np.ndarray | None
    last_weights: np.ndarray

    def at(self, share: float, species: np.ndarray) -> tuple[Posteriors, _Cells]:
        """These species' q and cells after a share of the step."""

        def mixed(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return end if share == 1 else start + share * (end - start) if share else start

        ends = (vars(each[species]).values() for each in (self.start, self.end))
        trial, priors, weight = Posteriors(*map(mixed, *ends)), self.priors[species], None
        if self.first_weights is not None:
            weight = mixed(self.first_weights.take(species, 1), self.last_weights.take(species, 1))
        conditional = _condition(self.samples, weight, priors)
        return trial, _expect(self.y.take(species, 1), self.samples, trial, priors, conditional)


def _damp(path: _Path, cells: _Cells, least: np.ndarray, keeps_whole: np.ndarray) -> None:
    """Shorten each step whose bound is under `least`. The path's end and the `cells` change."""
    pending, shorter = np.flatnonzero(~(cells.bound >= least)), []
    for share in DAMPING[1:]:
        if not pending.size:
            break
        trial, found = path.at(share, pending)
        cells.put(pending, found)
        shorter.append((pending[~keeps_whole[pending]], trial[~keeps_whole[pending]]))
        pending = pending[~(found.bound >= least[pending])]
    for species, trial in shorter:
        path.end[species] = trial


def _row_gradient(
    samples: Samples,
    after: Posteriors,
    cells: _Cells,
    multiplicity: np.ndarray,
    lift: np.ndarray,
    unseen_step: np.ndarray,
) -> np.ndarray:
    """The rows' gradient, corrected for a small step that was taken without new cell values."""
    latent, counts = samples.layout.latent, multiplicity.astype(np.float32)
    loadings = after.mean[:, latent].astype(np.float32) * counts[:, None]
    gradient = cells.working @ loadings
    gradient -= cells.weight @ (loadings * lift[:, None].astype(np.float32))
    if samples.grouping and cells.effects:
        theta_covariance = cells.effects.theta_covariance[:, latent] * counts
        theta_covariance -= np.ascontiguousarray(unseen_step.T)[:, None] * np.ascontiguousarray(
            loadings.T
        )
        gradient += samples.grouping.row_pull(cells.weight, theta_covariance)
    return gradient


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
    predictor = predictor or samples.predictor(posteriors)
    volume = cholesky.log_determinant(posteriors.covariance) if volume is None else volume
    cells = _Cells(-priors.divergence(posteriors, volume), *predictor)
    if conditional is not None:
        cells.score = conditional.grouping.by_sample(posteriors.effects)
        cells.effects = conditional.moments(posteriors.covariance)
        conditional.grouping.add_variance(cells.effects, samples.design, cells.weight)
        cells.bound -= conditional.divergence(posteriors.effects, cells.effects.variance)
    samples.expect(y, (cells.working, cells.weight), cells.score, cells.bound)
    return cells


def _newton_step(
    y: np.ndarray,
    samples: Samples,
    now: Posteriors,
    priors: Priors,
    cells: _Cells,
    conditional: Conditional | None,
    volume: np.ndarray,
) -> _Step:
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
    return _Step(target, gain / 2, widening, lift)


def _skew(
    y: np.ndarray, samples: Samples, curvature: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """About each species' mean of 1 − 2h, weighted by W: 1 if it is rare, and −1 if ubiquitous."""
    weight = curvature[:, 0] + LEAST_WEIGHT
    present = (y > 0).sum(axis=0, dtype=np.int32) - gradient[:, 0]
    absent = (samples.absences @ (y >= 0) if y.min() < 0 else samples.absences.sum()) - present
    return weight / np.maximum(present, weight) - weight / np.maximum(absent, weight)
