"""The expected Sørensen dissimilarity between independent new samples, and axes of composition."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from flair_dask.analyses.core.blocks import Block, blocks_within_memory, reduce_species
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.diversity.richness import check_unseen
from flair_dask.analyses.prediction.probabilities import TILE_CELLS, Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError
from flair_dask.runtime.graph import add_each
from flair_dask.stores.arrays import spans

MOST_SAMPLES = 4096
LANDMARKS = 64
AXES = 3


class _Overlaps(NamedTuple):
    """Σ p_a p_b for each (sample, other), and each one's richness Σ p."""

    shared: np.ndarray
    richness: np.ndarray


def counts_unseen(fit: StoredFit, species: Selection | None, unseen: bool | None) -> bool:
    """Whether to add the unseen species. The default is to, wherever they can be counted."""
    if unseen:
        check_unseen(fit, species)
    return bool(fit.metadata.rarity and species is None) if unseen is None else unseen


def turnover(
    fit: StoredFit, points: SampleDesign, species: Selection | None, unseen: bool | None
) -> xr.DataArray:
    if (count := len(points.names)) > MOST_SAMPLES:
        raise FlairError(
            f"Turnover takes at most {MOST_SAMPLES:,} samples, not {count:,}. Give fewer, or draw "
            "a large grid with plot.map(grid, show='composition')."
        )
    positions = None if species is None else np.unique(fit.positions(species))
    values = dissimilarity(fit, points, None, positions, counts_unseen(fit, species, unseen))
    coords = {name: points.names.rename(name) for name in ("sample", "other")}
    return xr.DataArray(values, coords, [*coords], "turnover")


def dissimilarity(
    fit: StoredFit,
    points: SampleDesign,
    others: np.ndarray | None,
    positions: np.ndarray | None,
    unseen: bool,
) -> np.ndarray:
    """1 − 2 Σ p_a p_b / (Σ p_a + Σ p_b), from every point to those at the rows `others`, or all."""
    rows = np.arange(len(points.names)) if others is None else others
    at_once = blocks_within_memory(fit, 1 + 8 * len(points.names) * len(rows) // fit.block)
    task = partial(_overlaps, points, rows, unseen)
    shared, richness = reduce_species(fit, "turnover", task, add_each, positions, at_once=at_once)
    return 1 - 2 * shared / (richness[:, None] + richness[rows]).clip(1e-300)


def _overlaps(points: SampleDesign, others: np.ndarray, unseen: bool, block: Block) -> _Overlaps:
    """One block's overlaps. An unseen species adds to richness, but is hardly ever shared."""
    count, positions, predictor = len(points.names), block.positions, Predictor.of(block.fit)
    shared, richness = np.zeros((count, len(others))), np.zeros(count)
    for part in spans(len(positions), max(TILE_CELLS // len(others), 1)):
        species = predictor.for_species(as_slice(positions[part]))
        targets = species.probability(points[others])
        for band in spans(count, max(TILE_CELLS // targets.shape[1], 1)):
            plain = species.uncorrected(points[band])
            shared[band] += (plain * species.correction(points[band])) @ targets.T
            richness[band] += (plain * species.correction(points[band], unseen)).sum(axis=1)
    return _Overlaps(shared, richness)


def composition(fit: StoredFit, points: SampleDesign, positions: np.ndarray | None) -> np.ndarray:
    """(sample, axis) principal coordinates of the turnover beyond that between replicates.

    They are found among some landmarks, and the others are placed by their distances to those.
    """
    count = len(points.names)
    marks = np.sort(np.random.default_rng(0).choice(count, min(LANDMARKS, count), replace=False))
    similarity = 1 - dissimilarity(fit, points, marks, positions, False)
    similarity -= similarity[marks].mean(axis=0)
    similarity -= similarity.mean(axis=1, keepdims=True)
    values, vectors = (part[..., ::-1][..., :AXES] for part in np.linalg.eigh(similarity[marks]))
    # An axis may point either way, so each is turned to make its largest entry positive.
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    axes = similarity @ vectors * (values > 1e-9) / np.sqrt(values.clip(1e-9))
    return np.pad(axes, ((0, 0), (0, AXES - len(values))))
