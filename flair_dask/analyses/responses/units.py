"""What a design's independent units allow a test to claim.

The units of a term are the samples, or the groups within which it does not vary.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from flair_dask.analyses.core import formula_terms
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.responses.hypotheses import Hypothesis
from flair_dask.stores import fit_schema

# Where the design allows no smaller p-value, few species can pass a false discovery rate.
LARGEST_USEFUL_FLOOR = 0.001


def term_cautions(fit: StoredFit, term: str, floor: float) -> list[str]:
    """What to read beside a term's result."""
    cautions = [*fit.metadata.effort.cautions.get(term, ())]
    if _has_lone_level(fit, term):
        cautions.append(
            f"A level of {term} has only one sample or group, so no species is tested for it."
        )
    if floor > LARGEST_USEFUL_FLOOR:
        cautions.append(
            f"So few independent units differ in {term} that no p-value can be below "
            f"{floor:.2g}, however large the effect."
        )
    return cautions


def least_p_value(fit: StoredFit, tested: Hypothesis) -> float:
    """The smallest possible p: the share of the units' permutations with the same contrast."""
    contrasts, terms = tested.of_all_columns(fit.q), fit.encoding.terms
    moved = [term for term, columns in terms.items() if contrasts[:, columns].any()]
    # A main effect's mean over an interaction is still a contrast among its own values.
    own = [term for term in moved if {*formula_terms.within(fit, [term])} & {*moved} == {term}]
    columns = [0, *(column for term in formula_terms.within(fit, own) for column in terms[term])]
    return max(
        _share_of_permutations(contrasts[:, columns] @ np.linalg.pinv(x[:, columns]))
        for _, x, is_constant in _by_unit(fit)
        if is_constant[columns].all()
    )


def lone_units(fit: StoredFit) -> np.ndarray:
    """(sample, unit) indicators of the units that have a coefficient to themselves.

    Nothing can tell the effect of a level with one unit from that unit's own oddity.
    """
    found = []
    for units, x, is_constant in _by_unit(fit):
        leverages = (linalg.orth(x[:, is_constant]) ** 2).sum(axis=1)
        found.append(units[:, None] == np.flatnonzero(leverages > 1 - 1e-6))
    return np.hstack(found)


def _has_lone_level(fit: StoredFit, term: str) -> bool:
    """Whether some contrast of the term is known from lone units alone."""
    x, own = fit.x[~lone_units(fit).any(axis=1)], fit.encoding.terms[term]
    rank = np.linalg.matrix_rank
    return len(x) < fit.n and rank(x, 1e-6) - rank(np.delete(x, own, axis=1), 1e-6) < len(own)


def _by_unit(fit: StoredFit) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For the samples and then each group term: each sample's unit, a row of the design for each
    unit, and which columns are constant within them."""
    groupings = [np.arange(fit.n)]
    if (dependence := fit.metadata.dependence) and dependence.own_effects:
        members = fit[fit_schema.GROUP_MEMBERS][...].T
        both = zip(dependence.own_effects, members, strict=True)
        groupings += [groups for own, groups in both if own.width is None]
    for groups in groupings:
        _, first, units = np.unique(groups, return_index=True, return_inverse=True)
        yield units, fit.x[first], np.isclose(fit.x[first][units], fit.x).all(axis=0)


def _share_of_permutations(weights: np.ndarray) -> float:
    """That share, from the (contrast, unit) least-squares weights. Units of weight 0 are out."""
    weights = (weights / np.abs(weights).max()).round(9) + 0.0
    counts = np.unique(weights[:, weights.any(axis=0)], axis=1, return_counts=True)[1]
    logs = special.gammaln(counts + 1).sum() - special.gammaln(counts.sum() + 1)
    if len(counts) == len(weights) + 1:  # levels of one size may also swap their names
        logs += special.gammaln(np.unique(counts, return_counts=True)[1] + 1).sum()
    return float(np.exp(logs))
