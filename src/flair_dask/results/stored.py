"""A finished fit store, as the analyses read it: by block, or by species name."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.kernels.calibration import Calibration
from flair_dask.kernels.links import Link
from flair_dask.readers.design import Design, user_units
from flair_dask.stores import fit as schema
from flair_dask.stores import survey
from flair_dask.stores.arrays import StoredArray, Variable, spans
from flair_dask.stores.groups import finished_attributes
from flair_dask.stores.location import Location

# One species or several, by name or by position.
Selection = str | int | slice | Iterable[str] | Iterable[int]
BLOCK_SPECIES = 16384


class StoredFit:
    def __init__(self, location: Location) -> None:
        self.location = location
        self.attributes = finished_attributes(location, schema.KIND)
        self.options: dict[str, Any] = self.attributes["options"]
        self.encoding: dict[str, Any] = self.attributes["design"]
        self.n, self.p = self.attributes["samples"], self.attributes["species"]
        self.q, self.k = len(self.encoding["columns"]), self.attributes["k"]
        self.link = Link(self.options["link"])
        self.is_pooled = self.options["prior"] == "pooled"
        self._arrays: dict[Variable, StoredArray] = {}

    def __getitem__(self, variable: Variable) -> StoredArray:
        if variable not in self._arrays:
            self._arrays[variable] = variable.open(self.location)
        return self._arrays[variable]

    @property
    def block(self) -> int:
        """Species to read at a time: a whole number of chunks."""
        chunk = self.attributes["block_size"]
        return min(chunk * max(BLOCK_SPECIES // chunk, 1), self.p)

    @property
    def blocks(self) -> list[slice]:
        return spans(self.p, self.block)

    @cached_property
    def estimates(self) -> schema.Estimates:
        return schema.Estimates.open(self.location)

    @cached_property
    def x(self) -> np.ndarray:
        return self[schema.DESIGN][...]

    @cached_property
    def calibration(self) -> Calibration:
        to_user = user_units(np.array(self.encoding["centre"]), np.array(self.encoding["scale"]))
        return Calibration(self.options["calibration"], self.attributes["rho"], self.x, to_user)

    @cached_property
    def covariates(self) -> pd.DataFrame:
        return survey.read_covariates(self.location / schema.COVARIATES)

    @cached_property
    def design(self) -> Design:
        """Built again from the stored covariates, which checks the stored formula too."""
        design = Design.build(self.covariates, self.encoding["formula"])
        if design.x.shape != self.x.shape or not np.allclose(design.x, self.x, atol=1e-6):
            raise FlairError(
                f"The formula in {self.location} no longer gives the design that was fitted, so "
                "it cannot predict. Fit again, or use the version of formulaic that made it."
            )
        return design

    @cached_property
    def samples(self) -> pd.Index:
        return pd.Index(self[survey.SAMPLE][...], dtype=object, name="sample")

    @cached_property
    def species(self) -> pd.Index:
        return pd.Index(self[survey.SPECIES][...], dtype=object, name="species")

    def names(self, positions: slice | np.ndarray) -> np.ndarray:
        return self[survey.SPECIES][positions]

    def find(self, names: Iterable[str]) -> np.ndarray:
        """Each name's position, or −1. The names are searched a chunk at a time."""
        codes, wanted = pd.factorize(pd.Index(list(names), dtype=object))
        found = np.full(len(wanted), -1)
        for chunk in spans(self.p, self[survey.SPECIES].chunks[0]):
            hits = wanted.get_indexer(self.names(chunk))
            found[hits[hits >= 0]] = chunk.start + np.flatnonzero(hits >= 0)
        return found[codes]

    def positions(self, species: Selection | None) -> np.ndarray:
        if species is None or isinstance(species, slice):
            if len(everyone := np.arange(self.p)[species or slice(None)]):
                return everyone
            species = []
        chosen = np.atleast_1d(species).tolist() if np.isscalar(species) else None
        if chosen is None:
            chosen = list(np.asarray(species) if hasattr(species, "__array__") else species)  # type: ignore[arg-type]
        if not chosen:
            raise FlairError("No species were chosen. Give at least one name or position.")
        if all(isinstance(name, str) for name in chosen):
            found = self.find(chosen)
            if (found < 0).any():
                raise FlairError(
                    f"The fit has no species {listing(np.array(chosen)[found < 0])}. Its names "
                    f"look like {listing(self.names(slice(3)))}; a filter may have dropped it."
                )
            return found
        index = np.asarray(chosen)
        if index.dtype == bool and len(index) == self.p:
            return np.flatnonzero(index)
        if index.dtype.kind not in "iu":
            raise FlairError("Choose species all by name (text) or all by position (integers).")
        if (outside := (index < -self.p) | (index >= self.p)).any():
            raise FlairError(
                f"The fit has {self.p:,} species, so there is no position {listing(index[outside])}"
                ". Positions count from 0; give a name as text."
            )
        return index % self.p


def as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Zarr reads a slice much faster than the same positions listed."""
    first, count = int(positions[0]), len(positions)
    consecutive = np.array_equal(positions, np.arange(first, first + count))
    return slice(first, first + count) if consecutive else positions
