"""The state after each round, kept in the unfinished fit store so that a run can resume."""

import json
import zlib
from dataclasses import dataclass
from itertools import count
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np

from flair_dask.errors import DamageError
from flair_dask.stores.arrays import StoredArray, Variable
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import Round

Species = TypeVar("Species")
Learned = TypeVar("Learned")


@dataclass(frozen=True)
class State(Generic[Species, Learned]):
    """A fit after some rounds. Each prior declares its own two dataclasses.

    `species` has a field for each array with a row for each species. Those stay in the store, and
    tasks read their block. `learned` is small: numbers, NumPy arrays and dataclasses of them.
    """

    species: Species
    learned: Learned
    objective: float = -np.inf
    history: tuple[Round, ...] = ()
    converged: bool = False

    @property
    def round(self) -> int:
        return len(self.history)


@dataclass(frozen=True)
class _Record:
    species: dict[str, str]
    learned: Any
    objective: float
    history: tuple[Round, ...]
    converged: bool


@dataclass(frozen=True)
class Checkpoints(Generic[Species, Learned]):
    """One folder a round. A round never writes where it reads, so its tasks can be run twice."""

    folder: Location
    species: type[Species]
    learned: type[Learned]

    def place(self, round: int) -> Location:
        """Where a round keeps its arrays of species."""
        return self.folder / str(round)

    def save(self, state: State[Species, Learned]) -> None:
        place, numbers = self.place(state.round), count()

        def stored(value: Any) -> Any:
            if not isinstance(value, np.ndarray):
                return value.item()  # a NumPy scalar
            name, dims = str(next(numbers)), tuple(f"axis_{axis}" for axis in range(value.ndim))
            Variable(name, dims, value.dtype.name, "checkpoint").write(place / "small", value)
            return name

        arrays = species_arrays(state).items()
        names = {name: array.location.url.removeprefix(f"{place}/") for name, array in arrays}
        record = _Record(names, state.learned, state.objective, state.history, state.converged)
        plain = msgspec.to_builtins(record, enc_hook=stored)
        (place / "state.json").write_json(plain | {"checksum": _checksum(plain)})

    def rounds(self) -> list[int]:
        """The committed rounds, latest first."""
        names = [name for name in self.folder.children() if name.isdigit()]
        committed = [int(name) for name in names if (self.folder / name / "state.json").exists()]
        return sorted(committed, reverse=True)

    def load(self, round: int) -> State[Species, Learned]:
        place = self.place(round)
        file = place / "state.json"
        plain = file.read_json()
        if plain.pop("checksum", None) != _checksum(plain):
            raise DamageError(f"{file} is damaged (its checksum fails).", file.url)

        def array(kind: type, name: str) -> np.ndarray:
            return StoredArray.open(place / "small" / name)[...]

        try:
            record = msgspec.convert(plain, _Record)
            learned = msgspec.convert(record.learned, self.learned, dec_hook=array)
        except msgspec.ValidationError as error:
            raise DamageError(f"{file} is not this version's ({error}).", file.url) from error
        species = self.species(
            **{name: StoredArray.open(place / path) for name, path in record.species.items()}
        )
        return State(species, learned, record.objective, record.history, record.converged)

    def discard(self, round: int) -> None:
        self.place(round).remove()


def species_arrays(state: State[Any, Any]) -> dict[str, StoredArray]:
    return {name: array for name, array in vars(state.species).items() if array is not None}


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())
