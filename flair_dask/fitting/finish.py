"""From the last round to the fit store: post-processing, each V_j, statuses, ρ and the sds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flair_dask.errors import StoreError
from flair_dask.fitting import inflation
from flair_dask.fitting.job import Expand, Job, Problem
from flair_dask.fitting.rounds import Model, Uncertainty, verify
from flair_dask.fitting.twins import RARE_PRESENCES
from flair_dask.kernels import packed
from flair_dask.kernels.inflation import Candidates
from flair_dask.kernels.rotation import Rotation, standardise
from flair_dask.kernels.status import Status, classify
from flair_dask.kernels.tiles import species_major
from flair_dask.model.calibration import Calibration
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import Gathered, StoredArray
from flair_dask.stores.checkpoints import State

BY_SPECIES = (
    *(
        fit_schema.BETA,
        fit_schema.BETA_SD,
        fit_schema.STANDARD_BETA,
        fit_schema.LOADINGS,
        fit_schema.COVARIANCE,
    ),
    *(fit_schema.MEAN_WEIGHT, fit_schema.STATUS, survey_schema.PRESENCES, survey_schema.OBSERVED),
)


def finish(
    job: Job, model: Model, state: State, expand: Expand, to_user: np.ndarray
) -> dict[str, Any]:
    """Write the estimates, and return what belongs in the store's attributes."""
    job.runner.progress.stage("Finding the uncertainty")
    problem, plan, k = job.problem, job.plan, state.factors.shape[1]
    rotation = standardise(problem.x, state.factors, state.summary["loadings_gram"])
    widths = {"covariate": plan.q, "factor": k, "entry": packed.size(plan.q + k)}
    outputs = {}
    for variable in BY_SPECIES:
        rest = [widths[dim] for dim in variable.dims[1:]]
        outputs[variable.name] = variable.create(job.store, (plan.p, *rest), (plan.block, *rest))
    fit_schema.FACTORS.write(job.store, rotation.factors)

    theta, solver = (
        expand(state.species.theta),
        state.species.solver and expand(state.species.solver),
    )
    uncertainty = model.uncertainty(state, rotation, expand)
    task = _Finish(problem, theta, solver, rotation, uncertainty, outputs)
    totals = job.runner.reduce("finish", _finish_block, task, plan.blocks, _merge)
    rho = inflation.exact_rho(job, totals.leaders)
    calibration = Calibration(job.settings.calibration, rho, problem.x, to_user)
    job.runner.reduce("calibrate", _calibrate, (calibration, outputs), plan.runs)
    return {
        "k": k,
        "rho": rho,
        "converged": state.converged,
        "history": list(state.history),
        "statuses": [status.name.lower() for status in Status],
        "status_counts": totals.statuses.tolist(),
        "rare_species": totals.rare,
        **model.learned(state, rotation),
    }


def are_estimates_intact(job: Job) -> bool:
    try:
        verify(job, [variable.open(job.store) for variable in BY_SPECIES])
        fit_schema.FACTORS.read(job.store)
    except StoreError:
        return False
    return True


@dataclass(frozen=True)
class _Finish:
    problem: Problem
    theta: StoredArray | Gathered
    solver: StoredArray | Gathered | None
    rotation: Rotation
    uncertainty: Uncertainty
    outputs: dict[str, StoredArray]


class _Totals(NamedTuple):
    leaders: Candidates
    statuses: np.ndarray
    rare: int


def _merge(first: _Totals, second: _Totals) -> _Totals:
    leaders = inflation.merge_leaders(first.leaders, second.leaders)
    return _Totals(leaders, first.statuses + second.statuses, first.rare + second.rare)


def _finish_block(task: _Finish, block: slice) -> _Totals:
    problem = task.problem
    y = species_major(problem.y[:, block])
    theta = task.theta[block] @ task.rotation.transform
    design = problem.design(task.rotation.factors)
    covariance, weight = task.uncertainty(problem, block, y, design, theta)
    presences, observed = (cells.sum(axis=1, dtype=np.int32) for cells in (y > 0, y >= 0))
    ending = np.zeros(len(y), np.int8) if task.solver is None else task.solver[block]
    status = classify(y, problem.x, presences, observed, ending)
    loadings, mean_weight = theta[:, problem.q :], weight / np.maximum(observed, 1)
    for variable, values in (
        (fit_schema.STANDARD_BETA, theta[:, : problem.q]),
        (fit_schema.LOADINGS, loadings),
        (fit_schema.COVARIANCE, covariance),
        (fit_schema.MEAN_WEIGHT, mean_weight),
        (fit_schema.STATUS, status),
        (survey_schema.PRESENCES, presences),
        (survey_schema.OBSERVED, observed),
    ):
        task.outputs[variable.name][block] = values
    leaders = inflation.candidates(block, loadings, mean_weight, problem.link.noise_variance)
    statuses = np.bincount(status, minlength=len(Status))
    return _Totals(
        leaders.strongest(inflation.LEADERS), statuses, int((presences <= RARE_PRESENCES).sum())
    )


def _calibrate(shared: tuple[Calibration, dict[str, StoredArray]], run: list[slice]) -> int:
    calibration, outputs = shared
    for block in run:
        beta, loadings, covariance = (
            outputs[variable.name][block]
            for variable in (fit_schema.STANDARD_BETA, fit_schema.LOADINGS, fit_schema.COVARIANCE)
        )
        variance = calibration.beta_variance(loadings, covariance, calibration.to_user.T)
        outputs[fit_schema.BETA.name][block] = beta @ calibration.to_user
        outputs[fit_schema.BETA_SD.name][block] = np.sqrt(variance)
    return len(run)
