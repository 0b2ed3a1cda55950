"""Which species occur together, beyond what the covariates explain."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from flair_dask.analyses.core.blocks import Block, reduce_species
from flair_dask.analyses.core.selection import commonest
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.core.taxon_names import lowest_taxa
from flair_dask.analyses.responses.discoveries import FDR, check_fdr
from flair_dask.errors import FlairError, listing
from flair_dask.kernels.inference import associations
from flair_dask.kernels.inference.associations import Interval, Side
from flair_dask.kernels.inference.draws import root_of
from flair_dask.kernels.inference.hypotheses import q_values
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.pooled.latent_scale import Scale
from flair_dask.options import check_between, check_whole
from flair_dask.stores.arrays import spans
from flair_dask.stores.metadata import NOISE

MOST_DENSE_BYTES = 2**30
PAIRS_AT_ONCE = 2**19
# Two names, a correlation and its limits, and the matrix that they are taken from.
BYTES_PER_LISTED_PAIR = 64
WITHIN = "within"
NETWORK_SPECIES = 150


def matrix(
    fit: StoredFit, species: Selection, level: float, *, scaled: bool, term: str | None = None
) -> xr.Dataset:
    positions = fit.positions(species)
    _check_size(len(positions), 8 * len(Interval._fields))
    check_between("level", level, 0, 1)
    part = _CovariancePart.of(fit, term)
    side, shared = part.side(as_slice(positions)), part.shared
    between = associations.correlations if scaled else associations.covariances
    debias = fit.calibration.has_shared_terms and fit.prior.has_noisy_loadings
    correction = None if scaled or term else _scale_correction(fit, positions)
    within = np.array(associations.variances(side, shared, level, debias, correction))
    result = np.empty((3, len(positions), len(positions)))
    for rows in spans(len(positions), max(PAIRS_AT_ONCE // len(positions), 1)):
        same = positions[rows, None] == positions
        itself = 1.0 if scaled else within[:, rows, None]
        result[:, rows] = np.where(same, itself, between(side[rows], side, shared, level))
    names = fit.names(positions)
    return xr.Dataset(
        {
            name: (("species", "other"), values)
            for name, values in zip(Interval._fields, result, strict=True)
        },
        coords={"species": names, "other": names},
        attrs={"level": level},
    )


def pairs(
    fit: StoredFit,
    species: Selection,
    level: float = 0.95,
    term: str | None = None,
    fdr: float | None = None,
) -> pd.DataFrame:
    if fdr is not None:
        check_fdr(fdr)
    positions = pd.unique(fit.positions(species))
    _check_size(len(positions), BYTES_PER_LISTED_PAIR)
    dense = matrix(fit, positions, level, scaled=True, term=term)
    first, second = np.triu_indices(len(positions), 1)
    names = dense["species"].to_numpy()
    values = Interval(*(dense[name].to_numpy()[first, second] for name in Interval._fields))
    if fdr is None:
        return _listed(names[first], names[second], values)
    p_values, q = pair_tests(fit, positions, term)
    kept = q <= fdr
    values, tests = Interval(*(each[kept] for each in values)), (p_values[kept], q[kept])
    return _listed(names[first[kept]], names[second[kept]], values, *tests)


def pair_tests(
    fit: StoredFit, positions: np.ndarray, term: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The p-value and the q-value of every pair, in the order of `numpy.triu_indices`."""
    part, count = _CovariancePart.of(fit, term), len(positions)
    side, parts = part.side(as_slice(positions)), []
    for rows in spans(count, max(PAIRS_AT_ONCE // count, 1)):
        is_later = np.arange(count) > np.r_[rows][:, None]
        parts.append(associations.p_values(side[rows], side, part.shared)[is_later])
    p_values = np.concatenate(parts)
    return p_values, q_values(p_values)


def edges(
    fit: StoredFit,
    species: Selection | None = None,
    level: float = 0.95,
    term: str | None = None,
    fdr: float = FDR,
) -> pd.DataFrame:
    """`pairs`, under the names that Cytoscape and igraph look for. A weight must be positive."""
    positions = commonest(fit, NETWORK_SPECIES) if species is None else fit.positions(species)
    table = pairs(fit, positions, level, term, fdr)
    table = table.rename(columns={"species": "source", "other": "target"})
    table.insert(2, "interaction", np.where(table["correlation"] > 0, "positive", "negative"))
    table.insert(3, "weight", table["correlation"].abs())
    if fit.taxon_ranks:
        taxa = dict(zip(fit.names(positions), lowest_taxa(fit, positions), strict=True))
        table = table.assign(
            **{f"{end}_taxon": table[end].map(taxa) for end in ("source", "target")}
        )
    return table


def partners(
    fit: StoredFit, species: str | int, top: int, level: float, term: str | None
) -> pd.DataFrame:
    check_whole("top", top, 1)
    check_between("level", level, 0, 1)
    position = fit.positions(species)
    if len(position) != 1:
        raise FlairError("partners takes one species. For pairs within a set, use pairs.")
    part = _CovariancePart.of(fit, term)
    focus = part.side(position)
    task = partial(_closest, focus, int(position[0]), top, term)
    best = reduce_species(fit, "partners", task, partial(_extremes, top))[0]
    found = associations.correlations(focus, part.side(best), part.shared, level)
    names = np.repeat(fit.names(position), len(best))
    return _listed(names, fit.names(best), Interval(*(each[0] for each in found)))


def partners_of_each(
    fit: StoredFit, species: Selection, top: int = 10, level: float = 0.95, term: str | None = None
) -> Iterator[pd.DataFrame]:
    return (partners(fit, int(each), top, level, term) for each in fit.positions(species))


# Positions, and their correlations with one species.
_Candidates = tuple[np.ndarray, np.ndarray]


def _closest(focus: Side, position: int, top: int, term: str | None, block: Block) -> _Candidates:
    values = associations.mean_correlation(
        focus, _CovariancePart.of(block.fit, term).side(block.species)
    )[0]
    others = block.positions != position
    return _extremes(top, (block.positions[others], values[others]))


def _extremes(top: int, *candidates: _Candidates) -> _Candidates:
    positions, values = map(np.concatenate, zip(*candidates, strict=True))
    order = np.argsort(values, kind="stable")
    kept = np.r_[order[values[order] < 0][:top], order[values[order] > 0][-top:]]
    return positions[kept], values[kept]


def _listed(
    species: np.ndarray, other: np.ndarray, values: Interval, *tests: np.ndarray
) -> pd.DataFrame:
    columns = {"correlation": values.mean, "lower": values.lower, "upper": values.upper}
    columns |= dict(zip(("p_value", "q_value"), tests, strict=False))
    frame = pd.DataFrame({"species": species, "other": other, **columns})
    return frame.sort_values("correlation", ascending=False, ignore_index=True)


@dataclass(frozen=True)
class _CovariancePart:
    """ΛSΛᵀ, for S = I or one term's covariance of the factors.

    `shared` is the relative variance of an off-diagonal entry of S.
    """

    fit: StoredFit
    root: np.ndarray | None
    shared: float

    @classmethod
    def of(cls, fit: StoredFit, term: str | None) -> "_CovariancePart":
        calibration, facts = fit.calibration, fit.metadata.dependence
        if term is None:
            return cls(
                fit, None, calibration.has_shared_terms / max(calibration.dof - fit.k - 2, 1)
            )
        if not facts:
            raise FlairError("This fit has no group, space or time terms. Leave out term.")
        numbers = {WITHIN: NOISE} | {each.name: number for number, each in enumerate(facts.terms)}
        # "trap" for "site:trap", and "space" or "east" for "space(east, north)".
        meant = [name for name in numbers if term in re.split(r"[(), ]+", name.split(":")[-1])]
        if term not in numbers and len(meant) == 1:
            term = meant[0]
        if term not in numbers:
            raise FlairError(f"term must be one of {listing(numbers, 10)}, not {term!r}.")
        mine = np.array([each.term == numbers[term] for each in facts.components])
        root = root_of(calibration.of_factors[mine].sum(axis=0) + 1e-9 * np.eye(fit.k))
        dof = calibration.combined_dof(mine[:, None].astype(float))[0]
        return cls(fit, root, calibration.has_shared_terms / dof)

    def side(self, species: slice | np.ndarray) -> Side:
        fit, loadings = self.fit, self.fit.estimates.loadings[species]
        covariance = fit.estimates.covariance[species][:, fit.layout.latent_entries]
        inflated = fit.calibration.inflation * covariance.astype(np.float64)
        if self.root is None:
            return Side(loadings, inflated)
        return Side(loadings @ self.root, packed.congruence(inflated, self.root))


def _scale_correction(fit: StoredFit, species: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    community = fit.metadata.community
    if not (community and community.scale_variance):
        return None
    parts = []
    for _, (theta, covariance, mean, precision) in fit.against_priors(species, PAIRS_AT_ONCE):
        scale = Scale.of(theta - mean, covariance, precision, theta[:, fit.layout.latent])
        parts.append(scale.correction(community.widening, community.scale_variance))
    shift, variance = np.hstack(parts)
    return shift, variance


def _check_size(count: int, bytes_per_pair: int) -> None:
    if (size := count**2 * bytes_per_pair) > MOST_DENSE_BYTES:
        most = int((MOST_DENSE_BYTES / bytes_per_pair) ** 0.5)
        raise FlairError(
            f"All pairs of {count:,} species would need {format_bytes(size)}. Ask for at most "
            f"{most:,} species, or use partners, which searches them all for one species."
        )
