"""The pooled prior, as the rest of the package sees it."""

from typing import TYPE_CHECKING, Any

from flair_dask.fitting.priors.base import Footprint, Prior, mostly_rare
from flair_dask.kernels.factor_scores import LEAST_SUPPORT
from flair_dask.stores.metadata import FitMetadata

if TYPE_CHECKING:
    from flair_dask.fitting.job import Job
    from flair_dask.fitting.rounds import Model
    from flair_dask.fitting.species_inputs import AboutSpecies
    from flair_dask.model.design import Design
    from flair_dask.stores.claim import Claim


class Pooled(Prior):
    objective_name = "variational bound"
    rank_choice = "kept by the pooled prior"
    averages_over_species = True
    has_noisy_loadings = False

    def model(self, job: "Job", claim: "Claim") -> "Model[Any, Any]":
        from flair_dask.fitting.priors.pooled.model import PooledModel

        return PooledModel(job)

    def footprint(self, design: "Design", species: "AboutSpecies", ranks: int) -> Footprint:
        from flair_dask.fitting.priors.pooled.footprint import PooledFootprint

        return PooledFootprint.of(design, species, ranks)

    def describe(self, fit: FitMetadata) -> str:
        community = fit.community
        assert community is not None
        used = [community.relatives, "traits" * bool(community.traits)]
        return " with ".join(filter(None, ["pooled prior", " and ".join(filter(None, used))]))

    def cautions(self, fit: FitMetadata) -> list[str]:
        community = fit.community
        assert community is not None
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
