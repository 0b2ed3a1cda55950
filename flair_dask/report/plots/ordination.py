"""The samples in the space of two factors."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

from flair_dask.analyses.core import covariates
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.kernels.numerics import packed
from flair_dask.report.plots import canvas
from flair_dask.stores import fit_schema

# Shape changes along with colour, so that no two of these levels share both.
MARKERS = "os^Dv"
MOST_OUTLINES = 100


def draw(fit: StoredFit, color: str | None, factors: tuple[int, int] | None) -> Figure:
    column = None if color is None else covariates.covariate(fit, color)
    scores = fit[fit_schema.FACTORS][...]
    note = f"Each point is one of {fit.n:,} samples. "
    covariance = np.zeros((fit.n, 2, 2))
    if fit.k == 1 and factors is None:
        covariance[:, 0, 0] = fit.factor_covariance[:, 0]
        points = np.column_stack([scores[:, 0], np.arange(fit.n)])
        labels = ["factor 1", "position of the sample in the table"]
        note += "The fit has a single factor."
    else:
        pair = _checked((1, 2) if factors is None else factors, fit.k)
        points, labels = scores[:, pair - 1], [f"factor {number}" for number in pair]
        covariance[:] = fit.factor_covariance[
            :, packed.positions(fit.k)[np.ix_(pair - 1, pair - 1)]
        ]
        note += f"The fit has {fit.k} factors, numbered from the strongest."
        if not points.any(axis=0).all():
            note += " The data do not support a factor whose scores are all 0."
    if color in fit.encoding.variables:
        note += f" The formula has already taken out the effect of {canvas.short(color)}."
    outlined = np.unique(np.linspace(0, fit.n - 1, MOST_OUTLINES).astype(int))
    if covariance.any():
        whose = "its sample" if len(outlined) == fit.n else f"a sample, for {len(outlined)} of them"
        note += f" A grey outline holds 50% of the uncertainty in the place of {whose}."

    figure = canvas.new_figure("Samples on the latent factors", note, 5.2)
    axes = canvas.tidy(figure.subplots(), *labels)
    if covariance.any():
        axes.add_collection(_outlines(points[outlined], covariance[outlined]))
    if column is None:
        _scatter(axes, points, fit.n, color=canvas.PALETTE[0])
    elif covariates.has_levels(fit, column):
        _by_level(axes, points, column)
    else:
        _by_value(figure, axes, points, column)
    return figure


def _checked(factors: object, k: int) -> np.ndarray:
    pair = np.asarray(factors)
    if pair.shape != (2,) or pair.dtype.kind not in "iu" or pair.min() < 1 or pair.max() > k:
        raise FlairError(f"factors must be two whole numbers from 1 to k = {k}, not {factors!r}.")
    return pair


def _outlines(points: np.ndarray, covariance: np.ndarray) -> LineCollection:
    values, vectors = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, 33)
    circle = np.sqrt(2 * np.log(2)) * np.array([np.cos(angles), np.sin(angles)])
    paths = points[:, :, None] + vectors * np.sqrt(values.clip(0))[:, None] @ circle
    return LineCollection(list(paths.transpose(0, 2, 1)), colors=canvas.FAINT, lw=0.6, zorder=0.2)


def _scatter(axes: Axes, points: np.ndarray, n: int, **style: object) -> PathCollection:
    size = float(np.clip(8000 / n, 4, 36))
    return axes.scatter(*points.T, s=size, edgecolors="white", linewidths=size / 90, **style)  # type: ignore[arg-type,misc]


def _by_level(axes: Axes, points: np.ndarray, column: pd.Series) -> None:
    levels = covariates.commonest_levels(column, covariates.MOST_LEVELS)
    codes, n = levels.get_indexer(column), len(points)
    labels = [canvas.short(canvas.value_label(level)) for level in levels]
    handles = [
        _scatter(axes, points[codes == code], n, color=colour, marker=marker)
        for code, colour, marker in zip(range(len(levels)), cycle(canvas.PALETTE), cycle(MARKERS))
    ]
    if (codes < 0).any():
        handles.append(_scatter(axes, points[codes < 0], n, color=canvas.FAINT, zorder=0.5))
        labels.append("other or unknown" if column.nunique() > len(levels) else "unknown")
    canvas.add_legend(axes, handles, labels, canvas.short(column.name))


def _by_value(figure: Figure, axes: Axes, points: np.ndarray, column: pd.Series) -> None:
    values, label = canvas.on_axis(column), canvas.short(column.name)
    known = np.isfinite(values)
    coloured = _scatter(axes, points[known], len(points), c=values[known], cmap="viridis")
    if not known.all():
        _scatter(axes, points[~known], len(points), color=canvas.FAINT, zorder=0.5)
        label += " (grey: unknown)"
    bar = figure.colorbar(coloured, shrink=0.7, aspect=25)
    canvas.tidy_colorbar(bar, label)
    if covariates.is_dates(column):
        canvas.show_dates(bar.ax.yaxis)
