"""Tidy tables of a fit, each made for a block of species."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from flair_dask.analyses.checks.partition import Partition
from flair_dask.analyses.core.blocks import Block, map_items
from flair_dask.analyses.core.stored import Selection, StoredFit, as_slice
from flair_dask.analyses.core.stored_abundance import StoredAbundance
from flair_dask.analyses.core.taxon_names import lowest_taxa, with_ranks
from flair_dask.errors import FlairError
from flair_dask.kernels.numerics import packed
from flair_dask.model.calibration import distribution, quantile
from flair_dask.options import check_between
from flair_dask.stores import fit_schema, survey_schema
from flair_dask.stores.arrays import spans

if TYPE_CHECKING:
    import pyarrow

Species = slice | np.ndarray
# A block of a long table takes some tens of megabytes.
BLOCKS_AT_ONCE = 8
ROWS_PER_PART = 2**19
_HOW_TO_GROUP = "Fit again with a term such as (1 | site)."


def coefficients(fit: StoredFit, block: Species, level: float = 0.95) -> pd.DataFrame:
    dof = fit.beta_dof(block)
    z = quantile(check_between("level", level, 0, 1), dof)
    estimate, sd = fit[fit_schema.BETA][block], fit[fit_schema.BETA_SD][block]
    return _long(
        ("species", fit.names(block)),
        ("covariate", fit.encoding.columns),
        estimate=estimate,
        sd=sd,
        lower=estimate - z * sd,
        upper=estimate + z * sd,
        prob_positive=distribution(estimate / sd, dof),
    )


def _species(fit: StoredFit, block: Species) -> pd.DataFrame:
    """Each species' counts, status and taxonomy."""
    columns = {
        "species": fit.names(block),
        "presences": fit[survey_schema.PRESENCES][block],
        "observed": fit[survey_schema.OBSERVED][block],
        "status": np.array(fit.metadata.statuses, object)[fit[fit_schema.STATUS][block]],
    }
    return with_ranks(fit, pd.DataFrame(columns), np.r_[block])


def _loadings(fit: StoredFit, block: Species) -> pd.DataFrame:
    factors = ("factor", np.arange(1, fit.k + 1))
    return _long(("species", fit.names(block)), factors, loading=fit[fit_schema.LOADINGS][block])


def factors(fit: StoredFit) -> pd.DataFrame:
    numbers = ("factor", np.arange(1, fit.k + 1))
    return _long(("sample", fit.samples.to_numpy()), numbers, score=fit[fit_schema.FACTORS][...])


def _variance_shares(fit: StoredFit, block: Species) -> pd.DataFrame:
    partition = Partition.of(fit)
    return _long(("species", fit.names(block)), ("term", partition.names), share=partition[block])


def _scores(fit: StoredFit, block: Species) -> pd.DataFrame:
    from flair_dask.analyses.checks import species_scores  # slow to import

    return species_scores.table(fit, block)


def _fitted(fit: StoredFit, block: Species) -> pd.DataFrame:
    from flair_dask.analyses.prediction.predicted_reads import Points, log_reads
    from flair_dask.analyses.prediction.probabilities import Predictor  # slow to import
    from flair_dask.analyses.prediction.sample_design import SampleDesign

    labels = ("species", fit.names(block)), ("sample", fit.samples.to_numpy())
    if isinstance(fit, StoredAbundance):
        return _long(*labels, log_reads=log_reads(Points.fitted(fit), Block(fit, block)).T)
    values = Predictor.of(fit).for_species(block).probability(SampleDesign.fitted(fit))
    return _long(*labels, probability=values.T)


def _random_effects(fit: StoredFit, block: Species) -> pd.DataFrame:
    groups = ("group", fit[fit_schema.GROUP][...])
    return _long(("species", fit.names(block)), groups, effect=fit[fit_schema.GROUP_EFFECTS][block])


def _in_blocks(
    table: Callable[[StoredFit, Species], pd.DataFrame],
    rows_each: int,
    fit: StoredFit,
    species: Selection | None = None,
    taxon: bool = False,
) -> Iterator["pyarrow.Table"]:
    """A part is a block, or less if each species has very many rows: `rows_each`."""
    positions = np.arange(fit.p) if species is None else fit.positions(species)
    width = min(fit.block, max(ROWS_PER_PART // rows_each, 1))
    parts = [as_slice(positions[part]) for part in spans(len(positions), width)]
    for sent in spans(len(parts), BLOCKS_AT_ONCE):
        yield from map_items(fit, "export", partial(_as_arrow, table, taxon), parts[sent])


def _as_arrow(
    table: Callable[[StoredFit, Species], pd.DataFrame], taxon: bool, fit: StoredFit, part: Species
) -> "pyarrow.Table":
    """Arrow's text travels as one buffer, and pandas' as an object for each cell."""
    import pyarrow

    frame = table(fit, part)
    if taxon:
        taxa = lowest_taxa(fit, np.r_[part])
        frame["taxon"] = np.repeat(taxa, len(frame) // len(taxa))
    return pyarrow.Table.from_pandas(frame, preserve_index=False)


def all_coefficients(
    fit: StoredFit, species: Selection | None = None, level: float = 0.95, taxon: bool = False
) -> Iterator["pyarrow.Table"]:
    return _in_blocks(partial(coefficients, level=level), 1, fit, species, taxon)


def all_fitted(
    fit: StoredFit, species: Selection | None = None, taxon: bool = False
) -> Iterator["pyarrow.Table"]:
    return _in_blocks(_fitted, fit.n, fit, species, taxon)


def all_random_effects(
    fit: StoredFit, species: Selection | None = None, taxon: bool = False
) -> Iterator["pyarrow.Table"]:
    if not fit.has(fit_schema.GROUP_EFFECTS):
        raise FlairError(f"This fit has no random effects. {_HOW_TO_GROUP}")
    groups = fit[fit_schema.GROUP_EFFECTS].shape[1]
    return _in_blocks(_random_effects, groups, fit, species, taxon)


all_species = partial(_in_blocks, _species, 1)
all_loadings = partial(_in_blocks, _loadings, 1)
all_variance_shares = partial(_in_blocks, _variance_shares, 1)
all_scores = partial(_in_blocks, _scores, 1)


def community_means(fit: StoredFit) -> pd.DataFrame:
    if (table := community(fit)) is None:
        raise FlairError("Only the pooled prior learns a community's means. Fit with that prior.")
    return table.reset_index()


def group_terms(fit: StoredFit) -> pd.DataFrame:
    if (table := dependence(fit)) is None:
        raise FlairError(f"This fit has no group, space or time terms. {_HOW_TO_GROUP}")
    return table.reset_index()


def _long(
    rows: tuple[str, np.ndarray], columns: tuple[str, list[str] | np.ndarray], **values: np.ndarray
) -> pd.DataFrame:
    labels = np.array(columns[1], object) if isinstance(columns[1], list) else columns[1]
    keys = {rows[0]: np.repeat(rows[1], len(labels)), columns[0]: np.tile(labels, len(rows[1]))}
    return pd.DataFrame(keys | {name: matrix.ravel() for name, matrix in values.items()})


def community(fit: StoredFit) -> pd.DataFrame | None:
    if (prior := fit.metadata.community) is None:
        return None
    to_user, fixed = fit.calibration.to_user, fit.layout.fixed
    variances = (to_user.T @ np.array(prior.covariance)[fixed, fixed] @ to_user).diagonal()
    columns = {"mean": np.array(prior.mean[fixed]) @ to_user, "sd": np.sqrt(variances)}
    return pd.DataFrame(columns, pd.Index(fit.encoding.columns, name="covariate"))


def history(fit: StoredFit) -> pd.DataFrame:
    rounds = [asdict(record) for record in fit.metadata.history]
    return pd.DataFrame(rounds, pd.RangeIndex(1, len(rounds) + 1, name="round"))


def jic(fit: StoredFit) -> pd.Series | None:
    if (curve := fit.metadata.jic) is None:
        return None
    return pd.Series(curve, pd.RangeIndex(1, len(curve) + 1, name="k"), name="jic")


def tree_shares(fit: StoredFit) -> pd.Series | None:
    if not (fit.metadata.community and (shares := fit.metadata.community.tree_shares)):
        return None
    return pd.Series(shares, name="share").rename_axis("level")


def trait_effects(fit: StoredFit, level: float = 0.95) -> pd.DataFrame:
    """Γ shares the factors' errors, as a species with the loadings Γ[trait, λ] would."""
    check_between("level", level, 0, 1)
    prior = fit.metadata.community
    if not (prior and prior.traits):
        raise FlairError("This fit has no traits. Fit again with --traits (traits=).")
    traits, basis, calibration = prior.traits, np.array(prior.basis), fit.calibration
    effects, unit = np.array(traits.effects), np.array(traits.scale)[:, None]
    covariance = np.array(traits.whitened_variances) @ packed.pack(
        basis[:, :, None] * basis[:, None]
    )
    loadings, to_user = effects[:, fit.layout.latent], calibration.to_user
    estimate = effects[:, fit.layout.fixed] @ to_user / unit
    variance = calibration.beta_variance(loadings, covariance, to_user.T)
    sd, z = (
        np.sqrt(variance) / unit,
        quantile(level, calibration.beta_dof(loadings, variance, to_user.T)),
    )
    limits = {"lower": estimate - z * sd, "upper": estimate + z * sd}
    names = ("trait", np.array(traits.columns, object))
    return _long(names, ("covariate", fit.encoding.columns), estimate=estimate, sd=sd, **limits)


def dependence(fit: StoredFit) -> pd.DataFrame | None:
    if not (facts := fit.metadata.dependence):
        return None
    parts = np.einsum("taa,a->t", fit.calibration.of_factors, facts.strength)
    rows = {}
    for number, term in enumerate(facts.terms):
        mine = [each.term == number for each in facts.components]
        ranges = [each.range for each in facts.components if each.term == number and each.range]
        rows[term.name] = {
            "levels": term.levels,
            "sd": sum(own.variance for own in facts.own_effects if own.term == number) ** 0.5,
            "factor_share": parts[mine].sum() / max(parts.sum(), 1e-300),
            "range": ranges[0] if ranges else np.nan,
            "unit": term.unit,
        }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("term")
