"""Predicted probabilities or richness over a grid of places."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from flair_dask.analyses import selection
from flair_dask.analyses.prediction import Predictor, expected_richness
from flair_dask.analyses.sample_design import SampleDesign
from flair_dask.analyses.stored import Selection, StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.presenting.plots import canvas, species_axis
from flair_dask.readers.aliases import CovariatesLike
from flair_dask.readers.annotations.covariates import read_covariate_table

MOST_SPECIES = 12
PANELS_ACROSS = 2


def draw(
    fit: StoredFit, grid: CovariatesLike, species: Selection | None, axes: tuple[str, str] | None
) -> Figure:
    spatial = [each.term for each in fit.design.random_terms.places if each.term.kind == "space"]
    names = tuple(axes or (spatial[0].coordinates if spatial else ()))
    frame = read_covariate_table(grid, variables=[*fit.design.all_variables, *names])
    if len(names) != 2 or any(
        name not in frame or frame[name].dtype.kind not in "iuf" for name in names
    ):
        raise FlairError(
            "A map needs two columns of numbers in the grid: those of the formula's space(), or "
            "those named with coordinates=('east', 'north')."
        )
    if (lost := ~np.isfinite(frame[list(names)].to_numpy(np.float64)).all(axis=1)).any():
        raise FlairError(
            f"The grid's rows {listing(frame.index[lost])} have no place in {listing(names)}. "
            "Fill them in, or drop them."
        )
    points = SampleDesign.new(fit, frame)
    if species is None:
        values = expected_richness(fit, points)[:, None]
        title, label, titles = (
            "Expected richness",
            f"expected number of the {fit.p:,} species",
            [""],
        )
    else:
        positions = selection.chosen(fit, species, MOST_SPECIES)
        values = Predictor.of(fit).for_species(positions).probability(points)
        title, label = "Probability of presence", "probability"
        titles = species_axis.labels_with_taxa(fit, positions, "\n")

    degrees = any(term.degrees and term.coordinates == names for term in spatial)
    places = frame[list(names)].to_numpy(np.float64, copy=True)
    sampled = (
        fit.covariates.reindex(columns=list(names))
        .drop_duplicates()
        .to_numpy(np.float64, copy=True)
    )
    if degrees:
        # The map is cut at the widest gap in longitude, which need not be the date line.
        longitudes = np.sort(places[:, 0] % 360)
        west = longitudes[
            (np.diff(longitudes, append=longitudes[0] + 360).argmax() + 1) % len(places)
        ]
        west -= 360 * (west >= 180)
        for each in (places, sampled):
            each[:, 0] = west + (each[:, 0] - west + 1e-9) % 360 - 1e-9
    stretch = 1 / max(np.cos(np.radians(places[:, 1].mean())), 0.1) if degrees else 1.0
    width, height = np.ptp(places, axis=0)
    across = min(len(titles), PANELS_ACROSS)
    down = math.ceil(len(titles) / across)
    shape = float(np.clip(stretch * height / max(width, 1e-300), 0.3, 1.0))
    note = f"Means over what is not known, at {len(frame):,} places."
    note += " Dots are the sampled places." * bool(np.isfinite(sampled).any())
    figure = canvas.new_figure(title, note, down * (6.2 / across * shape + 0.4) + 1.2)
    colours = ScalarMappable(
        Normalize(0 if species is not None else values.min(), values.max()), "viridis"
    )
    for panel, name in enumerate(titles):
        labels = (names[0] * (panel + across >= len(titles)), names[1] * (panel % across == 0))
        place = canvas.tidy(figure.add_subplot(down, across, panel + 1), *map(canvas.short, labels))
        _paint(place, places, values[:, panel], colours)
        place.set(aspect=stretch, xlim=place.get_xlim(), ylim=place.get_ylim())
        size = float(np.clip(3000 / len(sampled), 1, 12))
        place.scatter(
            sampled[:, 0],
            sampled[:, 1],
            s=size,
            c="white",
            edgecolors=canvas.INK,
            linewidths=size / 30,
        )
        place.set_title(name, loc="left", size=canvas.SMALL, **canvas.LITERAL)
    canvas.tidy_colorbar(figure.colorbar(colours, ax=figure.axes, shrink=0.7, aspect=25), label)
    return figure


def _paint(axes: Axes, places: np.ndarray, values: np.ndarray, colours: ScalarMappable) -> None:
    """As cells if the places lie on a lattice, even with gaps, and else as points."""
    (xs, columns), (ys, rows) = (np.unique(axis.round(9), return_inverse=True) for axis in places.T)
    style = {"norm": colours.norm, "cmap": colours.cmap}
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 10 * len(values):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[rows, columns] = values
        axes.pcolormesh(xs, ys, cells, shading="nearest", rasterized=True, **style)  # type: ignore[arg-type]
    else:
        size = float(np.clip(40_000 / len(values), 4, 80))
        axes.scatter(places[:, 0], places[:, 1], s=size, c=values, linewidths=0, **style)  # type: ignore[arg-type]
