"""What the values of a line, which is a row or a column, suggest about it."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

# What `Batch.glance` gives for the cells that are not numbers. NaN is a missing value.
TEXT, BLANK = -np.inf, np.inf
MOST_TRIMMED = 8  # lines at each end that a total may leave out
_COINCIDENCE = 1e-4  # a pattern that is less likely than this is not put down to chance


@dataclass(frozen=True)
class Margins:
    """The sum of some lines, and how many of them are above zero, at each position."""

    total: np.ndarray
    incidence: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Margins":
        positive = (values > 0) & (values < BLANK)
        return cls(values.sum(axis=0, where=positive), positive.sum(axis=0))

    def __add__(self, other: "Margins") -> "Margins":
        return Margins(self.total + other.total, self.incidence + other.incidence)

    def __sub__(self, other: "Margins") -> "Margins":
        return Margins(self.total - other.total, self.incidence - other.incidence)


def holds_only_text(values: np.ndarray) -> np.ndarray:
    return (values == TEXT).any(axis=1) & ~np.isfinite(values).any(axis=1)


def repeats_covariate(line: np.ndarray, covariate: pd.Series, least: int) -> bool:
    """Whether the line is that covariate, even rounded, rescaled or with numbers for its levels.

    At least `least` cells must show it.
    """
    numbers = pd.to_numeric(covariate.astype(object), errors="coerce").to_numpy(float)
    known = np.isfinite(line) & covariate.notna().to_numpy()
    if np.isnan(numbers).all():
        codes, levels = pd.factorize(line[known])
        is_shown = len(codes) - len(levels) >= least or (line == TEXT).any()
        return bool(is_shown) and np.array_equal(codes, pd.factorize(covariate[known])[0])
    # Any two sparse lines share most of their zeros.
    telling = known & ~np.isnan(numbers) & ((line != 0) | (numbers != 0))
    ours, theirs = line[telling], numbers[telling]
    equal = np.isclose(ours, theirs, rtol=0.01).sum()
    ranks, other_ranks = (np.unique(side, return_inverse=True)[1] for side in (ours, theirs))
    is_rescaled = len(ranks) >= 8 and ranks.any() and np.array_equal(ranks, other_ranks)
    return bool(is_rescaled or equal >= max(least, 0.95 * len(ours)))


def summary_kind(line: np.ndarray, sums: Margins, typical: np.ndarray) -> str | None:
    """Which of the sums the line repeats, if `typical` counts would not do so by chance."""
    known = np.isfinite(line) & (sums.incidence > 0)
    values, several = line[known], sums.incidence[known] > 1
    for kind, expected in (("totals", sums.total), ("numbers of presences", sums.incidence)):
        rounding = 2e-3 if (expected[known] % 1 != 0).any() else 0
        equal = np.flatnonzero(np.abs(values - expected[known]) <= rounding * values)
        # Where it crosses other annotations, at its ends, a line may hold anything.
        unbroken = len(equal) > 0 and equal[-1] - equal[0] < len(equal)
        if unbroken and 2 * len(equal) > len(values) and several[equal].sum() > 1:
            alike = (typical.ravel() == values[equal[:32], None]).sum(axis=1)
            rarest = 1 / np.maximum(typical.size, values[equal[:32]])
            if np.maximum(alike / typical.size, rarest).prod() < _COINCIDENCE:
                return kind
    return None


def find_summaries(values: np.ndarray, free: np.ndarray, unseen: Margins | None) -> dict[int, str]:
    """Those of the `free` lines, near either end, that sum up the lines further in."""
    depth = min(MOST_TRIMMED, len(free))
    first, last = (int(np.append(side[:depth], False).argmin()) for side in (free, free[::-1]))
    whole = Margins.of(values) if unseen is None else Margins.of(values) + unseen
    found: dict[int, str] = {}
    for start, cut in product(range(first + 1), range(last + 1)):
        stop = len(values) - cut
        if stop - start < 2:
            continue
        outer = [*range(start), *range(stop, len(values))]
        sums = whole - Margins.of(values[outer])
        for line in set(outer) - found.keys():
            if kind := summary_kind(values[line], sums, values[start:stop][:32, :256]):
                found[line] = kind
    return found


@dataclass(frozen=True)
class Oddities:
    """For each line, the ways in which it is unlike its neighbours."""

    fractional: np.ndarray  # among whole numbers
    steady: np.ndarray  # varies far less than counting would make it: a year, a serial number
    serial: np.ndarray  # 1, 2, 3, …
    negative: np.ndarray
    full: np.ndarray  # has no zero, where the others have
    alone_full: np.ndarray  # and that is too unlikely to be chance
    holds_text: np.ndarray  # holds text, where the others do not
    blank: np.ndarray  # holds nothing, where the others are filled

    @classmethod
    def of(cls, values: np.ndarray, peers: np.ndarray) -> "Oddities":
        """`peers` are the lines that are probably counts."""
        values = _without_crossing_annotations(values, peers)
        known = np.isfinite(values)
        numbers, cells = np.where(known, values, 0), known.sum(axis=1)
        filled = (numbers != 0).sum(axis=1)
        fractions = (numbers != np.rint(numbers)).sum(axis=1)
        fractional = (fractions >= 2) & (2 * fractions >= cells) & (cells >= 3)
        plain = peers & ~fractional
        are_whole = filled[plain].sum() >= 6 and not fractions[plain].any()
        are_whole = are_whole and plain.sum() >= (peers & fractional).sum()

        mean = numbers.sum(axis=1) / np.maximum(cells, 1)
        variance = ((numbers - mean[:, None]) ** 2 * known).sum(axis=1) / np.maximum(cells - 1, 1)
        steady = (cells >= 3) & (mean >= 20) & (20 * variance < mean)
        share = filled / np.maximum(cells, 1)
        full = (filled == cells) & (cells >= 4)
        others = share[peers & ~full]
        alone = len(others) >= max(3, 0.75 * peers.sum()) and others.max() < 0.8
        texts, blanks = (values == TEXT).sum(axis=1), (values == BLANK).sum(axis=1)
        return cls(
            fractional=fractional & are_whole,
            steady=steady & are_whole & (2 * (steady & peers).sum() < peers.sum()),
            serial=(cells >= 4) & ((np.diff(numbers) == 1).sum(axis=1) == cells - 1),
            negative=numbers.min(axis=1) < 0,
            full=full & (2 * len(others) >= max(peers.sum(), 1)),
            alone_full=full & (np.median(others) ** cells < _COINCIDENCE if alone else False),
            holds_text=(texts > 0) & (2 * (texts[peers] > 0).sum() < peers.sum()),
            blank=(blanks > 0) & (cells + texts == 0) & (not blanks[peers & (cells > 0)].any()),
        )


def _without_crossing_annotations(values: np.ndarray, peers: np.ndarray) -> np.ndarray:
    """Without annotations of the other axis: a row of means puts a fraction in each column."""
    cells = values[peers][:64]
    odd = 2 * ((cells == TEXT) | (np.isfinite(cells) & (cells != np.rint(cells)))).sum(axis=0)
    crossing = odd > len(cells)
    return values[:, ~crossing] if 0 < 2 * crossing.sum() < len(crossing) else values
