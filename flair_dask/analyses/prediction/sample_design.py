"""The samples to predict at: what is known of their design, their scores and their groups."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.aliases import CovariatesLike
from flair_dask.ingestion.annotations.covariates import read_covariate_table
from flair_dask.kernels.numerics import packed
from flair_dask.model.design import DEPTH
from flair_dask.model.terms.score_model import ScoreModel
from flair_dask.read_options import ReadOptions
from flair_dask.stores import fit_schema
from flair_dask.stores.metadata import ComponentFacts


@dataclass(frozen=True)
class Membership:
    """(sample, group) weights, and for each grouping the share of σ² that they leave unknown."""

    weights: sparse.csr_array
    unknown: np.ndarray


@dataclass(frozen=True)
class SampleDesign:
    """`design` is X and the mean of η, and `spread` is η's packed covariance.

    In samples that are new to the fit, the probabilities of rare species are corrected.
    """

    names: pd.Index
    design: np.ndarray
    spread: np.ndarray
    groups: Membership | None = None
    are_new: bool = False

    def __getitem__(self, rows: slice | np.ndarray) -> "SampleDesign":
        groups = self.groups and Membership(self.groups.weights[rows], self.groups.unknown[rows])
        parts = (self.names[rows], self.design[rows], self.spread[rows])
        return SampleDesign(*parts, groups, self.are_new)

    def followed_by(self, others: "SampleDesign") -> "SampleDesign":
        groups = None
        if self.groups and others.groups:
            groups = Membership(
                sparse.vstack([self.groups.weights, others.groups.weights], "csr"),
                np.vstack([self.groups.unknown, others.groups.unknown]),
            )
        design, spread = np.r_[self.design, others.design], np.r_[self.spread, others.spread]
        return SampleDesign(self.names.append(others.names), design, spread, groups, self.are_new)

    def arrays(self) -> list[np.ndarray]:
        """All that decides the predictions."""
        if not self.groups:
            return [self.design, self.spread]
        weights = self.groups.weights
        return [self.design, self.spread, weights.data, weights.indices, self.groups.unknown]

    @classmethod
    def fitted(cls, fit: StoredFit) -> "SampleDesign":
        design, groups = np.hstack([fit.x, fit[fit_schema.FACTORS][...]]), None
        if fit.has(fit_schema.GROUP_EFFECTS):
            members = fit[fit_schema.GROUP_MEMBERS][...]
            groups = Membership(_indicators(members, members.max() + 1), np.zeros(members.shape))
        return cls(fit.samples, design, fit.factor_covariance, groups)

    @classmethod
    def new(
        cls, fit: StoredFit, source: CovariatesLike, options: ReadOptions | None = None
    ) -> "SampleDesign":
        """With nothing seen there, η has its prior, or what its groups and its place say.

        A user's own samples come with `options`. What is averaged over is then reported.
        """
        if isinstance(source, np.ndarray | list | tuple):
            source = _named_columns(fit, np.asarray(source))
        variables = fit.design.all_variables
        table = read_covariate_table(source, options, variables, fit.covariates.columns)
        covariates = fit.design.as_fitted(table)
        if not len(covariates):
            raise FlairError("The new covariates have no rows. Give one for each sample.")
        x = fit.design.encode(covariates)
        spare = [name for name in covariates if name not in variables]
        for places in fit.design.random_terms.places:
            places.term.refuse_renamed(covariates, spare, fit.covariates)
            for message in places.unmatched(covariates, spare) if options else ():
                warnings.warn(message, stacklevel=3)
        return cls.at(fit, x, covariates)

    @classmethod
    def at(cls, fit: StoredFit, x: np.ndarray, places: pd.DataFrame) -> "SampleDesign":
        """New samples with this design. A term whose columns `places` lacks is averaged over."""
        if not (dependence := fit.metadata.dependence):
            spread = np.broadcast_to(packed.pack(np.eye(fit.k)), (len(x), packed.size(fit.k)))
            return cls(places.index, np.hstack([x, np.zeros((len(x), fit.k))]), spread, None, True)
        stored = (fit[fit_schema.SCORE_EFFECTS][...], fit[fit_schema.SCORE_ERRORS][...])
        model = ScoreModel(_components(fit, dependence.components), *stored)
        scores, spread = model.predict(fit.design.random_terms, places, x)
        return cls(places.index, np.hstack([x, scores]), spread, _membership(fit, places), True)

    @classmethod
    def unplaced(cls, fit: StoredFit) -> "SampleDesign":
        """The fitted samples, of which nothing is known but their fixed terms."""
        return replace(cls.at(fit, fit.x, pd.DataFrame(index=fit.samples)), are_new=False)


def _components(fit: StoredFit, stored: list[ComponentFacts]) -> list[ComponentFacts]:
    """With no ratio below the size of its S_t, relative to the noise's.

    The scores' errors are divided by the ratios and multiplied by the S_t. For a term that explains
    next to nothing, that could triple η's variance.
    """
    sizes = [float(np.trace(np.atleast_2d(each.of_factors))) for each in stored]
    if not sizes[0]:
        return stored
    pairs = zip(stored, sizes, strict=True)
    return [replace(each, ratio=max(each.ratio, size / sizes[0])) for each, size in pairs]


def _membership(fit: StoredFit, covariates: pd.DataFrame) -> Membership | None:
    """The samples' weights on the fit's groups. A new place draws on the clusters near it."""
    dependence = fit.metadata.dependence
    if not (dependence and dependence.own_effects):
        return None
    members = fit[fit_schema.GROUP_MEMBERS][...]
    weights, unknown = sparse.csr_array((len(covariates), members.max() + 1)), []
    for own, groups in zip(dependence.own_effects, members.T, strict=True):
        places = fit.design.random_terms.places[own.term]
        group_of_level = np.empty((places.count, 1), int)
        group_of_level[places.codes, 0] = groups
        on_levels, left = places.locate(covariates, own.width)
        weights += on_levels @ _indicators(group_of_level, weights.shape[1])
        unknown.append(left)
    return Membership(weights, np.column_stack(unknown))


def _indicators(members: np.ndarray, count: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(members)), members.shape[1])
    return sparse.csr_array((np.ones(members.size), (rows, members.ravel())), (len(members), count))


def _named_columns(fit: StoredFit, values: np.ndarray) -> pd.DataFrame:
    """An array as a frame of the fit's covariates. One more column than those is an intercept."""
    names = [name for name in fit.covariates if name != DEPTH or name in fit.design.all_variables]
    if values.ndim == 1:
        values = values[:, None] if len(names) == 1 else values[None]
    if values.ndim == 2 and values.shape[1] == len(names) + 1 and (values[:, 0] == 1).all():
        values = values[:, 1:]
    if values.ndim != 2 or values.shape[1] != len(names):
        raise FlairError(
            f"The new covariates have shape {values.shape}, but the fit has the {len(names)} "
            f"columns {listing(names)}. Give an array of those, or a frame with column names."
        )
    return pd.DataFrame(values, columns=names)
