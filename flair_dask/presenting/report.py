"""One self-contained HTML page about a fit. The prose is in `report.html.jinja`."""

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from flair_dask._version import __version__
from flair_dask.analyses import selection, tables
from flair_dask.analyses.associations import pairs
from flair_dask.analyses.cautions import all_cautions
from flair_dask.analyses.discoveries import FDR
from flair_dask.analyses.stored import StoredFit
from flair_dask.analyses.taxon_names import lowest_taxa
from flair_dask.presenting import report_tests, summary
from flair_dask.presenting.export import check_free, new_file
from flair_dask.presenting.plots import (
    Plots,
    associations,
    canvas,
    evidence,
    species_axis,
    variance,
)
from flair_dask.presenting.plots.community import effect_unit
from flair_dask.presenting.plots.curves import moved_columns
from flair_dask.presenting.plots.ordination import most_telling
from flair_dask.stores import survey_schema
from flair_dask.stores.location import Location, PathLike

MOST_CURVES = 3
MOST_COLUMNS_LISTED = 6
SPECIES_PER_COLUMN = 3
PAIRS_PER_SIGN = 6
MOST_TRAIT_EFFECTS = 20


def write_report(fit: StoredFit, path: PathLike, overwrite: bool) -> None:
    target = Location.of(path)
    check_free(target, overwrite)
    page = _template().render(_contents(fit))
    with new_file(target, overwrite) as file:
        file.write(page.encode())


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"commas": "{:,}".format, "share": _share, "number": _number}
    environment.filters["p_text"] = summary.p_text
    return environment.get_template("report.html.jinja")


def _contents(fit: StoredFit) -> dict[str, Any]:
    responses, color = summary.responses(fit), most_telling(fit)
    found = report_tests.tested(fit)
    # A page looks the same whoever writes it, whatever their own matplotlib style.
    with matplotlib.style.context("default"):
        figures = _figures(fit, responses, color)
        figures["evidence"] = [_embedded(evidence.draw(fit, found, FDR))] if found else []
    script = (resources.files(__package__) / "report.js").read_text("utf-8")
    filters = {
        "min_count": fit.min_count or 0.0,
        "min_presences": fit.metadata.identity["min_presences"],
    }
    return {
        "fit": fit,
        "tests": report_tests.contents(fit, found) if found else None,
        "untestable": fit.prior.why_untestable(fit.metadata),
        "script": script,
        # The page's policy lets this one script run, and no other.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "version": __version__,
        "warnings": all_cautions(fit),
        # The store's path says nothing to a colleague, and may say too much about its owner.
        "facts": {name: fact for name, fact in summary.facts(fit).items() if name != "results"},
        "options": fit.metadata.options | filters,
        "unit": effect_unit(fit),
        "figures": figures,
        "color": color,
        "responses": responses,
        "clearest": _clearest_responses(fit, responses),
        "community": tables.community(fit),
        "dependence": tables.dependence(fit),
        "tree_shares": tables.tree_shares(fit),
        "traits": _clearest_traits(fit) if figures["traits"] else None,
        "pairs": _strongest_pairs(fit),
        "variance": _mean_shares(fit),
        "flagged": fit.metadata.flagged,
    }


def _figures(
    fit: StoredFit, responses: list[summary.Response], color: str | None
) -> dict[str, Any]:
    plot, community = Plots(fit), fit.metadata.community
    orders = associations.ORDERS if fit.metadata.ranks else ("cluster",)
    has_terms = fit.q > 1
    figures = {
        "responses": [plot.responses()] if has_terms else [],
        "curves": _leading_curves(fit, responses),
        "community": [plot.community()] if community else [],
        "traits": [plot.trait_effects()] if community and community.traits else [],
        "variance": [plot.variance()] if has_terms else [],
        "associations": [plot.associations(order=order) for order in orders],
        "ordination": [plot.ordination(color)],
        "jic": [] if fit.metadata.jic is None else [plot.jic()],
        "convergence": [plot.convergence()],
    }
    return {section: [*map(_embedded, drawn)] for section, drawn in figures.items()}


def _embedded(figure: Figure) -> dict[str, str]:
    described = f"{figure.get_suptitle()}. {figure.get_supxlabel()}".replace("\n", " ")
    return {"png": base64.b64encode(canvas.png(figure)).decode(), "alt": described}


def _leading_curves(fit: StoredFit, responses: list[summary.Response]) -> list[Figure]:
    """For the covariates behind the design columns that most species respond to."""
    if not responses:
        return []
    counts = {r.covariate: r.positive + r.negative for r in responses}
    by_column = np.array([counts.get(column, 0) for column in fit.encoding.columns])
    moved = {name: moved_columns(fit, name) for name in fit.encoding.variables}
    names = sorted(moved, key=lambda name: -by_column[moved[name]].max(initial=0))[:MOST_CURVES]
    leaders = selection.clearest(fit, [moved[name] for name in names], SPECIES_PER_COLUMN)
    return [*map(Plots(fit).response_curves, names, leaders)]


def _clearest_responses(fit: StoredFit, responses: list[summary.Response]) -> list[dict[str, Any]]:
    """For the leading design columns, the clearest few species whose interval leaves out zero."""
    columns = [fit.encoding.columns.index(r.covariate) for r in responses[:MOST_COLUMNS_LISTED]]
    if not columns:
        return []
    leaders = selection.clearest(fit, [np.array([c]) for c in columns], SPECIES_PER_COLUMN)
    positions = leaders.ravel()
    rows = np.arange(leaders.size) * fit.q + np.repeat(columns, leaders.shape[1])
    found = tables.coefficients(fit, positions).iloc[rows]
    found = found.assign(species=_described(fit, positions))
    return _excluding_zero(found).to_dict("records")


def _clearest_traits(fit: StoredFit) -> list[dict[str, Any]]:
    table = tables.trait_effects(fit)
    found = _excluding_zero(table[(table["covariate"] != fit.encoding.columns[0]) | (fit.q == 1)])
    order = np.argsort(-(found["estimate"] / found["sd"]).abs().to_numpy(), kind="stable")
    return found.iloc[order[:MOST_TRAIT_EFFECTS]].to_dict("records")


def _strongest_pairs(fit: StoredFit) -> dict[str, Any]:
    """Among the species of the heat map."""
    positions = selection.commonest(fit, associations.DEFAULT_SPECIES)
    every = pairs(fit, positions, 0.95)
    clear = _excluding_zero(every)
    positive, negative = clear[clear["correlation"] > 0], clear[clear["correlation"] < 0]
    listed = pd.concat([positive.head(PAIRS_PER_SIGN), negative[::-1].head(PAIRS_PER_SIGN)])
    return {
        "species": {species["name"]: species for species in _described(fit, positions)},
        "total": len(every),
        "positive": len(positive),
        "negative": len(negative),
        "strongest": listed.to_dict("records"),
    }


def _mean_shares(fit: StoredFit) -> dict[str, Any]:
    """Among the species of the variance figure."""
    positions = selection.commonest(fit, variance.DEFAULT_SPECIES)
    *terms, latent = variance.shares_of(fit, positions).mean(axis=0)
    random = len(fit.metadata.dependence.terms) if fit.metadata.dependence else 0
    fixed = sum(terms[: len(terms) - random])
    return {
        "species": len(positions),
        "fixed": fixed,
        "random_terms": sum(terms) - fixed,
        "latent": latent,
    }


def _described(fit: StoredFit, positions: np.ndarray) -> list[dict[str, Any]]:
    columns = {
        "name": fit.names(positions),
        "label": species_axis.species_labels(fit, positions),
        "taxon": lowest_taxa(fit, positions),
        "presences": fit[survey_schema.PRESENCES][positions],
    }
    return pd.DataFrame(columns).to_dict("records")


def _excluding_zero(intervals: pd.DataFrame) -> pd.DataFrame:
    return intervals[(intervals["lower"] > 0) | (intervals["upper"] < 0)]


def _share(part: float, whole: float = 1) -> str:
    share = part / whole
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def _number(value: float, style: str = "+#.3g") -> str:
    return format(value, style).rstrip(".").replace("-", "−")
