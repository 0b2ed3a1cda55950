"""What cross-validation holds out: some cells of every sample, or whole samples."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flair_dask.analyses.checks import residuals as checks
from flair_dask.errors import FlairError, listing
from flair_dask.model.design import Design
from flair_dask.model.terms.random_terms import RandomTerms
from flair_dask.options import check_between, check_whole
from flair_dask.values.labels import as_labels, without_spellings

DEFAULT_HOLDOUT, DEFAULT_FOLDS = 0.2, 5


@dataclass(frozen=True)
class Split:
    """The model is fitted on the `train` samples and scored on the `test` samples.

    With a `share`, both are all samples, and that share of their cells is hidden from the fit.
    """

    train: np.ndarray
    test: np.ndarray
    share: float = 0.0
    seed: int = 0

    def training(self, y: np.ndarray, first_species: int) -> np.ndarray:
        if self.share:
            return np.where(self._hidden(y, first_species), np.int8(-1), y)
        return y[self.train]

    def testing(self, y: np.ndarray, first_species: int) -> np.ndarray:
        if self.share:
            return np.where(self._hidden(y, first_species), y, np.int8(-1))
        return y[self.test]

    def _hidden(self, y: np.ndarray, first_species: int) -> np.ndarray:
        """The same share of the block's presences as of its absences."""
        rng = np.random.default_rng([self.seed, 20, first_species])
        hidden = np.zeros(y.shape, bool)
        for outcome in (0, 1):
            cells = np.flatnonzero(y == outcome)
            count = int(self.share * len(cells) + rng.random())
            hidden.flat[rng.choice(cells, count, replace=False, shuffle=False)] = True
        return hidden


def group_codes(covariates: pd.DataFrame, group: str) -> np.ndarray:
    """Each sample's group: its value of a column, or of several joined as in "site:plot"."""
    known = [*without_spellings(covariates)]
    names = [group] if group in known else [name.strip(" `") for name in str(group).split(":")]
    if unknown := [name for name in names if name not in known]:
        raise FlairError(
            f"Cannot group by {listing(unknown)}: the covariates have {listing(known, 30)}. Name "
            "one of them, or several as in 'site:plot'."
        )
    labelled = as_labels(covariates, names)
    codes = np.column_stack([pd.factorize(labelled[name])[0] for name in names])
    if (lacking := (codes < 0).any(axis=1)).any():
        raise FlairError(
            f"The samples {listing(covariates.index[lacking])} have no {group!r}. "
            "Fill it in, or drop them."
        )
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def make_splits(
    covariates: pd.DataFrame, holdout: float | None, folds: int | None, group: str | None, seed: int
) -> list[Split]:
    if folds is None and group is None:
        everyone = np.arange(len(covariates))
        share = DEFAULT_HOLDOUT if holdout is None else check_between("holdout", holdout, 0, 1)
        return [Split(everyone, everyone, share, seed)]
    if folds is None:
        assert group is not None
        folds = min(DEFAULT_FOLDS, max(int(group_codes(covariates, group).max()) + 1, 2))
    return sample_folds(covariates, check_whole("folds", folds, 2), group, seed)


def sample_folds(covariates: pd.DataFrame, folds: int, group: str | None, seed: int) -> list[Split]:
    """Folds of nearly equal size, each group of samples within one of them."""
    labels = np.arange(len(covariates))
    if group is not None:
        labels = group_codes(covariates, group)
    sizes = np.bincount(labels)
    if folds > len(sizes):
        units = "samples" if group is None else f"values of {group!r}"
        raise FlairError(f"There are {len(sizes)} {units}, too few for {folds} folds. Use fewer.")
    shuffled = np.random.default_rng([seed, 21]).permutation(len(sizes))
    fold_of, filled = np.empty(len(sizes), int), np.zeros(folds, int)
    for label in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        fold_of[label] = filled.argmin()
        filled[fold_of[label]] += sizes[label]
    members = [fold_of[labels] == fold for fold in range(folds)]
    return [Split(np.flatnonzero(~test), np.flatnonzero(test)) for test in members]


def scorable(splits: list[Split], designs: list[Design]) -> tuple[list[Split], int]:
    """The splits with the samples that every design can predict, and how many are left out."""
    kept = splits
    for design in designs:
        kept = [_without_new_levels(split, design.covariates[design.factors]) for split in kept]
        if not any(len(split.test) for split in kept):
            raise FlairError(
                f"No fold can be predicted from the others, as each has its own levels of "
                f"{listing(design.factors)}. Group by another column, or write it as (1 | name)."
            )
    unscored = sum(len(split.test) for split in splits) - sum(len(split.test) for split in kept)
    return [split for split in kept if len(split.test)], unscored


def independent_units(
    covariates: pd.DataFrame, group: str | None, designs: list[Design]
) -> np.ndarray:
    """Each sample's unit for standard errors: `group`, or else the formulas' coarsest groups."""
    return checks.coarsest_units(designs) if group is None else group_codes(covariates, group)


def _without_new_levels(split: Split, factors: pd.DataFrame) -> Split:
    """A level that the training samples lack has no coefficient, so its samples are not scored."""
    is_known = np.ones(len(split.test), bool)
    for _, column in factors.items():
        is_known &= column.iloc[split.test].isin(column.iloc[split.train]).to_numpy()
    return replace(split, test=split.test[is_known])


def scored_groups(random_terms: RandomTerms, splits: list[Split]) -> str:
    """For each term, whether the scored samples lie in groups or at places that were fitted."""
    found = []
    for places in random_terms.places:
        seen = [np.isin(places.codes[split.test], places.codes[split.train]) for split in splits]
        share = np.concatenate(seen).mean()
        which = "known" if share == 1 else "new" if share == 0 else f"{share:.0%} known"
        found.append(f"{which} {places.term.name}")
    return ", ".join(found)
