"""The state after each round, kept in the unfinished fit store so that a run can resume."""

import json
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flair_dask.errors import StoreError
from flair_dask.kernels import packed
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.location import Location

THETA = Variable("theta", ("species", "coordinate"), "float64", "coefficients and loadings")
COVARIANCE = Variable("covariance", ("species", "entry"), "float32", "packed covariance of theta")
SOLVER = Variable("solver", ("species",), "int8", "how the last solve ended")


@dataclass(frozen=True)
class SpeciesState:
    """What a round leaves for each species. It stays in the store; tasks read their block."""

    theta: StoredArray
    solver: StoredArray | None = None
    covariance: StoredArray | None = None

    def arrays(self) -> dict[str, StoredArray]:
        return {name: array for name, array in vars(self).items() if array is not None}


@dataclass(frozen=True)
class State:
    """A fit after some rounds. `summary` holds the model's small arrays, such as ΛᵀΛ."""

    species: SpeciesState
    factors: np.ndarray
    summary: dict[str, np.ndarray] = field(default_factory=dict)
    objective: float = -np.inf
    history: tuple[dict[str, float], ...] = ()
    converged: bool = False

    @property
    def round(self) -> int:
        return len(self.history)


@dataclass(frozen=True)
class Checkpoints:
    """One folder a round. A round never writes where it reads, so its tasks can be run twice."""

    folder: Location

    def allocate(
        self, round: int, p: int, d: int, block: int, *, solver: bool, covariance: bool
    ) -> SpeciesState:
        place, entries = self.folder / str(round), packed.size(d)
        return SpeciesState(
            THETA.create(place, (p, d), (block, d)),
            SOLVER.create(place, (p,), (block,)) if solver else None,
            COVARIANCE.create(place, (p, entries), (block, entries)) if covariance else None,
        )

    def save(self, state: State) -> None:
        """Commit a round. The one before stays too, in case this one never reaches the disk."""
        place = self.folder / str(state.round)
        for name, values in ({"factors": state.factors} | state.summary).items():
            dims = tuple(f"axis_{axis}" for axis in range(values.ndim))
            Variable(name, dims, "float64", name).write(place / "small", values)
        record = {
            "species": list(state.species.arrays()),
            "summary": list(state.summary),
            "objective": state.objective,
            "history": state.history,
            "converged": state.converged,
        }
        (place / "state.json").write_json(record | {"checksum": _checksum(record)})
        if state.round >= 2:
            (self.folder / str(state.round - 2)).remove()

    def rounds(self) -> list[int]:
        """The committed rounds, latest first."""
        names = [name for name in self.folder.children() if name.isdigit()]
        committed = [int(name) for name in names if (self.folder / name / "state.json").exists()]
        return sorted(committed, reverse=True)

    def load(self, round: int) -> State:
        place = self.folder / str(round)
        record = (place / "state.json").read_json()
        if record.pop("checksum", None) != _checksum(record):
            raise StoreError(f"{place / 'state.json'} is damaged (its checksum fails).")
        return State(
            SpeciesState(**{name: StoredArray.open(place / name) for name in record["species"]}),
            StoredArray.open(place / "small" / "factors")[...],
            {name: StoredArray.open(place / "small" / name)[...] for name in record["summary"]},
            record["objective"],
            tuple(record["history"]),
            record["converged"],
        )

    def discard(self, round: int) -> None:
        (self.folder / str(round)).remove()


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())
