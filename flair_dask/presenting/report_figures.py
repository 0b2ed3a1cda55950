"""The report's figures. Each is drawn by a task, since they take longer than all its sums."""

import base64
import threading
from collections.abc import Callable
from functools import partial

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from flair_dask.analyses import gradients
from flair_dask.analyses.discoveries import FDR
from flair_dask.analyses.findings import Findings
from flair_dask.analyses.signs import Signs
from flair_dask.analyses.stored import StoredFit
from flair_dask.presenting.plots import Plots, associations, canvas, evidence

MOST_CURVES = 3
# Matplotlib keeps its style, and its parser of labels, for the whole process.
_ONE_AT_A_TIME = threading.Lock()

Drawing = Callable[[StoredFit], Figure]
Picture = dict[str, str]


def picture_tasks(
    fit: StoredFit, signs: Signs, findings: Findings | None, color: str | None
) -> dict[str, list[Callable[[StoredFit], Picture]]]:
    """For each section, what makes its images and their descriptions."""
    community, has_terms = fit.metadata.community, fit.q > 1
    orders = associations.ORDERS if fit.metadata.ranks else ("cluster",)
    panels = [evidence.Panels.of(findings.results)] if findings else []
    drawings: dict[str, list[Drawing]] = {
        "evidence": [partial(evidence.draw, panels=each, fdr=FDR) for each in panels],
        "associations": [_plot(Plots.associations, order=order) for order in orders],
        "curves": _leading_curves(fit, signs),
        "responses": [_plot(Plots.responses)] * has_terms,
        "community": [_plot(Plots.community)] * bool(community),
        "traits": [_plot(Plots.trait_effects)] * bool(community and community.traits),
        "variance": [_plot(Plots.variance)] * has_terms,
        "ordination": [_plot(Plots.ordination, color=color)],
        "jic": [_plot(Plots.jic)] * (fit.metadata.jic is not None),
        "convergence": [_plot(Plots.convergence)],
    }
    return {name: [partial(_picture, each) for each in some] for name, some in drawings.items()}


def _plot(method: Callable[..., Figure], **arguments: object) -> Drawing:
    return partial(_call_plot, method, arguments)


def _call_plot(
    method: Callable[..., Figure], arguments: dict[str, object], fit: StoredFit
) -> Figure:
    return method(Plots(fit), **arguments)


def _picture(drawing: Drawing, fit: StoredFit) -> Picture:
    # A page looks the same whoever writes it, whatever their own matplotlib style.
    with _ONE_AT_A_TIME, matplotlib.style.context("default"):
        figure = drawing(fit)
        image = canvas.png(figure)
    described = f"{figure.get_suptitle()}. {figure.get_supxlabel()}".replace("\n", " ")
    return {"png": base64.b64encode(image).decode(), "alt": described}


def _leading_curves(fit: StoredFit, signs: Signs) -> list[Drawing]:
    """For the covariates behind the design columns that most species respond to."""
    if fit.q == 1:
        return []
    responding = np.r_[0, signs.counts.sum(axis=0)[1:]]
    moved = {name: gradients.moved_columns(fit, name) for name in fit.encoding.variables}
    names = sorted(moved, key=lambda name: -responding[moved[name]].max(initial=0))[:MOST_CURVES]
    return [
        _plot(Plots.response_curves, covariate=name, species=signs.leaders.of_any(moved[name]))
        for name in names
    ]
