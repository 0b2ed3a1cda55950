"""What the data alone say of each species' response, and Wald's test of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flair_dask.analyses.core.blocks import Block
from flair_dask.analyses.core.stored import SpeciesAndPriors, StoredFit
from flair_dask.analyses.responses.hypotheses import Hypothesis
from flair_dask.analyses.responses.units import lone_units
from flair_dask.kernels.inference.hypotheses import (
    PosteriorAndPrior,
    at_published_optimum,
    cell_slopes,
    shift_without_factors,
    wald_p_values,
    widening_for_one_cell,
)
from flair_dask.kernels.numerics import packed
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import spans

# A species is tested if it has this many presences, and as many absences.
FEWEST_PRESENCES = 5
# A smaller χ² is no discovery, so its sign is not checked.
CLEAR_STATISTIC = 3.0
# What a species' cells cannot tell gets this variance, and so no weight in any test.
UNKNOWN_VARIANCE, NULL_EIGENVALUE, LEAST_UNKNOWN = 1e8, 1e-8, 1e-4
ENTRIES_AT_ONCE, CELLS_AT_ONCE = 2**18, 2**21


class Evidence(NamedTuple):
    """Some species' unshrunk contrasts, and their covariance given the factors."""

    estimate: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, posterior: PosteriorAndPrior, hypothesis: Hypothesis) -> "Evidence":
        estimate, covariance = posterior.unshrunk(hypothesis.columns)
        contrasts = hypothesis.contrasts
        if contrasts.size == 1:
            return cls(estimate * contrasts, covariance * contrasts**2)
        return cls(estimate @ contrasts.T, contrasts @ covariance @ contrasts.T)


def why_no_tests(fit: StoredFit) -> str | None:
    """Why the fit cannot be tested, if so. A test needs each species' stored prior."""
    return fit.metadata.why_missing(fit_schema.PRIOR_MEAN.name) if fit is fit.presence else None


def evidence(
    block: Block, rows: np.ndarray, hypotheses: list[Hypothesis], is_for_tests: bool = False
) -> tuple[list[Evidence], np.ndarray]:
    """For each hypothesis, of these rows of the block. `is_for_tests` also finds, by hypothesis and
    species, how much wider a covariance must be if neither one cell nor the factors alone are to
    decide a test. That is NaN where the species' cells say nothing of the hypothesis."""
    fit, widening = block.fit, np.ones((len(hypotheses), len(rows)))
    found = [
        Evidence(np.empty((len(rows), each.size)), np.empty((len(rows), each.size, each.size)))
        for each in hypotheses
    ]
    positions = block.positions[rows]
    needs_cells = fit.has(fit_schema.Y) and (is_for_tests or not fit.prior.survives_post_processing)
    for batch, species, posterior, residuals in _posteriors(fit, positions, needs_cells):
        typical = fit.typical[positions[batch]]
        for number, hypothesis in enumerate(hypotheses):
            part = Evidence.of(posterior, hypothesis)
            part.estimate[:] -= typical[:, hypothesis.columns] @ hypothesis.contrasts.T
            found[number].estimate[batch], found[number].covariance[batch] = part
            if is_for_tests and residuals is not None:
                slopes = hypothesis.contrasts @ posterior.influence(hypothesis.columns)
                widening[number, batch] = widening_for_one_cell(*part, slopes, fit.x, residuals)
        if is_for_tests:
            parts = [Evidence(*(values[batch] for values in each)) for each in found]
            relative = species._replace(theta=species.theta - typical)
            widening[:, batch] += _widening_for_signs(fit, relative, hypotheses, parts)
    for number, unknown in enumerate(_uninformed(fit, positions, hypotheses)):
        contrasts = hypotheses[number].contrasts
        found[number].covariance[:] += UNKNOWN_VARIANCE * unknown
        shares = np.linalg.solve(contrasts @ contrasts.T, unknown)
        widening[number, np.linalg.det(shares) > LEAST_UNKNOWN ** len(contrasts)] = np.nan
    return found, widening


def _uninformed(
    fit: StoredFit, positions: np.ndarray, hypotheses: list[Hypothesis]
) -> list[np.ndarray]:
    """For each hypothesis, C N Cᵀ, where N projects on what a species' cells cannot tell.

    Those cells are the observed ones, or for abundance the presences, outside any lone units.
    Presences may be fewer than the design's columns, so for them only the freed ones count.
    """
    is_replicated = lone_units(fit).sum(axis=1) == 0
    has_own_cells = fit.presence.has(fit_schema.Y) and not fit.has_all_cells
    if is_replicated.all() and not has_own_cells:
        return []
    first, second = packed.indices(fit.q)
    products = fit.x[:, first] * fit.x[:, second] * is_replicated[:, None]
    found = [np.empty((len(positions), each.size, each.size)) for each in hypotheses]
    for part in spans(len(positions), max(CELLS_AT_ONCE // max(fit.n, fit.q**2), 1)):
        cells = fit.informing_cells(positions[part]) if has_own_cells else np.ones((1, fit.n))
        grams = packed.unpack(cells @ products)
        for unknown, hypothesis in zip(found, hypotheses, strict=True):
            columns = [*range(fit.q)] if fit is fit.presence else hypothesis.columns
            gram = grams[:, columns][:, :, columns] / NULL_EIGENVALUE + np.eye(len(columns))
            root = np.linalg.solve(gram, hypothesis.of_all_columns(fit.q)[None, :, columns].mT)
            unknown[part] = root.mT @ root
    return found


def _widening_for_signs(
    fit: StoredFit, species: SpeciesAndPriors, hypotheses: list[Hypothesis], found: list[Evidence]
) -> np.ndarray:
    """Where a response has the other sign without the factors, the gap joins its variance.

    That happens to a species of one habitat, if a covariate acts differently in the others.
    """
    widening = np.zeros((len(hypotheses), len(species.theta)))
    single = [number for number, each in enumerate(hypotheses) if not each.is_joint]
    if not (single and fit.k):
        return widening
    estimate = np.array([found[number].estimate[:, 0] for number in single])
    variance = np.array([found[number].covariance[:, 0, 0] for number in single])
    is_clear = estimate**2 > CLEAR_STATISTIC * variance
    rows = np.flatnonzero(is_clear.any(axis=0))
    shift = shift_without_factors(
        species.theta[rows], species.covariance[rows], species.prior_precision[rows], fit.q
    )
    gaps = np.vstack([hypotheses[number].of_all_columns(fit.q) for number in single]) @ shift.T
    is_reversed = is_clear[:, rows] & (estimate[:, rows] * (estimate[:, rows] + gaps) < 0)
    widening[np.array(single)[:, None], rows] = is_reversed * gaps**2 / variance[:, rows]
    return widening


def relative_loadings(block: Block, rows: np.ndarray) -> np.ndarray:
    """Loadings less the typical species'. The factors' errors move a test only by these."""
    fit = block.fit
    return (fit.estimates.loadings[block.species] - fit.typical[block.species][:, fit.q :])[rows]


def _posteriors(
    fit: StoredFit, positions: np.ndarray, needs_cells: bool
) -> Iterator[tuple[slice, SpeciesAndPriors, PosteriorAndPrior, np.ndarray | None]]:
    """In batches, with the slope of each (species, sample) cell's log likelihood if needed."""
    may_be_stale = fit.metadata.community and fit.metadata.community.may_be_stale
    entries = min(ENTRIES_AT_ONCE, CELLS_AT_ONCE * fit.layout.d**2 // fit.n)
    cuts = np.flatnonzero(np.diff(positions // fit.metadata.block_size)) + 1
    for first, last in pairwise([0, *cuts, len(positions)]):
        chunk = positions[first:last]
        cells = _Presences.of(fit, chunk) if needs_cells else None
        for batch, species in fit.against_priors(chunk, entries):
            posterior = PosteriorAndPrior.of(*species, fit.layout.fixed)
            residuals = None
            if cells:
                residuals, _ = terms = cells.terms(batch, species.theta)
                if not fit.prior.survives_post_processing:
                    posterior = at_published_optimum(posterior, *species[:2], cells.design, terms)
            posterior = posterior.without_stale() if may_be_stale else posterior
            yield slice(first + batch.start, first + batch.stop), species, posterior, residuals


@dataclass(frozen=True)
class _Presences:
    """Some species' presences, and what it takes to find their z."""

    fit: StoredFit
    y: np.ndarray
    design: np.ndarray
    effects: tuple[np.ndarray, np.ndarray] | None

    @classmethod
    def of(cls, fit: StoredFit, positions: np.ndarray) -> "_Presences":
        design, effects = np.hstack([fit.x, fit[fit_schema.FACTORS][...]], dtype=np.float32), None
        if fit.has(fit_schema.GROUP_EFFECTS):
            effects = fit[fit_schema.GROUP_EFFECTS][positions], fit[fit_schema.GROUP_MEMBERS][...]
        return cls(fit, fit.y[positions], design, effects)

    def terms(self, batch: slice, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = theta.astype(np.float32) @ self.design.T
        if self.effects:
            by_group, members = self.effects
            z += sum(by_group[batch].take(groups, axis=1) for groups in members.T)
        return cell_slopes(self.y[batch], z, self.fit.link)


def wald_test(
    fit: StoredFit,
    hypothesis: Hypothesis,
    found: Evidence,
    loadings: np.ndarray,
    residual_dof: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance with the factors' own errors added, and the p-values."""
    calibration, contrasts = fit.entrywise, hypothesis.of_all_columns(fit.q)
    shared = contrasts @ calibration.of_coefficients @ contrasts.T
    covariance = found.covariance + np.tensordot(calibration.strengths(loadings), shared, 1)
    variance = np.einsum("jaa->ja", covariance)
    dof = calibration.beta_dof(loadings, variance, contrasts).min(axis=1)
    if residual_dof is not None:  # the species' own share of the variance follows its s²
        share = (np.einsum("jaa->ja", found.covariance) / variance).max(axis=1)
        dof = np.minimum(dof, residual_dof / share**2)
    return covariance, wald_p_values(found.estimate, covariance, dof)
