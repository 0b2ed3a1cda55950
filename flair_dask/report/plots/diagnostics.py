"""How the fit went: the choice of k, and convergence."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flair_dask.analyses import tables
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError
from flair_dask.report.plots import canvas


def draw_jic(fit: StoredFit) -> Figure:
    if (jic := tables.jic(fit)) is None:
        cause = "was given" if fit.settings.k else f"was {fit.prior.rank_choice}"
        raise FlairError(
            f"This fit has no JIC curve, because k = {fit.k} {cause}. Only a fit with "
            "prior='independent' and without k has one. cross_validate compares k for any fit."
        )
    note = "The joint information criterion (JIC) weighs fit against size. The lowest value wins."
    figure = canvas.new_figure("Choosing the number of factors", note, 3.2)
    axes = _line(figure.subplots(), jic, "number of factors, k", "JIC")
    lowest = axes.plot(jic.idxmin(), jic.min(), "o", color=canvas.PALETTE[1], markersize=9)
    canvas.add_legend(axes, lowest, [f"k = {jic.idxmin()}"], "chosen")
    return figure


def draw_convergence(fit: StoredFit) -> Figure:
    history = tables.history(fit).reindex(columns=["objective", "k"]).astype(float)
    ending = "converged" if fit.metadata.converged else "had not converged"
    rounds = f"{len(history)} round{'s' * (len(history) != 1)}"
    figure = canvas.new_figure("Convergence", f"The fit {ending} after {rounds}.", 3.0)
    objective = history["objective"]
    gain = objective.diff() / objective.shift().abs()
    panels = {fit.prior.objective_name: objective}
    if (gain > 0).any():
        panels["relative gain in a round"] = gain[gain > 0]
    if fit.settings.k is None and fit.metadata.jic is None:
        panels["factors kept"] = history["k"]
    for number, (label, values) in enumerate(panels.items(), 1):
        axes = _line(figure.add_subplot(1, len(panels), number), values, "round", label)
        if label.startswith("relative"):
            axes.set_yscale("log")
        elif values.name == "k":
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def _line(axes: Axes, values: pd.Series, xlabel: str, ylabel: str) -> Axes:
    canvas.tidy(axes, xlabel, ylabel).plot(values, "o-", color=canvas.PALETTE[0], markersize=3)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", style="plain", useOffset=False)
    return axes
