"""How each trait shifts the species' responses: a panel for each trait."""

import math

import numpy as np
from matplotlib.figure import Figure

from flair_dask.analyses import tables
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.report.plots import canvas
from flair_dask.report.plots.community import effect_unit

PANELS_ACROSS = 3
MOST_PANELS = 12


def draw(fit: StoredFit, level: float) -> Figure:
    table = tables.trait_effects(fit, level)
    assert fit.metadata.community
    traits = fit.metadata.community.traits
    assert traits
    # In their own units the effects could not share an axis. An intercept is no response.
    units = np.outer(traits.scale, fit.encoding.scale)[..., None]
    values = table[["estimate", "lower", "upper"]].to_numpy().reshape(-1, fit.q, 3) * units
    columns = slice(min(1, fit.q - 1), None)
    values, names = values[:, columns], fit.encoding.columns[columns]
    clearness = (np.abs(values[..., 0]) / (values[..., 2] - values[..., 1])).max(axis=1)
    shown = np.sort(np.argsort(-clearness, kind="stable")[:MOST_PANELS])

    across = min(len(shown), PANELS_ACROSS)
    down, rows = math.ceil(len(shown) / across), np.arange(len(names))
    which = f"The {len(shown)} clearest of {len(values)} trait columns. " * (
        len(shown) < len(values)
    )
    figure = canvas.new_figure(
        "How traits shift the responses",
        f"{which}Estimates and {canvas.percent(level)} intervals, coloured where they leave out "
        "zero. Effects are for one sd of a continuous trait or covariate, or for the step between "
        "its two values.",
        down * (0.26 * len(names) + 0.8) + 1.1,
    )
    first = None
    for panel, trait in enumerate(shown):
        axes = figure.add_subplot(down, across, panel + 1, sharex=first)
        first = first or axes
        canvas.tidy(axes, effect_unit(fit) * (panel + across >= len(shown)))
        estimate, lower, upper = values[trait].T
        colours = np.select(
            [lower > 0, upper < 0], [canvas.POSITIVE, canvas.NEGATIVE], canvas.MUTED
        )
        axes.hlines(rows, lower, upper, colors=colours.tolist(), lw=1.8)
        axes.scatter(estimate, rows, c=colours, s=20, zorder=3)
        axes.axvline(0, color=canvas.FAINT, lw=0.8, zorder=0)
        labels = [canvas.short(name) * (panel % across == 0) for name in names]
        axes.set_yticks(rows, labels, **canvas.LITERAL)
        axes.set_ylim(len(rows) - 0.5, -0.5)
        title = canvas.short(traits.columns[trait])
        axes.set_title(title, loc="left", size=canvas.SMALL + 1, **canvas.LITERAL)
    return figure
