"""The two links: each cell's log likelihood, score and weight, and the link as a function."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from flair_dask.kernels.jit import compiled, inlined
from flair_dask.kernels.numerics.elementary import (
    exp_negative,
    f32,
    log_one_plus,
    log_positive,
    scaled_normal_tail,
    twice_atanh,
    twice_cosh_of_root,
)

# Five Gauss–Hermite nodes for a standard normal: 0, ±INNER and ±OUTER.
INNER, OUTER = (5 - 10**0.5) ** 0.5, (5 + 10**0.5) ** 0.5
CENTRE_MASS, INNER_MASS, OUTER_MASS = 8 / 15, (7 + 2 * 10**0.5) / 60, (7 - 2 * 10**0.5) / 60
# With a larger variance the outer nodes' odds would overflow.
LARGEST_VARIANCE = 1600 / OUTER**2


@dataclass(frozen=True)
class Link:
    """h, the function from the linear predictor z to a probability."""

    name: Literal["logit", "probit"]

    @property
    def is_probit(self) -> bool:
        return self.name == "probit"

    @property
    def noise_variance(self) -> float:
        """The variance of the normal whose distribution function is closest to h."""
        return 1.0 if self.is_probit else 1.702**2

    def probability(self, z: np.ndarray) -> np.ndarray:
        return special.ndtr(z) if self.is_probit else special.expit(z)


@inlined
def _logit_terms(u: Any) -> Any:
    """log h(u), its slope and its negative curvature."""
    e = exp_negative(-abs(u))
    one_plus, two_plus = f32(1) + e, f32(2) + e
    shared = f32(1) / (one_plus * two_plus)  # one division serves both quotients
    larger = two_plus * shared
    smaller = e * larger
    log_larger = -twice_atanh(e * one_plus * shared)
    if u > 0:
        return log_larger, smaller, smaller * larger
    return log_larger + u, larger, smaller * larger


@inlined
def _probit_terms(u: Any) -> Any:
    """As `_logit_terms`, through Φ(−x) exp(x²/2), which neither underflows nor cancels."""
    x = abs(u)
    tail = scaled_normal_tail(x)
    exponent = f32(-0.5) * x * x
    bell = exp_negative(exponent)
    mass = f32(1) - bell * tail if u > 0 else tail
    slope = f32(0.39894228) * (bell if u > 0 else f32(1)) / mass
    curvature = slope * (slope + u) if u > f32(-30) else f32(1)
    return log_positive(mass) + (f32(0) if u > 0 else exponent), slope, curvature


@inlined
def _terms(u: Any, probit: Any) -> Any:
    if probit is None:
        return _logit_terms(u)
    return _probit_terms(u)


@inlined
def _logit_pair(odds: Any, square: Any) -> Any:
    """−log(1 − h), h and h(1 − h), each summed over the two nodes at log `odds` ± √square.

    Both nodes' 1 + odds multiply to 1 + 2 odds cosh + odds², so they share one log and no exp.
    """
    cross, squared = odds * twice_cosh_of_root(square), odds * odds
    share = f32(1) / (f32(1) + cross + squared)
    curvature = (cross * (f32(1) + squared) + f32(4) * squared) * share * share
    return log_one_plus(cross + squared), (cross + f32(2) * squared) * share, curvature


@inlined
def _expected_logit_terms(u: Any, variance: Any) -> Any:
    odds = exp_negative(-abs(u))
    variance = variance if variance < f32(LARGEST_VARIANCE) else f32(LARGEST_VARIANCE)
    share = f32(1) / (f32(1) + odds)
    near, far = (
        _logit_pair(odds, f32(INNER**2) * variance),
        _logit_pair(odds, f32(OUTER**2) * variance),
    )
    centre, inner, outer = f32(CENTRE_MASS), f32(INNER_MASS), f32(OUTER_MASS)
    loss = centre * log_one_plus(odds) + inner * near[0] + outer * far[0]
    smaller = centre * odds * share + inner * near[1] + outer * far[1]
    curvature = centre * odds * share * share + inner * near[2] + outer * far[2]
    if u > 0:
        return -loss, smaller, curvature
    return u - loss, f32(1) - smaller, curvature


@inlined
def _expected_terms(u: Any, variance: Any, probit: Any) -> Any:
    if probit is None:
        return _expected_logit_terms(u, abs(variance))
    sd = np.sqrt(abs(variance))
    a = _probit_terms(u)
    b, c = _probit_terms(u + f32(INNER) * sd), _probit_terms(u - f32(INNER) * sd)
    d, e = _probit_terms(u + f32(OUTER) * sd), _probit_terms(u - f32(OUTER) * sd)
    centre, inner, outer = f32(CENTRE_MASS), f32(INNER_MASS), f32(OUTER_MASS)
    return (
        centre * a[0] + inner * (b[0] + c[0]) + outer * (d[0] + e[0]),
        centre * a[1] + inner * (b[1] + c[1]) + outer * (d[1] + e[1]),
        centre * a[2] + inner * (b[2] + c[2]) + outer * (d[2] + e[2]),
    )


@inlined
def _sign_and_count(cell: Any, presence: Any, absence: Any) -> Any:
    """What a presence and an absence count for is given. An unobserved cell does not count."""
    sign = f32(1) if cell > 0 else f32(-1)
    count = presence if cell > 0 else absence
    return sign, count if cell >= 0 else f32(0)


@compiled
def score_tile(
    y: np.ndarray,
    rows: np.ndarray,
    offset: int,
    multiplicity: np.ndarray,
    z: np.ndarray,
    weight: np.ndarray,
    loglik: np.ndarray,
    probit: bool | None,
) -> None:
    """Turn `z` into the score, fill `weight`, and add each row's log likelihood to `loglik`.

    The tile is `y[rows, offset:]`, and its columns count `multiplicity` times. `probit` is True
    or None, so that Numba compiles each case apart.
    """
    width = z.shape[1]
    for i in range(z.shape[0]):
        cells, scores, weights = y[rows[i], offset : offset + width], z[i], weight[i]
        total = f32(0)
        for j in range(width):
            sign, seen = _sign_and_count(cells[j], multiplicity[j], multiplicity[j])
            value, slope, curvature = _terms(sign * scores[j], probit)
            total += seen * value
            scores[j] = seen * sign * slope
            weights[j] = seen * curvature
        loglik[i] += total


@compiled
def expect_cells(
    y: np.ndarray,
    absences: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    shift: np.ndarray | None,
    loglik: np.ndarray,
    probit: bool | None,
) -> None:
    """Average each (sample, species) cell over its normal z, and add to each species' `loglik`.

    On entry z has the mean `linear + shift` and the variance `square − linear²`. On exit `square`
    is the weight W, `linear` is score + W × linear, and `shift` is the score. An absence in row i
    counts `absences[i]` times.
    """
    values = np.empty(y.shape[1], f32)  # a float64 in the loop would halve its vectors' width
    for i in range(y.shape[0]):
        absence = absences[i]
        for j in range(y.shape[1]):
            sign, seen = _sign_and_count(y[i, j], f32(1), absence)
            part = linear[i, j]
            mean = part if shift is None else part + shift[i, j]
            value, slope, curvature = _expected_terms(
                sign * mean, square[i, j] - part * part, probit
            )
            values[j] = seen * value
            square[i, j] = seen * curvature
            linear[i, j] = seen * (sign * slope + curvature * part)
            if shift is not None:
                shift[i, j] = seen * sign * slope
        for j in range(y.shape[1]):
            loglik[j] += values[j]


@compiled
def expect_weights(
    y: np.ndarray,
    absences: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    shift: np.ndarray,
    probit: bool | None,
) -> None:
    """As `expect_cells`, but only `square` changes, which takes half the time."""
    for i in range(y.shape[0]):
        absence = absences[i]
        for j in range(y.shape[1]):
            sign, seen = _sign_and_count(y[i, j], f32(1), absence)
            part = linear[i, j]
            terms = _expected_terms(sign * (part + shift[i, j]), square[i, j] - part * part, probit)
            square[i, j] = seen * terms[2]
