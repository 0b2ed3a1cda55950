"""Expected richness and mean traits at new samples, and differences between settings."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from flair_dask.analyses.core.blocks import Block, reduce_species
from flair_dask.analyses.core.stored import Selection, StoredFit
from flair_dask.analyses.diversity.species_sums import Columns, Estimate, Scenarios, estimate
from flair_dask.analyses.prediction.probabilities import probabilities
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.errors import FlairError, listing
from flair_dask.model.calibration import quantile
from flair_dask.options import check_between
from flair_dask.stores import survey_schema
from flair_dask.values.lineages import joined, taxon_labels
from flair_dask.values.lookup import positions_in

UNNAMED = "(unnamed)"
# The weights of two settings in a, in b and in a − b. Those three variances give their covariance.
_PAIR = np.array([[1.0, 0], [0, 1], [1, -1]])


def check_unseen(fit: StoredFit, species: Selection | None = None) -> None:
    if species is not None:
        raise FlairError("Unseen species cannot be among those chosen. Leave out one of the two.")
    if not fit.metadata.rarity:
        cause, remedy = "The published prior does not allow for", "with prior='pooled'"
        if fit.prior.averages_over_species:
            cause, remedy = (
                f"flair-dask {fit.metadata.package_version} did not count",
                "with --overwrite",
            )
        raise FlairError(f"{cause} unseen species. Fit again {remedy}, or leave out unseen.")


def counted(
    fit: StoredFit, species: Selection | None, rank: str | None, unseen: bool
) -> tuple[Columns, pd.Index | None]:
    """What to add up, and the taxa of the `rank`, if any."""
    if unseen:
        check_unseen(fit, species)
    positions = None if species is None else np.unique(fit.positions(species))
    if rank is None:
        return Columns.total(positions), None
    if rank not in (ranks := fit.metadata.ranks):
        remedy = f"Name one of {listing(ranks, 10)}." if ranks else "Fit with a taxonomy."
        raise FlairError(f"The fit has no rank {rank!r}. {remedy}")
    ranks = fit.ranks_down_to(rank)
    task = partial(_lineages_in, len(ranks))
    # All species decide the labels, so that a choice of species does not change them.
    lineages = reduce_species(fit, "taxa", task, np.union1d)
    labels = pd.Series(taxon_labels(ranks, lineages), lineages, object).replace("", UNNAMED)
    if positions is not None:
        labels = labels.loc[reduce_species(fit, "taxa", task, np.union1d, positions)]
    codes, names = pd.factorize(labels, sort=True)
    weights = partial(_members, len(ranks), labels.index.astype(object), codes)
    return Columns(len(names), weights, positions), pd.Index(names, dtype=object, name="taxon")


def _lineages(depth: int, block: Block) -> np.ndarray:
    return joined(block.fit[survey_schema.TAXONOMY][block.species][:, :depth])


def _lineages_in(depth: int, block: Block) -> np.ndarray:
    return pd.unique(_lineages(depth, block))


def _members(depth: int, lineages: pd.Index, taxa: np.ndarray, block: Block) -> sparse.csr_array:
    """`taxa` has the column of each of the `lineages`."""
    codes = taxa[positions_in(lineages, _lineages(depth, block))]
    entries = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
    return sparse.csr_array(entries, (len(codes), taxa.max() + 1))


def commonest_taxa(
    fit: StoredFit, columns: Columns, taxa: pd.Index, most: int
) -> tuple[Columns, pd.Index]:
    """Of what `counted` gives, the taxa with the most presences."""
    task = partial(_presences_in, columns.weights)
    totals = reduce_species(fit, "taxa", task, positions=columns.positions)
    kept = np.argsort(-totals, kind="stable")[:most]
    weights = partial(_some_columns, columns.weights, kept)
    return Columns(len(kept), weights, columns.positions), taxa[kept]


def _some_columns(weights_of: Callable[[Block], Any], kept: np.ndarray, block: Block) -> Any:
    return weights_of(block)[:, kept]


def _presences_in(weights_of: Callable[[Block], Any], block: Block) -> np.ndarray:
    return block.fit[survey_schema.PRESENCES][block.species] @ weights_of(block)


def richness(
    fit: StoredFit,
    points: SampleDesign,
    level: float | None,
    species: Selection | None,
    rank: str | None,
    unseen: bool,
) -> xr.DataArray | xr.Dataset:
    if level is not None:
        check_between("level", level, 0, 1)
    columns, taxa = counted(fit, species, rank, unseen)
    if not (level or rank or unseen):
        positions = np.arange(fit.p) if columns.positions is None else columns.positions
        lazy = probabilities(fit, points, positions)[0].sum(axis=1)
        return xr.DataArray(lazy, {"sample": points.names.rename("sample")}, name="richness")
    found = estimate(fit, Scenarios.of(points), columns, errors=bool(level), unseen=unseen)
    coords = {"sample": points.names.rename("sample")} | ({} if taxa is None else {"taxon": taxa})
    parts = [
        xr.DataArray(part[:, 0] if taxa is None else part, coords, [*coords], "richness")
        for part in (found.limits(level) if level else [found.mean])
    ]
    if not level:
        return parts[0]
    named = dict(zip(("mean", "lower", "upper"), parts, strict=True))
    return xr.Dataset(named, attrs={"level": level})


def compared(
    fit: StoredFit,
    points: SampleDesign,
    reference: SampleDesign,
    level: float,
    species: Selection | None,
    rank: str | None,
    unseen: bool,
) -> pd.DataFrame:
    check_between("level", level, 0, 1)
    count, references = len(points.names), len(reference.names)
    if references not in (1, count):
        raise FlairError(
            f"The reference has {references:,} rows and the covariates have {count:,}. Give it "
            "one row, or one for each."
        )
    columns, taxa = counted(fit, species, rank, unseen)
    pairs = np.column_stack([np.arange(count), count + np.arange(count) % references])
    both = points.followed_by(reference)[np.repeat(pairs, len(_PAIR), axis=0).ravel()]
    scenarios = Scenarios(both, np.tile(_PAIR, (count, 1)))
    found = estimate(fit, scenarios, columns, errors=True, unseen=unseen)
    a, b, change = (Estimate(*(part[i :: len(_PAIR)] for part in found)) for i in range(len(_PAIR)))
    reach, ratio = quantile(level, change.dof), a.mean / b.mean
    half = reach * np.sqrt(change.variance)
    factor = np.exp(reach * _ratio_sd(a, b, a.variance + b.variance - change.variance) / ratio)
    values = {
        "richness": a.mean,
        "reference": b.mean,
        "difference": change.mean,
        "difference_lower": change.mean - half,
        "difference_upper": change.mean + half,
        "ratio": ratio,
        "ratio_lower": ratio / factor,
        "ratio_upper": ratio * factor,
    }
    labels = {"sample": points.names.repeat(columns.count)}
    labels |= {} if taxa is None else {"taxon": np.tile(taxa, count)}
    return pd.DataFrame(labels | {name: each.ravel() for name, each in values.items()})


def mean_traits(
    fit: StoredFit, scenarios: Scenarios, traits: np.ndarray, level: float
) -> np.ndarray:
    """(part, scenario, trait): Σ p t / Σ p with its limits, over the species that have a value."""
    is_known = np.isfinite(traits)
    centre, scale = np.nanmean(traits, axis=0), np.nanstd(traits, axis=0).clip(1e-300)
    standard = np.where(is_known, (traits - centre) / scale, 0)
    columns = Columns.given(fit, np.hstack([standard, is_known, standard - is_known]), None)
    found = estimate(fit, scenarios, columns, errors=True)
    a, b, change = map(Estimate._make, zip(*(np.hsplit(part, 3) for part in found), strict=True))
    half = quantile(level, a.dof) * _ratio_sd(a, b, a.variance + b.variance - change.variance)
    limits = centre + scale * (a.mean / b.mean + np.array([0 * half, -half, half]))
    return limits.clip(np.nanmin(traits, axis=0), np.nanmax(traits, axis=0))


def _ratio_sd(a: Estimate, b: Estimate, twice_covariance: np.ndarray) -> np.ndarray:
    ratio = a.mean / b.mean
    return np.sqrt((a.variance - ratio * twice_covariance + ratio**2 * b.variance).clip(0)) / b.mean


def observed(fit: StoredFit, columns: Columns) -> np.ndarray:
    """(sample, column) sums over the species that each fitted sample holds."""
    task = partial(_observed_in, columns.weights)
    return reduce_species(
        fit, "observed", task, positions=columns.positions, carried=columns.carried
    )


def _observed_in(weights_of: Callable[[Block], Any], block: Block) -> np.ndarray:
    weights, start, total = weights_of(block), 0, np.zeros(())
    for _, y in block.cells():
        total = total + (y > 0).T.astype(np.float32) @ weights[start : start + len(y)]
        start += len(y)
    return total


def observed_mean_traits(fit: StoredFit, traits: np.ndarray) -> np.ndarray:
    """(sample, trait) means over the species that each fitted sample holds; NaN with none."""
    both = Columns.given(fit, np.hstack([np.nan_to_num(traits), np.isfinite(traits)]), None)
    totals, counts = np.hsplit(observed(fit, both), 2)
    return totals / np.where(counts, counts, np.nan)
