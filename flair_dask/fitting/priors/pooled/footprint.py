"""The sizes of the pooled model's tasks, and the memory that they take."""

from dataclasses import dataclass

from flair_dask.fitting.plan import Plan
from flair_dask.fitting.species_inputs import AboutSpecies
from flair_dask.kernels.numerics import packed
from flair_dask.kernels.numerics.lanes import LANES
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.pooled.rows import SAMPLES_AT_ONCE
from flair_dask.model.design import Design
from flair_dask.runtime.graph import FAN_IN
from flair_dask.runtime.memory import MB

# A task of the tree's pass holds this many species × coordinates at a time.
TREE_CELLS = 2**18
# A taxonomy's taxa are counted only after the plan is made.
TAXA_ALLOWED_FOR = 2**17


@dataclass(frozen=True)
class PooledFootprint:
    """`nodes` is 0 without relatives or traits. `links` counts pairs of groups that interact."""

    nodes: int = 0
    levels: int = 0
    traits: int = 1
    groups: int = 0
    links: int = 0

    @classmethod
    def of(cls, design: Design, species: AboutSpecies, ranks: int) -> "PooledFootprint":
        traits = species.traits.matrix.shape[1] if species.traits else 1
        nodes, levels = TAXA_ALLOWED_FOR if ranks else int(traits > 1), ranks
        if species.phylogeny:
            nodes, levels = len(species.phylogeny[0].parent), 1
        if grouping := design.random_terms.grouping:
            return cls(nodes, levels, traits, len(grouping.terms), len(grouping.pattern.columns))
        return cls(nodes, levels, traits)

    def batch(self, plan: Plan) -> int:
        """Species updated together: enough for fast products, and few enough for the cache."""
        by_groups = 2**21 // max(self.groups * plan.layout.d + self.links, 1)
        # Each product copies all K_i, which counts once they outgrow the cache.
        least = 368 if plan.layout.entries > 512 and plan.n <= 4096 else 208
        by_cache = max(2**18 // max(plan.n, plan.layout.entries), least)
        # With an odd number of strips, the rows of an array fall in different sets of the cache.
        return LANES * ((max(min(by_cache, by_groups, 512) // LANES, 1) - 1) | 1)

    def fan_in(self, plan: Plan) -> int:
        return 2 if _row_sum_bytes(plan) > 8 * MB else FAN_IN

    def coordinates(self, plan: Plan) -> int:
        """How many a task of the tree's pass takes."""
        return min(max(TREE_CELLS // (plan.p + plan.block), 1), -(-plan.layout.d // 2))

    def round_bytes(self, plan: Plan, has_cells: bool = True) -> dict[str, int]:
        """Without `has_cells`, what a block's data take is left out."""
        n, block, d, entries = plan.n, plan.block, plan.layout.d, plan.layout.entries
        batch, sums = min(self.batch(plan), block), _row_sum_bytes(plan)
        of_samples = 4 * n * (entries + 8 * d) + 2 * sums
        cells, reading = (n, plan.reading_bytes) if has_cells else (0, 0)
        of_block = block * (2 * cells + 8 * entries + 120 * d + 24 * self.groups)
        of_groups = 16 * cells + 32 * self.groups * (d + 3) + 24 * self.links if self.groups else 0
        of_batch = batch * (28 * cells + 80 * entries + of_groups)
        of_batch += min(n, SAMPLES_AT_ONCE) * entries * 4
        closing = 20 * entries**2 + block * entries * 16
        stages = {
            "columns": reading + of_samples + of_block + max(of_batch, closing),
            "sums": sums * (min(len(plan.blocks), self.fan_in(plan)) + 3),
        }
        if self.nodes:
            held = min(plan.p * self.coordinates(plan), TREE_CELLS)
            of_species = held * 96 + min(plan.p, TREE_CELLS) * 8 * (
                20 + 4 * self.traits + 2 * self.levels
            )
            stages["tree"] = (
                MB + of_species + self.nodes * 8 * (24 + 2 * self.traits + 2 * self.levels)
            )
        return stages

    def checkpoint_bytes(self, layout: Layout) -> int:
        return 8 * layout.d * (6 if self.nodes else 1) + 4 * layout.entries + 8 * self.groups + 8


def _row_sum_bytes(plan: Plan) -> int:
    return 4 * plan.n * (plan.k + packed.size(plan.k))
