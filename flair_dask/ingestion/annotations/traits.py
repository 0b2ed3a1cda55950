"""Species' traits, from the same kinds of file and frame as covariates."""

from dataclasses import dataclass

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.ingestion.alignment import find_species, summed_text
from flair_dask.ingestion.annotations.covariates import Covariates, load_covariates, retyped
from flair_dask.ingestion.table import Reading
from flair_dask.stores.survey_covariates import digest_covariates
from flair_dask.values.columns import is_placeholder, is_text, missing_terms, stray_values
from flair_dask.values.labels import without_spellings


@dataclass(frozen=True)
class Traits:
    table: Covariates
    decimal: str | None = None

    @classmethod
    def read(cls, source: CovariatesLike, reading: Reading) -> "Traits":
        with reading.resources:
            return cls(load_covariates(source, reading, "traits"), reading.options.decimal)

    @property
    def digest(self) -> bytes:
        return digest_covariates(self.table.frame)

    def of_species(
        self, species: pd.Index, has_ids: bool, summed_to: str | None = None
    ) -> pd.DataFrame:
        """A row for each species, maybe empty. The ids are the column that holds most of them."""
        frame = self.table.frame
        options: dict[str | None, pd.Index] = {**self.table.candidates}  # type: ignore[dict-item]
        if not names.is_default(frame.index):
            options = {None: frame.index}
        for name, column in without_spellings(frame).items():
            if names.key(name) in names.SPECIES_HEADERS or column.dtype.kind == "O":
                options.setdefault(name, names.as_ids(column))
        # Respelling is slow, and a column of a few levels cannot be the ids.
        options |= {
            name: find_species(ids, species)
            for name, ids in options.items()
            if 2 * ids.nunique() > len(ids)
        }
        shared = {name: int(species.isin(ids).sum()) for name, ids in options.items()}
        if not any(shared.values()):
            if not has_ids and len(frame) == len(species) and names.is_default(frame.index):
                return frame.set_axis(species)
            found = (
                f"begin {listing(next(iter(options.values()))[:3])}" if options else "have no ids"
            )
            remedy = "Give them a first column, or an index, of species ids."
            raise FlairError(
                f"The traits have none of the table's species: they {found}, and the table begins "
                f"{listing(species[:3])}. {summed_text(summed_to) if summed_to else remedy}"
            )
        best = max(shared, key=shared.__getitem__)
        frame = frame.drop(columns=[] if best is None else [best]).set_axis(options[best])
        whole, frame = frame, frame[frame.index.isin(species)]
        if frame.index.has_duplicates:
            repeated = frame.index[frame.index.duplicated()].unique()
            raise FlairError(
                f"The traits have several rows for {listing(repeated)}. Keep one of each."
            )
        frame = retyped(_without_placeholders(frame), whole, self.decimal)
        # The empty rows that `reindex` adds would turn plain booleans into objects.
        booleans = {name: "boolean" for name, column in frame.items() if column.dtype == bool}
        return frame.astype(booleans).reindex(species)


def _without_placeholders(frame: pd.DataFrame) -> pd.DataFrame:
    """Among numbers, `?` or `unknown` is a trait that the species lacks."""
    blanked = {
        name: column.mask(column.isin(missing_terms(column)))
        for name, column in without_spellings(frame).items()
        if is_text(column) and any(map(is_placeholder, stray_values(column)))
    }
    return frame.assign(**blanked)
