"""The published prior, as the rest of the package sees it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flair_dask.fitting.priors.base import Footprint, Prior, SpeciesPriors, mostly_rare
from flair_dask.kernels.numerics import cholesky, packed
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitMetadata

if TYPE_CHECKING:
    from flair_dask.fitting.job import Job
    from flair_dask.fitting.plan import Plan
    from flair_dask.fitting.rounds import Model
    from flair_dask.fitting.species_inputs import AboutSpecies
    from flair_dask.kernels.numerics.layout import Layout
    from flair_dask.model.design import Design
    from flair_dask.stores.claim import Claim


class Independent(Prior):
    objective_name = "log posterior"
    rank_choice = "chosen by JIC"
    averages_over_species = False
    has_noisy_loadings = True
    survives_post_processing = False

    def model(self, job: "Job", claim: "Claim") -> "Model[Any, Any]":
        from flair_dask.fitting.priors.independent.model import published_model

        return published_model(job, claim)

    def footprint(self, design: "Design", species: "AboutSpecies", ranks: int) -> Footprint:
        return self

    def round_bytes(self, plan: "Plan") -> dict[str, int]:
        sums = plan.row_sum_bytes if plan.columns_sum_rows else 0
        return {
            "columns": plan.column_bytes + plan.batch_entries * 32 + sums,
            "rows": plan.row_bytes + plan.block * 16 * plan.layout.d,
        }

    def checkpoint_bytes(self, layout: "Layout") -> int:
        return 8 * layout.d + 1

    def of_species(self, fit: FitMetadata, store: Location, species: np.ndarray) -> SpeciesPriors:
        """Recover the priors from V⁻¹ = AᵀWA + P: β's precision is the intercept's entry minus Σ W.

        The loadings' prior does not enter a test of β, and is left at 1.
        """
        stored = (fit_schema.MEAN_WEIGHT, survey_schema.OBSERVED)
        weight = np.prod([variable.open(store).take(species) for variable in stored], axis=0)
        options, q = fit.settings.options, len(fit.design.columns)
        limits = (1 / options.max_prior_variance, 1 / options.min_prior_variance)

        def priors(rows: slice, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            diagonal = np.ones((len(covariance), q + fit.k))
            first_axis = diagonal * (np.arange(q + fit.k) == 0)
            beyond = cholesky.solve(covariance, first_axis)[:, 0] - weight[rows]
            diagonal[:, :q] = np.clip(beyond, *limits)[:, None]
            precision = np.zeros(covariance.shape)
            precision[:, packed.diagonal(q + fit.k)] = diagonal
            return np.zeros(diagonal.shape), precision

        return priors

    def describe(self, fit: FitMetadata) -> str:
        return "independent prior"

    def cautions(self, fit: FitMetadata) -> list[str]:
        if not (rare := mostly_rare(fit)):
            return []
        return [
            f"{rare} The published prior overfits them, and their intervals cannot be trusted. Use "
            "--prior pooled, which borrows strength from the community, or drop them with "
            "--min-presences."
        ]
