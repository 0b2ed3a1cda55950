"""Which taxa respond more, or less, than the rest of the community. Rare species count too.

Each species gives its unshrunk estimate, weighted by 1 / (its variance + that among species). A
taxon's weighted mean is compared with that of all other species. Its members share the factors'
errors, so their mean loadings add the shared term, which does not shrink with their number.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.analyses.core.blocks import Block, blocks_within_memory, reduce_species
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.core.stored_abundance import parts_of
from flair_dask.analyses.responses import hypotheses, seasons
from flair_dask.analyses.responses.discoveries import FDR, check_fdr
from flair_dask.analyses.responses.evidence import (
    FEWEST_PRESENCES,
    UNKNOWN_VARIANCE,
    Evidence,
    evidence,
    relative_loadings,
    wald_test,
)
from flair_dask.analyses.responses.hypotheses import Hypothesis, Levels
from flair_dask.analyses.responses.species_tests import (
    KeptEvidence,
    evidence_in,
    run_tests,
    smaller_of_two,
)
from flair_dask.analyses.responses.units import least_p_value
from flair_dask.errors import FlairError, listing
from flair_dask.kernels.inference import meta_analysis
from flair_dask.kernels.inference.hypotheses import q_values
from flair_dask.options import PARTS
from flair_dask.runtime.process import tuned_process
from flair_dask.stores import survey_schema
from flair_dask.values.lineages import joined, taxon_labels

USUAL_RANKS = ("family", "genus")
FEWEST_SPECIES = 2
# Where taxa are small, each species brings a row of float64 sums, which is copied as it is added.
BYTES_PER_SUM, COPIES_OF_SUMS = 8, 4
# The workers add up the blocks' sums until so few are left for the client.
SUMS_AT_ONCE = 3
COLUMNS = [
    *("rank", "taxon", "covariate", "species", "presences"),
    *("estimate", "difference", "sd", "p_value", "q_value"),
]


def taxon_responses(
    fit: StoredFit,
    term: str | None = None,
    rank: str | None = None,
    fdr: float = FDR,
    compare: Levels | None = None,
    joint: bool = False,
    part: str = "presence",
) -> pd.DataFrame:
    check_fdr(fdr)
    ranks, tested = chosen_ranks(fit, rank), hypotheses.chosen(fit, term, compare)
    # A harmonic says nothing by itself, so whoever asks for "season" gets the curve's test.
    tested = tested if joint or term == "season" else hypotheses.by_column(fit, tested)
    tables = []
    for each in parts_of(fit, part):
        kept = KeptEvidence(hypotheses.for_part(each, tested))
        if kept.hypotheses:
            run_tests(each, [], kept)
        tables.append(from_evidence(each, kept, ranks, 1 if part == "either" else fdr))
    return _in_either(tables, fdr) if part == "either" else tables[0]


def _in_either(tables: list[pd.DataFrame], fdr: float) -> pd.DataFrame:
    """Each taxon has the row of the part with the smaller p-value."""
    both = pd.concat([each.assign(part=name) for each, name in zip(tables, PARTS, strict=False)])
    both, keys = both.sort_values("p_value", kind="stable"), ["rank", "covariate", "taxon"]
    is_twice, least = both.duplicated(keys, keep=False), both["p_value"].to_numpy(float)
    both["p_value"] = smaller_of_two(least, np.where(is_twice, least, np.nan))
    both = both.drop_duplicates(keys).sort_values("p_value", kind="stable", ignore_index=True)
    both["q_value"] = both.groupby(keys[:2])["p_value"].transform(lambda p: q_values(p.to_numpy()))
    return both[both["q_value"] <= fdr].reset_index(drop=True)


def chosen_ranks(fit: StoredFit, rank: str | None) -> list[str]:
    if not (known := fit.taxon_ranks):
        raise FlairError("This fit has no taxonomy. Fit again with --taxonomy (taxonomy=).")
    if rank is None:
        return [name for name in USUAL_RANKS if name in known] or [known[max(len(known) - 2, 0)]]
    if rank not in fit.metadata.ranks:
        raise FlairError(f"rank must be one of {listing(known, 12)}, not {rank!r}.")
    return [rank]


def from_evidence(fit: StoredFit, kept: KeptEvidence, ranks: list[str], fdr: float) -> pd.DataFrame:
    """`kept` has the common species' evidence. That of the rare ones is found here."""
    if not kept.hypotheses:
        return pd.DataFrame(columns=COLUMNS)
    among = [
        moments.variance_among_species() * np.linalg.inv(each.spread)
        for moments, each in zip(kept.moments, kept.hypotheses, strict=True)
    ]
    task = partial(_sum_block, kept.hypotheses, among, ranks)
    columns_of = _columns(fit, kept.hypotheses)
    sent = 2 * kept.record.itemsize  # a graph is copied as it is sent
    at_once = blocks_within_memory(fit, sent + COPIES_OF_SUMS * BYTES_PER_SUM * columns_of[-1].stop)
    by_rank = reduce_species(
        fit, "taxa", task, _add, carried=kept, at_once=at_once, fan_in=SUMS_AT_ONCE
    )
    by_rank = [
        _TaxonSums.of(taxon_labels(fit.ranks_down_to(rank), lineages.names), lineages.sums)
        for rank, lineages in zip(ranks, by_rank, strict=True)
    ]
    with tuned_process():  # or BLAS's idle threads would spin on the workers' cores
        frames = [
            _compare(fit, hypothesis, taxa, columns, fdr).assign(rank=rank)
            for rank, taxa in zip(ranks, by_rank, strict=True)
            for hypothesis, columns in zip(kept.hypotheses, columns_of, strict=True)
        ]
    table = pd.concat(frames, ignore_index=True)
    table = table[COLUMNS + [name for name in seasons.COLUMNS if name in table]]
    return table.sort_values("p_value", kind="stable", ignore_index=True)


class _TaxonSums(NamedTuple):
    """A row of `sums` for each lineage or taxon: its species, their presences, and then
    their weighted terms for each hypothesis."""

    names: np.ndarray
    sums: np.ndarray

    @classmethod
    def of(
        cls, names: np.ndarray, values: np.ndarray, rows: np.ndarray | None = None
    ) -> "_TaxonSums":
        """The `values` are those of some `rows`. Other names are kept, as labels need them."""
        codes, distinct = pd.factorize(names)
        codes = codes if rows is None else codes[rows]
        members = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
        return cls(distinct, sparse.csc_array(members, (len(distinct), len(codes))) @ values)

    def plus(self, other: "_TaxonSums") -> "_TaxonSums":
        codes, names = pd.factorize(np.r_[self.names, other.names])
        sums = np.zeros((len(names), self.sums.shape[1]))
        sums[codes[len(self.names) :]] = other.sums
        sums[: len(self.names)] += self.sums
        return _TaxonSums(names, sums)


def _columns(fit: StoredFit, tested: list[Hypothesis]) -> list[slice]:
    """Where each hypothesis has its sums."""
    ends = np.cumsum([2, *(each.size**2 + each.size + fit.k for each in tested)])
    return [*map(slice, ends[:-1], ends[1:])]


def _add(first: list[_TaxonSums], second: list[_TaxonSums]) -> list[_TaxonSums]:
    return [*map(_TaxonSums.plus, first, second)]


def _sum_block(
    tested: list[Hypothesis], among: list[np.ndarray], ranks: list[str], block: Block
) -> list[_TaxonSums]:
    fit, rarer = block.fit, block.fit.evidence_counts(block.species)
    rare = np.flatnonzero((rarer > 0) & (rarer < FEWEST_PRESENCES))
    rows = np.r_[np.flatnonzero(rarer >= FEWEST_PRESENCES), rare]
    loadings = relative_loadings(block, rows)
    parts = [np.ones(len(rows)), fit[survey_schema.PRESENCES][block.species][rows]]
    # Most rare species have a twin with the same presences, and so the same θ and evidence.
    theta = np.hstack(
        [fit.estimates.standard_beta[block.species][rare], loadings[len(rows) - len(rare) :]]
    )
    kinds = pd.factorize(np.einsum("ja,a->j", theta, np.sqrt(np.arange(2, fit.layout.d + 2))))[0]
    firsts = rare[np.unique(kinds, return_index=True)[1]]
    for number, found in enumerate(evidence(block, firsts, tested)[0]):
        both = zip(evidence_in(block.carried, number), (each[kinds] for each in found), strict=True)
        estimate, covariance = map(np.concatenate, both)
        parts.append(meta_analysis.weighted_terms(estimate, covariance, among[number], loadings))
    values, taxa = np.column_stack(parts), fit[survey_schema.TAXONOMY][block.species]
    lineages = (joined(taxa[:, : len(fit.ranks_down_to(rank))]) for rank in ranks)
    return [_TaxonSums.of(each, values, rows) for each in lineages]


def _compare(
    fit: StoredFit, hypothesis: Hypothesis, taxa: _TaxonSums, columns: slice, fdr: float
) -> pd.DataFrame:
    (species, presences), sums = taxa.sums[:, :2].astype(int).T, taxa.sums[:, columns]
    is_tested = (taxa.names != "") & (species >= FEWEST_SPECIES) & (species < species.sum())
    # A taxon has next to no weight if none of its species' cells tell of the hypothesis.
    weights = np.trace(sums[:, : hypothesis.size**2].reshape(-1, *[hypothesis.size] * 2), 0, 1, 2)
    least = 100 * species / (UNKNOWN_VARIANCE * np.square(hypothesis.contrasts).sum(axis=1).min())
    is_tested &= weights > least
    inside = meta_analysis.Mean.of(sums[is_tested], hypothesis.size)
    outside = meta_analysis.Mean.of(sums.sum(axis=0) - sums[is_tested], hypothesis.size)
    gap = Evidence(inside.estimate - outside.estimate, inside.covariance + outside.covariance)
    covariance, p_values = wald_test(fit, hypothesis, gap, inside.loadings - outside.loadings)
    p_values = np.maximum(p_values, least_p_value(fit, hypothesis))
    table = {
        "taxon": taxa.names[is_tested],
        "species": species[is_tested],
        "presences": presences[is_tested],
        "estimate": inside.estimate[:, 0],
        "difference": gap.estimate[:, 0],
        "sd": np.sqrt(covariance[:, 0, 0]),
        "p_value": p_values,
        "q_value": q_values(p_values),
    }
    is_found = table["q_value"] <= fdr
    found = pd.DataFrame({name: values[is_found] for name, values in table.items()})
    if hypothesis.is_joint:
        found[["estimate", "difference", "sd"]] = np.nan
    # An abundance's curve is a difference from the typical species', and has no peak of its own.
    if fit is fit.presence and (season := seasons.Season.of(fit, hypothesis.name)):
        mean = Evidence(inside.estimate[is_found], inside.covariance[is_found])
        covariance = wald_test(fit, hypothesis, mean, inside.loadings[is_found])[0]
        found = found.join(season.describe(mean.estimate, covariance))
    return found.assign(covariate=hypothesis.name)
