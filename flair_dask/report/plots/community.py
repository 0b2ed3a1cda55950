"""The pooled prior: the community's mean response, and how species spread around it."""

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from flair_dask.analyses import tables
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.report.plots import canvas
from flair_dask.report.plots.responses import shown_columns


def effect_unit(fit: StoredFit) -> str:
    return "probits" if fit.link.is_probit else "log odds"


def draw(fit: StoredFit) -> Figure:
    if (community := tables.community(fit)) is None:
        raise FlairError(
            "Only the pooled prior learns the community's mean response. Fit with prior='pooled'."
        )
    # In the covariates' own units the columns could not share an axis.
    scaled = community.mul(fit.encoding.scale, axis=0)[shown_columns(fit)]
    mean, half = scaled["mean"], special.ndtri(0.975) * scaled["sd"]
    spread = (
        "relatives" if fit.metadata.community and fit.metadata.community.relatives else "species"
    )
    figure = canvas.new_figure(
        "The community's mean response",
        f"A bar is the spread of 95% of {spread}, not the uncertainty of the mean. Effects are "
        "for one sd of a continuous column, or for the step between a column's two values.",
        0.28 * len(scaled) + 1.7,
    )
    axes, rows = canvas.tidy(figure.subplots(), effect_unit(fit)), np.arange(len(scaled))
    axes.plot(mean, rows, "o", color=canvas.PALETTE[0])
    axes.hlines(rows, mean - half, mean + half, color=canvas.PALETTE[0], lw=6, alpha=0.3)
    axes.axvline(0, color=canvas.MUTED, lw=0.8, zorder=0)
    axes.set_yticks(rows, [*map(canvas.short, scaled.index)], **canvas.LITERAL)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    return figure
