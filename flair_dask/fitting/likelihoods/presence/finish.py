"""The last pass over the presences: each V_j, the statuses, ρ and the sds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flair_dask.errors import DamageError
from flair_dask.fitting.calibrating import CALIBRATED, Calibrator, write_calibrated
from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.likelihoods.presence import inflation
from flair_dask.fitting.rounds import PresenceEstimates, Solution, verify
from flair_dask.fitting.twins import RARE_PRESENCES
from flair_dask.kernels.inference.status import SpeciesStatus, classify
from flair_dask.kernels.numerics.tiles import species_major
from flair_dask.kernels.published.inflation import Candidates
from flair_dask.model.rare_species import Counts, RarityCounter
from flair_dask.runtime.graph import add_each
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.metadata import FitOutcome, FitSetup

BY_SPECIES = (
    *(fit_schema.STANDARD_BETA, fit_schema.LOADINGS, fit_schema.COVARIANCE),
    *(fit_schema.MEAN_WEIGHT, fit_schema.STATUS, survey_schema.PRESENCES, survey_schema.OBSERVED),
    fit_schema.Y,
)
Outputs = dict[Variable, StoredArray]


def write_species(
    job: Job, setup: FitSetup, solution: Solution[PresenceEstimates], outcome: FitOutcome
) -> FitOutcome:
    problem, plan, layout = job.problem, job.plan, job.problem.layout(solution.factors)
    widths = {"covariate": layout.q, "factor": layout.k, "entry": layout.entries}
    outputs = {
        variable: variable.create_rows(
            job.store, plan.p, plan.block, *(widths[dim] for dim in variable.dims[1:])
        )
        for variable in BY_SPECIES
        if variable != fit_schema.Y
    }
    outputs[fit_schema.Y] = fit_schema.create_y(job.store, setup, plan.block)
    for variable, source in solution.extras.items():
        outputs[variable] = variable.create_rows(job.store, plan.p, plan.block, *source.shape[1:])
    extras = [variable.name for variable in (fit_schema.Y, *solution.extras)]
    statuses = [status.name.lower() for status in SpeciesStatus]
    outcome = replace(outcome, statuses=statuses, extras=[*extras, *outcome.extras])
    job.runner.progress.stage("Finding the uncertainty")
    # ρ is known only after this pass. The other calibrations need not read each V_j again.
    needs_rho = job.settings.calibration == "rho"
    calibrator = None if needs_rho else Calibrator.create(job.store, setup, outcome)
    counter = None
    if solution.community:
        groupings = [own.codes for own in job.design.random_terms.random_effects]
        counter = RarityCounter(problem.x, problem.link, groupings, plan.p, setup.min_presences)
    task = (problem, replace(solution, factor_covariance=None), outputs, calibrator, counter)
    totals = job.runner.reduce("finish", _finish_block, task, plan.blocks, _merge)
    outcome = replace(
        outcome,
        rho=inflation.exact_rho(job, totals.leaders),
        status_counts=totals.statuses.tolist(),
        rare_species=totals.rare,
    )
    if counter and totals.rarity:
        outcome = replace(outcome, rarity=counter.facts(totals.rarity, setup.dropped_presences))
    if needs_rho:
        write_calibrated(job.runner, job.store, setup, outcome, plan.runs)
    return outcome


def are_estimates_intact(job: Job, outcome: FitOutcome) -> bool:
    try:
        by_species = [each.open(job.store) for each in (*BY_SPECIES, *CALIBRATED)]
        names = [fit_schema.FACTORS.name, fit_schema.DESIGN.name, *outcome.extras]
        if outcome.dependence:
            names += [fit_schema.SCORE_EFFECTS.name, fit_schema.SCORE_ERRORS.name]
        for name in set(names) - {fit_schema.Y.name}:
            array = StoredArray.open(job.store / name)
            if array.shape[0] == job.plan.p:
                by_species.append(array)
            else:
                array[...]
        verify(job, by_species)
    except DamageError:
        return False
    return True


class _FinishTotals(NamedTuple):
    leaders: Candidates
    statuses: np.ndarray
    rare: int
    rarity: Counts | None


def _merge(first: _FinishTotals, second: _FinishTotals) -> _FinishTotals:
    leaders = inflation.merge_leaders(first.leaders, second.leaders)
    return _FinishTotals(leaders, *map(add_each, first[1:], second[1:]))


def _finish_block(
    task: tuple[
        Problem, Solution[PresenceEstimates], Outputs, Calibrator | None, RarityCounter | None
    ],
    block: slice,
) -> _FinishTotals:
    problem, solution, outputs, calibrator, counter = task
    y, layout = species_major(problem.y[:, block]), problem.layout(solution.factors)
    theta, covariance, weight, ending = solution.estimates(problem, block, y)
    presences, observed = (cells.sum(axis=1, dtype=np.int32) for cells in (y > 0, y >= 0))
    status = classify(y, problem.x, presences, observed, ending)
    beta, loadings = (
        np.ascontiguousarray(theta[:, part]) for part in (layout.fixed, layout.latent)
    )
    mean_weight = weight / np.maximum(observed, 1)
    found = {
        fit_schema.STANDARD_BETA: beta,
        fit_schema.LOADINGS: loadings,
        fit_schema.COVARIANCE: covariance,
        fit_schema.MEAN_WEIGHT: mean_weight,
        fit_schema.STATUS: status,
        fit_schema.Y: y,
        survey_schema.PRESENCES: presences,
        survey_schema.OBSERVED: observed,
        **{variable: source[block] for variable, source in solution.extras.items()},
    }
    for variable, values in found.items():
        outputs[variable][block] = values
    if calibrator:
        wider = found.get(fit_schema.INTERVAL_COVARIANCE, covariance)
        calibrator.write(block, beta, loadings, wider)
    leaders = inflation.candidates(block, loadings, mean_weight, problem.link.noise_variance)
    statuses = np.bincount(status, minlength=len(SpeciesStatus))
    rare, variances = int((presences <= RARE_PRESENCES).sum()), found.get(fit_schema.GROUP_VARIANCE)
    rarity = counter.count(y, theta, covariance, variances) if counter else None
    return _FinishTotals(leaders.strongest(inflation.LEADERS), statuses, rare, rarity)
