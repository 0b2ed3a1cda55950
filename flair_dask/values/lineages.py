"""Which lineages make one taxon, and the name by which users know it."""

from itertools import product

import numpy as np
import pandas as pd

from flair_dask.values.ranks import MARKER

_SEPARATOR = "\x1f"


def lowest_named(ranks: list[str], lineages: np.ndarray) -> np.ndarray:
    """Each species' lowest named taxon. An epithet says nothing alone, so it follows its genus."""
    lowest = pd.Series("", range(len(lineages)), dtype=object)
    for rank, names in zip(ranks, lineages.T, strict=True):
        if rank == MARKER:
            continue
        names = pd.Series(names, dtype=object)
        if rank == "species":
            is_epithet = names.str[:1].str.islower().astype(bool)
            names = names.mask(is_epithet, (lowest + " " + names).str.lstrip())
        lowest = lowest.mask(names != "", names)
    return lowest.to_numpy(object, copy=True)


def joined(lineages: np.ndarray) -> np.ndarray:
    """One text for each lineage, by which blocks of species can be grouped."""
    return np.array([*map(_SEPARATOR.join, zip(*lineages.T.tolist(), strict=True))], object)


def taxon_labels(ranks: list[str], texts: np.ndarray) -> np.ndarray:
    """The taxon of each `joined` lineage at the last of the ranks, or "" if it has none."""
    codes, distinct = pd.factorize(texts)
    lineages = np.array(_SEPARATOR.join(distinct).split(_SEPARATOR), object)
    numbers, taxa = merged(ranks, lineages.reshape(-1, len(ranks)))
    return told_apart(ranks, taxa, taxa[:, -1])[numbers[codes]]


def merged(ranks: list[str], lineages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each lineage's taxon, numbered as they come, and the (taxon, rank) names.

    Letter case does not count. A lineage with gaps joins the fuller one that ends in the same name
    and agrees with it, unless it could belong to two.
    """
    codes, spellings = zip(*map(_without_case, lineages.T), strict=True)
    numbers = (
        pd.DataFrame(np.column_stack(codes)).groupby([*range(len(ranks))], sort=False).ngroup()
    )
    rows = np.column_stack(codes)[np.unique(numbers, return_index=True)[1]]
    is_taxon = (rows > 0) & (np.array(ranks) != MARKER)
    lowest = (is_taxon * (rows + np.arange(len(ranks)) * (rows.max(initial=0) + 1))).max(axis=1)
    filled, fullest = (rows > 0).sum(axis=1), np.arange(len(rows))
    has_gaps = filled < pd.Series(filled).groupby(lowest).transform("max").to_numpy()
    by_lowest = lowest.argsort(kind="stable")
    sorted_lowest = lowest[by_lowest]
    for row in np.flatnonzero(has_gaps):
        namesakes = by_lowest[slice(*sorted_lowest.searchsorted(lowest[row] + np.arange(2)))]
        fuller = namesakes[_lies_within(rows[row], rows[namesakes])]
        best = fuller[filled[fuller].argmax()]
        if _lies_within(rows[fuller], rows[best]).all():
            fullest[row] = best
    taxa, kept = pd.factorize(fullest[numbers])
    return taxa, np.column_stack([each[rows[kept, at]] for at, each in enumerate(spellings)])


def _without_case(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes, with 0 for no name, and one spelling of each."""
    codes, written = pd.factorize(np.r_[np.array([""], object), names])
    folded, distinct = pd.factorize(np.array([*map(str.casefold, written)], object))
    spellings = np.empty(len(distinct), object)
    spellings[folded] = written
    respelled = np.flatnonzero(np.bincount(folded)[folded] > 1)
    for at in sorted(respelled, key=lambda at: _preference(written[at]), reverse=True):
        spellings[folded[at]] = written[at]
    return folded[codes[1:]], spellings


def _preference(name: str) -> tuple[bool, str]:
    """Morus before MORUS and morus, and SAR11 before sar11, in whatever order they come."""
    return name.isupper() or name.islower(), name


def _lies_within(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return ((part == 0) | (part == whole)).all(axis=-1)


def told_apart(ranks: list[str], taxa: np.ndarray, names: np.ndarray) -> np.ndarray:
    """The names of `merged` taxa. Namesakes add their marker, or the nearest ranks that differ."""
    labels, shared = names.copy(), np.flatnonzero(names != "")
    added = np.full(len(names), "", object)
    nearest = sorted(range(len(ranks)), key=lambda at: (ranks[at] != MARKER, -at))
    # "(Sulidae)" says more than "(no family)", so ranks with gaps are tried last.
    for allows_gaps, at in product((False, True), nearest):
        groups = pd.factorize(labels[shared])[0]
        is_shared = np.bincount(groups)[groups] > 1
        shared, groups = shared[is_shared], groups[is_shared]
        higher = taxa[shared, at]
        differs = pd.Series(higher).groupby(groups).transform("nunique").to_numpy() > 1
        if not allows_gaps:
            differs &= np.bincount(groups, higher == "")[groups] == 0
        rows = shared[differs]
        added[rows] += np.where(higher == "", f"no {ranks[at]}", higher)[differs]
        labels[rows] = names[rows] + " (" + added[rows] + ")"
        added[rows] += ", "
    return labels
