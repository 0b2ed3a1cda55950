"""Predicted probabilities, richness or composition over a grid of places."""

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
Shown = Literal["mean", "uncertainty", "composition"]
_LONGITUDES = ("lon", "long", "lng", "longitude", "decimallongitude")
_LATITUDES = ("lat", "latitude", "decimallatitude")
# How far each axis of composition moves red, green and blue: blue to orange, then green to
# purple, then dark to light.
_HUES = np.array([[0.45, 0.1, -0.45], [0.25, -0.35, 0.25], [0.3, 0.3, 0.3]])


class MapPlots(canvas.FitPlots):
    def map(
        self,
        grid: CovariatesLike,
        species: Selection | None = None,
        *,
        coordinates: tuple[str, str] | None = None,
        show: Literal["mean", "uncertainty", "composition"] = "mean",
        level: float = 0.95,
        within: float | None = None,
    ) -> Figure:
        """Map the expected richness, some species' probabilities of presence, or composition.

        Parameters
        ----------
        grid
            A path or a frame with a row for each place: its coordinates and its covariates.
        species
            Up to 12 species; by default the richness of all is shown.
        coordinates
            The grid's two columns to use as axes; by default those of the formula's `space`.
        show
            The "mean", or its "uncertainty", or the "composition" of any number of `species`,
            in which places of like colour hold like species.
        level
            The uncertainty is the width of an interval of this level.
        within
            Leave blank the places that are farther than this from every sample. It is in the
            coordinates' unit, or in kilometres for `space(…, degrees=True)`.

        Returns
        -------
        matplotlib.figure.Figure
            A map of the richness, or one for each species.

        Examples
        --------
        >>> places = [(east, north) for east in range(10) for north in range(10)]
        >>> grid = pd.DataFrame(places, columns=["east", "north"])
        >>> grid = grid.assign(x1=grid["east"] / 10, x2=grid["north"] / 10)
        >>> fit.plot.map(grid, coordinates=("east", "north")).savefig("map.png")
        """
        fit = self._fit
        check_choice("show", show, ("mean", "uncertainty", "composition"))
        check_between("level", level, 0, 1)
        spatial = _spatial_terms(fit)
        names = tuple(coordinates or (spatial[0].coordinates if spatial else ()))
        frame = read_covariate_table(grid, variables=[*fit.design.all_variables, *names])
        if not _are_coordinates(frame, names):
            raise FlairError(
                "A map needs two columns of numbers in the grid: those of the formula's space(), "
                "or those named with coordinates=('east', 'north')."
            )
        places = frame[list(names)].to_numpy(np.float64, copy=True)
        if (lost := ~np.isfinite(places).all(axis=1)).any():
            raise FlairError(
                f"The grid's rows {listing(frame.index[lost])} have no place in "
                f"{listing(names)}. Fill them in, or drop them."
            )
        degrees = any(term.degrees and term.coordinates == names for term in spatial)
        sampled = fit.covariates.reindex(columns=list(names)).dropna().drop_duplicates()
        sampled = sampled.to_numpy(np.float64, copy=True)
        is_near = _is_near(places, sampled, within, degrees)
        points = SampleDesign.new(fit, frame[is_near], ReadOptions())
        layers = _layers(fit, points, species, show, level)
        values = np.full((len(places), *layers.values.shape[1:]), np.nan)
        values[is_near] = layers.values

        if degrees:
            _cut_at_widest_gap(places, sampled)
        stretch = 1 / max(np.cos(np.radians(places[:, 1].mean())), 0.1) if degrees else 1.0
        (width, height), panels = np.ptp(places, axis=0), canvas.Grid(len(layers.names), 2)
        shape = float(np.clip(stretch * height / max(width, 1e-300), 0.3, 1.0))
        note = f"{layers.note}, at {is_near.sum():,} places."
        if len(sampled):
            note += " Dots are the sampled places."
        if within:
            unit = " km" if degrees else ""
            note += f" Places over {within:g}{unit} from every sample are blank."
        inches = panels.down * (6.2 / panels.across * shape + 0.4) + 1.2
        figure = canvas.new_figure(layers.title, note, inches)
        lowest = 0 if species is not None else layers.values.min()
        palette = "magma_r" if show == "uncertainty" else "viridis"
        colours = ScalarMappable(Normalize(lowest, layers.values.max()), palette)
        for panel, name in enumerate(layers.names):
            axes = panels.add(figure, panel, *map(canvas.short, names))
            _paint(axes, places, values[:, panel], colours)
            axes.set(aspect=stretch, xlim=axes.get_xlim(), ylim=axes.get_ylim())
            size = float(np.clip(3000 / max(len(sampled), 1), 1, 12))
            east, north = sampled.T
            axes.scatter(east, north, size, "white", edgecolors=canvas.INK, linewidths=size / 30)
            canvas.set_heading(axes, name, canvas.SMALL)
        if layers.label:
            bar = figure.colorbar(colours, ax=figure.axes, shrink=0.7, aspect=25)
            canvas.tidy_colorbar(bar, layers.label)
        return figure


class _Layers(NamedTuple):
    """`values` is (place, panel), or (place, panel, 3) colours, which have no `label`."""

    values: np.ndarray
    title: str
    note: str
    label: str
    names: list[str]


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
        unit = " km" if degrees else ""
        raise FlairError(
            f"The grid's nearest place is {distances.min():.3g}{unit} from a sample, so all would "
            "be blank. Raise within."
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
    """Shift longitudes in place, so that the map's edge lies in the widest gap between places."""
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
