"""Each species' effect on presence against its effect on abundance: a panel for each term."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.responses.hypotheses import Hypothesis
from flair_dask.analyses.responses.species_tests import RESULT, Results
from flair_dask.errors import FlairError
from flair_dask.report.labels import telling_taxa
from flair_dask.report.plots import canvas
from flair_dask.report.plots.community import effect_unit
from flair_dask.report.plots.evidence import MOST_PANELS, MOST_POINTS, points_to_draw

NAMED = 2
# By whether a species is a discovery for presence (1), for abundance (2), or for both.
CLASSES = {
    "neither": "#b5b5b5",
    "presence": canvas.PALETTE[0],
    "abundance": canvas.PALETTE[1],
    "both": canvas.PALETTE[2],
}


class Panels(NamedTuple):
    """For the first terms, the species to draw. Presence's columns end in "_presence"."""

    points: dict[Hypothesis, pd.DataFrame]
    terms: int
    tested: int

    @classmethod
    def of(cls, fit: StoredFit, presence: list[Results], abundance: list[Results]) -> "Panels":
        if not (abundance and abundance[0].count):
            raise FlairError("This fit has no term to test, or no species common enough to test.")
        pairs = list(zip(presence, abundance, strict=True))[:MOST_PANELS]
        points = {first.hypothesis: _both(fit, first, second) for first, second in pairs}
        return cls(points, len(presence), abundance[0].count)


def _both(fit: StoredFit, presence: Results, abundance: Results) -> pd.DataFrame:
    shown = np.r_[
        points_to_draw(abundance)["position"], presence.strongest(MOST_POINTS)["position"]
    ]
    first, second = (
        pd.DataFrame(
            np.concatenate(
                [np.zeros(0, RESULT), *(part[np.isin(part["position"], shown)] for part in each)]
            )
        )
        for each in (presence, abundance)
    )
    table = second.merge(first, "left", "position", suffixes=("", "_presence"))
    clearest = table.nsmallest(NAMED, "p_value")
    positions = clearest["position"].to_numpy()
    taxa = telling_taxa(fit, positions)
    table["name"] = pd.Series(np.where(taxa == "", fit.names(positions), taxa), clearest.index)
    return table


def draw(fit: StoredFit, panels: Panels, fdr: float) -> Figure:
    shown = panels.points
    across = min(len(shown), 2)
    down = math.ceil(len(shown) / across)
    note = (
        f"{panels.tested:,} tested species, coloured if discovered at a false discovery rate of "
        f"{canvas.percent(fdr)}. An effect is for one unit of the covariate, and that on abundance "
        "is against the typical species. A triangle is a species too seldom absent for a test of "
        "presence. A term of several columns shows the sd, over the samples, of what it adds. "
        "Extreme estimates that are no discoveries can lie beyond the axes."
    )
    note += " Of the weaker species, a sample is drawn." * (panels.tested > MOST_POINTS)
    note += f" The first {len(shown)} of {panels.terms} terms." * (len(shown) < panels.terms)
    figure = canvas.new_figure(
        "Presence and abundance", note, (2.9 if across > 1 else 4) * down + 1.3
    )
    for panel, (hypothesis, points) in enumerate(shown.items()):
        axes = figure.add_subplot(down, across, panel + 1)
        label = f"effect on presence, in {effect_unit(fit)}" * (panel + across >= len(shown))
        canvas.tidy(axes, label, "effect on log reads" * (panel % across == 0))
        _draw_panel(axes, points, "size" if hypothesis.is_joint else "estimate", fdr)
        axes.set_title(
            canvas.short(hypothesis.name), loc="left", size=canvas.SMALL + 1, **canvas.LITERAL
        )
        if panel == across - 1:
            dots = [axes.scatter([], [], s=16, color=colour) for colour in CLASSES.values()]
            canvas.add_legend(axes, dots, list(CLASSES), "Discovered for")
    return figure


def _draw_panel(axes: Axes, points: pd.DataFrame, effect: str, fdr: float) -> None:
    found = [points[name].to_numpy() <= fdr for name in ("q_value_presence", "q_value")]
    is_common = points["q_value_presence"].isna().to_numpy()
    x, y = points[f"{effect}_presence"].fillna(0).to_numpy(), points[effect].to_numpy()
    for number, colour in enumerate(CLASSES.values()):
        for marker, size, rows in (("o", 9, ~is_common), ("^", 24, is_common)):
            rows = rows & (found[0] + 2 * found[1] == number)
            style: dict[str, Any] = {
                "marker": marker,
                "linewidths": 0,
                "alpha": 0.8,
                "rasterized": True,
            }
            axes.scatter(x[rows], y[rows], size, color=colour, **style)
    wide, high = (_reach(*each) for each in zip((x, y), found, strict=True))
    below = 0.03 if effect == "size" else 1
    axes.set(xlim=(-below * wide, wide), ylim=(-below * high, high))
    axes.locator_params(axis="x", nbins=5)  # effects per unit can have long labels
    axes.axvline(0, color=canvas.FAINT, linewidth=0.8, zorder=0)
    axes.axhline(0, color=canvas.FAINT, linewidth=0.8, zorder=0)
    named = np.flatnonzero(points["name"].notna() & found[1])
    for turn, row in enumerate(named[np.argsort(-y[named])]):
        is_right = x[row] > np.mean(axes.get_xlim())
        axes.annotate(
            canvas.short(points["name"].iloc[row], 24),
            (x[row], y[row]),
            (-4 if is_right else 4, -8 if turn else 3),
            textcoords="offset points",
            ha="right" if is_right else "left",
            size=canvas.SMALL - 1,
            **canvas.LITERAL,
        )


def _reach(effects: np.ndarray, is_found: np.ndarray) -> float:
    """A species of which the data say next to nothing can have any estimate."""
    sizes = np.abs(effects)
    return 1.12 * max(np.quantile(sizes, 0.95), sizes[is_found].max(initial=1e-9))
