"""The coefficients in the user's units, with their calibrated sds."""

from dataclasses import dataclass

import numpy as np

from flair_dask.model.calibration import Calibration
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome, FitSetup

CALIBRATED = (fit_schema.BETA, fit_schema.BETA_SD)


@dataclass(frozen=True)
class Calibrator:
    """Writes the coefficients and their sds, for a block of species that a task has in memory.

    With a `typical` species, all but the intercept are differences from its own.
    """

    calibration: Calibration
    outputs: dict[Variable, StoredArray]
    typical: fit_schema.TypicalSpecies | None

    @classmethod
    def create(cls, store: Location, setup: FitSetup, outcome: FitOutcome) -> "Calibrator":
        calibration = Calibration.of(setup, outcome, fit_schema.DESIGN.read(store))
        variables = list(CALIBRATED)
        if outcome.dependence:
            variables.append(fit_schema.BETA_DOF)
        rows = (store, setup.species, setup.block_size, calibration.layout.q)
        outputs = {variable: variable.create_rows(*rows) for variable in variables}
        typical = fit_schema.TypicalSpecies.open(store, outcome, calibration.layout.d)
        return cls(calibration, outputs, typical if outcome.typical else None)

    def write(
        self, block: slice, beta: np.ndarray, loadings: np.ndarray, covariance: np.ndarray
    ) -> None:
        calibration, to_user = self.calibration, self.calibration.to_user
        estimate, variance = (
            beta @ to_user,
            calibration.beta_variance(loadings, covariance, to_user.T),
        )
        if self.typical:
            typical = self.typical[block]
            loadings = loadings - typical[:, calibration.layout.latent]
            estimate[:, 1:] -= typical[:, calibration.layout.fixed] @ to_user[:, 1:]
            variance[:, 1:] = calibration.beta_variance(loadings, covariance, to_user.T[1:])
        self.outputs[fit_schema.BETA][block] = estimate
        self.outputs[fit_schema.BETA_SD][block] = np.sqrt(variance)
        if dof := self.outputs.get(fit_schema.BETA_DOF):
            dof[block] = calibration.beta_dof(loadings, variance, to_user.T)


def write_calibrated(
    runner: Runner, store: Location, setup: FitSetup, outcome: FitOutcome, runs: list[list[slice]]
) -> None:
    """Calibrate and write every species' coefficients, from the estimates in the store."""
    task = (
        Calibrator.create(store, setup, outcome),
        fit_schema.Estimates.open(store, outcome.extras),
    )
    runner.reduce("calibrate", _calibrate, task, runs)


def _calibrate(task: tuple[Calibrator, fit_schema.Estimates], run: list[slice]) -> int:
    calibrator, stored = task
    for block in run:
        calibrator.write(
            block, stored.standard_beta[block], stored.loadings[block], stored.covariance[block]
        )
    return len(run)
