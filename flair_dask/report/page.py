"""One self-contained HTML page about a fit: its figures and tables. The prose is in `templates`."""

import base64
import hashlib
import html
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from operator import methodcaller
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from flair_dask._version import __version__
from flair_dask.analyses import highlights, tables
from flair_dask.analyses.associations import matrix
from flair_dask.analyses.checks.cautions import all_cautions
from flair_dask.analyses.checks.residuals import Checks
from flair_dask.analyses.checks.species_scores import unnamed_scores
from flair_dask.analyses.core import selection
from flair_dask.analyses.core.blocks import map_items
from flair_dask.analyses.core.covariates import most_telling
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import keep_labels, lowest_taxa, taxa_beside_ids
from flair_dask.analyses.core.thinned import thinned
from flair_dask.analyses.diversity.accumulation import Accumulation
from flair_dask.analyses.highlights import ModelFit
from flair_dask.analyses.responses.discoveries import FDR
from flair_dask.analyses.responses.evidence import why_no_tests
from flair_dask.analyses.responses.findings import Findings
from flair_dask.analyses.responses.seasons import date_text
from flair_dask.analyses.responses.signs import Response, Signs
from flair_dask.report import summary
from flair_dask.report.export import check_free, new_file
from flair_dask.report.plots import Plots, associations, canvas, checks, discoveries, diversity
from flair_dask.report.plots.responses import SIGN_SPECIES, VARIANCE_SPECIES
from flair_dask.report.plots.species_axis import species_labels
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.location import Location, PathLike

MOST_CURVES, MOST_RICHNESS = 3, 2
# Matplotlib keeps its style, and its parser of labels, for the whole process.
_ONE_AT_A_TIME = threading.Lock()
COMMONEST_LISTED = 100
MOST_TAXA = 30
# The most bytes for the table of species, and about what a row's markup and numbers take.
TABLE_BYTES, ROW_BYTES = 2_200_000, 330
# What follows a term's name in the tables of species and of taxa.
PART_SUFFIX = {"presence": "", "abundance": " (abundance)"}


def write_report(fit: StoredFit, path: PathLike, overwrite: bool) -> None:
    target = Location.of(path)
    check_free(target, overwrite)
    page = _template().render(_contents(fit))
    with new_file(target, overwrite) as file:
        file.write(page.encode())


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"commas": "{:,}".format, "share": _share, "number": _number}
    environment.filters |= {"p_text": summary.p_text, "date": date_text}
    return environment.get_template("page.html.jinja")


def _contents(fit: StoredFit) -> dict[str, Any]:
    commonest = selection.commonest(fit, SIGN_SPECIES)
    signs, color, findings = Signs.of(fit), most_telling(fit), Findings.of(fit)
    # Species that are nearly always present are tested for abundance alone.
    if findings and not any(each.tested for each in _by_part(findings).values()):
        findings = None
    rows = _species_rows(fit, findings) if findings else {"position": []}
    named = np.r_[commonest, signs.leaders.positions.ravel(), rows["position"]]
    keep_labels(fit, named.astype(int))
    responses, sample = signs.responses(fit), thinned(fit)
    paired = commonest[: associations.HEAT_MAP_SPECIES]
    tasks: list[Callable[[StoredFit], Any]] = [
        partial(matrix, species=paired, level=0.95, scaled=True),
        Accumulation.of,
        partial(highlights.mean_shares, count=VARIANCE_SPECIES),
        partial(_clearest_responses, signs, responses),
        partial(_model_fit, sample),
    ]
    correlations, accumulation, shares, clearest, model_fit = map_items(
        fit, "report-tables", _run, tasks
    )
    computed = _Computed(signs, findings, color, sample, correlations, accumulation, model_fit)
    pictures, figures = [*_pictures(fit, computed)], defaultdict(list)
    for picture, image in zip(pictures, map_items(fit, "report", _run, pictures), strict=True):
        figures[picture.section].append(image)
    partners = {species["name"]: species for species in _described(fit, paired)}
    script = (resources.files(__package__) / "templates/species_table.js").read_text("utf-8")
    return {
        "fit": fit,
        "tests": _discovery_tables(fit, findings, rows) if findings else None,
        "untestable": why_no_tests(fit),
        "script": script,
        # The page's policy lets this one script run, and no other.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "version": __version__,
        "warnings": all_cautions(fit),
        # The store's path is left out: it is of no use to a reader, and may be private.
        "facts": {name: fact for name, fact in summary.facts(fit).items() if name != "results"},
        "options": fit.metadata.options | _filters(fit),
        "unit": summary.effect_unit(fit),
        "figures": figures,
        "color": color,
        "responses": responses,
        "clearest": clearest,
        "references": highlights.reference_levels(fit),
        "community": tables.community(fit),
        "dependence": tables.dependence(fit),
        "tree_shares": tables.tree_shares(fit),
        "traits": highlights.clearest_traits(fit) if figures["traits"] else None,
        "pairs": highlights.strongest_pairs(correlations) | {"species": partners},
        "variance": shares,
        "coverage": accumulation.coverage,
        "model_fit": model_fit
        and model_fit.verdict(fit, checks.residual_panels(fit, None, None)[0]),
        "flagged": fit.metadata.flagged,
    }


def _run(fit: StoredFit, task: Any) -> Any:
    return task(fit)


def _model_fit(sample: StoredFit, fit: StoredFit) -> ModelFit | None:
    return ModelFit(unnamed_scores(sample), Checks.of(sample)) if fit.has(fit_schema.Y) else None


def _clearest_responses(signs: Signs, responses: list[Response], fit: StoredFit) -> list[Any]:
    if not (rows := highlights.clearest_responses(fit, signs, responses)):
        return []
    species = _described(fit, np.array([row["position"] for row in rows]))
    return [row | {"species": each} for row, each in zip(rows, species, strict=True)]


def _filters(fit: StoredFit) -> dict[str, object]:
    """The filters on the survey, whether `ingest` or `fit` applied them."""
    table = fit.metadata
    cut: object = max(table.min_presences, table.identity["min_presences"])
    if not (cut or table.frequencies) and (rarest := fit[survey_schema.PRESENCES][...].min()) > 1:
        cut = f"not recorded; the rarest species has {rarest}"
    summed = {"sum_to": table.summed_to} if table.summed_to else {}
    count = "not recorded" if fit.min_count is None else fit.min_count
    return {"min_count": count, "min_presences": cut, **summed}


def _described(fit: StoredFit, positions: np.ndarray) -> list[dict[str, Any]]:
    columns = {
        "name": fit.names(positions),
        "label": species_labels(fit, positions),
        "taxon": taxa_beside_ids(fit, positions),
        "presences": fit[survey_schema.PRESENCES][positions],
    }
    return pd.DataFrame(columns).to_dict("records")


def _share(part: float, whole: float = 1) -> str:
    share = part / whole
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def _number(value: float, style: str = "+#.3g") -> str:
    return format(value, style).rstrip(".").replace("-", "−")


class _Computed(NamedTuple):
    """What both the figures and the text use. `sample` is the fit, or some of its species."""

    signs: Signs
    findings: Findings | None
    color: str | None
    sample: StoredFit
    correlations: xr.Dataset
    accumulation: Accumulation
    model_fit: ModelFit | None


class _Picture(NamedTuple):
    """A figure of a `section`. A task draws it, from the fit or from a `sample` of its species."""

    section: str
    draw: Callable[[StoredFit], Figure]
    sample: StoredFit | None = None

    def __call__(self, fit: StoredFit) -> dict[str, str]:
        # A page looks the same whoever writes it, whatever their own matplotlib style.
        with _ONE_AT_A_TIME, matplotlib.style.context("default"):
            figure = self.draw(self.sample or fit)
            image = canvas.png(figure)
        described = f"{figure.get_suptitle()}. {figure.get_supxlabel()}".replace("\n", " ")
        return {"png": base64.b64encode(image).decode(), "alt": described}


def _pictures(fit: StoredFit, found: _Computed) -> Iterator[_Picture]:
    signs, findings, sample = found.signs, found.findings, found.sample
    if findings and findings.tested:
        panels = discoveries.Panels.of(findings.results)
        yield _Picture("evidence", partial(discoveries.draw_evidence, panels=panels, fdr=FDR))
    if findings and findings.abundance and findings.abundance.tested:
        panels = discoveries.Panels.of_both(fit, findings.results, findings.abundance.results)
        yield _Picture("abundance", partial(discoveries.draw_abundance, panels=panels, fdr=FDR))
    for order in associations.ORDERS if fit.taxon_ranks else associations.ORDERS[1:]:
        draw = partial(associations.draw_heat_map, order=order, found=found.correlations)
        yield _Picture("associations", draw)
    leading = highlights.leading_covariates(fit, signs, MOST_CURVES)
    for number, (name, columns) in enumerate(leading.items()):
        species = signs.leaders.of_any(columns)
        yield _Picture("curves", _plot("response_curves", name, species, average=True))
        if number < MOST_RICHNESS:
            yield _Picture("richness", _plot("richness", name), sample)
        if number == 0:
            yield _Picture("turnover", _plot("turnover", name), sample)
    yield _Picture("accumulation", partial(diversity.draw_accumulation, found=found.accumulation))
    if model := found.model_fit:
        yield _Picture("scores", partial(checks.draw_scores, own=model.scores), sample)
        yield _Picture("calibration", partial(checks.draw_calibration, found=model.checks), sample)
        names, places = checks.residual_panels(fit, None, None)
        if names or places:
            draw = partial(
                checks.draw_residuals, found=model.checks, names=names, coordinates=places
            )
            yield _Picture("residuals", draw, sample)
    if fit.q > 1:
        yield _Picture("responses", _plot("responses"))
        yield _Picture("variance", _plot("variance"))
    if community := fit.metadata.community:
        yield _Picture("community", _plot("community"))
        if community.traits:
            yield _Picture("traits", _plot("trait_effects"))
    yield _Picture("ordination", _plot("ordination", found.color))
    if fit.metadata.jic is not None:
        yield _Picture("jic", _plot("jic"))
    yield _Picture("convergence", _plot("convergence"))


def _plot(method: str, *arguments: object, **keywords: object) -> Callable[[StoredFit], Figure]:
    """A call of a method of `Plots` that can be pickled."""
    return partial(_call_plots, methodcaller(method, *arguments, **keywords))


def _call_plots(call: Callable[[Plots], Figure], fit: StoredFit) -> Figure:
    return call(Plots(fit))


def _discovery_tables(fit: StoredFit, findings: Findings, rows: pd.DataFrame) -> dict[str, Any]:
    parts, rows = _by_part(findings), _labelled_rows(fit, rows)
    terms = pd.concat([each.terms.assign(part=name) for name, each in parts.items()])
    terms["label"] = terms["term"] + terms["part"].map(PART_SUFFIX)
    terms, taxa = terms.sort_index(kind="stable"), None
    if found := {name: each.taxa for name, each in parts.items() if each.taxa is not None}:
        labelled = [
            each.assign(covariate=each["covariate"] + PART_SUFFIX[name])
            for name, each in found.items()
        ]
        taxa = pd.concat(labelled, ignore_index=True)
    return {
        "fdr": FDR,
        "has_abundance": len(parts) > 1,
        "tested": {name: each.tested for name, each in parts.items()},
        "untested": fit.p - findings.tested,
        "terms": terms.astype(object).where(terms.notna(), None).to_dict("records"),
        "taxa": None if taxa is None else _clearest_of_each_term(taxa).to_dict("records"),
        "taxa_found": 0 if taxa is None else len(taxa),
        "rows": rows.to_dict("records"),
        "commonest": min(COMMONEST_LISTED, fit.p),
        "left_out": int(terms["discovered"].sum() - (rows["q_value"] <= FDR).sum()),
    }


def _by_part(findings: Findings) -> dict[str, Findings]:
    abundance = {"abundance": findings.abundance} if findings.abundance else {}
    return {"presence": findings, **abundance}


def _clearest_of_each_term(taxa: pd.DataFrame) -> pd.DataFrame:
    """Take each term's taxa in turn, so that the strongest term does not fill the table."""
    turns = taxa.groupby("covariate").cumcount().sort_values(kind="stable")
    return taxa.loc[turns.index[:MOST_TAXA].sort_values()]


def _species_rows(fit: StoredFit, findings: Findings) -> pd.DataFrame:
    """The commonest species' tests, and as many of each term's strongest as there is room for."""
    commonest, frames = selection.commonest(fit, COMMONEST_LISTED), []
    tests = ((part, one) for part, each in _by_part(findings).items() for one in each.results)
    for part_name, results in tests:
        strongest = results.strongest(TABLE_BYTES // ROW_BYTES, FDR)
        both = np.concatenate([discoveries.results_of(results, commonest), strongest])
        frame = pd.DataFrame(both).drop_duplicates("position")
        term = results.hypothesis.name + PART_SUFFIX[part_name]
        frames.append(frame.assign(term=term, turn=np.arange(len(frame))))
    return pd.concat(frames).sort_values("turn", kind="stable").head(TABLE_BYTES // ROW_BYTES)


def _labelled_rows(fit: StoredFit, rows: pd.DataFrame) -> pd.DataFrame:
    """With names and taxa, and cut to `TABLE_BYTES`."""
    positions = rows["position"].to_numpy()
    rows = rows.assign(
        species=fit.names(positions),
        taxon=lowest_taxa(fit, positions),
        lineage=["; ".join(filter(None, names)) for names in fit.lineages(positions)],
        presences=fit[survey_schema.PRESENCES].take(positions),
    )
    texts = (rows[name].astype(str) for name in ("species", "taxon", "lineage", "term"))
    sizes = (
        sum(text.map(lambda value: len(html.escape(value).encode())) for text in texts) + ROW_BYTES
    )
    return rows[np.cumsum(sizes) <= TABLE_BYTES].sort_values("wald_p", kind="stable")
