"""Add a table's counts up to a taxonomic rank, by way of the disk."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from typing import NoReturn

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.staging import loaded
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.ingestion.tally import KeptSpecies, SurveyTally, as_reads
from flair_dask.options import option_text
from flair_dask.values.lineages import lowest_named, merged, told_apart
from flair_dask.values.ranks import NamedRanks, by_depth, is_ordered

# In a spill, a negative cell outweighs all that is added to it.
_INCOMPLETE = -1.0
UNCLASSIFIED = "unclassified"


class Taxa:
    """Numbers distinct lineages. Those with no name at the rank differ by their higher names."""

    def __init__(self, rank: str) -> None:
        self.rank = rank
        self._numbers: dict[int, int] = {}  # by the lineage's hash
        self._lineages: list[pd.DataFrame] = []

    def number(self, taxonomy: pd.DataFrame) -> np.ndarray:
        """The number of each species' lineage. Blocks of species need not have the same ranks."""
        lineages = self._down_to_rank(taxonomy)
        keys, firsts, codes = np.unique(_hashed(lineages), return_index=True, return_inverse=True)
        known = map(self._numbers.get, keys.tolist(), repeat(-1))
        numbers = np.fromiter(known, np.int64, len(keys))
        new = np.flatnonzero(numbers < 0)
        if len(new := new[firsts[new].argsort()]):
            numbers[new] = len(self._numbers) + np.arange(len(new))
            self._numbers.update(zip(keys[new].tolist(), numbers[new].tolist(), strict=True))
            self._lineages.append(lineages.iloc[firsts[new]])
        return numbers[codes]

    def lineages(self) -> pd.DataFrame:
        """The names of the lineages so far, as (lineage, rank)."""
        return self._down_to_rank(pd.concat(self._lineages, ignore_index=True).fillna(""))

    def _down_to_rank(self, taxonomy: pd.DataFrame) -> pd.DataFrame:
        ranks = by_depth(dict.fromkeys([*taxonomy.columns, self.rank]))
        return taxonomy.reindex(columns=ranks[: ranks.index(self.rank) + 1], fill_value="")


def _hashed(lineages: pd.DataFrame) -> np.ndarray:
    """A rank that is unnamed counts as one that is not there."""
    hashes = np.zeros(len(lineages), np.uint64)
    for rank, names in lineages.items():
        codes, distinct = pd.factorize(names.to_numpy(object))
        labelled = pd.util.hash_array(f"{rank}:" + distinct, categorize=False)
        hashes += np.where(distinct == "", np.uint64(0), labelled)[codes]
    return hashes


def taxon_ids(lineages: pd.DataFrame) -> np.ndarray:
    ranks, taxa = [*lineages], lineages.to_numpy(object)
    names = lowest_named(ranks, taxa)
    is_unnamed = taxa[:, -1] == ""
    names[is_unnamed] = [f"{UNCLASSIFIED} {name}".rstrip() for name in names[is_unnamed]]
    return told_apart(ranks, taxa, names)


def summed(table: Table, rank: str, reading: Reading) -> Table:
    """The table with a taxon in place of each set of species. This reads all its blocks."""
    here = Reading(resources=reading.resources)  # with no cluster: the sums are needed as arrays
    tally, sums = SurveyTally(table.samples, 0, 0), _TaxonReads(rank, Spill(here))
    for kept in map(tally.add, table.blocks):
        sums.add(kept)
        reading.progress.advance(tally.species, table.species)
    tally.refuse_if_empty(tally.species)
    taxa = sums.taxa()
    written = taxa.lineages()
    numbers, names = merged([*written], written.to_numpy(object))
    lineages, spill = pd.DataFrame(names, columns=written.columns, dtype=object), sums.spill
    if len(lineages) < len(written):
        spill = Spill(here)
        for span, counts in sums.spill.blocks(len(table.samples), len(written)):
            samples, columns = np.asarray(counts).nonzero()
            spill.add(samples, numbers[span][columns], counts[samples, columns])
    ids = taxon_ids(lineages)
    for note in _notes(table, sums, lineages, ids, reading):
        reading.note(note)

    depth = tally.depth if table.depth is None else table.depth
    # A table of presences is recognised by its depth being its richness, so that must stay true.
    dropped = table.origin.dropped_presences if table.origin else 0
    is_richness = not sums.has_reads and depth.sum() <= tally.presences + dropped
    blocks = (
        SpeciesBlock(ids[span], sums.cells(np.asarray(counts)), lineages.iloc[span])
        for span, counts in spill.blocks(len(table.samples), len(ids))
    )
    return replace(
        table,
        blocks=blocks,
        species=len(ids),
        depth=None if is_richness else depth,
        summed_to=taxa.rank,
    )


class _TaxonReads:
    """Sends each cell to its taxon, and counts the species that have no name at the rank."""

    def __init__(self, rank: str, spill: Spill) -> None:
        self.spill, self._asked = spill, rank
        self._taxa: Taxa | None = None
        self._ranks = NamedRanks()
        self.species = self.unnamed_species = 0
        self.total = self.unnamed_total = 0.0
        self.has_reads = self.has_gaps = False

    def add(self, kept: KeptSpecies) -> None:
        if (taxonomy := kept.taxonomy) is None:
            self._refuse()
        self._ranks.add(taxonomy)
        self._taxa = self._taxa or Taxa(self._spelled(taxonomy.columns))
        numbers, entries = self._taxa.number(taxonomy), loaded(kept.entries())
        self.spill.add(entries["sample"], np.repeat(numbers, kept.presences), entries["count"])
        if len(numbers) and (y := loaded(kept.y)).min() < 0:
            species, samples = np.nonzero(y < 0)
            gaps = np.where(kept.presences[species] > 0, _INCOMPLETE, np.nan)
            self.spill.add(samples, numbers[species], gaps)
            self.has_gaps = True

        names = taxonomy.get(self._taxa.rank)
        is_unnamed = np.ones(len(numbers), bool) if names is None else (names == "").to_numpy()
        self.has_reads |= kept.reads is not None
        self.species += len(numbers)
        self.unnamed_species += int(is_unnamed.sum())
        self.total += entries["count"].sum(dtype=float)
        self.unnamed_total += entries["count"][is_unnamed.repeat(kept.presences)].sum(dtype=float)

    def cells(self, sums: np.ndarray) -> np.ndarray:
        """A sum that lacks a species is unobserved, even where the others were found.

        To keep only those would make the taxon look commoner, and its reads fewer. A species that
        was never found is no part of any sum, so its gaps count only if the taxon has no other.
        """
        if self.has_gaps:
            is_gap = np.isnan(sums)
            sums[is_gap & ((sums != 0) & ~is_gap).any(axis=0)] = 0
            sums[sums == _INCOMPLETE] = np.nan
        return as_reads(sums) if self.has_reads else np.sign(sums)

    def taxa(self) -> Taxa:
        if self._taxa is None or self._taxa.rank not in self._ranks.ordered():
            self._refuse()
        return self._taxa

    def _spelled(self, ranks: Iterable[str]) -> str:
        """The rank as the taxonomy writes it. A standard rank may yet appear in a later block."""
        asked = self._asked.casefold()
        found = next((rank for rank in ranks if rank.casefold() == asked), None)
        return found or (asked if is_ordered(asked) else self._refuse())

    def _refuse(self) -> NoReturn:
        option = option_text("sum_to", self._asked)
        if not (ranks := self._ranks.ordered()):
            raise FlairError(
                f"{option} needs a taxonomy, and the table has none. "
                f"Give one with {option_text('taxonomy')}."
            )
        raise FlairError(
            f"The taxonomy has no names at the rank of {option}. "
            f"Choose one of {listing(ranks, 20)}."
        )


def _notes(
    table: Table, sums: _TaxonReads, lineages: pd.DataFrame, ids: np.ndarray, reading: Reading
) -> Iterator[str]:
    rank = lineages.columns[-1]
    unnamed = ids[lineages[rank] == ""]
    yield f"Summed {sums.species:,} species to {len(ids):,} taxa at the rank {rank}."
    if len(unnamed):
        share = sums.unnamed_total / (sums.total or 1)
        yield (
            f"{sums.unnamed_species:,} species, with {share:.1%} of the "
            f"{'reads' if sums.has_reads else 'presences'}, have no name at the rank {rank}. They "
            f"were summed by their higher ranks, and make {len(unnamed):,} of those taxa, "
            f"such as {next((name for name in unnamed if name != UNCLASSIFIED), UNCLASSIFIED)!r}."
        )
    if sums.has_gaps:
        yield "A taxon is unobserved in each sample where one of its species was not looked for."
    if (origin := table.origin) and (origin.min_count > 1 or origin.dropped_presences):
        yield (
            "The sums lack what the survey's filters had removed. To include it, sum the original "
            "table."
        )
    if reading.options.rank == "all":
        yield (
            f"{option_text('rank', 'all')} keeps any ancestors that the table lists, so the sums "
            "count their reads more than once."
        )
