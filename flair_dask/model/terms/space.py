"""`space(x, y)`: samples at near places are alike."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.model.formula.meanings import is_named
from flair_dask.model.formula.parsing import Formula
from flair_dask.model.terms.base import MapAxes, Places, Term
from flair_dask.model.terms.field import Field
from flair_dask.values.formula_text import quoted, unquoted
from flair_dask.values.labels import is_coordinate

EARTH_RADIUS_KM = 6371.0
_LATITUDE = r"(?:^|[\W_]|decimal)lat(?:itude|dd|deg)?(?![a-z])|^(?:y|north(?:ing)?)$"
_LONGITUDE = (
    r"(?:^|[\W_]|decimal)(?:lon|long|lng|longitude)(?:dd|deg)?(?![a-z])|^(?:x|east(?:ing)?)$"
)


@dataclass(frozen=True)
class Space(Field):
    degrees: bool = False

    function = "space"
    examples = ("space(x, y)", "space(lon, lat, degrees=True)")

    @classmethod
    def read(cls, words: list[str]) -> list[Term]:
        match words:
            case ["space", "(", x, ",", y, *setting, ")"]:
                degrees = "".join(setting) in (",degrees=True", ",degrees=TRUE")
                if degrees or "".join(setting) in ("", ",degrees=False", ",degrees=FALSE"):
                    return [cls((), (unquoted(x), unquoted(y)), degrees)]
        return []

    def __str__(self) -> str:
        setting = ", degrees=True" if self.degrees else ""
        return f"space({', '.join(map(quoted, self.coordinates))}{setting})"

    @property
    def maps(self) -> list[MapAxes]:
        return [MapAxes(self.coordinates, self.degrees)]

    def refuse_misreading(self, covariates: pd.DataFrame, fixed: Formula) -> None:
        first, second = self.coordinates
        if self.degrees and (is_named(first, _LATITUDE) or is_named(second, _LONGITUDE)):
            raise FlairError(
                f"{self} seems to have the latitude first. Longitude comes first: write "
                f"space({quoted(second)}, {quoted(first)}, degrees=True), or rename them."
            )

    def points(self, samples: pd.DataFrame, labels: np.ndarray, fitted: pd.DataFrame) -> np.ndarray:
        """Degrees become kilometres through the globe, so that the date line parts nothing."""
        x, y = (samples[name] for name in self.coordinates)
        if not self.degrees:
            return np.column_stack([self.numbers(x, False), self.numbers(y, False)])
        remedy = (
            "Give longitude first, within -180 to 360, and latitude within -90 to 90. For "
            "projected coordinates, leave out degrees=True."
        )
        longitude = self.numbers(x, False, (-180, 360), remedy)
        return on_globe(np.column_stack([longitude, self.numbers(y, False, (-90, 90), remedy)]))

    def unit(self, places: Places) -> str:
        return "km" if self.degrees else ""

    def is_usual_name(self, name: str) -> bool:
        return is_coordinate(name)


def on_globe(degrees: np.ndarray) -> np.ndarray:
    """Rows of longitude and latitude, as points in kilometres from the Earth's centre."""
    longitude, latitude = np.radians(degrees.T)
    ring = np.cos(latitude)
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return (EARTH_RADIUS_KM * unit).round(6) + 0.0  # to the millimetre, so that ±180° are one place
