"""The report's figures. Each is drawn by a task, since they take longer than all its sums."""

import base64
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.diversity import gradients
from flair_dask.analyses.diversity.accumulation import Accumulation
from flair_dask.analyses.responses.discoveries import FDR
from flair_dask.analyses.responses.findings import Findings
from flair_dask.analyses.responses.signs import Signs
from flair_dask.report.plots import Plots, associations, canvas, checks, diversity, evidence, parts
from flair_dask.report.report_diversity import ModelFit

MOST_CURVES, MOST_RICHNESS = 3, 2
# Matplotlib keeps its style, and its parser of labels, for the whole process.
_ONE_AT_A_TIME = threading.Lock()

Drawing = Callable[[StoredFit], Figure]
Picture = dict[str, str]


@dataclass(frozen=True)
class Computed:
    """What both the figures and the text use. `sample` is the fit, or some of its species."""

    signs: Signs
    findings: Findings | None
    color: str | None
    correlations: xr.Dataset
    accumulation: Accumulation
    sample: StoredFit
    model_fit: ModelFit | None


def picture_tasks(
    fit: StoredFit, found: Computed
) -> dict[str, list[Callable[[StoredFit], Picture]]]:
    """For each section, what makes its images and their descriptions."""
    signs, findings, leading = found.signs, found.findings, _leading_covariates(fit, found.signs)
    community, has_terms = fit.metadata.community, fit.q > 1
    orders = associations.ORDERS if fit.taxon_ranks else ("cluster",)
    panels = [evidence.Panels.of(findings.results)] if findings and findings.tested else []
    drawings: dict[str, list[Drawing]] = {
        "evidence": [partial(evidence.draw, panels=each, fdr=FDR) for each in panels],
        "abundance": _of_both_parts(fit, findings),
        "associations": [
            partial(associations.draw, order=order, found=found.correlations) for order in orders
        ],
        "curves": [
            _plot(
                Plots.response_curves,
                covariate=name,
                species=signs.leaders.of_any(columns),
                average=True,
            )
            for name, columns in leading.items()
        ],
        **_of_diversity(found, [*leading]),
        **_of_model_fit(fit, found),
        "responses": [_plot(Plots.responses)] * has_terms,
        "community": [_plot(Plots.community)] * bool(community),
        "traits": [_plot(Plots.trait_effects)] * bool(community and community.traits),
        "variance": [_plot(Plots.variance)] * has_terms,
        "ordination": [_plot(Plots.ordination, color=found.color)],
        "jic": [_plot(Plots.jic)] * (fit.metadata.jic is not None),
        "convergence": [_plot(Plots.convergence)],
    }
    return {name: [partial(_picture, each) for each in some] for name, some in drawings.items()}


def _of_both_parts(fit: StoredFit, findings: Findings | None) -> list[Drawing]:
    if not (findings and findings.abundance and findings.abundance.tested):
        return []
    panels = parts.Panels.of(fit, findings.results, findings.abundance.results)
    return [partial(parts.draw, panels=panels, fdr=FDR)]


def _of_diversity(found: Computed, covariates: list[str]) -> dict[str, list[Drawing]]:
    return {
        "accumulation": [partial(diversity.draw_accumulation, found=found.accumulation)],
        "richness": [
            _of_sample(found, diversity.draw_richness, name) for name in covariates[:MOST_RICHNESS]
        ],
        "turnover": [_of_sample(found, diversity.draw_turnover, name) for name in covariates[:1]],
    }


def _of_model_fit(fit: StoredFit, found: Computed) -> dict[str, list[Drawing]]:
    if not (model := found.model_fit):
        return {}
    panels = checks.residual_panels(fit, None, None)
    return {
        "scores": [_of_sample(found, checks.draw_scores, model.scores, None)],
        "calibration": [_of_sample(found, checks.draw_calibration, model.checks)],
        "residuals": [_of_sample(found, checks.draw_residuals, model.checks, *panels)]
        * any(panels),
    }


def _of_sample(found: Computed, draw: Callable[..., Figure], *arguments: object) -> Drawing:
    return partial(_call_on, found.sample, draw, arguments)


def _call_on(
    sample: StoredFit, draw: Callable[..., Figure], arguments: tuple[object, ...], _: StoredFit
) -> Figure:
    return draw(sample, *arguments)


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


def _leading_covariates(fit: StoredFit, signs: Signs) -> dict[str, np.ndarray]:
    """Those behind the design columns that most species respond to, each with its columns."""
    if fit.q == 1:
        return {}
    responding = np.r_[0, signs.counts.sum(axis=0)[1:]]
    moved = {name: gradients.moved_columns(fit, name) for name in fit.encoding.variables}
    names = sorted(moved, key=lambda name: -responding[moved[name]].max(initial=0))[:MOST_CURVES]
    return {name: moved[name] for name in names}
