"""The coefficients in the user's units, with their calibrated sds."""

import numpy as np

from flair_dask.model.calibration import Calibration
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome, FitSetup

CALIBRATED = (fit_schema.BETA, fit_schema.BETA_SD)
_Task = tuple[Calibration, fit_schema.Estimates, dict[Variable, StoredArray]]


def write_calibrated(
    runner: Runner, store: Location, setup: FitSetup, outcome: FitOutcome, runs: list[list[slice]]
) -> None:
    calibration = Calibration.of(setup, outcome, fit_schema.DESIGN.read(store))
    variables = [*CALIBRATED, *[fit_schema.BETA_DOF] * bool(outcome.dependence)]
    rows = (store, setup.species, setup.block_size, calibration.layout.q)
    outputs = {variable: variable.create_rows(*rows) for variable in variables}
    task = (calibration, fit_schema.Estimates.open(store, outcome.extras), outputs)
    runner.reduce("calibrate", _calibrate, task, runs)


def _calibrate(task: _Task, run: list[slice]) -> int:
    calibration, estimates, outputs = task
    for block in run:
        beta, loadings = estimates.standard_beta[block], estimates.loadings[block]
        covariance = estimates.covariance[block]
        variance = calibration.beta_variance(loadings, covariance, calibration.to_user.T)
        outputs[fit_schema.BETA][block] = beta @ calibration.to_user
        outputs[fit_schema.BETA_SD][block] = np.sqrt(variance)
        if dof := outputs.get(fit_schema.BETA_DOF):
            dof[block] = calibration.beta_dof(loadings, variance, calibration.to_user.T)
    return len(run)
