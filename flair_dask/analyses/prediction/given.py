"""Inferring new samples' factors from the species that were observed there."""

import warnings
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit, as_slice
from flair_dask.analyses.prediction.given_table import read_given
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.aliases import TableLike
from flair_dask.ingestion.alignment import refuse_reordered
from flair_dask.ingestion.files import is_path
from flair_dask.kernels.numerics import cholesky
from flair_dask.kernels.numerics.newton import Ascent
from flair_dask.kernels.numerics.tiles import Sums
from flair_dask.kernels.pooled.distributions import Posteriors, Samples
from flair_dask.kernels.pooled.rows import sample_sums
from flair_dask.kernels.published import rows
from flair_dask.runtime.graph import Executor, add_each
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.fit_schema import FACTOR_COVARIANCE
from flair_dask.stores.location import Location
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_schema import Y

SAMPLES_AT_ONCE = 1024
SPECIES_AT_ONCE = 4096
MOST_SOLVES = 12
MOST_STEPS = 50
TOLERANCE = 1e-3


def conditioned(
    fit: StoredFit, points: SampleDesign, given: "TableLike | None", read_options: dict[str, Any]
) -> SampleDesign:
    """The samples, with a normal approximation to each η given its observed species."""
    has_ids = not isinstance(points.names, pd.RangeIndex)
    if isinstance(given, dict):
        labelled = any(isinstance(column, pd.Series) for column in given.values())
        try:
            given = pd.DataFrame(given, None if labelled else points.names)
        except ValueError as error:
            raise FlairError(f"given needs one value of each species a sample: {error}") from error
    if isinstance(given, pd.DataFrame):
        refuse_reordered(given.index, points.names)
    if given is None or 0 in getattr(given, "shape", ()):
        return points
    scratch = Location.temporary("given.zarr")
    try:
        table = read_given(fit, given, points.names if has_ids else None, scratch, read_options)
        survey = table.survey
        strict = not (is_path(given) or isinstance(given, Survey))
        y = Y.open(Location.of(survey.path))
        evidence = _Evidence(y, _positions(fit, survey, strict), table.all_absent)
        targets = _targets(points.names, survey, has_ids)
        blocks = spans(survey.shape[0], SAMPLES_AT_ONCE)
        predictor = Predictor.of(fit)
        again = MOST_SOLVES if fit.has(FACTOR_COVARIANCE) else 0
        # The scratch store is on this machine alone, so no cluster can help.
        bands = [(block, points[targets[block]]) for block in blocks]
        solved = Executor().map("given", _infer, (predictor, evidence, again), bands)
    finally:
        scratch.remove()
    design, spread = points.design.copy(), np.array(points.spread, np.float64)
    for block, (factors, covariance) in zip(blocks, solved, strict=True):
        design[targets[block], fit.layout.latent], spread[targets[block]] = factors, covariance
    return replace(points, design=design, spread=spread)


def _positions(fit: StoredFit, survey: Survey, strict: bool) -> np.ndarray:
    """Where each given species is in the fit, or −1."""
    if not StoredSurvey.open(survey.path).metadata.has_species_ids:
        if survey.shape[1] != fit.p:
            raise FlairError(
                f"given has {survey.shape[1]:,} unnamed columns for the {fit.p:,} fitted species. "
                "Name the columns, or give one for every species, with NaN where unobserved."
            )
        return np.arange(fit.p)
    positions = fit.find(survey.species)
    if len(unknown := survey.species[positions < 0]):
        message = f"given has species that the fit lacks: {listing(unknown)}."
        if strict or len(unknown) == len(positions):
            raise FlairError(f"{message} Correct their names, or leave them out.")
        warnings.warn(f"{message} They are ignored.", stacklevel=5)
    return positions


def _targets(names: pd.Index, survey: Survey, has_ids: bool) -> np.ndarray:
    """The row of each given sample. By id, a sample that is not given keeps its prior."""
    if has_ids and StoredSurvey.open(survey.path).metadata.has_sample_ids:
        targets = names.astype(str).get_indexer(survey.samples)
        if (targets < 0).any():
            raise FlairError(
                f"given has samples with no covariates: {listing(survey.samples[targets < 0])}. "
                "Add their covariates, or leave them out."
            )
        return targets
    if survey.shape[0] != len(names):
        raise FlairError(
            f"given has {survey.shape[0]:,} samples and the covariates have {len(names):,}. "
            "Give the same number, or sample ids on both sides."
        )
    return np.arange(len(names))


@dataclass(frozen=True)
class _Evidence:
    y: StoredArray
    positions: np.ndarray
    all_absent: bool

    def read(self, samples: slice, species: slice | np.ndarray) -> np.ndarray:
        y = self.y[samples, species]
        return np.ascontiguousarray(np.minimum(y, 0) if self.all_absent else y)


def _infer(
    task: tuple[Predictor, _Evidence, int], band: tuple[slice, SampleDesign]
) -> tuple[np.ndarray, np.ndarray]:
    """Each η's mean and packed covariance. Up to `again` more solves put that in the cells."""
    (predictor, evidence, again), (samples, points) = task, band
    layout, estimates, link = predictor.layout, predictor.estimates, predictor.link
    known = np.flatnonzero(evidence.positions >= 0)
    x, prior_mean = points.design[:, layout.fixed], points.design[:, layout.latent]
    precision, spread = cholesky.invert(points.spread), np.zeros(points.spread.shape)

    def evaluate(active: np.ndarray, factors: np.ndarray) -> Sums:
        def part_sums(part: slice) -> Sums:
            species = as_slice(evidence.positions[known[part]])
            y, theta = evidence.read(samples, as_slice(known[part])), estimates.theta(species)
            if not predictor.averaged:
                return rows.row_sums(
                    y, active, np.hstack([x[active], factors]), theta, layout, link
                )
            trial = Samples.of(x[active], factors, spread[active], link)
            fitted = Posteriors.without_groups(theta, estimates.posterior_covariance[species])
            effects = predictor.for_species(species).effects(points[active])
            return sample_sums(y[active], trial, fitted, effects)

        sums = reduce(add_each, map(part_sums, spans(len(known), SPECIES_AT_ONCE)))
        return rows.with_prior(sums, factors - prior_mean[active], precision[active])

    mean = prior_mean
    for _ in range(1 + again):
        ascent = Ascent.at(mean, np.full(layout.k, np.inf), TOLERANCE)
        for _ in range(MOST_STEPS):
            ascent.advance(*evaluate(ascent.active, ascent.trial))
            if not ascent.active.size:
                break
        mean, earlier = ascent.point, spread
        spread = cholesky.invert(evaluate(np.arange(len(x)), mean).weighted)
        if np.abs(spread - earlier).max() < TOLERANCE:
            break
    return mean, spread
