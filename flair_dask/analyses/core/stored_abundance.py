"""A fit's abundance part, which the analyses read as they read a pooled fit."""

from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.options import PARTS, check_choice
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, Variable

if TYPE_CHECKING:
    from flair_dask.model.design import Design
    from flair_dask.model.library_size import ExpectedSizes

_OF_THE_SURVEY = (
    *(survey_schema.SAMPLE, survey_schema.SPECIES, survey_schema.TAXONOMY),
    *(survey_schema.PRESENCES, survey_schema.OBSERVED),
)


class StoredAbundance(StoredFit):
    """Its labels are those of the `presence` fit. Its design may have more columns."""

    part = "abundance"

    def __init__(self, presence: StoredFit) -> None:
        if not (facts := presence.metadata.abundance):
            raise FlairError(
                "This fit has no abundance part. Run the same fit again with --abundance "
                "(abundance=True), which adds it and keeps the presence results."
            )
        outcome = {each.name: getattr(facts.outcome, each.name) for each in fields(facts.outcome)}
        options = {"prior": "pooled", "calibration": facts.calibration}
        metadata = replace(
            presence.metadata,
            **outcome,
            design=facts.design,
            block_size=facts.block_size,
            options=presence.metadata.options | options,
        )
        super().__init__(presence.location / fit_schema.ABUNDANCE, presence.placement, metadata)
        self._presence, self.facts, self.labels = presence, facts, presence.labels
        self.community_responses = presence.community_responses

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredAbundance, (self.presence,)

    def __getitem__(self, variable: Variable) -> StoredArray:
        if variable in _OF_THE_SURVEY:
            return self.presence[variable]
        return super().__getitem__(variable)

    @property
    def presence(self) -> StoredFit:
        return self._presence

    def evidence_counts(self, species: slice | np.ndarray) -> np.ndarray:
        """Each species' presences, or 0 if it has just one. Its absences do not matter here."""
        presences = self[survey_schema.PRESENCES][species]
        return presences * (presences > 1)

    @property
    def has_all_cells(self) -> bool:
        return False

    def informing_cells(self, positions: np.ndarray) -> np.ndarray:
        return self.presence.y[positions] > 0

    @property
    def size_columns(self) -> list[int]:
        return self.metadata.size_columns(self.presence.q)

    @property
    def block(self) -> int:
        return self.presence.block

    @cached_property
    def log_totals(self) -> np.ndarray:
        slopes = self.facts.log_total_slopes
        return self.x @ slopes if slopes else self[fit_schema.LOG_TOTAL][...]

    @cached_property
    def sizes(self) -> "ExpectedSizes":
        from flair_dask.model.library_size import ExpectedSizes  # slow to import

        return ExpectedSizes.of(self.presence.x, self.log_totals, self.x)

    @cached_property
    def covariates(self) -> pd.DataFrame:
        return self.presence.covariates

    @cached_property
    def design(self) -> "Design":
        from flair_dask.model.library_size import DesignWithExpectedSizes

        return DesignWithExpectedSizes.of(self.presence.design, self.sizes.of_design)

    def check_current(self) -> None:
        self.presence.check_current()


def parts_of(fit: StoredFit, part: str) -> list[StoredFit]:
    """The one part of this name, or for "either" both, the presence first."""
    check_choice("part", part, PARTS)
    if part == "presence":
        return [fit]
    return [fit, StoredAbundance(fit)] if part == "either" else [StoredAbundance(fit)]
