"""The published prior, as the rest of the package sees it."""

from typing import TYPE_CHECKING, Any

from flair_dask.fitting.priors.base import Footprint, Prior, mostly_rare
from flair_dask.stores.metadata import FitMetadata

if TYPE_CHECKING:
    from flair_dask.fitting.job import Job
    from flair_dask.fitting.plan import Plan
    from flair_dask.fitting.rounds import Model
    from flair_dask.fitting.species_inputs import AboutSpecies
    from flair_dask.kernels.layout import Layout
    from flair_dask.model.design import Design
    from flair_dask.stores.claim import Claim


class Independent(Prior):
    objective_name = "log posterior"
    rank_choice = "chosen by JIC"
    averages_over_species = False
    has_noisy_loadings = True

    def model(self, job: "Job", claim: "Claim") -> "Model[Any, Any]":
        from flair_dask.fitting.priors.independent.model import published_model

        return published_model(job, claim)

    def footprint(self, design: "Design", species: "AboutSpecies", ranks: int) -> Footprint:
        return self

    def round_bytes(self, plan: "Plan") -> dict[str, int]:
        return {
            "columns": plan.column_bytes + plan.batch_entries * 32,
            "rows": plan.row_bytes + plan.block * 16 * plan.layout.d,
        }

    def checkpoint_bytes(self, layout: "Layout") -> int:
        return 8 * layout.d + 1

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
