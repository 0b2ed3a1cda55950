"""How the table is cut into tasks, and how much memory each will take."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.published.start import OVERSAMPLING
from flair_dask.runtime.graph import FAN_IN
from flair_dask.runtime.memory import MB, WorkerSize
from flair_dask.stores.arrays import spans
from flair_dask.stores.survey_schema import SURVEY_CHUNK_SAMPLES

BLOCK_CELLS = 2**22
SMALLEST_BLOCK = 64
# dask-ml's SVD holds its matrix in memory, so it gets a panel of at most this many cells.
PANEL_CELLS = 2_000_000
DRAWS_PER_CHUNK = 25


@dataclass(frozen=True)
class Plan:
    """Task sizes. They never depend on the number of workers, so neither do the results."""

    n: int
    p: int
    q: int
    k: int
    block: int

    @property
    def layout(self) -> Layout:
        return Layout(self.q, self.k)

    @property
    def blocks(self) -> list[slice]:
        """The blocks of species. One task updates each."""
        return spans(self.p, self.block)

    @property
    def runs(self) -> list[list[slice]]:
        """Runs of neighbouring blocks, for passes that are too quick to take one block a task."""
        blocks = self.blocks
        length = min(max(len(blocks) // 2, 1), 2 if len(blocks) < 32 else 4)
        return [blocks[run] for run in spans(len(blocks), length)]

    @property
    def row_blocks(self) -> list[slice]:
        """The blocks of samples. One task updates each, from partial sums of up to about 8 MB."""
        chunks = MB // (SURVEY_CHUNK_SAMPLES * self._row_width)
        return spans(self.n, SURVEY_CHUNK_SAMPLES * min(max(chunks, 1), 4))

    @property
    def columns_sum_rows(self) -> bool:
        """Whether the samples' sums are small enough for a column task to return them too."""
        return len(self.row_blocks) == 1

    @property
    def batch(self) -> int:
        """Species solved together within a block: their Hessians stay in the cache."""
        return max(2**18 // self._entries, 128)

    @property
    def panel(self) -> int:
        """The most species that the seeding SVD, and the choice of k, may hold."""
        return min(max(PANEL_CELLS // self.n, 500), 8000, self.p)

    @property
    def _entries(self) -> int:
        return self.layout.entries

    @property
    def _row_width(self) -> int:
        return packed.size(self.k) + self.k + 1

    @property
    def batch_entries(self) -> int:
        """The size of one stack of packed matrices for a batch."""
        return min(self.batch, self.block) * self._entries

    @property
    def partial_sums(self) -> int:
        """The most results that a task of the reduction tree holds."""
        return min(len(self.runs), FAN_IN) + 3

    @property
    def reading_bytes(self) -> int:
        """Survey chunks that are being decoded."""
        return min(2 * self.n * self.p, 24 * MB) + MB

    @property
    def tile_bytes(self) -> int:
        return 2 * MB + min(self.n, 512) * self._entries * 8

    @property
    def species_bytes(self) -> int:
        """A block's θ_j and V_j."""
        return self.block * (48 * self.layout.d + 12 * self._entries)

    @property
    def column_bytes(self) -> int:
        """What a column task needs under any prior."""
        cells = 3 * self.n * self.block + self.n * self.layout.d * 32
        return self.reading_bytes + cells + self.tile_bytes + self.species_bytes

    @property
    def row_sum_bytes(self) -> int:
        """The partial sums of a block of samples that one task may hold."""
        return self.row_blocks[0].stop * 8 * self._row_width * self.partial_sums

    @property
    def row_bytes(self) -> int:
        """What a row task needs under any prior."""
        cells = self.row_blocks[0].stop * self.block
        return self.reading_bytes + cells + self.row_sum_bytes + self.tile_bytes

    def task_bytes(self, rounds: "Projection") -> dict[str, int]:
        """The projected peak of one task of each stage."""
        n, d, block, width = self.n, self.layout.d, self.block, self.layout.d + OVERSAMPLING
        sums = n * (8 * width * self.partial_sums + 64 * 24)
        return {
            "seed": self.reading_bytes + n * self.panel * 14 + (n + self.panel) * width * 48,
            "start": self.reading_bytes + n * block + sums + block * 32 * d,
            **rounds(self),
            "draws": draw_task_bytes(self.p, d, block),
        }


# A prior's peaks for the stages of its rounds.
Projection = Callable[[Plan], dict[str, int]]


def draw_chunk(p: int, d: int) -> int:
    """The species in a chunk of draws. It sets the random streams, so only p and d decide it."""
    return min(4096 if d <= 24 else 1024, p)


def draw_task_bytes(p: int, d: int, block: int) -> int:
    per_species = 12 * packed.size(d) + 4 * d * d + 20 * d * DRAWS_PER_CHUNK
    return 4 * MB + draw_chunk(p, d) * per_species + 8 * block * (packed.size(d) + 2 * d)


def default_block(n: int, p: int, d: int) -> int:
    """About four million cells. A power of two of species makes blocks align with chunks."""
    target = min(max(BLOCK_CELLS // n, 1024), 16384, max(BLOCK_CELLS // packed.size(d), 256))
    block = 2 ** (target.bit_length() - 1)
    if p >= 16 * block:
        return block
    # With few blocks, an even number of equal ones gives two workers the same amount of work.
    count = 1 if n * p < 100_000 else 2 * -(-p // (2 * block))
    return -(-p // count)


def make_plan(
    shape: tuple[int, int],
    q: int,
    k: int,
    rounds: Projection,
    block: int | None,
    worker: WorkerSize,
) -> Plan:
    """Use the given block size, or the default halved until it fits; refuse if it cannot."""

    def fits(plan: Plan) -> bool:
        return max(plan.task_bytes(rounds).values()) <= worker.task_budget

    plan = Plan(*shape, q, k, min(block or default_block(*shape, q + k), shape[1]))
    smallest = replace(plan, block=min(SMALLEST_BLOCK, plan.block))
    while not block and not fits(plan) and plan.block >= 2 * SMALLEST_BLOCK:
        plan = replace(plan, block=plan.block // 2)
    if fits(plan):
        return plan
    remedies = []
    if fits(smallest):
        remedies.append("lower --block-size (a resumed fit needs --overwrite for that)")
    elif worker.task_budget > 0:
        remedies.append("lower --k or --k-max")
    raise worker.refusal(*max(plan.task_bytes(rounds).items(), key=lambda item: item[1]), remedies)


def check_draws_fit(p: int, d: int, block: int, worker: WorkerSize) -> None:
    if (need := draw_task_bytes(p, d, block)) > worker.task_budget:
        raise worker.refusal("draws", need, [])
