"""Tables of taxa, as profilers write them: lineages for ids, and a row for every ancestor."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.roles.rows import evenly
from flair_dask.ingestion.roles.selection import with_species
from flair_dask.ingestion.table import BLOCK_CELLS, Reading
from flair_dask.options import option_text
from flair_dask.stores.survey_tally import SpeciesBlock
from flair_dask.values.ranks import DEPTHS, MARKER, by_depth

EVIDENCE_SPECIES = 2048
RANK_HEADERS = ("lvltype", "taxonomylvl", "taxrank", "rank", "rankcode", "taxonomicrank", "level")
_KRAKEN_CODE = re.compile(r"[URDKPCOFGS-]\d*")
_RANK_OF_CODE = {rank[0].upper(): rank for rank in names.RANKS} | {"S1": "strain"}
_SYNONYMS = {"superkingdom": "domain"}
_SEPARATOR = re.compile(r"\s*[;|]\s*")


@dataclass(frozen=True)
class RankedBlock(SpeciesBlock):
    """Species of a table that has a column for the rank of each."""

    ranks: np.ndarray | None = None  # as they are written
    are_taxa: bool = False  # the ids are those of a reference taxonomy, and not of OTUs


def rank_column(keys: list[str]) -> int | None:
    return names.find_column(keys, RANK_HEADERS)


def are_taxa(keys: list[str], id_column: int) -> bool:
    has_numbers = any(header in keys for header in names.TAXON_NUMBERS)
    return has_numbers and keys[id_column] in (*names.TAXON_NUMBERS, "name")


def as_species(blocks: Iterable[SpeciesBlock], reading: Reading) -> Iterator[SpeciesBlock]:
    """Keep one rank if ancestors are listed, and take the taxonomy from ids that are lineages."""
    blocks, wanted = iter(blocks), reading.options.rank
    if (first := next(blocks, None)) is None:
        return
    by_ids = first.ids is not None and lineages.are_lineages(first.ids)
    if not by_ids and getattr(first, "ranks", None) is None:
        if wanted not in (None, "all"):
            raise FlairError(
                f"{option_text('rank', wanted)} needs lineages as ids, or a column of ranks, and "
                "the table has neither. Leave it out."
            )
        yield from chain([first], blocks)
        return
    head = _head(first, blocks)
    blocks = chain(head, blocks)
    if wanted is None and _lists_ancestors(head, by_ids, reading):
        wanted = "species"
    if wanted not in (None, "all"):
        blocks = _of_rank(blocks, str(wanted), by_ids, reading)
    for block in blocks:
        if by_ids and (block.taxonomy is None or [*block.taxonomy] == [MARKER]):
            taxonomy = lineages.split_lineages(np.asarray(block.ids))
            block = replace(block, taxonomy=lineages.overlaid(block.taxonomy, taxonomy))
        yield block


def _head(first: SpeciesBlock, rest: Iterator[SpeciesBlock]) -> list[SpeciesBlock]:
    head, (samples, species) = [first], first.counts.shape
    while species < EVIDENCE_SPECIES and samples * species < BLOCK_CELLS:
        if (block := next(rest, None)) is None:
            break
        head.append(block)
        species += block.counts.shape[1]
    return head


def _ranks(block: SpeciesBlock, by_ids: bool) -> np.ndarray:
    if by_ids:
        return lineages.lowest_ranks(np.asarray(block.ids))
    codes, written = pd.factorize(block.ranks if isinstance(block, RankedBlock) else None)
    ranks = [
        _RANK_OF_CODE.get(text) or _SYNONYMS.get(text.lower(), text.lower()) for text in written
    ]
    return np.array(ranks, object)[codes]


def _lists_ancestors(head: list[SpeciesBlock], by_ids: bool, reading: Reading) -> bool:
    """Whether higher taxa add up the lower ones, and are not just reads with shorter lineages."""
    samples = evenly(len(head[0].counts), 64)
    counts = np.nan_to_num(np.hstack([block.counts[samples] for block in head]).T.astype(float))
    if by_ids:
        ids = np.concatenate([np.asarray(block.ids) for block in head])[:EVIDENCE_SPECIES]
        return _parents_hold_children(ids, counts, reading)
    ranks = np.concatenate([_ranks(block, by_ids) for block in head])
    known = by_depth(rank for rank in dict.fromkeys(ranks) if rank in DEPTHS)
    first = head[0]
    assert isinstance(first, RankedBlock)
    has_codes = all(map(_KRAKEN_CODE.fullmatch, np.asarray(first.ranks)[:100]))
    if len(known) > 1 and (first.are_taxa or has_codes):
        return True
    totals = [counts[ranks == rank].sum(axis=0) for rank in known if rank in names.RANKS]
    return len(totals) > 2 and all(_covers(upper, lower) for upper, lower in pairwise(totals))


def _covers(parent: np.ndarray, children: np.ndarray) -> bool:
    return bool((children <= 1.01 * parent + 1e-4).all())  # proportions are rounded


def _parents_hold_children(ids: np.ndarray, counts: np.ndarray, reading: Reading) -> bool:
    rows = {tuple(_SEPARATOR.split(name.rstrip(";|"))): row for row, name in enumerate(ids)}
    children = defaultdict(list)
    for path, row in rows.items():
        above = (rows.get(path[:length]) for length in range(len(path) - 1, 0, -1))
        if (parent := next((found for found in above if found is not None), None)) is not None:
            children[parent].append(row)
    held = sum(_covers(counts[row], counts[below].sum(axis=0)) for row, below in children.items())
    nested = sum(map(len, children.values()))
    if nested >= max(2, len(ids) / 4) and held >= 0.9 * len(children):
        return True
    if children:
        reading.note(
            f"Some lineages, such as {ids[min(children)]!r}, are ancestors of others but do not "
            f"seem to add them up, so all were kept. {option_text('rank')} keeps one rank."
        )
    return False


def _of_rank(
    blocks: Iterable[SpeciesBlock], rank: str, by_ids: bool, reading: Reading
) -> Iterator[SpeciesBlock]:
    found: Counter[str] = Counter()
    kept = 0
    for block in blocks:
        ranks = _ranks(block, by_ids)
        found.update(ranks)
        chosen = (ranks == rank) | reading.kept.match(np.asarray(block.ids))
        kept += int(chosen.sum())
        yield with_species(block, chosen)
    if not found[rank]:
        raise FlairError(
            f"The table lists no taxa of the rank {rank}, only "
            f"{listing(by_depth(filter(None, found)), 12)}. Choose one with "
            f"{option_text('rank')}, or keep every row with {option_text('rank', 'all')}."
        )
    reading.note(
        f"Kept the {kept:,} taxa of the rank {rank}, with the counts in their own rows, and set "
        f"aside {found.total() - kept:,} of other ranks. {option_text('rank')} chooses another."
    )
