"""A finished survey store: presences, reads, ids, covariates and taxonomy."""

from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from flair_dask.errors import listing
from flair_dask.options import option_text
from flair_dask.printing import facts_as_html, printable
from flair_dask.stores.fit_schema import BETA, FACTORS, LOADINGS
from flair_dask.stores.groups import read_finished
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey_covariates import read_covariates
from flair_dask.stores.survey_schema import (
    COVARIATES,
    DEPTH,
    OPTIONAL_TRUTH,
    SAMPLE,
    SPECIES,
    TAXONOMY,
    TRUTH,
    Y,
)
from flair_dask.values.coverage import sample_coverage

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class StoredSurvey:
    """A finished survey as the rest of the package sees it. Users get a `Survey`."""

    location: Location
    metadata: SurveyMetadata

    @classmethod
    def open(cls, path: PathLike | Location) -> "StoredSurvey":
        location = Location.of(path)
        return cls(location, read_finished(location, "survey", SurveyMetadata))

    def summary(self, without: Container[str] = ()) -> str:
        lines = [f"  {name:<12}{value}" for name, value in self.facts().items()]
        notes = [f"  - {note}" for note in self.metadata.notes if note not in without]
        return "\n".join([f"Survey {self.location}", *lines, *notes])

    def facts(self) -> dict[str, str]:
        n, p = self.metadata.samples, self.metadata.species
        presences, unobserved = self.metadata.presences, self.metadata.unobserved
        share = presences / max(n * p - unobserved, 1)
        facts = {
            "size": f"{n:,} samples × {p:,} species",
            "presences": f"{presences:,} ({share:.2%} of the observed cells)",
            "reads": reads_text(self.metadata.has_reads),
            "unobserved": f"{unobserved:,} cells",
            "covariates": listing(self.metadata.covariate_names, 12) or "none",
            "taxonomy": ", ".join(self.metadata.ranks) or "none",
        }
        incidences = presences + self.metadata.dropped_presences
        if (coverage := sample_coverage(self.metadata.frequencies, incidences, n)) is not None:
            facts["coverage"] = (
                f"{coverage:.1%} of a new sample's species would have been seen here"
            )
        return facts


def reads_text(are_kept: bool) -> str:
    return "kept" if are_kept else "none, only presences"


def no_reads_text(samples: "pd.Index") -> str:
    return (
        f"{len(samples):,} {'sample has' if len(samples) == 1 else 'samples have'} no reads: "
        f"{listing(samples)}. If they failed, drop them by name with {option_text('ignore')}."
    )


class Survey:
    """A samples × species table of presences in a Zarr store. Members are read on first use.

    `ingest`, `simulate` and `open_survey` return one.

    Examples
    --------
    >>> survey.shape
    (120, 40)
    >>> list(survey.covariates)
    ['x1', 'x2', 'group']
    """

    def __init__(self, location: Location) -> None:
        self._location = location
        self._metadata = StoredSurvey.open(location).metadata

    @property
    def path(self) -> str:
        """The store's absolute path or URL."""
        return self._location.url

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and of species."""
        return self._metadata.samples, self._metadata.species

    @cached_property
    def samples(self) -> "pd.Index":
        """Sample ids, in the table's order."""
        import pandas as pd

        return pd.Index(SAMPLE.read(self._location), dtype=object, name="sample")

    @cached_property
    def species(self) -> "pd.Index":
        """Species ids, in the table's order."""
        import pandas as pd

        return pd.Index(SPECIES.read(self._location), dtype=object, name="species")

    @property
    def y(self) -> "xr.DataArray":
        """Lazy (sample, species) int8: 1 present, 0 absent, -1 unobserved."""
        import xarray as xr

        # The description is also how `ingest` knows that -1 is not a negative count.
        return xr.DataArray(
            Y.open(self._location).lazy(),
            coords={"sample": self.samples, "species": self.species},
            dims=Y.dims,
            name=Y.name,
            attrs={"long_name": Y.description},
        )

    @property
    def covariates(self) -> "pd.DataFrame":
        """(sample, covariate), possibly with no columns. Changing it does not change the store."""
        return read_covariates(self._location / COVARIATES)

    @property
    def depth(self) -> "pd.Series":
        """Each sample's total reads, before any filter."""
        import pandas as pd

        return pd.Series(DEPTH.read(self._location), self.samples, name=DEPTH.name)

    @cached_property
    def taxonomy(self) -> "pd.DataFrame | None":
        """(species, rank), with "" where a rank is unnamed; None if there is no taxonomy."""
        import pandas as pd

        if not self._metadata.ranks:
            return None
        ranks = pd.Index(self._metadata.ranks, name="rank")
        return pd.DataFrame(TAXONOMY.read(self._location), self.species, ranks)

    @property
    def truth(self) -> "xr.Dataset | None":
        """The lazy `beta`, `loadings` and `factors` of a simulated survey; None for a real one."""
        import xarray as xr

        group = self._location / TRUTH
        if not (group / "zarr.json").exists():
            return None
        stored = group.children()
        others = [each for each in OPTIONAL_TRUTH if each.name in stored]
        arrays = {
            v.name: (v.dims, v.open(group).lazy()) for v in (BETA, LOADINGS, FACTORS, *others)
        }
        covariates = ["Intercept", *self._metadata.covariate_names][: BETA.open(group).shape[1]]
        labels = {"sample": self.samples, "species": self.species, "covariate": covariates}
        return xr.Dataset(arrays, labels)

    def summary(self) -> str:
        """Describe what was read, what was set aside, and what the filters dropped.

        Returns
        -------
        str
            A few lines to print.

        Examples
        --------
        >>> print(survey.summary())
        Survey ...survey.zarr
          size        120 samples × 40 species
          ...
        """
        return printable(StoredSurvey(self._location, self._metadata).summary())

    def __repr__(self) -> str:
        return printable(
            "<Survey of {:,} samples × {:,} species at {}>".format(*self.shape, self.path)
        )

    def _repr_html_(self) -> str:
        facts = [
            ("store", self.path),
            *StoredSurvey(self._location, self._metadata).facts().items(),
        ]
        facts += [("note", note) for note in self._metadata.notes]
        return facts_as_html("Survey", facts)
