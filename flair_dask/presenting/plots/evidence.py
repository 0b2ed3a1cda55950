"""Each tested species' effect against its evidence: a panel for each term."""

import math

import numpy as np
from matplotlib.figure import Figure

from flair_dask.analyses.species_tests import RESULT, Results
from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.presenting.plots import canvas
from flair_dask.presenting.plots.community import effect_unit

PANELS_ACROSS = 3
MOST_PANELS = 12
MOST_POINTS = 5000


def draw(fit: StoredFit, found: list[Results], fdr: float) -> Figure:
    if not (found and found[0].tested):
        raise FlairError("This fit has no term to test, or no species common enough to test.")
    shown, thinning = found[:MOST_PANELS], math.ceil(found[0].tested / MOST_POINTS)
    across = min(len(shown), PANELS_ACROSS) if len(shown) != 4 else 2
    down = math.ceil(len(shown) / across)
    note = (
        f"{found[0].tested:,} tested species, coloured if discovered at a false discovery "
        f"rate of {canvas.percent(fdr)}. The effect is the sd, over the samples, of what the term "
        "adds. It has no sign for a term of several columns."
    )
    note += f" Beyond the {MOST_POINTS:,} strongest, one in {thinning} is drawn." * (thinning > 1)
    note += f" The first {len(shown)} of {len(found)} terms." * (len(shown) < len(found))
    figure = canvas.new_figure("Effect against evidence", note, 2.5 * down + 1.2)
    for panel, results in enumerate(shown):
        label = f"effect, in {effect_unit(fit)}" * (panel + across >= len(shown))
        axes = figure.add_subplot(down, across, panel + 1)
        canvas.tidy(axes, label, "−log10 p" * (panel % across == 0))
        points = _points(results, thinning)
        size, is_found = points["size"], points["q_value"] <= fdr
        signed = np.where(size > 0, canvas.POSITIVE, canvas.NEGATIVE)
        colours = np.where(
            is_found, canvas.PALETTE[2] if results.hypothesis.is_joint else signed, "#b5b5b5"
        )
        height = -np.log10(points["p_value"].clip(1e-300))
        axes.scatter(size, height, s=7, c=colours, linewidths=0, alpha=0.75, rasterized=True)
        # A species of which the data say next to nothing can have any estimate.
        reach = 1.05 * max(
            np.quantile(np.abs(size), 0.995), np.abs(size[is_found]).max(initial=1e-9)
        )
        axes.set_xlim(0 if results.hypothesis.is_joint else -reach, reach)
        axes.set_ylim(0, max(1.05 * height.max(), 4))
        title = canvas.short(results.hypothesis.name)
        axes.set_title(title, loc="left", size=canvas.SMALL + 1, **canvas.LITERAL)
    return figure


def _points(results: Results, thinning: int) -> np.ndarray:
    """The weakest first, so that the discoveries lie on top."""
    strongest = results.strongest(MOST_POINTS)
    others = [
        part[~np.isin(part["position"], strongest["position"])][::thinning] for part in results
    ]
    return np.concatenate([np.zeros(0, RESULT), *others, strongest[::-1]])
