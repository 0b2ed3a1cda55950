"""What space and time share: samples are points, and near ones are alike."""

from abc import abstractmethod
from functools import lru_cache
from typing import ClassVar

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.kernels.pooled import fields
from flair_dask.kernels.pooled.mixed import Component
from flair_dask.model.formula.functions import as_days, is_categorical
from flair_dask.model.terms.base import Correlation, Places, RandomEffects, Term
from flair_dask.values.formula_text import pieces, tokens
from flair_dask.values.labels import similar_column

# A species has its own effect in clusters of points at each of these scales.
CLUSTER_COUNTS = [1, 4, 16, 64]
SAMPLES_PER_CLUSTER = 2.5


class Field(Term):
    """A term that is written as a call of `function`, with correlation exp(−distance / range)."""

    function: ClassVar[str]
    # Whether the points lie in order on a line, so that one neighbour tells all.
    is_line: ClassVar[bool] = False
    names_units = False

    @abstractmethod
    def points(self, samples: pd.DataFrame, labels: np.ndarray, fitted: pd.DataFrame) -> np.ndarray:
        """(sample, axis), for new samples or for the `fitted` ones themselves."""

    def positions(self, places: Places) -> np.ndarray:
        """The levels' points, on the axes along which ranges and clusters are measured."""
        return places.points

    def is_usual_name(self, name: str) -> bool:
        """Whether a column of this name is usually such a coordinate."""
        return False

    @classmethod
    def is_in(cls, text: str) -> bool:
        calls = (tokens(each) for each in pieces(text, open_groups=True))
        return any(call[0].strip() == cls.function and call[1:2] == ["("] for call in calls)

    @property
    def name(self) -> str:
        return f"{self.function}({', '.join(self.coordinates)})"

    def levels(self, covariates: pd.DataFrame, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unlabelled = self.points(covariates, np.zeros_like(labels), covariates)
        if len(np.unique(unlabelled, axis=0)) < 3:
            raise FlairError(f"{self} needs at least three distinct values. Leave it out.")
        return np.unique(self.points(covariates, labels, covariates), axis=0, return_inverse=True)

    def random_effects(self, places: Places) -> list[RandomEffects]:
        found, positions = [], self.positions(places)
        for clusters in fields.nested_clusters(positions, CLUSTER_COUNTS):
            codes = pd.factorize(clusters[places.codes] * places.count + places.label_codes)[0]
            if 1 < (count := codes.max() + 1) <= len(codes) / SAMPLES_PER_CLUSTER:
                labels = [f"cluster {number + 1} of {count}" for number in range(count)]
                width = fields.cluster_width(positions[places.codes], codes)
                found.append(RandomEffects(self, codes, labels, width))
        return found

    def has_level_effects(self, places: Places) -> bool:
        """Samples at one point are more alike than those a step apart, however short the step."""
        return 1.5 * places.count <= len(places.codes)

    def correlations(self, places: Places) -> list[Correlation]:
        earlier = fields.earlier_neighbours(places.points, self.is_line)

        @lru_cache(maxsize=2)
        def at(reach: float) -> Component:
            return Component(places.codes, fields.precision_root(places.points, earlier, reach))

        return [Correlation(at, fields.range_limits(self.positions(places)))]

    def neighbours(
        self, places: Places, new: pd.DataFrame, labels: np.ndarray, reach: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        reach = reach or 1e-9 * float(np.ptp(self.positions(places), axis=0).max())
        return fields.krige(places.points, self.points(new, labels, places.covariates), reach)

    def refuse_renamed(self, new: pd.DataFrame, spare: list[str], fitted: pd.DataFrame) -> None:
        lacking = [name for name in self.coordinates if name not in new]
        if lacking and (others := self._renamed(new[spare], fitted)):
            raise FlairError(
                f"{self} needs {listing(lacking)}, and the new samples have {listing(others)} "
                "instead. Give those the fit's names and units, or leave them out to average "
                "over the term."
            )

    def _renamed(self, spare: pd.DataFrame, fitted: pd.DataFrame) -> list[str]:
        """The spare columns that seem to be the coordinates, by their names or their values."""
        unknown = [name for name in spare if name not in fitted]
        misspelt = {similar_column(name, unknown) for name in self.coordinates}
        named = [name for name in spare if name in misspelt or self.is_usual_name(name)]
        # The survey's own `x` or `month` is an ordinary covariate. A second pair of axes is not.
        if {*named} & {*unknown} or len(named) >= len(self.coordinates) > 1:
            return named
        found = [[n for n in unknown if _lies_among(spare[n], fitted[c])] for c in self.coordinates]
        alike = [name for name in unknown if any(name in each for each in found)]
        return alike if all(found) and len(alike) >= len(found) else []

    def numbers(
        self,
        column: pd.Series,
        is_date: bool | None,
        limits: tuple[float, float] = (-1e150, 1e150),
        remedy: str = "Correct them.",
    ) -> np.ndarray:
        """One checked coordinate, with dates as days. `is_date` is None if it may be either."""
        if is_categorical(column) or is_date not in (None, column.dtype.kind == "M"):
            wanted = {None: "numbers or dates", False: "numbers", True: "dates"}[is_date]
            raise FlairError(
                f"{self} needs {wanted} in {column.name!r}, which holds "
                f"{listing(column.unique(), 3)}. Write plain numbers, or dates like 2024-02-01."
            )
        values = (as_days(column) if column.dtype.kind == "M" else column).to_numpy(np.float64)
        if (outside := (values < limits[0]) | (values > limits[1])).any():
            raise FlairError(
                f"{column.name!r} is out of range for {self} in the samples "
                f"{listing(column.index[outside])}. {remedy}"
            )
        return values


def _lies_among(column: pd.Series, coordinate: pd.Series) -> bool:
    if "M" in (kinds := {column.dtype.kind, coordinate.dtype.kind}):
        return kinds == {"M"}
    return kinds <= {*"iuf"} and column.between(coordinate.min(), coordinate.max()).mean() >= 0.5
