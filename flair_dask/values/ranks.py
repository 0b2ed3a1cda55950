"""The names of taxonomic ranks, and their order."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

# Where species come from several markers, this stands above the ranks. It is no taxon.
MARKER = "marker"

_MAIN = {
    **{"domain": 0.0, "realm": 0, "kingdom": 1, "phylum": 2, "division": 2, "class": 3},
    **{"cohort": 3.5, "order": 4, "family": 5, "tribe": 5.5, "genus": 6, "section": 6.5},
    "species": 7,
}
_STEPS = {"super": -0.1, "": 0.0, "sub": 0.1, "infra": 0.15, "parv": 0.2}
DEPTHS = {
    step + rank: depth + offset for rank, depth in _MAIN.items() for step, offset in _STEPS.items()
} | {"supergroup": 1, "strain": 8}  # databases put the supergroup on either side of the kingdom
_NUMBERED = re.compile(r"(?:rank|level|taxonomy)[ _.]?(\d+)", re.I)


def is_ordered(rank: str) -> bool:
    """Whether its name alone gives it a place among the other ranks."""
    return rank.lower() in DEPTHS or _NUMBERED.fullmatch(rank) is not None


def by_depth(ranks: Iterable[str]) -> list[str]:
    """The marker, then named ranks in order, and numbered ones too. Any other keeps its place."""
    ordered = sorted(ranks, key=lambda rank: rank != MARKER)
    named = {rank: DEPTHS[rank.lower()] for rank in ordered if rank.lower() in DEPTHS}
    numbered = {rank: float(found[1]) for rank in ordered if (found := _NUMBERED.fullmatch(rank))}
    for depths in (named, numbered):
        rising = iter(sorted(depths, key=depths.__getitem__))
        ordered = [next(rising) if rank in depths else rank for rank in ordered]
    return ordered


class NamedRanks:
    """The ranks that blocks of species have names at. The marker counts only if there are two."""

    def __init__(self) -> None:
        self._names: dict[str, set[str]] = {}  # the first few at each rank

    def add(self, taxonomy: "pd.DataFrame | None") -> None:
        for rank, names in () if taxonomy is None else taxonomy.items():
            if len(seen := self._names.setdefault(str(rank), set())) < 2:
                seen.update(filter(None, names.unique()[:3]))

    def ordered(self) -> list[str]:
        fewest = {MARKER: 2}
        return by_depth(
            rank for rank, seen in self._names.items() if len(seen) >= fewest.get(rank, 1)
        )
