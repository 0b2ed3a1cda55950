"""Which species respond to each term, with the false discovery rate controlled."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from flair_dask.analyses import hypotheses
from flair_dask.analyses.community import community_responses
from flair_dask.analyses.hypotheses import Levels
from flair_dask.analyses.species_tests import RESULT, Results, run_tests
from flair_dask.analyses.stored import StoredFit
from flair_dask.analyses.taxon_names import lowest_taxa, with_ranks
from flair_dask.errors import FlairError

FDR = 0.05
TERM_COLUMNS = [
    *("term", "width", "tested", "too_rare", "discovered", "up", "down", "p_value"),
    *("changed", "explained", "p_richness", "p_composition", "p_species"),
]


def check_fdr(fdr: float) -> None:
    if isinstance(fdr, bool) or not isinstance(fdr, Real) or not 0 < float(fdr) <= 1:
        raise FlairError(f"fdr must be above 0 and at most 1, such as 0.05, not {fdr!r}.")


def discoveries(
    fit: StoredFit, term: str | None, fdr: float, compare: Levels | None
) -> pd.DataFrame:
    check_fdr(fdr)
    found = run_tests(fit, hypotheses.chosen(fit, term, compare))
    frames = [frame(fit, each.hypothesis.name, each.strongest(each.count, fdr)) for each in found]
    return pd.concat(frames or [frame(fit, "", np.zeros(0, RESULT))], ignore_index=True)


def in_blocks(
    fit: StoredFit, term: str | None = None, fdr: float = FDR, compare: Levels | None = None
) -> Iterator[pd.DataFrame]:
    """As `discoveries`, in the species' order and with every rank of their taxonomy."""
    check_fdr(fdr)
    is_empty = True
    for results in run_tests(fit, hypotheses.chosen(fit, term, compare)):
        for part in results:
            if len(part := part[part["q_value"] <= fdr]):
                is_empty = False
                yield with_ranks(fit, frame(fit, results.hypothesis.name, part), part["position"])
    if is_empty:
        none = np.zeros(0, RESULT)
        yield with_ranks(fit, frame(fit, "", none), none["position"])


def frame(fit: StoredFit, term: str, results: np.ndarray) -> pd.DataFrame:
    positions = results["position"]
    columns = {"species": fit.names(positions), "term": np.full(len(results), term, object)}
    columns |= {name: results[name] for name in ("estimate", "sd", "p_value", "q_value")}
    if fit.metadata.ranks:
        columns["taxon"] = lowest_taxa(fit, positions)
    return pd.DataFrame(columns)


def terms(fit: StoredFit, fdr: float = FDR) -> pd.DataFrame:
    check_fdr(fdr)
    return count_by_term(fit, run_tests(fit, hypotheses.of_terms(fit)), fdr)


def count_by_term(fit: StoredFit, found: list[Results], fdr: float) -> pd.DataFrame:
    """The smallest q-value is Simes' test that no species responds."""
    names, rows = [results.hypothesis.name for results in found], []
    for results, community in zip(found, community_responses(fit, names), strict=True):
        counts, simes = np.zeros(3, int), np.nan
        for part in results:
            chosen = part["estimate"][part["q_value"] <= fdr]
            counts += len(chosen), (chosen > 0).sum(), (chosen < 0).sum()
            simes = np.fmin(simes, part["q_value"].min())
        hypothesis, (discovered, *signs) = results.hypothesis, counts.tolist()
        rows.append(
            (
                *(hypothesis.name, hypothesis.size, results.count, fit.p - results.count),
                *(discovered, *([None] * 2 if hypothesis.is_joint else signs)),
                *(community.p_value(simes), community.changed(simes, fdr), community.explained),
                *(community.richness, community.composition, simes),
            )
        )
    return pd.DataFrame(rows, columns=TERM_COLUMNS).astype({"up": "Int64", "down": "Int64"})
