"""Figures of the species' tests, with a panel for each term."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import taxa_beside_ids
from flair_dask.analyses.responses import hypotheses
from flair_dask.analyses.responses.discoveries import check_fdr, results_by_part
from flair_dask.analyses.responses.hypotheses import Hypothesis
from flair_dask.analyses.responses.species_tests import RESULT, Results, run_tests
from flair_dask.errors import FlairError
from flair_dask.report.plots import canvas
from flair_dask.report.summary import effect_unit

MOST_PANELS = 12
MOST_POINTS = 5000
MOST_NAMED = 2
# By whether a species is a discovery for presence (1), for abundance (2), or for both.
CLASSES = {
    "neither": "#b5b5b5",
    "presence": canvas.PALETTE[0],
    "abundance": canvas.PALETTE[1],
    "both": canvas.PALETTE[2],
}


class DiscoveryPlots(canvas.FitPlots):
    def discoveries(self, term: str | None = None, *, fdr: float = 0.05) -> Figure:
        """Draw each tested species' effect against the evidence for it.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term.
        fdr
            The false discovery rate within each term.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term, with the discoveries in colour.

        Examples
        --------
        >>> fit.plot.discoveries("x2").savefig("discoveries.png")
        """
        check_fdr(fdr)
        fit = self._fit
        return draw_evidence(
            fit, Panels.of(run_tests(fit, hypotheses.chosen(fit, term, None))), fdr
        )

    def abundance(self, term: str | None = None, *, fdr: float = 0.05) -> Figure:
        """Draw each species' effect on presence against its effect on abundance.

        The fit needs `abundance=True`.

        Parameters
        ----------
        term
            A term of the formula, or one of its columns; by default every term.
        fdr
            The false discovery rate within each term and part.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term, with each part's discoveries in their own colour.

        Examples
        --------
        >>> with_reads.plot.abundance("x2").savefig("abundance.png")
        """
        check_fdr(fdr)
        fit = self._fit
        presence, abundance, _ = results_by_part(fit, hypotheses.chosen(fit, term, None), "either")
        return draw_abundance(fit, Panels.of_both(fit, presence, abundance), fdr)


class Panels(NamedTuple):
    """The `points` to draw for the first few of so many `terms`, of so many `tested` species."""

    points: dict[Hypothesis, Any]
    terms: int
    tested: int

    @classmethod
    def of(cls, found: list[Results]) -> "Panels":
        if not (found and found[0].count):
            raise FlairError("This fit has no term to test, or no species common enough to test.")
        points = {each.hypothesis: _points_to_draw(each) for each in found[:MOST_PANELS]}
        return cls(points, len(found), found[0].count)

    @classmethod
    def of_both(cls, fit: StoredFit, presence: list[Results], abundance: list[Results]) -> "Panels":
        own = cls.of(abundance)
        pairs = zip(presence, abundance, own.points.values(), strict=False)
        points = {
            first.hypothesis: _joined(fit, first, second, drawn) for first, second, drawn in pairs
        }
        return own._replace(points=points)

    @property
    def note(self) -> str:
        shown = len(self.points)
        return f" The first {shown} of {self.terms} terms." if shown < self.terms else ""


def draw_evidence(fit: StoredFit, panels: Panels, fdr: float) -> Figure:
    shown, thinning = panels.points, math.ceil(panels.tested / MOST_POINTS)
    grid = canvas.Grid(len(shown), 2 if len(shown) == 4 else 3)
    note = (
        f"{panels.tested:,} tested species, coloured if discovered at a false discovery "
        f"rate of {canvas.percent(fdr)}. The effect is the sd, over the samples, of what the term "
        "adds. It has no sign for a term of several columns."
    )
    if thinning > 1:
        note += f" Beyond the {MOST_POINTS:,} strongest, one in {thinning} is drawn."
    figure = canvas.new_figure("Effect against evidence", note + panels.note, 2.5 * grid.down + 1.2)
    for panel, (hypothesis, points) in enumerate(shown.items()):
        axes = grid.add(figure, panel, f"effect, in {effect_unit(fit)}", "−log10 p")
        size, is_found = points["size"], points["q_value"] <= fdr
        signed = np.where(size > 0, canvas.POSITIVE, canvas.NEGATIVE)
        colours = np.where(
            is_found, canvas.PALETTE[2] if hypothesis.is_joint else signed, CLASSES["neither"]
        )
        height = -np.log10(points["p_value"].clip(1e-300))
        axes.scatter(size, height, s=7, c=colours, linewidths=0, alpha=0.75, rasterized=True)
        reach = 1.05 * _axis_limit(size, is_found, 0.995)
        axes.set_xlim(0 if hypothesis.is_joint else -reach, reach)
        axes.set_ylim(0, max(1.05 * height.max(), 4))
        canvas.set_heading(axes, canvas.short(hypothesis.name))
    return figure


def _points_to_draw(results: Results) -> np.ndarray:
    """The weakest first, so that the discoveries lie on top."""
    strongest, thinning = results.strongest(MOST_POINTS), math.ceil(results.count / MOST_POINTS)
    sampled = (part[::thinning] for part in results)
    others = [part[~np.isin(part["position"], strongest["position"])] for part in sampled]
    return np.concatenate([np.zeros(0, RESULT), *others, strongest[::-1]])


def results_of(results: Results, positions: np.ndarray) -> np.ndarray:
    """The tests of these species, if they were tested."""
    parts = (part[np.isin(part["position"], positions)] for part in results)
    return np.concatenate([np.zeros(0, RESULT), *parts])


def _joined(
    fit: StoredFit, presence: Results, abundance: Results, drawn: np.ndarray
) -> pd.DataFrame:
    """Both tests of the species `drawn` for abundance, and of the strongest for presence."""
    shown = np.r_[drawn["position"], presence.strongest(MOST_POINTS)["position"]]
    first, second = (pd.DataFrame(results_of(each, shown)) for each in (presence, abundance))
    table = second.merge(first, "left", "position", suffixes=("", "_presence"))
    clearest = table.nsmallest(MOST_NAMED, "p_value")
    positions = clearest["position"].to_numpy()
    taxa = taxa_beside_ids(fit, positions)
    table["name"] = pd.Series(np.where(taxa == "", fit.names(positions), taxa), clearest.index)
    return table


def draw_abundance(fit: StoredFit, panels: Panels, fdr: float) -> Figure:
    shown = panels.points
    grid = canvas.Grid(len(shown), 2)
    note = (
        f"{panels.tested:,} tested species, coloured if discovered at a false discovery rate of "
        f"{canvas.percent(fdr)}. An effect is for one unit of the covariate, and that on abundance "
        "is against the typical species. A triangle is a species too seldom absent for a test of "
        "presence. A term of several columns shows the sd, over the samples, of what it adds. "
        "Extreme estimates that are no discoveries can lie beyond the axes."
    )
    if panels.tested > MOST_POINTS:
        note += " Of the weaker species, a sample is drawn."
    height = (2.9 if grid.across > 1 else 4) * grid.down + 1.3
    figure = canvas.new_figure("Presence and abundance", note + panels.note, height)
    for panel, (hypothesis, points) in enumerate(shown.items()):
        label = f"effect on presence, in {effect_unit(fit)}"
        axes = grid.add(figure, panel, label, "effect on log reads")
        _draw_panel(axes, points, "size" if hypothesis.is_joint else "estimate", fdr)
        canvas.set_heading(axes, canvas.short(hypothesis.name))
        if panel == grid.across - 1:
            dots = [axes.scatter([], [], s=16, color=colour) for colour in CLASSES.values()]
            canvas.add_legend(axes, dots, list(CLASSES), "Discovered for")
    return figure


def _draw_panel(axes: Axes, points: pd.DataFrame, effect: str, fdr: float) -> None:
    found = [points[name].to_numpy() <= fdr for name in ("q_value_presence", "q_value")]
    is_common = points["q_value_presence"].isna().to_numpy()
    x, y = points[f"{effect}_presence"].fillna(0).to_numpy(), points[effect].to_numpy()
    style: dict[str, Any] = {"linewidths": 0, "alpha": 0.8, "rasterized": True}
    for number, colour in enumerate(CLASSES.values()):
        for marker, size, rows in (("o", 9, ~is_common), ("^", 24, is_common)):
            rows = rows & (found[0] + 2 * found[1] == number)
            axes.scatter(x[rows], y[rows], size, colour, marker=marker, **style)
    wide, high = 1.12 * _axis_limit(x, found[0], 0.95), 1.12 * _axis_limit(y, found[1], 0.95)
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


def _axis_limit(effects: np.ndarray, is_found: np.ndarray, share: float) -> float:
    """It covers all discoveries and this share of all effects. The rest may be wild estimates."""
    sizes = np.abs(effects)
    return max(np.quantile(sizes, share), sizes[is_found].max(initial=1e-9))
