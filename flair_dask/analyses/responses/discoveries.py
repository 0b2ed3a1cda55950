"""Which species respond to each term, with the false discovery rate controlled."""

from collections.abc import Iterator
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.stored_abundance import parts_of
from flair_dask.analyses.core.taxon_names import lowest_taxa, with_ranks
from flair_dask.analyses.responses import hypotheses
from flair_dask.analyses.responses.community import CommunityResponse, community_responses
from flair_dask.analyses.responses.hypotheses import Hypothesis, Levels
from flair_dask.analyses.responses.species_tests import (
    EITHER,
    RESULT,
    Results,
    in_either,
    run_tests,
    smaller_of_two,
)
from flair_dask.analyses.responses.units import least_p_value, term_cautions
from flair_dask.errors import FlairError
from flair_dask.options import PARTS

FDR = 0.05
TERM_COLUMNS = [
    *("term", "width", "tested", "too_rare", "discovered", "up", "down", "p_value"),
    *("changed", "explained", "p_richness", "p_composition", "p_species", "caution"),
]


def check_fdr(fdr: float) -> None:
    if isinstance(fdr, bool) or not isinstance(fdr, Real) or not 0 < float(fdr) <= 1:
        raise FlairError(f"fdr must be above 0 and at most 1, such as 0.05, not {fdr!r}.")


def results_by_part(fit: StoredFit, tested: list[Hypothesis], part: str) -> list[list[Results]]:
    """For each part that is asked for, and last for `part` itself, each hypothesis's results."""
    found = [run_tests(each, hypotheses.for_part(each, tested)) for each in parts_of(fit, part)]
    return [*found, [*map(in_either, *found)]] if part == "either" else found


def discoveries(
    fit: StoredFit, term: str | None, fdr: float, compare: Levels | None, part: str = "presence"
) -> pd.DataFrame:
    check_fdr(fdr)
    found = results_by_part(fit, hypotheses.chosen(fit, term, compare), part)[-1]
    frames = [frame(fit, each.hypothesis.name, each.strongest(each.count, fdr)) for each in found]
    return pd.concat(frames or [frame(fit, "", _none(part))], ignore_index=True)


def in_blocks(
    fit: StoredFit,
    term: str | None = None,
    fdr: float = FDR,
    compare: Levels | None = None,
    part: str = "presence",
) -> Iterator[pd.DataFrame]:
    """As `discoveries`, in the species' order and with every rank of their taxonomy."""
    check_fdr(fdr)
    is_empty = True
    for results in results_by_part(fit, hypotheses.chosen(fit, term, compare), part)[-1]:
        for some in results:
            if len(some := some[some["q_value"] <= fdr]):
                is_empty = False
                yield with_ranks(fit, frame(fit, results.hypothesis.name, some), some["position"])
    if is_empty:
        yield with_ranks(fit, frame(fit, "", _none(part)), np.zeros(0, int))


def _none(part: str) -> np.ndarray:
    return np.zeros(0, EITHER if part == "either" else RESULT)


def frame(fit: StoredFit, term: str, results: np.ndarray) -> pd.DataFrame:
    positions = results["position"]
    columns = {"species": fit.names(positions), "term": np.full(len(results), term, object)}
    columns |= {name: results[name] for name in ("estimate", "sd", "p_value", "q_value")}
    if fit.taxon_ranks:
        columns["taxon"] = lowest_taxa(fit, positions)
    if results.dtype == EITHER:
        columns["part"] = np.array(PARTS, object)[results["is_abundance"]]
    return pd.DataFrame(columns)


def terms(fit: StoredFit, fdr: float = FDR, part: str = "presence") -> pd.DataFrame:
    check_fdr(fdr)
    found = results_by_part(fit, hypotheses.of_terms(fit), part)
    tables = [*map(partial(count_by_term, fdr=fdr), parts_of(fit, part), found)]
    return tables[0] if len(tables) == 1 else _either_terms(fit, tables, found[-1], fdr)


def _either_terms(
    fit: StoredFit, tables: list[pd.DataFrame], found: list[Results], fdr: float
) -> pd.DataFrame:
    """The table of terms for both parts. `explained` and `p_richness` are the presences'."""
    presence, abundance = tables
    table = presence.assign(**_species_counts(fit, found, fdr))
    for name in ("p_value", "p_composition"):
        table[name] = smaller_of_two(*(each[name].to_numpy(float) for each in tables))
    changes = zip(presence["changed"], abundance["changed"], table["p_value"], strict=True)
    table["changed"] = [
        " and ".join(dict.fromkeys(filter(None, changed))) if p <= fdr else ""
        for *changed, p in changes
    ]
    return table


def _species_counts(fit: StoredFit, found: list[Results], fdr: float) -> pd.DataFrame:
    """Each term's discoveries, and its smallest q-value: Simes' test that no species responds."""
    rows = []
    for results in found:
        counts, simes = np.zeros(3, int), np.nan
        for part in results:
            chosen = part["estimate"][part["q_value"] <= fdr]
            counts += len(chosen), (chosen > 0).sum(), (chosen < 0).sum()
            simes = np.fmin(simes, part["q_value"].min())
        hypothesis, (discovered, *signs) = results.hypothesis, counts.tolist()
        rows.append(
            (
                *(hypothesis.name, hypothesis.size, results.count, fit.p - results.count),
                *(discovered, *([None] * 2 if hypothesis.is_joint else signs), simes),
            )
        )
    table = pd.DataFrame(rows, columns=[*TERM_COLUMNS[:7], "p_species"])
    return table.astype({"up": "Int64", "down": "Int64"})


def count_by_term(fit: StoredFit, found: list[Results], fdr: float) -> pd.DataFrame:
    table = _species_counts(fit, found, fdr)
    responses = community_responses(fit, table["term"].tolist())
    floors = [least_p_value(fit, each.hypothesis) for each in found]
    responses = [*map(CommunityResponse.at_least, responses, floors)]
    rows = [
        (
            each.p_value(simes),
            each.changed(simes, fdr),
            each.explained,
            each.richness,
            each.composition,
        )
        for each, simes in zip(responses, table["p_species"], strict=True)
    ]
    table["caution"] = [
        " ".join(term_cautions(fit, term, floor))
        for term, floor in zip(table["term"], floors, strict=True)
    ]
    return table.join(pd.DataFrame(rows, columns=TERM_COLUMNS[7:-2]))[TERM_COLUMNS]
