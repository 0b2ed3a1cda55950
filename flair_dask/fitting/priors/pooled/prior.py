"""The pooled prior, as the rest of the package sees it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flair_dask.fitting.priors.base import Footprint, Prior, SpeciesPriors, mostly_rare
from flair_dask.kernels.pooled.community import precisions
from flair_dask.options import CalibrationName
from flair_dask.stores import fit_schema
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitMetadata, FitOutcome

if TYPE_CHECKING:
    from flair_dask.fitting.job import Job
    from flair_dask.fitting.plan import Plan
    from flair_dask.fitting.rounds import Model
    from flair_dask.fitting.species_inputs import AboutSpecies
    from flair_dask.model.design import Design
    from flair_dask.runtime.tasks import Runner
    from flair_dask.stores.claim import Claim


class Pooled(Prior):
    objective_name = "variational bound"
    rank_choice = "kept by the pooled prior"
    averages_over_species = True
    has_noisy_loadings = False
    survives_post_processing = True

    def model(self, job: "Job", claim: "Claim") -> "Model[Any, Any]":
        from flair_dask.fitting.likelihoods.presence.likelihood import Presence
        from flair_dask.fitting.priors.pooled.model import PooledModel

        return PooledModel(job, Presence())

    def footprint(self, design: "Design", species: "AboutSpecies", ranks: int) -> Footprint:
        from flair_dask.fitting.priors.pooled.footprint import PooledFootprint

        return PooledFootprint.of(design, species, ranks)

    def of_species(self, fit: FitMetadata, store: Location, species: np.ndarray) -> SpeciesPriors:
        prior = fit.community
        assert prior is not None
        mean = np.tile(prior.mean, (len(species), 1))
        scale = np.ones(mean.shape)
        if fit_schema.PRIOR_MEAN.name in fit.extras:
            stored = (fit_schema.PRIOR_MEAN, fit_schema.PRIOR_SCALE)
            mean, scale = (variable.open(store).take(species) for variable in stored)
        basis = np.array(prior.basis)
        return lambda rows, _: (mean[rows], precisions(basis, scale[rows].astype(np.float64)))

    def recalibrated(
        self,
        runner: "Runner",
        store: Location,
        plan: "Plan",
        calibration: CalibrationName,
        outcome: FitOutcome,
    ) -> FitOutcome:
        from flair_dask.fitting.priors.pooled.intervals import widen_stored_fit

        return widen_stored_fit(runner, store, plan, calibration, outcome)

    def describe(self, fit: FitMetadata) -> str:
        community = fit.community
        assert community is not None
        used = [community.relatives] if community.relatives else []
        if community.traits:
            used.append("traits")
        return f"pooled prior with {' and '.join(used)}" if used else "pooled prior"

    def cautions(self, fit: FitMetadata) -> list[str]:
        community = fit.community
        assert community is not None
        from flair_dask.kernels.pooled.factor_scores import LEAST_SUPPORT

        cautions = []
        if rare := mostly_rare(fit):
            cautions.append(
                f"{rare} Their estimates mostly restate the community's, and their associations "
                "are hardly known. Do not read much into any one of them."
            )
        if idle := sum(support < LEAST_SUPPORT for support in community.support or ()):
            cautions.append(
                f"The data do not support {idle} of the {fit.k} factors: their scores are near "
                "zero. Lower --k, or leave it out."
            )
        cautions.append(
            "Under the pooled prior, intervals for a species' own latent variance (the diagonal "
            "of the covariance) can be too short. Use the published prior if you need those."
        )
        return cautions
