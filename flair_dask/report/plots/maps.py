"""Predicted probabilities, richness or composition over a grid of places."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from flair_dask.analyses.core import selection
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.diversity import turnover
from flair_dask.analyses.diversity.species_sums import Columns, Scenarios, estimate
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.ingestion.annotations.covariates import read_covariate_table
from flair_dask.model.terms.base import MapAxes
from flair_dask.model.terms.space import on_globe
from flair_dask.options import check_between, check_choice
from flair_dask.read_options import ReadOptions
from flair_dask.report.plots import canvas, species_axis

MOST_SPECIES = 12
PANELS_ACROSS = 2
Shown = Literal["mean", "uncertainty", "composition"]
_LONGITUDES = ("lon", "long", "lng", "longitude", "decimallongitude")
_LATITUDES = ("lat", "latitude", "decimallatitude")
# How far each axis of composition moves red, green and blue: blue to orange, then green to
# purple, then dark to light.
_HUES = np.array([[0.45, 0.1, -0.45], [0.25, -0.35, 0.25], [0.3, 0.3, 0.3]])


class _Layers(NamedTuple):
    """`values` is (place, panel), or (place, panel, 3) colours, which have no `label`."""

    values: np.ndarray
    title: str
    note: str
    label: str
    names: list[str]


def draw(
    fit: StoredFit,
    grid: CovariatesLike,
    species: Selection | None,
    coordinates: tuple[str, str] | None,
    show: Shown,
    level: float,
    within: float | None,
) -> Figure:
    check_choice("show", show, ("mean", "uncertainty", "composition"))
    check_between("level", level, 0, 1)
    spatial = _spatial_terms(fit)
    names = tuple(coordinates or (spatial[0].coordinates if spatial else ()))
    frame = read_covariate_table(grid, variables=[*fit.design.all_variables, *names])
    if not _are_coordinates(frame, names):
        raise FlairError(
            "A map needs two columns of numbers in the grid: those of the formula's space(), or "
            "those named with coordinates=('east', 'north')."
        )
    places = frame[list(names)].to_numpy(np.float64, copy=True)
    if (lost := ~np.isfinite(places).all(axis=1)).any():
        raise FlairError(
            f"The grid's rows {listing(frame.index[lost])} have no place in {listing(names)}. "
            "Fill them in, or drop them."
        )
    degrees = any(term.degrees and term.coordinates == names for term in spatial)
    sampled = fit.covariates.reindex(columns=list(names)).dropna().drop_duplicates()
    sampled = sampled.to_numpy(np.float64, copy=True)
    is_near = _is_near(places, sampled, within, degrees)
    layers = _layers(
        fit, SampleDesign.new(fit, frame[is_near], ReadOptions()), species, show, level
    )
    values = np.full((len(places), *layers.values.shape[1:]), np.nan)
    values[is_near] = layers.values

    if degrees:
        _cut_at_widest_gap(places, sampled)
    stretch = 1 / max(np.cos(np.radians(places[:, 1].mean())), 0.1) if degrees else 1.0
    (width, height), count = np.ptp(places, axis=0), len(layers.names)
    across = min(count, PANELS_ACROSS)
    down = math.ceil(count / across)
    shape = float(np.clip(stretch * height / max(width, 1e-300), 0.3, 1.0))
    note = f"{layers.note}, at {is_near.sum():,} places."
    note += " Dots are the sampled places." * bool(len(sampled))
    if within:
        note += f" Places over {within:g}{' km' * degrees} from every sample are blank."
    figure = canvas.new_figure(layers.title, note, down * (6.2 / across * shape + 0.4) + 1.2)
    lowest = 0 if species is not None else layers.values.min()
    colours = ScalarMappable(
        Normalize(lowest, layers.values.max()), "magma_r" if show == "uncertainty" else "viridis"
    )
    for panel, name in enumerate(layers.names):
        labels = (names[0] * (panel + across >= count), names[1] * (panel % across == 0))
        place = canvas.tidy(figure.add_subplot(down, across, panel + 1), *map(canvas.short, labels))
        _paint(place, places, values[:, panel], colours)
        place.set(aspect=stretch, xlim=place.get_xlim(), ylim=place.get_ylim())
        size = float(np.clip(3000 / max(len(sampled), 1), 1, 12))
        east, north = sampled.T
        place.scatter(east, north, s=size, c="white", edgecolors=canvas.INK, linewidths=size / 30)
        place.set_title(name, loc="left", size=canvas.SMALL, **canvas.LITERAL)
    if layers.label:
        bar = figure.colorbar(colours, ax=figure.axes, shrink=0.7, aspect=25)
        canvas.tidy_colorbar(bar, layers.label)
    return figure


def sampled_coordinates(fit: StoredFit, given: tuple[str, str] | None) -> tuple[str, ...]:
    """The covariates that place the samples: those given, those of `space`, or lon and lat."""
    if given is not None:
        if not _are_coordinates(fit.covariates, tuple(given)):
            known = listing(fit.covariates.select_dtypes("number").columns, 20)
            raise FlairError(f"coordinates must name two of the numeric covariates {known}.")
        return tuple(given)
    if spatial := _spatial_terms(fit):
        return spatial[0].coordinates
    names = tuple(
        next((name for name in fit.covariates if name.lower() in usual), "")
        for usual in (_LONGITUDES, _LATITUDES)
    )
    return names if _are_coordinates(fit.covariates, names) else ()


def _spatial_terms(fit: StoredFit) -> list[MapAxes]:
    return [axes for each in fit.design.random_terms.places for axes in each.term.maps]


def _are_coordinates(frame: pd.DataFrame, names: tuple[str, ...]) -> bool:
    return len(names) == 2 and all(n in frame and frame[n].dtype.kind in "iuf" for n in names)


def _is_near(
    places: np.ndarray, sampled: np.ndarray, within: float | None, degrees: bool
) -> np.ndarray:
    if within is None:
        return np.ones(len(places), bool)
    check_between("within", within)
    if not len(sampled):
        raise FlairError(
            "within needs the samples' places, but the fit's covariates lack those coordinates. "
            "Fit with covariates that have them, or leave it out."
        )
    if degrees:
        places, sampled = on_globe(places), on_globe(sampled)
    distances = KDTree(sampled).query(places)[0]
    if distances.min() > within:
        raise FlairError(
            f"The grid's nearest place is {distances.min():.3g}{' km' * degrees} from a sample, so "
            "all would be blank. Raise within."
        )
    return distances <= within


def _layers(
    fit: StoredFit, points: SampleDesign, species: Selection | None, show: Shown, level: float
) -> _Layers:
    if show == "composition":
        positions = None if species is None else selection.chosen(fit, species)
        axes = turnover.composition(fit, points, positions)
        colours = (0.55 + axes / np.abs(axes).max().clip(1e-300) @ _HUES).clip(0, 1)
        note = "Like colours mean like species. They are three principal coordinates of turnover"
        return _Layers(colours[:, None], "Composition", note, "", [""])
    is_mean = show == "mean"
    if species is None:
        found = estimate(fit, Scenarios.of(points), Columns.total(), errors=not is_mean)
        limits, names = found.limits(level), [""]
        title, label = "Expected richness", f"expected number of the {fit.p:,} species"
    else:
        positions = selection.chosen(fit, species, MOST_SPECIES)
        limits = Predictor.of(fit).for_species(positions).tile(points, None if is_mean else level)
        title, label = "Probability of presence", "probability"
        names = species_axis.labels_with_taxa(fit, positions, "\n")
    if is_mean:
        return _Layers(limits[0], title, "Means over what is not known", label, names)
    note, unit = "The uncertainty of the mean", "species" if species is None else label
    label = f"width of the {canvas.percent(level)} interval ({unit})"
    return _Layers(limits[2] - limits[1], f"{title}: uncertainty", note, label, names)


def _cut_at_widest_gap(places: np.ndarray, sampled: np.ndarray) -> None:
    """Shift longitudes in place. The widest gap need not be the date line."""
    longitudes = np.sort(places[:, 0] % 360)
    west = longitudes[(np.diff(longitudes, append=longitudes[0] + 360).argmax() + 1) % len(places)]
    west -= 360 * (west >= 180)
    for each in (places, sampled):
        each[:, 0] = west + (each[:, 0] - west + 1e-9) % 360 - 1e-9


def _paint(axes: Axes, places: np.ndarray, values: np.ndarray, colours: ScalarMappable) -> None:
    """As cells if the places lie on a lattice, even with gaps, and else as points."""
    (xs, columns), (ys, rows) = (np.unique(axis.round(9), return_inverse=True) for axis in places.T)
    style: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap}
    if values.ndim == 2:  # colours, which are transparent where they are NaN
        values, style = np.nan_to_num(np.c_[values, np.isfinite(values[:, 0])]), {}
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 10 * len(values):
        cells = np.full((len(ys), len(xs), *values.shape[1:]), np.nan if style else 0.0)
        cells[rows, columns] = values
        axes.pcolormesh(xs, ys, cells, shading="nearest", rasterized=True, **style)
    else:
        size = float(np.clip(40_000 / len(values), 4, 80))
        axes.scatter(places[:, 0], places[:, 1], s=size, c=values, linewidths=0, **style)
