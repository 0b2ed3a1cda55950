"""Groups that a formula lacks: they are sought before the rounds, and warned of after them.

A label is needed if samples that share it are clearly alike, and a fixed term varies mostly between
its groups. Without its term, each sample would count as independent evidence about the fixed one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from flair_dask.errors import listing
from flair_dask.model.design import DEPTH, Design
from flair_dask.model.terms.group import Group, group_means, within_groups
from flair_dask.model.terms.random_terms import is_same
from flair_dask.values.columns import missing_terms
from flair_dask.values.formula_text import quoted
from flair_dask.values.labels import as_labels, without_spellings

LARGEST_P_VALUE, SHARED_LABELS_P_VALUE = 1e-5, 1e-3
# Groups that multiply the variance of a test by less than this do little harm.
LEAST_INFLATION = 1.25
FEWEST_GROUPS = 4
# A column with fewer values, and no unit's name, is more often a classification than a label.
MANY_GROUPS = 12
# With more distinct values for each sample than this, a column hardly groups them.
MOST_GROUPS_PER_SAMPLE = 0.7
# Taking out the means of more groups than this would be slow.
MOST_TAKEN_OUT = 300
# A warning needs this share of the scores' variance. With fewer groups it advises a fixed factor.
LEAST_SHARE_WARNED, FEWEST_GROUPS_ADVISED = 0.05, 5

_UNIT = (
    "(?:sub)?(?:site|plot|block|group)|trap|subject|subj|host|house|household|batch|plate|run|cage"
    "|tank|pen|pond|lake|stream|river|reef|island|farm|field|stand|station|transect|quadrat|core"
    "|location|locality|mesocosm|microcosm|reactor|nest|hive|colony|litter|herd|family|animal"
    "|mouse|bird|tree|plant|individual|infant|child|mother|patient|participant|person|donor|unit"
)
_NUMBERED = "id|no|nr|num|number|code|name|label"
_LABEL_NAME = re.compile(
    rf"(?:(?:study|sampling|sequencing|seq|host) ?)?(?:{_UNIT})(?: ?(?:{_NUMBERED}))?"
    r"|(?:.+ )?(?:id|code)|(?:study|p|s)id"
)
_QUANTITY_NAME = re.compile(
    r"reads|count(?![ry])|depth|size|total|mass|elev|temp|date|time|season"
    r"|\b(?:age|days?|weeks?|months?|years?|n)\b"
)
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")

_Nesting = tuple[np.ndarray, np.ndarray] | None


def _words(name: object) -> str:
    """`hostSubject_ID` as "host subject id"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(name))
    return spaced.strip().lower()


def has_label_name(name: object) -> bool:
    return _LABEL_NAME.fullmatch(_words(name)) is not None


def has_quantity_name(name: object) -> bool:
    return _QUANTITY_NAME.search(_words(name)) is not None


def is_label(column: pd.Series) -> bool:
    """Numbers are labels only by their name. Text is one unless it is a measurement in words."""
    if column.dtype.kind in "bmM":
        return False
    if has_label_name(column.name):
        return True
    if column.dtype.kind in "iuf" or has_quantity_name(column.name):
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered:
            return False
        if column.cat.categories.dtype.kind in "iu":
            return True
    # "5.6 mg", "<0.1", "10-20 cm" and dates begin with a number, and have the same words after it.
    texts = pd.Series(column.dropna().unique()).astype(str).str.lstrip("<>≤≥=~([ ")
    units = texts[texts.str.match(_NUMBER.pattern)].str.replace(r"[\W\d_]", "", regex=True)
    return units.empty or 2 * units.value_counts().iloc[0] <= len(texts)


class Clustering(NamedTuple):
    """How alike the members of groups are, beyond a design.

    `share` is the groups' adjusted share of the variance, and `ratio` the F statistic, which is
    about what they multiply the variance of a group-level effect by.
    """

    share: float = 0.0
    ratio: float = 0.0
    p_value: float = 1.0

    @classmethod
    def of(cls, codes: np.ndarray, x: np.ndarray, scores: np.ndarray) -> "Clustering":
        """The F test is pooled over the uncorrelated columns of `scores`."""
        total, total_dof = _unexplained(x, scores)
        within, within_dof = _unexplained(within_groups(codes, x), within_groups(codes, scores))
        within_dof -= len(np.unique(codes))
        if not (0 < within_dof < total_dof and total.sum() > 1e-9):
            return cls()
        noise = max(within.sum() / within_dof, 1e-300)
        ratio = max((total - within).sum() / (total_dof - within_dof) / noise, 0)
        columns = total.sum() ** 2 / (total**2).sum()
        p_value = special.fdtrc(columns * (total_dof - within_dof), columns * within_dof, ratio)
        return cls(float(1 - noise * total_dof / total.sum()), float(ratio), float(p_value))

    @property
    def is_clear(self) -> bool:
        return self.p_value < LARGEST_P_VALUE and self.ratio > LEAST_INFLATION


def _unexplained(x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
    """Each column's residual sum of squares, and their degrees of freedom."""
    vectors, sizes, _ = np.linalg.svd(x, full_matrices=False)
    span = vectors[:, sizes > 1e-6]
    return ((values - span @ (span.T @ values)) ** 2).sum(axis=0), len(values) - span.shape[1]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A group term that the formula lacks, and the `fixed` terms that vary mostly between groups.

    A term of two columns is for labels that begin again in each level of the first, as cage 1 of
    every treatment does. `nesting` then has the groups of each column by itself.
    """

    term: Group
    codes: np.ndarray
    fixed: list[str]
    nesting: _Nesting = None

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def with_every_label(covariates: pd.DataFrame, name: str) -> pd.DataFrame:
    """A sample that has no value in this column becomes a group of its own."""
    column = covariates[name]
    if not (is_blank := column.isna() | column.isin(missing_terms(column))).any():
        return covariates
    texts = column.astype(str).str.removesuffix(".0") if column.dtype.kind == "f" else column
    own = [f"(sample {number})" for number in range(1, len(column) + 1)]
    return covariates.assign(**{name: np.where(is_blank, own, texts.astype(str))})


def candidates(design: Design, covariates: pd.DataFrame) -> list[Candidate]:
    """The group terms that the covariates suggest. The likeliest sampling units come last."""
    groupings = design.random_terms.units
    taken = {*design.variables, *(name for each in groupings for name in each.term.groups)}
    labels = {
        name: pd.factorize(with_every_label(as_labels(covariates, [name]), name)[name])[0]
        for name, column in without_spellings(covariates).items()
        if name not in taken and is_label(column)
    }
    parents = {name: pd.factorize(design.covariates[name])[0] for name in design.factors}
    parents |= {
        name: pd.factorize(column)[0]
        for name in design.variables
        if (column := design.covariates[name]).nunique() == 2
    }
    cells = _crossed(np.zeros(len(design.x), int), *parents.values())
    parents |= {each.term.name: each.codes for each in groupings if len(each.term.groups) == 1}
    parents |= {name: codes for name, codes in labels.items() if has_label_name(name)}
    found = []
    for term, codes, nesting in _groupings(labels, parents):
        is_new = not any(is_same(codes, known) for known in (cells, *(g.codes for g in groupings)))
        if is_new and FEWEST_GROUPS <= codes.max() + 1 <= MOST_GROUPS_PER_SAMPLE * len(codes):
            is_unit = has_label_name(term.groups[-1]) or codes.max() + 1 >= MANY_GROUPS
            if fixed := [*_between(design, codes, is_unit)]:
                found.append(Candidate(term, codes, fixed, nesting))
    return sorted(found, key=lambda each: (each.nesting is None, has_label_name(each.term.name)))


def _groupings(
    labels: dict[str, np.ndarray], parents: dict[str, np.ndarray]
) -> Iterator[tuple[Group, np.ndarray, _Nesting]]:
    for name, codes in labels.items():
        yield Group((name,)), codes, None
        for parent, outer in parents.items() if has_label_name(name) else ():
            if (both := _crossed(outer, codes)).max() > max(codes.max(), outer.max()):
                yield Group((parent, name)), both, (outer, codes)


def _crossed(*groupings: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack(groupings), axis=0, return_inverse=True)[1].ravel()


def _between(design: Design, codes: np.ndarray, is_unit: bool) -> Iterator[str]:
    """The terms that vary mostly between the groups.

    Unless the groups are known to be sampling units, a term must have been given to whole groups,
    and each level of it to several.
    """
    n, count = len(codes), codes.max() + 1
    within = (within_groups(codes, design.x) ** 2).sum(axis=0) / (n - count)
    share = 1 - within / design.x.var(axis=0, ddof=1).clip(1e-300)
    for term, columns in list(design.terms.items())[1:]:
        if is_unit:
            is_between = share[columns].max() > 0.5
        else:
            values = group_means(codes, design.x[:, columns]).round(9)
            groups_per_level = np.unique(values, axis=0, return_counts=True)[1]
            is_gradient = len(groups_per_level) > len(columns) + 1
            is_between = share[columns].min() > 1 - 1e-9
            is_between &= is_gradient or groups_per_level.min() > 1
        if is_between:
            yield term


def needed(design: Design, found: list[Candidate], tables: list[np.ndarray]) -> list[Candidate]:
    """The candidates by which any of the (sample, column) `tables` clusters, given the others.

    The coarsest come first.
    """
    known = [each.codes for each in design.random_terms.places]

    def is_clear(candidate: Candidate, others: list[np.ndarray]) -> bool:
        return any(_beyond(candidate.codes, others, design.x, table).is_clear for table in tables)

    def begins_again(candidate: Candidate) -> bool:
        """If the inner labels meant the same everywhere, groups that share one would be alike."""
        assert candidate.nesting
        outer, inner = candidate.nesting
        tests = (_beyond(inner, [candidate.codes, outer], design.x, table) for table in tables)
        return all(each.p_value > SHARED_LABELS_P_VALUE for each in tests)

    possible = (each for each in found if each.nesting is None or begins_again(each))
    kept = [each for each in possible if is_clear(each, known)]
    for each in list(kept):
        if not is_clear(each, known + [other.codes for other in kept if other is not each]):
            kept.remove(each)
    return sorted(kept, key=lambda each: each.count)


def _beyond(
    codes: np.ndarray, others: list[np.ndarray], x: np.ndarray, table: np.ndarray
) -> Clustering:
    """The clustering by `codes` that the `others` do not explain.

    A finer grouping becomes the units of the test. The means of the rest are taken out.
    """
    is_finer = [_crossed(codes, other).max() == other.max() for other in others]
    finer = [other for other, is_inside in zip(others, is_finer, strict=True) if is_inside]
    units = min(finer, key=np.max, default=np.arange(len(codes)))
    outer = [other for other, is_inside in zip(others, is_finer, strict=True) if not is_inside]
    indicators = [np.eye(other.max() + 1)[other] for other in outer if other.max() < MOST_TAKEN_OUT]
    group_of_unit = np.zeros(units.max() + 1, int)
    group_of_unit[units] = codes
    x, table = (group_means(units, each) for each in (np.hstack([x, *indicators]), table))
    return Clustering.of(group_of_unit, x, table)


def ignored_groups(design: Design, scores: np.ndarray) -> list[str]:
    """A caution if the `scores`, which the formula leaves unexplained, cluster by some column."""
    found = {}
    for name, column in design.covariates.drop(columns=design.all_variables).items():
        codes = pd.factorize(column)[0]
        if (
            _can_group(column)
            and name != DEPTH
            and scores.any()
            and 2 <= codes.max() + 1 <= MOST_GROUPS_PER_SAMPLE * (codes >= 0).sum()
        ):
            known = codes >= 0
            x = design.x[known]
            if column.dtype.kind in "iuf":  # a mere trend along a number is no grouping
                ranks = column[known].rank(pct=True).to_numpy()
                degree = min(codes.max() // 4 + 1, 5)
                x = np.column_stack([x, np.polynomial.legendre.legvander(2 * ranks - 1, degree)])
            share, _, p_value = Clustering.of(codes[known], x, scores[known])
            if share > LEAST_SHARE_WARNED and p_value < LARGEST_P_VALUE:
                is_text = column.dtype.kind not in "iuf"
                found[str(name)] = (is_text, is_text or _is_code(column), share, codes.max() + 1)
    if not found:
        return []
    best, *others = sorted(found, key=found.__getitem__, reverse=True)
    _, is_label, share, count = found[best]
    term = f"(1 | {quoted(best)})" if count >= FEWEST_GROUPS_ADVISED else quoted(best)
    remedy = f"Add + {term} to the formula."
    if not is_label:
        remedy = (
            "It looks like a measurement. If it was made once for each site or subject, add "
            "(1 | site), with the column that names those."
        )
    if others:
        remedy += f" They also cluster by {listing(others, 3)}."
    return [
        f"Samples with the same {best!r} are alike ({share:.0%} of the scores' variance), but the "
        f"formula ignores it, so intervals can be far too short. {remedy}"
    ]


def _can_group(column: pd.Series) -> bool:
    """Numbers of which many occur once, as read counts do, repeat only by chance or by rounding."""
    if column.dtype.kind not in "iuf" or has_label_name(column.name):
        return True
    return bool((column.dropna() % 1 == 0).all() and (column.value_counts() == 1).mean() <= 1 / 3)


def _is_code(column: pd.Series) -> bool:
    """Whether whole numbers are named as labels are, or run on with few gaps as codes do."""
    if has_label_name(column.name):
        return True
    return not has_quantity_name(column.name) and np.ptp(column.dropna()) < 4 * column.nunique()
