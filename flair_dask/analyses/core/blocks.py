"""The one way to ask a question of a fit: map a function over blocks of species, and reduce.

The function gets a `Block`, and must pickle: use a module's function, or a `partial` of one.
Blocks and the order of sums depend on the fit alone, so results do not depend on where they run.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, islice, repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from flair_dask.analyses.core.stored import StoredFit, as_slice
from flair_dask.runtime.graph import FAN_IN, Executor, Item, Result, Shared
from flair_dask.stores.arrays import spans
from flair_dask.stores.location import Location

if TYPE_CHECKING:
    import dask.array

# The client holds the inputs and the results of one graph, so a long pass is sent in parts.
BLOCKS_PER_GRAPH, BYTES_PER_GRAPH = 128, 2**28
# A task takes up to this many blocks, as long as that leaves this many tasks.
BLOCKS_PER_TASK, FEWEST_TASKS = 4, 16


@dataclass(frozen=True)
class Block:
    """Some `species` of a fit. `carried` is what an earlier pass found for the same block."""

    fit: StoredFit
    species: slice | np.ndarray
    carried: Any = None

    @property
    def positions(self) -> np.ndarray:
        return np.r_[self.species]

    def cells(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions, and their (species, sample) part of Y, a stored chunk at a time."""
        y, positions = self.fit.y, self.positions
        for part in spans(len(positions), y.chunks[0]):
            yield positions[part], y[as_slice(positions[part])]


# A block as it travels: its species, and what is carried.
_Piece = tuple[slice | np.ndarray, Any]


def blocks_within_memory(fit: StoredFit, bytes_a_species: int) -> int:
    """How many blocks to have under way, if so much goes to or from each species."""
    return min(max(BYTES_PER_GRAPH // (fit.block * bytes_a_species), 2), BLOCKS_PER_GRAPH)


def map_species(
    fit: StoredFit,
    name: str,
    function: Callable[[Block], Result],
    positions: np.ndarray | None = None,
    at_once: int = BLOCKS_PER_GRAPH,
) -> Iterator[Result]:
    """Each block's result, in order, for all species or some. It holds `at_once` results."""
    pieces = _pieces(fit, positions, None)
    with _executor(fit, pieces.count) as executor:
        for runs in pieces.graphs(at_once):
            yield from chain.from_iterable(executor.map(name, _each, (fit, function), runs))


def reduce_species(
    fit: StoredFit,
    name: str,
    function: Callable[[Block], Result],
    combine: Callable[[Result, Result], Result] = operator.add,
    positions: np.ndarray | None = None,
    carried: Iterable[Any] | None = None,
    at_once: int = BLOCKS_PER_GRAPH,
    fan_in: int = FAN_IN,
) -> Result:
    """The blocks' results, with neighbours combined. `carried` has an item for each block.

    `at_once` and `fan_in` bound the results that are held. They decide the order of the sums, so
    they may depend on the fit and on nothing else.
    """
    pieces, task = _pieces(fit, positions, carried), partial(_combined, combine=combine)
    with _executor(fit, pieces.count) as executor:
        graphs = pieces.graphs(at_once)
        return reduce(
            combine,
            (
                executor.reduce(name, task, (fit, function), runs, combine, fan_in)
                for runs in graphs
            ),
        )


def map_items(
    fit: StoredFit,
    name: str,
    function: Callable[[StoredFit, Item], Result],
    items: Sequence[Item],
    out: Location | None = None,
) -> list[Result]:
    """For work that is cut up in another way, such as by figure. The tasks may write to `out`."""
    with _executor(fit, len(items), out) as executor:
        return executor.map(name, function, fit, items)


def map_sharing(
    fit: StoredFit,
    name: str,
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
) -> list[Result]:
    """As `map_items`, for tasks that all need one large input. A worker holds one copy of it."""
    with _executor(fit, len(items)) as executor:
        return executor.map(name, function, shared, items, is_heavy=True)


def lazy_species(
    fit: StoredFit,
    functions: Sequence[Callable[[Block], np.ndarray]],
    shapes: Sequence[tuple[int, ...]],
    positions: np.ndarray,
    width: int,
) -> "dask.array.Array":
    """For results too large to hold, which the user computes in part, as any Dask array.

    Each function gives a band of rows: an array of its shape, and then of the block's species.
    """
    import dask.array

    calls = np.array([partial(_on_positions, fit, each) for each in functions], object)
    leading = "abcdefgh"[: len(shapes[0]) - 1]
    return dask.array.blockwise(
        _call_band,
        f"{leading}ij",
        *(dask.array.from_array(calls, 1, name=False), "i"),
        *(dask.array.from_array(positions, width), "j"),
        new_axes=dict(zip(leading, shapes[0], strict=False)),
        adjust_chunks={"i": tuple(shape[-1] for shape in shapes)},
        align_arrays=False,  # they share no axis, and Dask would warn of the many tiles
        meta=np.empty((0,) * (len(leading) + 2)),
    )


def _call_band(calls: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return calls[0](positions)


def _on_positions(
    fit: StoredFit, function: Callable[[Block], np.ndarray], positions: np.ndarray
) -> np.ndarray:
    return function(Block(fit, as_slice(positions)))


@dataclass(frozen=True)
class _Pieces:
    count: int
    pieces: Iterator[_Piece]

    def graphs(self, at_once: int) -> Iterator[list[list[_Piece]]]:
        """For each graph, the run of blocks that each task takes."""
        while part := list(islice(self.pieces, at_once)):
            length = min(-(-len(part) // FEWEST_TASKS), BLOCKS_PER_TASK)
            yield [part[run] for run in spans(len(part), length)]


def _pieces(fit: StoredFit, positions: np.ndarray | None, carried: Iterable[Any] | None) -> _Pieces:
    blocks = spans(fit.p if positions is None else len(positions), fit.block)
    species = (block if positions is None else as_slice(positions[block]) for block in blocks)
    return _Pieces(len(blocks), zip(species, carried or repeat(None), strict=False))


def _executor(
    fit: StoredFit, tasks: int, out: Location | None = None
) -> AbstractContextManager[Executor]:
    """Where to run the tasks. A single one runs here, which is quicker than sending it."""
    if tasks == 1:
        return nullcontext(Executor(out))
    return fit.placement.executor(fit.location, fit.n * fit.p, out)


def _each(task: tuple[StoredFit, Callable[[Block], Result]], run: list[_Piece]) -> list[Result]:
    fit, function = task
    return [function(Block(fit, *piece)) for piece in run]


def _combined(
    task: tuple[StoredFit, Callable[[Block], Result]],
    run: list[_Piece],
    combine: Callable[[Result, Result], Result],
) -> Result:
    fit, function = task
    return reduce(combine, (function(Block(fit, *piece)) for piece in run))
