"""The linear mixed model of the factor scores: M = XG + Σ_t Z_t E_t + noise.

Term t has the covariance K_t ⊗ S_t, with K_t = Z_t (R_tᵀR_t)⁻¹ Z_tᵀ, and the noise has I ⊗ S_0.
All solves go through Henderson's sparse equations, so nothing is n × n.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import SuperLU, splu

RATIO_LIMITS = (1e-4, 1e4)
# Traces are exact for a term with at most this many levels, and estimated from as many probes else.
PROBES = 256
ERROR_DRAWS = 64


@dataclass(frozen=True)
class Component:
    """Each sample's level, and the root of the levels' precision."""

    codes: np.ndarray
    root: sparse.csr_array

    @classmethod
    def independent(cls, codes: np.ndarray) -> "Component":
        return cls(codes, sparse.eye_array(int(codes.max()) + 1, format="csr"))

    @cached_property
    def membership(self) -> sparse.csr_array:
        n = len(self.codes)
        return sparse.csr_array((np.ones(n), (np.arange(n), self.codes)), (n, self.root.shape[0]))

    @cached_property
    def _factored(self) -> SuperLU:
        return splu(sparse.csc_array(self.root))

    def coloured(self, noise: np.ndarray) -> np.ndarray:
        """Z R⁻¹ noise, whose covariance is K."""
        return self._factored.solve(noise)[self.codes]

    def form(self, values: np.ndarray) -> np.ndarray:
        """valuesᵀ K values."""
        half = self._factored.solve(self.membership.T @ values, "T")
        return half.T @ half


class Henderson:
    """The model for one column of scores, whose terms have `ratios` times the noise's variance."""

    def __init__(self, x: np.ndarray, components: list[Component], ratios: np.ndarray) -> None:
        self.x, self.z = x, sparse.hstack([each.membership for each in components], "csr")
        roots = [each.root / np.sqrt(ratio) for each, ratio in zip(components, ratios, strict=True)]
        self.root = sparse.block_diag(roots, "csr")
        system = sparse.csc_array(self.z.T @ self.z + self.root.T @ self.root)
        self._factored = splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self._design_on_levels = self._factored.solve(self.z.T @ x)
        self._information = x.T @ (x - self.z @ self._design_on_levels)

    @property
    def log_determinant(self) -> float:
        """log|V| + log|XᵀV⁻¹X|."""
        system = np.log(np.abs(self._factored.U.diagonal())).sum()
        prior = 2 * np.log(self.root.diagonal()).sum()
        return float(system - prior + np.linalg.slogdet(self._information)[1])

    def effects(self, values: np.ndarray, pull: np.ndarray | float = 0.0) -> np.ndarray:
        """The best G, then the best E_t of every term, stacked."""
        levels = self._factored.solve(self.z.T @ values + pull)
        fixed = np.linalg.solve(self._information, self.x.T @ (values - self.z @ levels))
        return np.vstack([fixed, levels - self._design_on_levels @ fixed])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """P values, in REML's terms."""
        fixed, levels = np.vsplit(self.effects(values), [self.x.shape[1]])
        return values - self.x @ fixed - self.z @ levels

    def error_draws(self, rng: np.random.Generator) -> np.ndarray:
        """Draws of the error of `effects`, for noise of variance 1."""
        noise, prior = (rng.standard_normal((size, ERROR_DRAWS)) for size in self.z.shape)
        return self.effects(noise, self.root.T @ prior)


def restricted_optimum(
    x: np.ndarray,
    scores: np.ndarray,
    build: Callable[[np.ndarray], list[Component]],
    range_limits: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The ratios and ranges of REML, shared by all columns. `build` takes the ranges."""
    limits = np.log(range_limits.reshape(-1, 2))
    count = len(build(np.exp(limits.mean(axis=1))))

    def deviance(logs: np.ndarray) -> float:
        ratios, ranges = np.split(np.exp(logs), [count])
        model = Henderson(x, build(ranges), ratios)
        squares = (scores * model.residuals(scores)).sum() + 1e-12
        return model.log_determinant + (len(x) - x.shape[1]) * float(np.log(squares))

    # The likelihood in a range can have a peak at each scale of the survey.
    shares = np.linspace(0.1, 0.9, 5) if len(limits) else [0]
    starts = (np.r_[np.zeros(count), limits @ [1 - share, share]] for share in shares)
    found = optimize.minimize(
        deviance,
        min(starts, key=deviance),
        method="L-BFGS-B",
        bounds=[np.log(RATIO_LIMITS)] * count + list(limits),
        options={"eps": 1e-4, "ftol": 1e-7, "gtol": 1e-2, "maxfun": 150},
    )
    ratios, ranges = np.split(np.exp(found.x), [count])
    return ratios, ranges


class Covariances(NamedTuple):
    """Each has the noise first, and then the terms.

    `uncertainty` is the covariance of the estimates of one column's variances, over the square of
    the noise's. `dof` is how many independent samples would tell the scores' covariance as well.
    """

    of_factors: np.ndarray
    of_coefficients: np.ndarray
    uncertainty: np.ndarray
    dof: float


def covariances(
    x: np.ndarray, scores: np.ndarray, components: list[Component], ratios: np.ndarray
) -> Covariances:
    """Each k × k S_t by one step of REML from the shared ratios, and each wᵀK_t w for X."""
    model, rng = Henderson(x, components, ratios), np.random.default_rng(0)
    everything = [Component.independent(np.arange(len(x))), *components]
    orthonormal = np.linalg.qr(x).Q
    traces, plain = np.zeros((2, len(everything), len(everything)))
    plain_traces = np.zeros(len(everything))
    # Each pair is taken from the term with fewer levels, whose probes are the more exact.
    order = np.argsort([each.root.shape[0] for each in everything], kind="stable")
    for place, t in enumerate(order):
        size = everything[t].root.shape[0]
        probes = (
            np.eye(size) if size <= PROBES else rng.choice([-1, 1], (size, PROBES)) / PROBES**0.5
        )
        coloured = everything[t].coloured(probes)
        projected, residual = (
            model.residuals(coloured),
            coloured - orthonormal @ (orthonormal.T @ coloured),
        )
        plain_traces[t] = (residual**2).sum()
        for s in order[place:]:
            traces[s, t] = traces[t, s] = np.trace(everything[s].form(projected))
            plain[s, t] = plain[t, s] = np.trace(everything[s].form(residual))
    projected, weights = model.residuals(scores), np.r_[1, ratios]
    scale = np.outer(*[traces.diagonal() ** -0.5] * 2)
    inverse = scale * np.linalg.pinv(scale * traces, 1e-4, hermitian=True)
    found = np.einsum("ts,sab->tab", inverse, [each.form(projected) for each in everything])
    values, vectors = np.linalg.eigh(found)
    estimator = np.linalg.solve(x.T @ x, x.T).T
    return Covariances(
        vectors * values.clip(0)[:, None] @ vectors.transpose(0, 2, 1),
        np.array([each.form(estimator) for each in everything]),
        2 * inverse,
        float((weights @ plain_traces) ** 2 / (weights @ plain @ weights)),
    )


def best_effects(
    x: np.ndarray, scores: np.ndarray, components: list[Component], of_factors: np.ndarray
) -> np.ndarray:
    """As `Henderson.effects`, with its own ratios for each canonical direction of the factors."""
    noise = of_factors[0] + 1e-6 * np.eye(scores.shape[1])
    directions = linalg.eigh(of_factors[1:].sum(axis=0), noise)[1]
    ratios = np.einsum("af,tab,bf->ft", directions, of_factors[1:], directions).clip(*RATIO_LIMITS)
    effects = np.zeros((x.shape[1] + sum(each.root.shape[0] for each in components), len(noise)))
    for f, (column, own) in enumerate(zip((scores @ directions).T, ratios, strict=True)):
        effects[:, f] = Henderson(x, components, own).effects(column[:, None])[:, 0]
    return effects @ directions.T @ noise
