"""Where the samples of a term are: in which group, or at which place or time."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from flair_dask.errors import FlairError, listing
from flair_dask.kernels.pooled import fields
from flair_dask.model.formula.functions import as_days, is_categorical
from flair_dask.model.terms.syntax import Term
from flair_dask.values.labels import is_coordinate, near_misses, similar_column

EARTH_RADIUS_KM = 6371.0
# Series are set this many times their length apart, so that they are independent.
SERIES_APART = 1e4
_TIME = re.compile(
    r"(?i)^t$|(^|[\W_])(time|date|day|week|month|year)(s|time|stamp|point)?($|[\W_])"
)


@dataclass(frozen=True)
class Places:
    """`codes` gives each sample's level. A level has a `label`, and in space or time a `point`."""

    term: Term
    codes: np.ndarray
    labels: pd.Index
    points: np.ndarray
    dated: bool = False

    @classmethod
    def of(cls, term: Term, covariates: pd.DataFrame) -> "Places":
        for name in term.variables:
            if (missing := _is_blank(covariates[name])).any():
                raise FlairError(
                    f"{term} needs {name!r} for every sample, but "
                    f"{listing(covariates.index[missing])} have none. Fill them in, or drop them."
                )
        codes, labels = pd.factorize(_labels(term, covariates))
        if term.kind == "group":
            return cls(term, codes, labels, np.zeros((len(labels), 0)))
        points = _coordinates(term, covariates)
        if len(np.unique(points, axis=0)) < 3:
            raise FlairError(f"{term} needs at least three distinct values. Leave it out.")
        if term.kind == "serial":
            points = np.column_stack([codes * SERIES_APART * np.ptp(points), points])
        points, codes = np.unique(points, axis=0, return_inverse=True)
        return cls(term, codes, labels, points, covariates[term.coordinates[0]].dtype.kind == "M")

    @property
    def count(self) -> int:
        return len(self.points)

    @property
    def unit(self) -> str:
        """Of distances."""
        return "km" if self.term.degrees else "days" if self.dated else ""

    @cached_property
    def positions(self) -> np.ndarray:
        """The points, without what sets series apart."""
        return self.points[:, 1:] if self.term.kind == "serial" else self.points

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
        levels = self._levels(covariates)
        blank = np.any([_is_blank(covariates[name]) for name in term.variables], axis=0)
        known = np.flatnonzero((levels >= 0) & ~blank)
        if not known.size:
            return weights, unknown
        if term.kind == "group":
            neighbours, values, unknown[known] = levels[known, None], np.ones((len(known), 1)), 0
        else:
            points = _coordinates(term, covariates.iloc[known], self.dated)
            if term.kind == "serial":
                apart = levels[known] * SERIES_APART * np.ptp(self.positions)
                points = np.column_stack([apart, points])
            reach = reach or 1e-9 * float(np.ptp(self.positions, axis=0).max())
            neighbours, values, unknown[known] = fields.krige(self.points, points, reach)
        rows = np.repeat(known, neighbours.shape[1])
        return sparse.csr_array(
            (values.ravel(), (rows, neighbours.ravel())), weights.shape
        ), unknown

    def refuse_renamed(self, new: pd.DataFrame, spare: list[str], fitted: pd.DataFrame) -> None:
        """New samples may lack the coordinates, but not have them under other names."""
        term = self.term
        lacking = [name for name in term.coordinates if name not in new]
        if lacking and (others := _stand_ins(term, new[spare], fitted)):
            raise FlairError(
                f"{term} needs {listing(lacking)}, and the new samples have {listing(others)} "
                "instead. Give those the fit's names and units, or leave them out to average "
                "over the term."
            )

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
            if misspelt or term.kind == "group":
                return misspelt
            return [f"The new samples have no {listing(lacking)}, so {term} is averaged over."]
        if not term.groups:
            return []
        given = covariates[~np.any([_is_blank(covariates[name]) for name in term.groups], axis=0)]
        labels, is_new = _labels(term, given), self._levels(given) < 0
        if not len(new := labels[is_new].unique()):
            return []
        near = [
            f"{label!r} looks like {known.replace('::', ':').removesuffix(' 00:00:00')!r}"
            for label, known in near_misses(new, self.labels).items()
        ]
        return [
            f"Of the new samples' groups in {term}, {labels[~is_new].nunique():,} are known to the "
            f"fit and {len(new):,} are new, so are averaged over: {listing(new)}."
            + f" {', and '.join(near[:5])}. If so, use the fit's spelling."
            * bool(near)
        ]

    def _levels(self, covariates: pd.DataFrame) -> np.ndarray:
        """Or −1. Labels like "03" are numbers in one file and text in another, and must match."""
        wanted = _labels(self.term, covariates)
        levels = self.labels.get_indexer(wanted)
        if (levels >= 0).all():
            return levels
        # Where both sides are text, 1.1 and 1.10 are two labels.
        fitted = zip(*(label.split(" : ") for label in self.labels), strict=True)
        numeric = [
            covariates[name].dtype.kind in "iuf" or all(_as_number(part) == part for part in parts)
            for name, parts in zip(self.term.groups, fitted, strict=True)
        ]
        respelled = pd.Series(np.arange(len(self.labels)), _plainly(self.labels, numeric))
        respelled = respelled[~respelled.index.duplicated(keep=False)]
        found = respelled.reindex(_plainly(wanted, numeric), fill_value=-1)
        return np.where(levels >= 0, levels, found)


def _stand_ins(term: Term, spare: pd.DataFrame, fitted: pd.DataFrame) -> list[str]:
    """The spare columns that seem to be the term's coordinates, by their names or their values."""
    unknown = [name for name in spare if name not in fitted]
    misspelt = {similar_column(name, unknown) for name in term.coordinates}
    usual = is_coordinate if term.kind == "space" else _TIME.search
    named = [name for name in spare if name in misspelt or usual(name)]
    # The survey's own `x` or `month` is an ordinary covariate, but its second pair of axes is not.
    if {*named} & {*unknown} or (term.kind == "space" and len(named) > 1):
        return named
    matches = [[n for n in unknown if _lies_among(spare[n], fitted[c])] for c in term.coordinates]
    alike = [name for name in unknown if any(name in each for each in matches)]
    return alike if all(matches) and len(alike) >= len(matches) else []


def _lies_among(column: pd.Series, coordinate: pd.Series) -> bool:
    if "M" in (kinds := {column.dtype.kind, coordinate.dtype.kind}):
        return kinds == {"M"}
    return kinds <= {*"iuf"} and column.between(coordinate.min(), coordinate.max()).mean() >= 0.5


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


def _is_blank(column: pd.Series) -> np.ndarray:
    return (column.isna() | (column.astype(str).str.strip() == "")).to_numpy(bool)


def _labels(term: Term, covariates: pd.DataFrame) -> pd.Index:
    """As text that does not depend on how a file's column happened to be typed."""
    columns = [
        [_text(value).replace(":", "::") for value in covariates[name]] for name in term.groups
    ]
    rows = zip(*columns, strict=True) if columns else [()] * len(covariates)
    return pd.Index([" : ".join(row) for row in rows], dtype=object)


def _coordinates(term: Term, covariates: pd.DataFrame, dated: bool | None = None) -> np.ndarray:
    """Degrees become kilometres through the globe, which knows no date line."""
    columns = []
    for name in term.coordinates:
        column = covariates[name]
        is_date = column.dtype.kind == "M"
        expected = False if term.kind == "space" else dated
        if is_categorical(column) or expected not in (None, is_date):
            wanted = {None: "numbers or dates", False: "numbers", True: "dates"}[expected]
            raise FlairError(
                f"{term} needs {wanted} in {name!r}, which holds "
                f"{listing(column.unique(), 3)}. Write plain numbers, or dates like 2024-02-01."
            )
        columns.append((as_days(column) if is_date else column).to_numpy(np.float64))
    limits = [(-180, 360), (-90, 90)] if term.degrees else [(-1e150, 1e150)] * len(columns)
    for name, values, (low, high) in zip(term.coordinates, columns, limits, strict=True):
        if (outside := (values < low) | (values > high)).any():
            remedy = "Correct them."
            if term.degrees:
                remedy = (
                    "Give longitude first, within -180 to 360, and latitude within -90 to 90. For "
                    "projected coordinates, leave out degrees=True."
                )
            raise FlairError(
                f"{name!r} is out of range for {term} in the samples "
                f"{listing(covariates.index[outside])}. {remedy}"
            )
    if not term.degrees:
        return np.column_stack(columns)
    return on_globe(np.column_stack(columns))


def on_globe(degrees: np.ndarray) -> np.ndarray:
    """Rows of longitude and latitude, as points in kilometres from the Earth's centre."""
    longitude, latitude = np.radians(degrees.T)
    ring = np.cos(latitude)
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return (EARTH_RADIUS_KM * unit).round(6) + 0.0  # to the millimetre, so that ±180° are one place
