"""The report's part on tests: the terms, the taxa, and the searchable table of species."""

import html
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.analyses.core import selection
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.taxon_names import lowest_taxa
from flair_dask.analyses.responses.discoveries import FDR
from flair_dask.analyses.responses.findings import Findings
from flair_dask.analyses.responses.species_tests import RESULT
from flair_dask.stores import survey_schema

COMMONEST = 100
MOST_TAXA = 30
# The table's share of the page's size, and about what a row takes beside its names.
TABLE_BYTES, ROW_BYTES = 2_200_000, 330
# What follows a term's name in the tables of species and of taxa.
_SUFFIX = {"presence": "", "abundance": " (abundance)"}


def contents(fit: StoredFit, findings: Findings, rows: pd.DataFrame) -> dict[str, Any]:
    parts, rows = _parts(findings), _labelled(fit, rows)
    terms = pd.concat([each.terms.assign(part=name) for name, each in parts.items()])
    terms["label"] = terms["term"] + terms["part"].map(_SUFFIX)
    terms, taxa = terms.sort_index(kind="stable"), None
    if tables := {name: each.taxa for name, each in parts.items() if each.taxa is not None}:
        taxa = pd.concat(
            [
                each.assign(covariate=each["covariate"] + _SUFFIX[name])
                for name, each in tables.items()
            ],
            ignore_index=True,
        )
    return {
        "fdr": FDR,
        "has_abundance": len(parts) > 1,
        "terms": terms.astype(object).where(terms.notna(), None).to_dict("records"),
        "taxa": None if taxa is None else _clearest_of_each_term(taxa).to_dict("records"),
        "taxa_found": 0 if taxa is None else len(taxa),
        "rows": rows.to_dict("records"),
        "commonest": min(COMMONEST, fit.p),
        "left_out": int(terms["discovered"].sum() - (rows["q_value"] <= FDR).sum()),
    }


def any_tested(findings: Findings) -> bool:
    """Species that are nearly always present are tested for abundance alone."""
    return any(each.tested for each in _parts(findings).values())


def _parts(findings: Findings) -> dict[str, Findings]:
    return {"presence": findings} | (
        {"abundance": findings.abundance} if findings.abundance else {}
    )


def _clearest_of_each_term(taxa: pd.DataFrame) -> pd.DataFrame:
    """The terms take turns, or the strongest would fill the table."""
    turns = taxa.groupby("covariate").cumcount().sort_values(kind="stable")
    return taxa.loc[turns.index[:MOST_TAXA].sort_values()]


def rows_to_list(fit: StoredFit, findings: Findings) -> pd.DataFrame:
    """The commonest species' tests, and as many of each term's strongest as there is room for."""
    commonest, frames = selection.commonest(fit, COMMONEST), []
    tests = ((part, one) for part, each in _parts(findings).items() for one in each.results)
    for part_name, results in tests:
        strongest = results.strongest(TABLE_BYTES // ROW_BYTES, FDR)
        common = (part[np.isin(part["position"], commonest)] for part in results)
        both = np.concatenate([np.zeros(0, RESULT), *common, strongest])
        frame = pd.DataFrame(both).drop_duplicates("position")
        frames.append(
            frame.assign(
                term=results.hypothesis.name + _SUFFIX[part_name], turn=np.arange(len(frame))
            )
        )
    return pd.concat(frames).sort_values("turn", kind="stable").head(TABLE_BYTES // ROW_BYTES)


def _labelled(fit: StoredFit, rows: pd.DataFrame) -> pd.DataFrame:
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
