"""Each species' variance of z over the samples, shared out among the terms and the factors."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flair_dask.analyses.core.blocks import Block
from flair_dask.analyses.core.formula_terms import called
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.kernels.numerics import packed
from flair_dask.model.calibration import Calibration
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray

LATENT = "latent"
# Each group's name, and its terms: a list, or "days + reads".
TermGroups = Mapping[str, str | Sequence[str]]


@dataclass(frozen=True)
class Partition:
    """Index it by species for (species, term) shares: the fixed terms but the intercept, the terms
    of the random effects, and last what is left to the factors.

    An estimate's square includes its sampling variance, which is taken off. That is the factors'
    shared term, and the species' own `errors` unless the prior has already shrunk those away.
    """

    names: list[str]
    beta: StoredArray
    loadings: StoredArray
    errors: StoredArray | None
    effect_variances: StoredArray | None
    covariance: np.ndarray
    fixed: list[list[int]]
    calibration: Calibration

    @classmethod
    def of(cls, fit: StoredFit) -> "Partition":
        names, dependence = list(fit.encoding.terms)[1:], fit.metadata.dependence
        for term in dependence.terms if dependence else ():
            names.append(f"(1 | {term.name})" if term.name in names else term.name)
        own = fit_schema.GROUP_VARIANCE
        return cls(
            [*names, f"{LATENT} factors" if LATENT in names else LATENT],
            fit[fit_schema.STANDARD_BETA],
            fit[fit_schema.LOADINGS],
            fit.estimates.posterior_covariance if fit.prior.has_noisy_loadings else None,
            fit[own] if fit.has(own) else None,
            fit.design_covariance,
            list(fit.encoding.terms.values()),
            fit.entrywise,
        )

    def __getitem__(self, species: slice | np.ndarray) -> np.ndarray:
        beta, loadings = self.beta[species], self.loadings[species]
        entries = self.calibration.layout.entries
        errors = self.errors[species] if self.errors else np.zeros((1, entries))
        with np.errstate(invalid="ignore", divide="ignore"):
            random = self._random(species, loadings, errors)
            parts = np.hstack([self._fixed(beta, loadings, errors), random])
        parts[parts.sum(axis=1) == 0, -1] = 1
        return parts / parts.sum(axis=1, keepdims=True)

    def _fixed(self, beta: np.ndarray, loadings: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The joint variance, covariances included, divided in proportion to the terms' own."""
        calibration, layout = self.calibration, self.calibration.layout
        strengths, errors = calibration.strengths(loadings), errors[:, layout.fixed_entries]

        def explained(columns: list[int] | slice) -> np.ndarray:
            """βᵀSβ − tr(S Var β), for the covariance S of these columns."""
            is_used = np.zeros(layout.q)
            is_used[columns] = 1
            covariance = self.covariance * np.outer(is_used, is_used)
            noise = strengths @ np.tensordot(calibration.of_coefficients, covariance)
            noise += errors @ (packed.pack(covariance) * packed.trace_weights(layout.q))
            return np.maximum(np.einsum("ja,ja->j", beta @ covariance, beta) - noise, 0)

        own = np.column_stack([explained(columns) for columns in self.fixed])[:, 1:]
        return np.nan_to_num(own / own.sum(axis=1, keepdims=True)) * explained(slice(None))[:, None]

    def _random(
        self, species: slice | np.ndarray, loadings: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """The random terms' variances: each one's part of ‖λ‖², plus its own σ²."""
        layout, dependence = self.calibration.layout, self.calibration.dependence
        noise = errors[:, packed.diagonal(layout.d)[layout.latent]]
        strength = (loadings**2 - noise).sum(axis=1, keepdims=True).clip(0)
        if not dependence:
            return strength
        shares = self.calibration.strengths(loadings)
        shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
        columns = np.eye(len(dependence.terms) + 1)  # the noise's number, −1, picks the last
        parts = strength * shares @ columns[[each.term for each in dependence.components]]
        if self.effect_variances:
            terms = [each.term for each in dependence.own_effects]
            parts += self.effect_variances[species] @ columns[terms]
        return parts


@dataclass(frozen=True)
class Shares:
    """A `Partition` whose terms are added up by the (term, name) matrix `members`.

    If `scaled`, a species' shares add up to its Tjur R², and not to 1.
    """

    names: list[str]
    members: np.ndarray
    scaled: bool

    @classmethod
    def of(cls, fit: StoredFit, groups: TermGroups | None = None, scaled: bool = False) -> "Shares":
        if scaled:
            fit.y  # noqa: B018  (refuse a fit without presences before any task does)
        terms = Partition.of(fit).names
        if not isinstance(groups, Mapping | None):
            raise FlairError(
                "groups must name each group's terms, as in {'effort': 'days + reads'}."
            )
        group_of: dict[str, str] = {}
        for name, listed in (groups or {}).items():
            for term in _terms_in(fit, terms[:-1], listed):
                if group_of.setdefault(term, name) != name:
                    raise FlairError(f"The term {term!r} is in two groups. Keep it in one.")
        if clashes := [term for term in terms if term in (groups or ()) and term not in group_of]:
            raise FlairError(f"{listing(clashes)} already names a share. Rename that group.")
        labels = [group_of.get(term, term) for term in terms]
        names = [*dict.fromkeys(labels)]
        return cls(names, np.eye(len(names))[[*map(names.index, labels)]], scaled)

    def of_block(self, block: Block) -> np.ndarray:
        """(name, species)."""
        shares = (Partition.of(block.fit)[block.species] @ self.members).T
        if not self.scaled:
            return shares
        from flair_dask.analyses.checks.species_scores import (
            SCORES,
            fitted_scores,  # slow to import
        )

        return shares * fitted_scores(block)[:, SCORES.index("tjur_r2")].clip(0)


def _terms_in(fit: StoredFit, terms: list[str], listed: str | Sequence[str]) -> list[str]:
    """The terms that a user's group names. A covariate stands for all of its main effects."""
    if isinstance(listed, str):
        listed = [listed] if listed in terms else re.split(r"\+(?![^()]*\))", listed)
    if not (isinstance(listed, Iterable) and (listed := list(listed))):
        raise FlairError(f"A group needs some terms, as in 'days + reads', not {listed!r}.")
    found = []
    for name in (str(each).strip() for each in listed):
        if not (meant := [name] if name in terms else called(fit, name)):
            raise FlairError(f"The fit has no term {name!r}. Name some of {listing(terms, 20)}.")
        found += meant
    return found
