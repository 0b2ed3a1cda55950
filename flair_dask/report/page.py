"""One self-contained HTML page about a fit. The prose is in `report.html.jinja`."""

import base64
import hashlib
from collections.abc import Callable
from functools import partial
from importlib import resources
from itertools import chain, islice
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from flair_dask._version import __version__
from flair_dask.analyses import tables
from flair_dask.analyses.associations import matrix
from flair_dask.analyses.checks.cautions import all_cautions
from flair_dask.analyses.checks.partition import Partition
from flair_dask.analyses.checks.residuals import Checks
from flair_dask.analyses.checks.species_scores import unnamed_scores
from flair_dask.analyses.core import selection
from flair_dask.analyses.core.blocks import map_items
from flair_dask.analyses.core.covariates import most_telling
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import keep_labels
from flair_dask.analyses.core.thinned import thinned
from flair_dask.analyses.diversity.accumulation import Accumulation
from flair_dask.analyses.responses.evidence import why_no_tests
from flair_dask.analyses.responses.findings import Findings
from flair_dask.analyses.responses.seasons import date_text
from flair_dask.analyses.responses.signs import Response, Signs
from flair_dask.report import report_figures, report_tests, summary
from flair_dask.report.export import check_free, new_file
from flair_dask.report.labels import telling_taxa
from flair_dask.report.plots import associations, species_axis, variance
from flair_dask.report.plots import responses as plotted_responses
from flair_dask.report.plots.community import effect_unit
from flair_dask.report.report_diversity import ModelFit
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.location import Location, PathLike

MOST_COLUMNS_LISTED = 6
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
    environment.filters |= {"p_text": summary.p_text, "date": date_text}
    return environment.get_template("report.html.jinja")


def _contents(fit: StoredFit) -> dict[str, Any]:
    commonest = selection.commonest(fit, plotted_responses.DEFAULT_SPECIES)
    signs, color, findings = Signs.of(fit), most_telling(fit), Findings.of(fit)
    findings = findings if findings and report_tests.any_tested(findings) else None
    rows = report_tests.rows_to_list(fit, findings) if findings else {"position": []}
    keep_labels(
        fit, np.r_[commonest, signs.leaders.positions.ravel(), rows["position"]].astype(int)
    )
    responses = signs.responses(fit)
    sample = thinned(fit)
    parts: dict[str, Callable[[StoredFit], Any]] = {
        "correlations": _correlations,
        "accumulation": Accumulation.of,
        "variance": _mean_shares,
        "clearest": partial(_clearest_responses, signs, responses),
        "model_fit": partial(_model_fit, sample),
    }
    found = dict(zip(parts, map_items(fit, "report-tables", _make, [*parts.values()]), strict=True))
    correlations, accumulation = found["correlations"], found["accumulation"]
    computed = report_figures.Computed(
        signs, findings, color, correlations, accumulation, sample, found["model_fit"]
    )
    tasks = report_figures.picture_tasks(fit, computed)
    made = iter(map_items(fit, "report", _make, [*chain(*tasks.values())]))
    figures = {section: [*islice(made, len(some))] for section, some in tasks.items()}
    script = (resources.files(__package__) / "report.js").read_text("utf-8")
    return {
        "fit": fit,
        "tests": report_tests.contents(fit, findings, rows) if findings else None,
        "untestable": why_no_tests(fit),
        "script": script,
        # The page's policy lets this one script run, and no other.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "version": __version__,
        "warnings": all_cautions(fit),
        # The store's path says nothing to a colleague, and may say too much about its owner.
        "facts": {name: fact for name, fact in summary.facts(fit).items() if name != "results"},
        "options": fit.metadata.options | _filters(fit),
        "unit": effect_unit(fit),
        "figures": figures,
        "color": color,
        "responses": responses,
        "clearest": found["clearest"],
        "references": _reference_levels(fit),
        "community": tables.community(fit),
        "dependence": tables.dependence(fit),
        "tree_shares": tables.tree_shares(fit),
        "traits": _clearest_traits(fit) if figures["traits"] else None,
        "pairs": _strongest_pairs(fit, correlations),
        "variance": found["variance"],
        "coverage": accumulation.coverage,
        "model_fit": computed.model_fit and computed.model_fit.contents(fit),
        "flagged": fit.metadata.flagged,
    }


def _make(fit: StoredFit, part: Callable[[StoredFit], Any]) -> Any:
    return part(fit)


def _model_fit(sample: StoredFit, fit: StoredFit) -> ModelFit | None:
    return ModelFit(unnamed_scores(sample), Checks.of(sample)) if fit.has(fit_schema.Y) else None


def _filters(fit: StoredFit) -> dict[str, object]:
    """Those of the survey, whether it was cut when it was ingested or when it was fitted."""
    table = fit.metadata
    cut: object = max(table.min_presences, table.identity["min_presences"])
    if not (cut or table.frequencies) and (rarest := fit[survey_schema.PRESENCES][...].min()) > 1:
        cut = f"not recorded; the rarest species has {rarest}"
    summed = {"sum_to": table.summed_to} if table.summed_to else {}
    count = "not recorded" if fit.min_count is None else fit.min_count
    return {"min_count": count, "min_presences": cut, **summed}


def _reference_levels(fit: StoredFit) -> dict[str, str]:
    """Of each factor that is coded against one, the level that has no column."""
    found = {}
    for factor, levels in fit.encoding.levels.items():
        is_coded = [
            any(f"{factor}[T.{each}]" in name for name in fit.encoding.columns) for each in levels
        ]
        if is_coded.count(False) == 1:
            found[factor] = levels[is_coded.index(False)]
    return found


def _clearest_responses(
    signs: Signs, responses: list[Response], fit: StoredFit
) -> list[dict[str, Any]]:
    """For the leading design columns, the clearest few species whose interval leaves out zero."""
    columns = [fit.encoding.columns.index(r.covariate) for r in responses[:MOST_COLUMNS_LISTED]]
    if not columns:
        return []
    leaders = signs.leaders.positions[:, columns].T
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


def _correlations(fit: StoredFit) -> xr.Dataset:
    """Of the heat map's species."""
    return matrix(fit, selection.commonest(fit, associations.DEFAULT_SPECIES), 0.95, scaled=True)


def _strongest_pairs(fit: StoredFit, correlations: xr.Dataset) -> dict[str, Any]:
    positions = selection.commonest(fit, associations.DEFAULT_SPECIES)
    every = correlations.rename(mean="correlation").to_dataframe().reset_index()
    every = every[np.triu(np.ones((len(positions),) * 2, bool), 1).ravel()]
    every = every.sort_values("correlation", ascending=False)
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
    *terms, latent = np.nan_to_num(Partition.of(fit)[positions]).mean(axis=0)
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
        "taxon": telling_taxa(fit, positions),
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
