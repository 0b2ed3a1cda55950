"""Streaming predictions for a large grid into a Zarr store."""

import hashlib

import dask
import dask.array as da
import numpy as np

from flair_dask.analyses.prediction import probabilities
from flair_dask.analyses.sample_design import SampleDesign
from flair_dask.analyses.stored import StoredFit, as_slice
from flair_dask.runtime.preflight import check_default_cluster
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location
from flair_dask.stores.permit import Permit

_CELLS = ("sample", "species")
PARTS = (
    Variable("probability", _CELLS, "float32", "probability of presence"),
    Variable("lower", _CELLS, "float32", "lower limit of the probability"),
    Variable("upper", _CELLS, "float32", "upper limit of the probability"),
)
RICHNESS = Variable("richness", ("sample",), "float64", "expected number of these species")


def write_predictions(
    fit: StoredFit,
    points: SampleDesign,
    positions: np.ndarray,
    level: float | None,
    out: Location,
    overwrite: bool,
) -> da.Array:
    """Write (or reuse) the store, and return its content as `probabilities` would."""
    values = probabilities(fit, points, positions, level)
    variables, names = PARTS[: len(values)], points.names.astype(str)
    digest = hashlib.sha256(repr((fit.metadata.identity, names.tolist())).encode())
    for part in (*points.arrays(), positions):
        digest.update(part.tobytes())
    identity = {"input": digest.hexdigest(), "level": level}
    with claiming(out, "prediction", identity, overwrite) as claim:
        if claim.state != "reused":
            group, shape = claim.location, (len(names), len(positions))
            check_default_cluster(group, [fit.location])
            chunks = [int(size) for size in values.chunksize[1:]]
            targets = [variable.create(group, shape, chunks) for variable in variables]
            tiles = values.map_blocks(
                _write_tile,
                targets,
                Permit.grant(group),
                chunks=(1, values.chunks[1], 1),
                meta=np.empty((0, 0, 0)),
            )
            RICHNESS.write(group, dask.compute(tiles.sum(axis=(0, 2)))[0])
            survey_schema.SAMPLE.write(group, names)
            survey_schema.SPECIES.write(group, fit.names(as_slice(positions)), chunks[1:])
            claim.finish({"level": level})
    return da.stack([variable.open(out).lazy() for variable in variables])


def _write_tile(
    tile: np.ndarray, targets: list[StoredArray], permit: Permit, block_info: dict
) -> np.ndarray:
    """Store a tile, and return its part of each sample's richness."""
    _, samples, species = (slice(*limits) for limits in block_info[0]["array-location"])
    with permit.held():
        for target, part in zip(targets, tile, strict=True):
            target[samples, species] = part
    return tile[:1].sum(axis=2, keepdims=True)
