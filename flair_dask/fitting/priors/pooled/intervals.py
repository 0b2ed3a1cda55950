"""What entrywise calibration adds to a pooled fit: the widening c, and the covariance under it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flair_dask.fitting.plan import Plan
from flair_dask.kernels.pooled import community, latent_scale, widening
from flair_dask.options import CalibrationName
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import Gathered, StoredArray, spans
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome


class _Block(NamedTuple):
    theta: np.ndarray
    covariance: np.ndarray
    prior_mean: np.ndarray
    prior_scale: np.ndarray


@dataclass(frozen=True)
class StoredSpecies:
    """Post-processed species. `theta` is in parts, side by side. `priors` is empty if all have the
    community's `mean` and `basis`. `tallies` counts their presences and their observed cells."""

    plan: Plan
    theta: list[StoredArray]
    covariance: StoredArray
    priors: list[StoredArray]
    mean: np.ndarray
    basis: np.ndarray
    tallies: list[StoredArray | Gathered]
    multiplicities: StoredArray | None = None

    def read(self, block: slice) -> _Block:
        theta = np.hstack([part[block] for part in self.theta])
        prior = [each[block] for each in self.priors]
        mean, scale = prior or (np.broadcast_to(self.mean, theta.shape), np.ones(theta.shape))
        return _Block(theta, self.covariance[block], mean, scale.astype(np.float64))

    def against_prior(
        self, rows: _Block, chosen: slice | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """m − μ, V and P. Where all species have the same prior, there is one P."""
        theta, covariance, mean, scale = (values[chosen] for values in rows)
        precision = community.precisions(self.basis, scale if self.priors else scale[:1])
        return theta - mean, covariance, precision


class Widening(NamedTuple):
    c: float = 1.0
    scale_variance: float = 0.0
    covariance: StoredArray | None = None


def widen(
    runner: Runner, species: StoredSpecies, calibration: CalibrationName, folder: Location
) -> Widening:
    """The wider covariance, if there is one, is written in `folder`."""
    if calibration != "entrywise":
        return Widening()
    plan = species.plan
    sums = runner.reduce("widen", _excess, species, plan.blocks)
    found = Widening(widening.factor(sums[:2]), latent_scale.variance_among_species(sums[2:]))
    if found.c == 1:
        return found
    rows = (folder, plan.p, plan.block, plan.layout.entries)
    wider = fit_schema.INTERVAL_COVARIANCE.create_rows(*rows)
    runner.reduce("widen-write", _write, (species, found.c, wider), plan.blocks)
    return found._replace(covariance=wider)


def widen_stored_fit(
    runner: Runner,
    store: Location,
    plan: Plan,
    calibration: CalibrationName,
    outcome: FitOutcome,
    tallies: Location | None = None,
) -> FitOutcome:
    """`tallies` is the store that counts the presences, if this one does not."""
    facts, name = outcome.community, fit_schema.INTERVAL_COVARIANCE.name
    assert facts is not None
    priors = (fit_schema.PRIOR_MEAN, fit_schema.PRIOR_SCALE)
    species = StoredSpecies(
        plan,
        [fit_schema.STANDARD_BETA.open(store), fit_schema.LOADINGS.open(store)],
        fit_schema.COVARIANCE.open(store),
        [each.open(store) for each in priors if each.name in outcome.extras],
        np.array(facts.mean),
        np.array(facts.basis),
        [each.open(tallies or store) for each in (survey_schema.PRESENCES, survey_schema.OBSERVED)],
    )
    found = widen(runner, species, calibration, store)
    extras = [each for each in outcome.extras if each != name]
    if found.covariance:
        extras.append(name)
    facts = replace(facts, widening=found.c, scale_variance=found.scale_variance)
    return replace(outcome, community=facts, extras=extras)


def _excess(species: StoredSpecies, block: slice) -> np.ndarray:
    presences, observed = (each[block] for each in species.tallies)
    rarer, sums = np.minimum(presences, observed - presences), np.zeros(7)
    well_observed = np.flatnonzero(rarer >= widening.WELL_OBSERVED)
    if not well_observed.size:
        return sums
    rows, stored = species.read(block), species.multiplicities
    multiplicity = stored[block] if stored else np.ones(len(rarer), np.float32)
    for batch in spans(len(well_observed), species.plan.batch):
        chosen = well_observed[batch]
        against = species.against_prior(rows, chosen)
        loadings = rows.theta[chosen, species.plan.layout.latent]
        sums[:2] += widening.excess(*against, multiplicity[chosen])
        sums[2:] += latent_scale.Scale.of(*against, loadings).sums(multiplicity[chosen])
    return sums


def _write(task: tuple[StoredSpecies, float, StoredArray], block: slice) -> int:
    species, c, output = task
    rows = species.read(block)
    wider = np.empty_like(rows.covariance)
    for batch in spans(len(wider), species.plan.batch):
        wider[batch] = widening.widened(*species.against_prior(rows, batch), c)
    output[block] = wider
    return 1
