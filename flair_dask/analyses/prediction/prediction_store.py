"""Zarr stores of predictions: for a large grid, or those that cross-validation held out."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from flair_dask.analyses.core.blocks import map_items
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.prediction.probabilities import (
    Predictor,
    labelled,
    probabilities,
    tile_shape,
)
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError
from flair_dask.stores import groups, survey_schema
from flair_dask.stores.arrays import StoredArray, Variable, spans
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.survey import StoredSurvey

TILES_PER_GRAPH = 1024
_CELLS = ("sample", "species")
PARTS = (
    Variable("probability", _CELLS, "float32", "probability of presence"),
    Variable("lower", _CELLS, "float32", "lower limit of the probability"),
    Variable("upper", _CELLS, "float32", "upper limit of the probability"),
)
RICHNESS = Variable("richness", ("sample",), "float64", "expected number of these species")
HELD_OUT = "held_out"


def predict(
    fit: StoredFit,
    points: SampleDesign,
    species: Selection | None,
    level: float | None,
    out: PathLike | None,
    overwrite: bool,
) -> xr.DataArray | xr.Dataset:
    """Lazy probabilities, which are read from the store `out` if one is asked for."""
    positions = fit.positions(species)
    if out is None:
        values = probabilities(fit, points, positions, level)
    else:
        values = write_predictions(fit, points, positions, level, Location.of(out), overwrite)
    return labelled(values, points.names, pd.Index(fit.names(as_slice(positions))))


def write_predictions(
    fit: StoredFit,
    points: SampleDesign,
    positions: np.ndarray,
    level: float | None,
    out: Location,
    overwrite: bool,
) -> da.Array:
    """Write (or reuse) the store, and return its content as `probabilities` would."""
    height, width = tile_shape(fit, len(positions), level)
    variables, names = PARTS[: 3 if level else 1], points.names.astype(str)
    digest = hashlib.sha256(repr((fit.metadata.identity, names.tolist())).encode())
    for part in (*points.arrays(), positions):
        digest.update(part.tobytes())
    if fit.metadata.rarity:  # fits of one identity can differ, if another version made them
        digest.update(repr(fit.metadata.rarity).encode())
    identity = {"input": digest.hexdigest(), "level": level}
    with claiming(out, "prediction", identity, overwrite) as claim:
        if claim.state != "reused":
            group, shape = claim.location, (len(names), len(positions))
            chunks = (min(height, len(names)), width)
            targets = [variable.create(group, shape, chunks) for variable in variables]
            task, richness = partial(_write_tile, targets, level), np.zeros(len(names))
            tiles = [
                (band, strip, points[band], as_slice(positions[strip]))
                for band in spans(len(names), height)
                for strip in spans(len(positions), width)
            ]
            for sent in spans(len(tiles), TILES_PER_GRAPH):
                sums = map_items(fit, "predict", task, tiles[sent], group)
                for (band, *_), values in zip(tiles[sent], sums, strict=True):
                    richness[band] += values
            RICHNESS.write(group, richness)
            survey_schema.SAMPLE.write(group, names)
            survey_schema.SPECIES.write(group, fit.names(as_slice(positions)), chunks[1:])
            claim.finish({"level": level})
    return da.stack([variable.open(out).lazy() for variable in variables])


def _write_tile(
    targets: list[StoredArray],
    level: float | None,
    fit: StoredFit,
    tile: tuple[slice, slice, SampleDesign, slice | np.ndarray],
) -> np.ndarray:
    """Store a tile, and return its part of each sample's richness."""
    band, strip, points, species = tile
    values = Predictor.of(fit).for_species(species).tile(points, level)
    for target, part in zip(targets, values, strict=True):
        target[band, strip] = part
    return values[0].sum(axis=1)


@dataclass(frozen=True)
class KeptPredictions:
    """The (sample, species) array for tasks to fill, and the store that holds it."""

    store: Location
    probability: StoredArray


@contextmanager
def keeping_held_out(
    survey: StoredSurvey, width: int, digest: str, out: Location, overwrite: bool
) -> Iterator[KeptPredictions | None]:
    """None if `out` holds these predictions already."""
    with claiming(out, "prediction", {"input": digest, HELD_OUT: True}, overwrite) as claim:
        if claim.state == "reused":
            yield None
            return
        store, (n, p) = claim.location, (survey.metadata.samples, survey.metadata.species)
        yield KeptPredictions(store, PARTS[0].create(store, (n, p), (n, width)))
        for labels, chunk in ((survey_schema.SAMPLE, n), (survey_schema.SPECIES, width)):
            labels.write(store, labels.read(survey.location), (chunk,))
        claim.finish()


def open_held_out(fit: StoredFit, path: PathLike) -> StoredArray:
    """The probabilities that cross-validation kept, if they are of this fit's table."""
    store = Location.of(path)
    header = groups.read_header(store)
    if not (header and header.complete and header.identity.get(HELD_OUT)):
        raise FlairError(
            f"{store} holds no held-out predictions. Make them with cross_validate(predictions=…)."
        )
    for labels, own in ((survey_schema.SAMPLE, fit.samples), (survey_schema.SPECIES, fit.species)):
        if not np.array_equal(labels.read(store), own):
            raise FlairError(
                f"The {labels.name} ids in {store} are not those of the fit. Cross-validate the "
                "table that was fitted, with the same filters, such as min_presences."
            )
    return PARTS[0].open(store)
