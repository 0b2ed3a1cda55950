"""What every reader of a count table is given, and what it gives back."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.progress import Progress
from flair_dask.read_options import ReadOptions
from flair_dask.stores.metadata import SurveyMetadata
from flair_dask.stores.survey_writer import SpeciesBlock

BLOCK_CELLS = 2**21


@dataclass
class Reading:
    """One act of reading: its options, what it tells the user, and the files it holds open."""

    options: ReadOptions = field(default_factory=ReadOptions)
    progress: Progress = field(default_factory=Progress)
    resources: ExitStack = field(default_factory=ExitStack)
    notes: list[str] = field(default_factory=list)
    known_samples: pd.Index | None = None  # the covariates' ids, which can settle the orientation

    def note(self, message: str) -> None:
        """Tell the user now, and in the survey's summary."""
        if message not in self.notes:
            self.notes.append(message)
            self.progress.say(message)


@dataclass
class Table:
    """A table whose samples are known and whose species are yet to be read."""

    samples: pd.Index  # a RangeIndex where there are no ids
    blocks: Iterable[SpeciesBlock]
    species: int = 0  # 0 while unknown
    covariates: pd.DataFrame | None = None  # in the order of the samples
    depth: np.ndarray | None = None  # where the counts no longer add up to it
    is_numbered: bool = False  # whether `samples` holds names that were made up for them
    origin: SurveyMetadata | None = None  # of the survey store that the table comes from

    @property
    def has_sample_ids(self) -> bool:
        return not (self.is_numbered or isinstance(self.samples, pd.RangeIndex))


def block_width(samples: int) -> int:
    """How many species a reader should hand over at a time."""
    return min(max(BLOCK_CELLS // max(samples, 1), 1), 16384)


def numeric(values: Any, name: str) -> np.ndarray:
    """A NumPy array of real numbers or booleans, with NaN for masked and missing cells."""
    values = values.compute() if hasattr(values, "compute") else values
    values = values.todense() if hasattr(values, "todense") else values
    masked = np.ma.getmask(values)
    values = np.asarray(values)
    if values.dtype.kind == "O":
        try:
            values = np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError) as error:
            raise FlairError(f"{name} holds more than numbers ({error}). Give numbers.") from error
    if values.dtype.kind not in "biuf":
        raise FlairError(f"{name} holds values of type {values.dtype}. Give counts or booleans.")
    return np.where(masked, np.nan, values) if masked.any() else values
