"""Intervals that allow for the species being more varied than the learned Σ says.

Rare species pull Σ down: their posterior is not normal, and a normal q pays for its spread. So the
spread of slopes and loadings is measured again on the well-observed species alone, as a multiple
c of the prior's. Intervals then use the error that m_j has if that is the true spread.

Π is a species' prior covariance and P its inverse. The intercept is left as it is, so the part
that widens is Π⊥ = Π − Π[:, 0] Π[0, :] / Π[0, 0].
"""

import numpy as np

from flair_dask.kernels.numerics import cholesky, packed

WELL_OBSERVED = 15
# Where few species are well observed, c is drawn to 1 as if by this many more coordinates.
PRIOR_WEIGHT = 50.0
WIDEST = 3.0
# A smaller c is within the noise of its estimate.
WORTHWHILE = 1.03


def excess(
    deviation: np.ndarray, covariance: np.ndarray, precision: np.ndarray, multiplicity: np.ndarray
) -> np.ndarray:
    """Two sums over these species, whose ratio estimates c − 1. `deviation` is m − μ.

    The pull g = P(m − μ) has the covariance K + (c − 1) K Π⊥ K, with K = P − P V P.
    One P may serve all.
    """
    prior, full = packed.unpack(cholesky.invert(precision)), packed.unpack(precision)
    slopes = prior - prior[:, :, :1] * prior[:, :1] / prior[:, :1, :1]
    pull = packed.times(precision, deviation)
    known = (full - full @ packed.unpack(covariance) @ full) @ slopes
    surplus = np.einsum("ja,jab,jb->j", pull, slopes, pull) - np.einsum("jaa->j", known)
    return np.array([surplus, np.einsum("jab,jba->j", known, known)]) @ multiplicity


def factor(sums: np.ndarray) -> float:
    c = float(min(1 + sums[0] / (sums[1] + PRIOR_WEIGHT), WIDEST))
    return c if c > WORTHWHILE else 1.0


def widened(
    deviation: np.ndarray, covariance: np.ndarray, precision: np.ndarray, c: float
) -> np.ndarray:
    """The packed second moment of θ about m, under the wider prior. One P may serve all."""
    slopes = precision.copy()  # P Π⊥ P
    first_axis = np.eye(deviation.shape[1])[[0] * len(precision)]
    slopes[:, 0] -= 1 / cholesky.solve(precision, first_axis)[:, 0]
    full, middle = (packed.unpack(each.astype(np.float32)) for each in (covariance, slopes))
    left_product = (full.reshape(len(middle), -1, full.shape[2]) @ middle).reshape(full.shape)
    wider = covariance + (c - 1) * packed.pack(left_product @ full)
    pull = packed.times(slopes, deviation)
    bias = (1 - 1 / c) * packed.times(wider, pull)
    return wider + packed.outer_products(bias)
