"""Each tested species' effect against its evidence: a panel for each term."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.responses.hypotheses import Hypothesis
from flair_dask.analyses.responses.species_tests import RESULT, Results
from flair_dask.errors import FlairError
from flair_dask.report.plots import canvas
from flair_dask.report.plots.community import effect_unit

PANELS_ACROSS = 3
MOST_PANELS = 12
MOST_POINTS = 5000


class Panels(NamedTuple):
    """The `points` to draw for the first of so many `terms`, of so many `tested` species."""

    points: dict[Hypothesis, np.ndarray]
    terms: int
    tested: int

    @classmethod
    def of(cls, found: list[Results]) -> "Panels":
        if not (found and found[0].count):
            raise FlairError("This fit has no term to test, or no species common enough to test.")
        points = {each.hypothesis: points_to_draw(each) for each in found[:MOST_PANELS]}
        return cls(points, len(found), found[0].count)


def draw(fit: StoredFit, panels: Panels, fdr: float) -> Figure:
    shown, thinning = panels.points, math.ceil(panels.tested / MOST_POINTS)
    across = min(len(shown), PANELS_ACROSS) if len(shown) != 4 else 2
    down = math.ceil(len(shown) / across)
    note = (
        f"{panels.tested:,} tested species, coloured if discovered at a false discovery "
        f"rate of {canvas.percent(fdr)}. The effect is the sd, over the samples, of what the term "
        "adds. It has no sign for a term of several columns."
    )
    note += f" Beyond the {MOST_POINTS:,} strongest, one in {thinning} is drawn." * (thinning > 1)
    note += f" The first {len(shown)} of {panels.terms} terms." * (len(shown) < panels.terms)
    figure = canvas.new_figure("Effect against evidence", note, 2.5 * down + 1.2)
    for panel, (hypothesis, points) in enumerate(shown.items()):
        label = f"effect, in {effect_unit(fit)}" * (panel + across >= len(shown))
        axes = figure.add_subplot(down, across, panel + 1)
        canvas.tidy(axes, label, "−log10 p" * (panel % across == 0))
        size, is_found = points["size"], points["q_value"] <= fdr
        signed = np.where(size > 0, canvas.POSITIVE, canvas.NEGATIVE)
        colours = np.where(
            is_found, canvas.PALETTE[2] if hypothesis.is_joint else signed, "#b5b5b5"
        )
        height = -np.log10(points["p_value"].clip(1e-300))
        axes.scatter(size, height, s=7, c=colours, linewidths=0, alpha=0.75, rasterized=True)
        # A species of which the data say next to nothing can have any estimate.
        reach = 1.05 * max(
            np.quantile(np.abs(size), 0.995), np.abs(size[is_found]).max(initial=1e-9)
        )
        axes.set_xlim(0 if hypothesis.is_joint else -reach, reach)
        axes.set_ylim(0, max(1.05 * height.max(), 4))
        title = canvas.short(hypothesis.name)
        axes.set_title(title, loc="left", size=canvas.SMALL + 1, **canvas.LITERAL)
    return figure


def points_to_draw(results: Results) -> np.ndarray:
    """The weakest first, so that the discoveries lie on top."""
    strongest, thinning = results.strongest(MOST_POINTS), math.ceil(results.count / MOST_POINTS)
    sampled = (part[::thinning] for part in results)
    others = [part[~np.isin(part["position"], strongest["position"])] for part in sampled]
    return np.concatenate([np.zeros(0, RESULT), *others, strongest[::-1]])
