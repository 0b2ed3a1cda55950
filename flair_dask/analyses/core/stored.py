"""A finished fit store, as the analyses read it: by block, or by species name."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.analyses.core.lineages import candidates, members
from flair_dask.errors import FlairError, listing
from flair_dask.fitting.priors import PRIORS
from flair_dask.kernels.inference.status import SpeciesStatus
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.model.calibration import Calibration, distribution
from flair_dask.runtime.placement import Placement
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import StoredArray, Variable, spans
from flair_dask.stores.groups import read_finished
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitMetadata
from flair_dask.stores.survey_covariates import read_covariates
from flair_dask.values.lookup import positions_in
from flair_dask.values.ranks import MARKER

if TYPE_CHECKING:
    from flair_dask.model.design import Design

# One species or several, by name or by position.
Selection = str | int | slice | Iterable[str] | Iterable[int]
BLOCK_SPECIES = 16384


class SpeciesAndPriors(NamedTuple):
    """θ_j and the prior's mean, with their packed V_j and prior precision."""

    theta: np.ndarray
    covariance: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray


class Labels(NamedTuple):
    """Some species' names and (species, rank) lineages, by rising position."""

    positions: np.ndarray
    names: np.ndarray
    lineages: np.ndarray

    def rows_of(self, positions: np.ndarray) -> np.ndarray | None:
        """The rows of these species, or None unless all of them are here."""
        is_here = len(positions) and np.isin(positions, self.positions).all()
        return self.positions.searchsorted(positions) if is_here else None


class StoredFit:
    """A view that is light enough to travel with tasks. Its `placement` stays behind."""

    part = "presence"

    def __init__(
        self,
        location: Location,
        placement: Placement | None = None,
        metadata: FitMetadata | None = None,
    ) -> None:
        self.location, self.placement = location, placement or Placement()
        self.metadata = metadata or read_finished(location, "fit", FitMetadata)
        self.settings, self.encoding = self.metadata.settings, self.metadata.design
        self.n, self.p = self.metadata.samples, self.metadata.species
        self.q, self.k = len(self.encoding.columns), self.metadata.k
        self.link = Link(self.settings.link)
        self.layout, self.prior = Layout(self.q, self.k), PRIORS[self.metadata.prior]
        self._arrays: dict[Variable, StoredArray] = {}
        # As many of the commonest species as have been sought. Most figures show them.
        self.commonest = np.zeros(0, int)
        # A few scattered species' labels take as long to read as all, so these are kept.
        self.labels = Labels(np.zeros(0, int), np.zeros(0, object), np.zeros((0, 0), object))
        # The pooled mean's error takes a pass over all species, so it is kept once it is found.
        self.error_of_the_mean: np.ndarray | None = None
        # The summary, `terms` and the report all show the same sign flips.
        self.community_responses: dict[tuple[object, ...], list[Any]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            StoredFit,
            (self.location, None, self.metadata),
            {"commonest": self.commonest, "labels": self.labels},
        )

    def __getitem__(self, variable: Variable) -> StoredArray:
        if variable not in self._arrays:
            self._arrays[variable] = variable.open(self.location)
        return self._arrays[variable]

    def has(self, extra: Variable) -> bool:
        return extra.name in self.metadata.extras

    @property
    def block(self) -> int:
        """Species to read at a time: a whole number of chunks."""
        chunk = self.metadata.block_size
        return min(chunk * max(BLOCK_SPECIES // chunk, 1), self.p)

    @property
    def presence(self) -> "StoredFit":
        """The part that has the presences and the survey's labels."""
        return self

    @property
    def y(self) -> StoredArray:
        """The (species, sample) presences."""
        if remedy := self.metadata.why_missing(fit_schema.Y.name):
            raise FlairError(f"This analysis needs the presences. {remedy}")
        return self[fit_schema.Y]

    @property
    def min_count(self) -> float | None:
        return self.metadata.min_count

    def evidence_counts(self, species: slice | np.ndarray) -> np.ndarray:
        """The fewer of each species' presences and absences, or 0 if it must not be tested."""
        presences = self[survey_schema.PRESENCES][species]
        rarer = np.minimum(presences, self[survey_schema.OBSERVED][species] - presences)
        if self.prior.averages_over_species:
            rarer[self[fit_schema.STATUS][species] == SpeciesStatus.NOT_CONVERGED] = 0
        return rarer

    @property
    def has_all_cells(self) -> bool:
        """Whether every species' estimates rest on every sample."""
        return not self.metadata.unobserved

    def informing_cells(self, positions: np.ndarray) -> np.ndarray:
        """(species, sample): those that the estimates rest on."""
        return self.y[positions] >= 0

    @property
    def size_columns(self) -> list[int]:
        """The design's columns that a test frees of their prior, if they go with its term."""
        return []

    @cached_property
    def estimates(self) -> fit_schema.Estimates:
        return fit_schema.Estimates.open(self.location, self.metadata.extras)

    @cached_property
    def typical(self) -> fit_schema.TypicalSpecies:
        return fit_schema.TypicalSpecies.open(self.location, self.metadata, self.layout.d)

    @cached_property
    def x(self) -> np.ndarray:
        return self[fit_schema.DESIGN][...]

    @cached_property
    def factor_covariance(self) -> np.ndarray:
        """Each sample's packed U_i; zeros where the fit took the scores as points."""
        if self.has(fit_schema.FACTOR_COVARIANCE):
            return self[fit_schema.FACTOR_COVARIANCE][...]
        return np.zeros((self.n, packed.size(self.k)))

    @cached_property
    def calibration(self) -> Calibration:
        return Calibration.of(self.metadata, self.metadata, self.x)

    @cached_property
    def entrywise(self) -> Calibration:
        """The calibration with the shared terms, which a test needs whatever the intervals use."""
        stated = self.calibration
        return Calibration("entrywise", 1, self.x, stated.to_user, self.k, stated.dependence)

    @cached_property
    def design_covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self.x.T, bias=True))

    @cached_property
    def covariates(self) -> pd.DataFrame:
        return read_covariates(self.location / fit_schema.COVARIATES)

    @cached_property
    def design(self) -> "Design":
        """Built again from the stored covariates, which checks the stored formula too."""
        from flair_dask.model.design import Design  # slow to import, and few tasks need it

        design = Design.stored(self.covariates, self.encoding)
        if design.x.shape != self.x.shape or not np.allclose(design.x, self.x, atol=1e-6):
            raise FlairError(
                f"The formula in {self.location} no longer gives the design that was fitted, so "
                "it cannot predict. Fit again, or use the version of formulaic that made it."
            )
        return design

    @cached_property
    def samples(self) -> pd.Index:
        return pd.Index(self[survey_schema.SAMPLE][...], dtype=object, name="sample")

    @cached_property
    def species(self) -> pd.Index:
        return pd.Index(self[survey_schema.SPECIES][...], dtype=object, name="species")

    def against_priors(
        self, positions: np.ndarray, entries: int
    ) -> Iterator[tuple[slice, SpeciesAndPriors]]:
        """These species, in batches whose full matrices have about so many `entries`."""
        estimates = self.estimates
        for block in spans(len(positions), self.block):
            species = positions[block]
            theta = np.hstack(
                [each.take(species) for each in (estimates.standard_beta, estimates.loadings)]
            )
            covariance = estimates.posterior_covariance.take(species)
            priors = self.prior.of_species(self.metadata, self.location, species)
            for rows in spans(len(species), max(entries // self.layout.d**2, 1)):
                batch = slice(block.start + rows.start, block.start + rows.stop)
                prior = priors(rows, covariance[rows])
                yield batch, SpeciesAndPriors(theta[rows], covariance[rows], *prior)

    def beta_dof(self, species: slice | np.ndarray) -> np.ndarray | float:
        return self[fit_schema.BETA_DOF][species] if self.has(fit_schema.BETA_DOF) else np.inf

    def normal_scores(self, species: slice | np.ndarray) -> np.ndarray:
        """Each coefficient over its sd, as the normal value that is as sure of its sign."""
        z = self[fit_schema.BETA][species] / self[fit_schema.BETA_SD][species]
        if not self.has(fit_schema.BETA_DOF):
            return z
        return -np.sign(z) * special.ndtri(
            distribution(-np.abs(z), self.beta_dof(species)).clip(1e-300)
        )

    def names(self, positions: slice | np.ndarray) -> np.ndarray:
        names = self[survey_schema.SPECIES]
        if isinstance(positions, slice):
            return names[positions]
        rows = self.labels.rows_of(positions)
        return names.take(positions) if rows is None else self.labels.names[rows]

    @property
    def taxon_ranks(self) -> list[str]:
        return [rank for rank in self.metadata.ranks if rank != MARKER]

    def ranks_down_to(self, rank: str) -> list[str]:
        return self.metadata.ranks[: self.metadata.ranks.index(rank) + 1]

    def lineages(self, positions: np.ndarray) -> np.ndarray:
        """(species, rank) names, with no columns if there is no taxonomy."""
        if not self.metadata.ranks:
            return np.zeros((len(positions), 0), object)
        if (rows := self.labels.rows_of(positions)) is not None:
            return self.labels.lineages[rows]
        return self[survey_schema.TAXONOMY].take(positions)

    def find(self, names: Iterable[str]) -> np.ndarray:
        """Each name's position, or −1. The names are searched a chunk at a time."""
        codes, wanted = pd.factorize(pd.Index(list(names), dtype=object))
        found = np.full(len(wanted), -1)
        for chunk in spans(self.p, self[survey_schema.SPECIES].chunks[0]):
            hits = positions_in(wanted, self.names(chunk))
            found[hits[hits >= 0]] = chunk.start + np.flatnonzero(hits >= 0)
        return found[codes]

    def _find_by_taxon(self, names: np.ndarray) -> np.ndarray:
        """The position of each taxon's one species, or −1."""
        ranks, taxonomy = self.metadata.ranks, self[survey_schema.TAXONOMY]
        chunks = spans(self.p, taxonomy.chunks[0])
        positions = np.concatenate(
            [at.start + candidates(ranks, taxonomy[at], names) for at in chunks]
        )
        rows_of = members(ranks, taxonomy.take(positions)) if len(positions) else {}
        found = [positions[sorted(rows_of.get(name.casefold(), ()))] for name in names]
        for name, own in zip(names, found, strict=True):
            if len(own) > 1:
                raise FlairError(
                    f"The taxon {name!r} has several species, such as "
                    f"{listing(self.names(own[:2]))}. Name the one that you mean; "
                    "'export --what species' lists them all."
                )
        return np.array([own[0] if len(own) else -1 for own in found])

    def positions(self, species: Selection | None) -> np.ndarray:
        index = self._listed(slice(None) if species is None else species)
        if not len(index):
            raise FlairError("No species were chosen. Give at least one name or position.")
        if index.dtype == object and all(isinstance(name, str) for name in index):
            found = self.find(index)
            if (found < 0).any() and self.taxon_ranks:
                found[found < 0] = self._find_by_taxon(index[found < 0])
            if (found < 0).any():
                raise FlairError(
                    f"The fit has no species {listing(index[found < 0])}. Its names look like "
                    f"{listing(self.names(slice(3)))}; a filter may have dropped it."
                )
            return found
        if index.dtype.kind not in "iu":
            raise FlairError("Choose species all by name (text) or all by position (integers).")
        if (outside := (index < -self.p) | (index >= self.p)).any():
            raise FlairError(
                f"The fit has {self.p:,} species, so there is no position {listing(index[outside])}"
                ". Positions count from 0; give a name as text."
            )
        return index % self.p

    def _listed(self, species: Any) -> np.ndarray:
        """A selection as a flat array of names or positions."""
        if isinstance(species, slice):
            if isinstance(species.start, str) or isinstance(species.stop, str):
                raise FlairError("A slice of species takes positions. Give names as a list.")
            return np.arange(self.p)[species]
        if getattr(species, "dims", None) == ("species",):
            species = species.to_series()
        if (
            isinstance(species, pd.Series)
            and species.dtype == bool
            and species.index.dtype.kind == "O"
        ):
            species = species.index[species]  # a mask's labels count, not its order
        if isinstance(species, Iterable) and not (
            isinstance(species, str) or hasattr(species, "__array__")
        ):
            species = list(species)
        values = pd.Index(np.atleast_1d(np.asarray(species, object)).ravel().tolist())
        if values.dtype == bool and len(values) == self.p:
            return np.flatnonzero(values)
        return values.to_numpy()

    def check_current(self) -> None:
        """Refuse a store that was replaced, since cached labels would not match its chunks."""
        now = read_finished(self.location, "fit", FitMetadata)
        if (now.identity, now.block_size) != (self.metadata.identity, self.metadata.block_size):
            raise FlairError(
                f"{self.location} has been replaced by another fit since it was opened. "
                "Open it again with open_fit."
            )


def as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Zarr reads a slice much faster than the same positions listed."""
    first, count = int(positions[0]), len(positions)
    consecutive = np.array_equal(positions, np.arange(first, first + count))
    return slice(first, first + count) if consecutive else positions
