"""The signs of the species' responses to each design column."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from scipy import special

from flair_dask.analyses.core.selection import chosen_or_commonest
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.options import check_between
from flair_dask.report.plots import canvas, species_axis
from flair_dask.report.plots.taxa import Taxa

DEFAULT_SPECIES = 500
COLOURS = {"negative": canvas.NEGATIVE, "unclear": "#f4f4f4", "positive": canvas.POSITIVE}


def shown_columns(fit: StoredFit) -> slice:
    """The intercept is no response, and is shown only when there is nothing else."""
    return slice(min(1, fit.q - 1), None)


def draw(fit: StoredFit, species: Selection | None, probability: float) -> Figure:
    check_between("probability", probability, 0.5, 1)
    positions, shown = chosen_or_commonest(fit, species, DEFAULT_SPECIES)
    block, columns = as_slice(positions), shown_columns(fit)
    z = (fit.normal_scores(block))[:, columns]
    signs = np.sign(z) * (np.abs(z) >= special.ndtri(probability))
    taxa = Taxa.of(fit, positions) if fit.taxon_ranks else None
    order = taxa.order if taxa else _by_pattern(signs)

    arranged = f"taxonomy and banded by {taxa.rank}" if taxa else "their pattern of responses"
    figure = canvas.new_figure(
        "Responses to the covariates",
        f"{shown}, ordered by {arranged}. A sign is coloured if its posterior probability is at "
        f"least {canvas.percent(probability)}.{species_axis.blending_note(len(order))}",
        species_axis.rows_height(len(order)) + 2,
    )
    axes, count = figure.subplots(), signs.shape[1]
    key = ScalarMappable(Normalize(-1.5, 1.5), ListedColormap(list(COLOURS.values())))
    colours = species_axis.blend_rows(key.to_rgba(signs[order])[..., :3]).clip(0, 1)
    extent = (0, count, len(order), 0)
    axes.imshow(colours, extent=extent, origin="upper", aspect="auto", interpolation="nearest")
    axes.vlines(np.arange(1, count), 0, len(order), color="white", lw=min(3, 40 / count))
    species_axis.label_rows(axes, fit, positions[order])
    axes.spines[:].set_visible(False)
    room = 60 if len(order) <= species_axis.MOST_NAMED else 90
    names = fit.encoding.columns[columns]
    canvas.make_taller(figure, canvas.label_columns(axes, np.arange(count) + 0.5, names, room))
    axes.tick_params(length=0)
    if taxa:
        taxa.draw(axes)
    bar = figure.colorbar(key, ax=axes, location="top", shrink=0.45, aspect=30, anchor=(0, 0))
    bar.set_ticks([-1, 0, 1], labels=list(COLOURS))
    canvas.tidy_colorbar(bar)
    return figure


def _by_pattern(signs: np.ndarray) -> np.ndarray:
    """Sort by the column that most species respond to, then by the next, positive first."""
    return np.lexsort(-signs.T[np.argsort(np.abs(signs).sum(axis=0), kind="stable")])
