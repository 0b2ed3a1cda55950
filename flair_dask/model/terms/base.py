"""What the rest of the package may ask of a random term, which says which samples are alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.errors import FlairError, listing
from flair_dask.kernels.pooled.mixed import Component
from flair_dask.model.formula.parsing import Formula
from flair_dask.values.labels import near_misses, similar_column


class RandomEffects(NamedTuple):
    """Groups of samples, in each of which every species has an effect of its own.

    A new sample shares the effects of the groups within about `width` of it, if there is one.
    """

    term: "Term"
    codes: np.ndarray
    labels: Sequence[str]
    width: float | None = None


class Correlation(NamedTuple):
    """Of the factor scores between a term's levels: `at` a range, which lies within `limits`."""

    at: Callable[[float], Component]
    limits: Sequence[float]


class MapAxes(NamedTuple):
    coordinates: tuple[str, ...]
    degrees: bool


@dataclass(frozen=True)
class Term(ABC):
    """A term as it is written. Its `groups` are columns of labels, its `coordinates` of values."""

    groups: tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()

    # The ways to write it, which an error message lists.
    examples: ClassVar[tuple[str, ...]]
    # Whether its levels are the survey's sampling units, such as sites or subjects.
    names_units: ClassVar[bool]

    @classmethod
    @abstractmethod
    def is_in(cls, text: str) -> bool:
        """Whether this part of a formula tries to use such a term, rightly or not."""

    @classmethod
    @abstractmethod
    def read(cls, words: list[str]) -> list["Term"]:
        """The terms that these tokens spell, or none if they are miswritten."""

    @abstractmethod
    def __str__(self) -> str:
        """As a formula writes it. A stored fit reads this again."""

    @property
    @abstractmethod
    def name(self) -> str:
        """As tables and figures show it."""

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.groups, *self.coordinates)

    @property
    def times(self) -> tuple[str, ...]:
        """The columns that it takes as times."""
        return ()

    @property
    def maps(self) -> list[MapAxes]:
        """The pairs of columns over which predictions can be mapped."""
        return []

    def completed(self, unused: list[str]) -> "Term":
        """The term, with any dot in it replaced by the covariates that no other term uses."""
        return self

    def refuse_misreading(self, covariates: pd.DataFrame, fixed: Formula) -> None:
        """Before a new design is made, refuse what the user can hardly have meant."""
        return

    @abstractmethod
    def levels(self, covariates: pd.DataFrame, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's point, and each sample's level. `labels` numbers the samples' groups."""

    def check(self, places: "Places", x: np.ndarray, columns: list[str]) -> list[str]:
        """Refuse levels that cannot be fitted beside the design `x`, and return any cautions."""
        return []

    @abstractmethod
    def random_effects(self, places: "Places") -> list[RandomEffects]:
        """What it adds to the model of each species."""

    @abstractmethod
    def has_level_effects(self, places: "Places") -> bool:
        """Whether the factor scores have an independent effect of each level."""

    def correlations(self, places: "Places") -> list[Correlation]:
        """The factor scores' effects that are correlated between levels."""
        return []

    @abstractmethod
    def neighbours(
        self, places: "Places", new: pd.DataFrame, labels: np.ndarray, reach: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each new sample: some levels, their weights, and the variance that they leave."""

    def unit(self, places: "Places") -> str:
        """The unit of distances between its levels."""
        return ""

    def refuse_renamed(self, new: pd.DataFrame, spare: list[str], fitted: pd.DataFrame) -> None:
        """Refuse new samples whose `spare` columns, which no term uses, seem to be this term's."""
        return

    def notes_on_lacking(self, lacking: list[str]) -> list[str]:
        """What to tell a user whose new samples lack these of its columns."""
        return [f"The new samples have no {listing(lacking)}, so {self} is averaged over."]


@dataclass(frozen=True)
class Places:
    """A term at the fitted samples. `codes` gives each sample's level, and `points` each level's.

    `labels` are the combinations of the term's `groups`, and `label_codes` gives each sample's.
    """

    term: Term
    covariates: pd.DataFrame
    labels: pd.Index
    label_codes: np.ndarray
    points: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, term: Term, covariates: pd.DataFrame) -> "Places":
        for name in term.variables:
            if (missing := _is_blank(covariates[[name]])).any():
                raise FlairError(
                    f"{term} needs {name!r} for every sample, but "
                    f"{listing(covariates.index[missing])} have none. Fill them in, or drop them."
                )
        codes, labels = pd.factorize(_labels(term, covariates))
        return cls(term, covariates, labels, codes, *term.levels(covariates, codes))

    @property
    def count(self) -> int:
        return len(self.points)

    def locate(
        self, covariates: pd.DataFrame, reach: float | None = None
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """New samples' weights on the levels, and the share of a level's variance that they leave.

        In space and time these are kriging weights, for the range `reach`. Without one, only a
        level's own point counts. A sample without the term's columns or values gets no weights.
        """
        n, term = len(covariates), self.term
        weights, unknown = sparse.csr_array((n, self.count)), np.ones(n)
        lacking = [name for name in term.coordinates if name not in covariates]
        if 0 < len(lacking) < len(term.coordinates):
            raise FlairError(
                f"The new samples lack {listing(lacking)} of {term}. Add it, or leave both "
                "coordinates out to average over places."
            )
        if any(name not in covariates for name in term.variables):
            return weights, unknown
        labels = self._find_labels(covariates)
        known = np.flatnonzero((labels >= 0) & ~_is_blank(covariates[[*term.variables]]))
        if not known.size:
            return weights, unknown
        near, values, unknown[known] = term.neighbours(
            self, covariates.iloc[known], labels[known], reach
        )
        rows = np.repeat(known, near.shape[1])
        return sparse.csr_array((values.ravel(), (rows, near.ravel())), weights.shape), unknown

    def unmatched(self, covariates: pd.DataFrame, spare: list[str]) -> list[str]:
        """What to tell of new samples that will be averaged over. No term uses the `spare`."""
        term = self.term
        if lacking := [name for name in term.variables if name not in covariates]:
            misspelt = [
                f"The new samples have {similar!r} but no {name!r}, so {term} is averaged over. "
                "If that is the column, rename it."
                for name in lacking
                if (similar := similar_column(name, spare))
            ]
            return misspelt or term.notes_on_lacking(lacking)
        given = covariates[~_is_blank(covariates[[*term.groups]])]
        labels, is_new = _labels(term, given), self._find_labels(given) < 0
        if not len(new := labels[is_new].unique()):
            return []
        near = [
            f"{label!r} looks like {known.replace('::', ':').removesuffix(' 00:00:00')!r}"
            for label, known in near_misses(new, self.labels).items()
        ]
        hint = f" {', and '.join(near[:5])}. If so, use the fit's spelling." if near else ""
        return [
            f"Of the new samples' groups in {term}, {labels[~is_new].nunique():,} are known to the "
            f"fit and {len(new):,} are new, so are averaged over: {listing(new)}.{hint}"
        ]

    def _find_labels(self, covariates: pd.DataFrame) -> np.ndarray:
        """Each sample's position in `labels`, or −1. "03" must match where it was read as 3."""
        wanted = _labels(self.term, covariates)
        exact = self.labels.get_indexer(wanted)
        if (exact >= 0).all():
            return exact
        # Where both sides are text, 1.1 and 1.10 are two labels.
        fitted = zip(*(label.split(" : ") for label in self.labels), strict=True)
        numeric = [
            covariates[name].dtype.kind in "iuf" or all(_as_number(part) == part for part in parts)
            for name, parts in zip(self.term.groups, fitted, strict=True)
        ]
        respelled = pd.Series(np.arange(len(self.labels)), _plainly(self.labels, numeric))
        respelled = respelled[~respelled.index.duplicated(keep=False)]
        found = respelled.reindex(_plainly(wanted, numeric), fill_value=-1)
        return np.where(exact >= 0, exact, found)


def _plainly(labels: pd.Index, numeric: list[bool]) -> list[str]:
    """Without spaces around their parts, and with the `numeric` parts in one spelling."""
    rows = (zip(map(str.strip, label.split(" : ")), numeric, strict=True) for label in labels)
    return [
        " : ".join((is_number and _as_number(part)) or part for part, is_number in row)
        for row in rows
    ]


def _as_number(text: str) -> str | None:
    try:
        return str(int(text)) if text.isdecimal() else _text(float(text))
    except ValueError:
        return None


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _is_blank(frame: pd.DataFrame) -> np.ndarray:
    """Whether each sample lacks a value in any column."""
    blanks = (column.isna() | (column.astype(str).str.strip() == "") for _, column in frame.items())
    return np.any([np.zeros(len(frame), bool), *blanks], axis=0)


def _labels(term: Term, covariates: pd.DataFrame) -> pd.Index:
    """As text that does not depend on how a file's column happened to be typed."""
    columns = [
        [_text(value).replace(":", "::") for value in covariates[name]] for name in term.groups
    ]
    rows = zip(*columns, strict=True) if columns else [()] * len(covariates)
    return pd.Index([" : ".join(row) for row in rows], dtype=object)
