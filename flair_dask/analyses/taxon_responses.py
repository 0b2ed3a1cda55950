"""Which taxa respond more, or less, than the rest of the community. Rare species count too.

Each species gives its unshrunk estimate, weighted by 1 / (its variance + that among species). A
taxon's weighted mean is compared with that of all other species. Its members share the factors'
errors, so their mean loadings add the shared term, which does not shrink with their number.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.analyses import hypotheses
from flair_dask.analyses.discoveries import check_fdr
from flair_dask.analyses.hypotheses import Hypothesis
from flair_dask.analyses.species_tests import FEWEST_PRESENCES, Evidence, evidence
from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.kernels.inference.hypotheses import q_values
from flair_dask.model.calibration import Calibration, distribution
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import spans

USUAL_RANKS = ("family", "genus")
FEWEST_SPECIES = 2
COLUMNS = [
    "rank",
    "taxon",
    "covariate",
    "species",
    "presences",
    "estimate",
    "difference",
    "sd",
    "p_value",
    "q_value",
]


def taxon_responses(fit: StoredFit, term: str | None, rank: str | None, fdr: float) -> pd.DataFrame:
    check_fdr(fdr)
    ranks, names = _ranks(fit, rank), fit.encoding.columns
    columns = [column for each in hypotheses.chosen(fit, term, None) for column in each.columns]
    singles = [Hypothesis.of_columns(fit, names[column], [column]) for column in columns]
    if not singles:
        return pd.DataFrame(columns=COLUMNS)
    among, calibration = _variances_among_species(fit, singles), None
    sums = [_TaxonSums.empty(fit, name, len(singles)) for name in ranks]
    for part in evidence(fit, 1):
        presences = fit[survey_schema.PRESENCES].take(part.positions)
        taxa = fit[survey_schema.TAXONOMY].take(part.positions)
        weighted = np.stack(_weighted(part, singles, among), axis=1)
        for each in sums:
            each.add(taxa[:, fit.metadata.ranks.index(each.rank)], presences, weighted)
        calibration = part.calibration
    frames = [
        _compare(calibration, single, each, number)
        for each in sums
        for number, single in enumerate(singles)
        if calibration
    ]
    table = (
        pd.concat(frames, ignore_index=True)[COLUMNS] if frames else pd.DataFrame(columns=COLUMNS)
    )
    return table[table["q_value"] <= fdr].sort_values("p_value", kind="stable", ignore_index=True)


@dataclass(frozen=True)
class _TaxonSums:
    """For each taxon of a rank: its species, their presences, and their `weighted` terms."""

    rank: str
    names: pd.Index
    species: np.ndarray
    presences: np.ndarray
    weighted: np.ndarray

    @classmethod
    def empty(cls, fit: StoredFit, rank: str, columns: int) -> "_TaxonSums":
        taxonomy, level = fit[survey_schema.TAXONOMY], fit.metadata.ranks.index(rank)
        found: set[str] = set()
        for chunk in spans(fit.p, taxonomy.chunks[0]):
            found.update(taxonomy[chunk][:, level])
        names = pd.Index(sorted(found), dtype=object)
        species, presences = np.zeros((2, len(names)), int)
        return cls(rank, names, species, presences, np.zeros((len(names), columns, 2 + fit.k)))

    def add(self, taxa: np.ndarray, presences: np.ndarray, weighted: np.ndarray) -> None:
        rows = self.names.get_indexer(pd.Index(taxa, dtype=object))
        np.add.at(self.species, rows, 1)
        np.add.at(self.presences, rows, presences)
        np.add.at(self.weighted, rows, weighted)


def _ranks(fit: StoredFit, rank: str | None) -> list[str]:
    if not (known := fit.metadata.ranks):
        raise FlairError("This fit has no taxonomy. Fit again with --taxonomy (taxonomy=).")
    if rank is None:
        return [name for name in USUAL_RANKS if name in known] or [known[max(len(known) - 2, 0)]]
    if rank not in known:
        raise FlairError(f"rank must be one of {listing(known, 12)}, not {rank!r}.")
    return [rank]


def _variances_among_species(fit: StoredFit, singles: list[Hypothesis]) -> np.ndarray:
    """By DerSimonian and Laird's moments, from the species that can be tested."""
    sums = np.zeros((len(singles), 5))
    for part in evidence(fit, FEWEST_PRESENCES):
        for totals, single in zip(sums, singles, strict=True):
            estimate, weight = _estimates(part, single, 0)
            totals += (
                len(weight),
                weight.sum(),
                weight @ weight,
                weight @ estimate,
                weight @ estimate**2,
            )
    count, weights, squares, first, second = sums.T
    with np.errstate(invalid="ignore", divide="ignore"):
        found = (second - first**2 / weights - (count - 1)) / (weights - squares / weights)
    return np.where(np.isfinite(found) & (found > 0), found, 0)


def _estimates(part: Evidence, single: Hypothesis, among: float) -> tuple[np.ndarray, np.ndarray]:
    estimate, covariance = part.own(single)
    return estimate[:, 0], 1 / (covariance[:, 0, 0] + among)


def _weighted(part: Evidence, singles: list[Hypothesis], among: np.ndarray) -> list[np.ndarray]:
    """For each column, the weight times 1, times the estimate, and times the loadings."""
    found = [_estimates(part, single, each) for single, each in zip(singles, among, strict=True)]
    ones = np.ones(len(part.positions))
    return [
        weight[:, None] * np.column_stack([ones, estimate, part.loadings])
        for estimate, weight in found
    ]


def _compare(
    calibration: Calibration, single: Hypothesis, taxa: _TaxonSums, number: int
) -> pd.DataFrame:
    sums, species = taxa.weighted[:, number], taxa.species
    is_tested = (taxa.names != "") & (species >= FEWEST_SPECIES) & (species < species.sum())
    inside, outside = sums[is_tested], sums.sum(axis=0) - sums[is_tested]
    gaps = inside[:, 1:] / inside[:, :1] - outside[:, 1:] / outside[:, :1]
    difference, loadings = gaps[:, 0], gaps[:, 1:]
    contrast = np.eye(calibration.layout.q)[single.columns] * single.contrasts
    variance = 1 / inside[:, :1] + 1 / outside[:, :1]
    variance += calibration.strengths(loadings) @ calibration.leverages(contrast)
    sd, dof = np.sqrt(variance[:, 0]), calibration.beta_dof(loadings, variance, contrast)[:, 0]
    p_values = 2 * distribution(-np.abs(difference) / sd, dof)
    return pd.DataFrame(
        {
            "rank": taxa.rank,
            "taxon": taxa.names[is_tested].to_numpy(object),
            "covariate": single.name,
            "species": species[is_tested],
            "presences": taxa.presences[is_tested],
            "estimate": inside[:, 1] / inside[:, 0],
            "difference": difference,
            "sd": sd,
            "p_value": p_values,
            "q_value": q_values(p_values),
        }
    )
