"""What the user gave, turned into a survey store and a design."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from flair_dask.model import formula as formulas
from flair_dask.model.design import DEPTH
from flair_dask.progress import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.readers.annotations.covariates import read_covariate_table
from flair_dask.readers.files import is_path
from flair_dask.readers.ingest import (
    fingerprint_input,
    ingest,
    matched_covariates,
    survey_if_stored,
)
from flair_dask.stores.location import Location
from flair_dask.stores.survey import Survey


@dataclass(frozen=True)
class Inputs:
    table: Any
    covariates: Any = None
    taxonomy: Any = None
    reading: ReadOptions = ReadOptions()  # noqa: RUF009  (frozen)

    def identity(self) -> dict[str, Any]:
        """Content, not paths: a run resumes after its input has moved, and not after it changed."""
        fingerprint = fingerprint_input(self.table, self.covariates, self.taxonomy, self.reading)
        filters = {name: getattr(self.reading, name) for name in ("min_count", "min_presences")}
        return {"input": fingerprint, **filters}

    def check_formula(self, formula: str | None) -> None:
        """Catch a slip in the formula before a large table is read."""
        if formula and self.covariates is not None:
            columns = read_covariate_table(self.covariates, self.reading).columns
            formulas.parse(formula, [*dict.fromkeys([*columns, DEPTH])])

    def load(self, scratch: Location, progress: Progress) -> tuple[Survey, pd.DataFrame]:
        """The survey and its covariates. A survey store is used in place unless it must change."""
        survey = survey_if_stored(self.table)
        changes = self.taxonomy is not None or self.reading != ReadOptions()
        if changes or not isinstance(survey, Survey):
            sources = (self.table, scratch, self.covariates, self.taxonomy)
            survey = ingest(*sources, progress=progress, **asdict(self.reading))
        elif self.covariates is not None:
            return survey, matched_covariates(survey, self.covariates, progress)
        return survey, survey.covariates

    @property
    def is_file(self) -> bool:
        """Whether `load` has a file to parse, which can take long."""
        return is_path(survey_if_stored(self.table))
