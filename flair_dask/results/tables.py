"""Tidy tables of a fit, each made for a block of species."""

from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.errors import FlairError
from flair_dask.kernels import packed
from flair_dask.options import check_between
from flair_dask.results.stored import StoredFit
from flair_dask.stores import fit_schema, survey_schema

Block = slice | np.ndarray
LATENT = "latent"


def coefficients(fit: StoredFit, block: Block, level: float = 0.95) -> pd.DataFrame:
    z = special.ndtri((1 + check_between("level", level, 0, 1)) / 2)
    estimate, sd = fit[fit_schema.BETA][block], fit[fit_schema.BETA_SD][block]
    return _long(
        ("species", fit.names(block)),
        ("covariate", fit.encoding.columns),
        estimate=estimate,
        sd=sd,
        lower=estimate - z * sd,
        upper=estimate + z * sd,
        prob_positive=special.ndtr(estimate / sd),
    )


def species(fit: StoredFit, block: Block) -> pd.DataFrame:
    """Each species' counts, status and taxonomy."""
    columns = {
        "species": fit.names(block),
        "presences": fit[survey_schema.PRESENCES][block],
        "observed": fit[survey_schema.OBSERVED][block],
        "status": np.array(fit.metadata.statuses, object)[fit[fit_schema.STATUS][block]],
    }
    if ranks := fit.metadata.ranks:
        names = [f"{rank}_name" if rank in columns else rank for rank in ranks]
        columns |= dict(zip(names, fit[survey_schema.TAXONOMY][block].T, strict=True))
    return pd.DataFrame(columns)


def loadings(fit: StoredFit, block: Block) -> pd.DataFrame:
    factors = ("factor", np.arange(1, fit.k + 1))
    return _long(("species", fit.names(block)), factors, loading=fit[fit_schema.LOADINGS][block])


def factors(fit: StoredFit) -> pd.DataFrame:
    numbers = ("factor", np.arange(1, fit.k + 1))
    return _long(("sample", fit.samples.to_numpy()), numbers, score=fit[fit_schema.FACTORS][...])


def variance(fit: StoredFit, block: Block) -> pd.DataFrame:
    beta, loading = fit[fit_schema.STANDARD_BETA][block], fit[fit_schema.LOADINGS][block]
    shares = variance_shares(beta, loading, fit.x, fit.encoding.terms)
    return _long(("species", fit.names(block)), ("term", variance_terms(fit)), share=shares)


def variance_terms(fit: StoredFit) -> list[str]:
    terms = list(fit.encoding.terms)[1:]
    return [*terms, f"{LATENT} factors" if LATENT in terms else LATENT]


def variance_shares(
    beta: np.ndarray, loading: np.ndarray, x: np.ndarray, terms: dict[str, list[int]]
) -> np.ndarray:
    """Shares of Var(z) over the samples: each term but the intercept, then the factors.

    The factors are orthogonal to X, so their share is exact. The covariates' joint variance,
    covariances included, is divided among the terms in proportion to their own variances.
    """
    covariance = np.atleast_2d(np.cov(x.T, bias=True))

    def explained(columns: list[int] | slice) -> np.ndarray:
        part = beta[:, columns]
        return np.maximum(np.einsum("ja,ja->j", part @ covariance[columns][:, columns], part), 0)

    own = np.column_stack([explained(columns) for columns in terms.values()])[:, 1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        shared = np.nan_to_num(own * (explained(slice(None)) / own.sum(axis=1))[:, None])
        parts = np.column_stack([shared, (loading**2).sum(axis=1)])
        return parts / parts.sum(axis=1, keepdims=True)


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
    z = special.ndtri((1 + check_between("level", level, 0, 1)) / 2)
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
    sd = np.sqrt(calibration.beta_variance(loadings, covariance, to_user.T)) / unit
    limits = {"lower": estimate - z * sd, "upper": estimate + z * sd}
    names = ("trait", np.array(traits.columns, object))
    return _long(names, ("covariate", fit.encoding.columns), estimate=estimate, sd=sd, **limits)
