"""The pooled prior, as the rest of the package sees it."""

from typing import TYPE_CHECKING, Any

from flair_dask.fitting.priors.base import Prior, mostly_rare
from flair_dask.stores.metadata import FitMetadata

if TYPE_CHECKING:
    from flair_dask.fitting.job import Job
    from flair_dask.fitting.plan import Plan
    from flair_dask.fitting.rounds import Model
    from flair_dask.kernels.layout import Layout
    from flair_dask.stores.claim import Claim


class Pooled(Prior):
    objective_name = "variational bound"
    rank_choice = "kept by the pooled prior"
    averages_over_species = True
    has_noisy_loadings = False

    def model(self, job: "Job", claim: "Claim") -> "Model[Any, Any]":
        from flair_dask.fitting.priors.pooled.model import PooledModel

        return PooledModel(job)

    def round_bytes(self, plan: "Plan") -> dict[str, int]:
        entries, rows = plan.layout.entries, plan.row_blocks[0].stop
        spread = plan.species_bytes + rows * entries * 24 + 2 * plan.tile_bytes
        return {
            "columns": plan.column_bytes + plan.batch_entries * 72 + 20 * entries**2,
            "rows": plan.row_bytes + spread,
        }

    def checkpoint_bytes(self, layout: "Layout") -> int:
        return 8 * layout.d + 4 * layout.entries

    def describe(self, fit: FitMetadata) -> str:
        return "pooled prior" + " with taxonomy" * bool(fit.community and fit.community.shrinkage)

    def cautions(self, fit: FitMetadata) -> list[str]:
        cautions = [
            "Under the pooled prior, intervals for a species' own latent variance (the diagonal "
            "of the covariance) are too short. Use the published prior if you need those."
        ]
        if rare := mostly_rare(fit):
            cautions.insert(
                0,
                f"{rare} Their estimates mostly restate the community's, and the intervals of "
                "their associations are too short. Do not read much into any one of them.",
            )
        return cautions
