"""A sheet's rows of counts, without the annotations under its header and at its foot."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.ingestion.roles.evidence import Margins, summary_kind
from flair_dask.ingestion.roles.judge import Axis, judge
from flair_dask.ingestion.sheet import Batch, read_ids
from flair_dask.ingestion.table import BLOCK_CELLS

MOST_END_ROWS = 48
MOST_PROBES = 48  # columns from which a row is judged


@dataclass(frozen=True)
class Part:
    """Some rows of a sheet, with their ids."""

    batch: Batch
    ids: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Part":
        return self if rows.all() else Part(self.batch[rows], self.ids[rows])


@dataclass(frozen=True)
class SummedCounts:
    """A batch's counts, which were parsed elsewhere. `sums` are those of the probed columns."""

    rows: int
    sums: Margins
    read: Callable[[], np.ndarray]

    def __len__(self) -> int:
        return self.rows


def named_rows(
    batches: Iterable[Batch], id_column: int, axis: Axis, columns: np.ndarray, labels: pd.Index
) -> Iterator[Part]:
    """Without the rows that are set aside wherever they stand. `labels` name the `columns`."""

    def glance(batch: Batch, rows: np.ndarray) -> np.ndarray:
        return batch[rows].glance(columns)

    for batch in batches:
        ids = batch.texts(id_column)
        reasons = axis.first_reasons(ids, labels, partial(glance, batch))
        if len((part := Part(batch, ids)[axis.record(ids, reasons)]).ids):
            yield part


def counted_rows(
    parts: Iterable[Part], id_column: int, columns: np.ndarray, axis: Axis, has_ends: bool = True
) -> Iterator[tuple[Part, np.ndarray]]:
    """Rows with their (row, column) counts. Only the table's two ends are judged by value."""
    probes = probes_among(len(columns))
    size = int(np.clip(BLOCK_CELLS // len(columns), 4, MOST_END_ROWS))
    sums, top = Margins.of(np.zeros((0, len(probes)))), []
    for ends, group in _grouped(parts, size):
        if any(ends) and has_ends:
            group = _judged(group, columns[probes], sums if ends[1] else None, ends, axis)
        for part in group:
            read_ids(part.batch, id_column, axis.holds.replace("samples", "sample"), part.ids)
            counts: Any = part.batch.counts(columns)
            is_summed = isinstance(counts, SummedCounts)
            sums += counts.sums if is_summed else Margins.of(probed(counts, probes))
            if ends == (True, False) and has_ends:
                top.append((part.ids, probed(counts.read() if is_summed else counts, probes)))
            yield part, counts
    if top:
        ids, values = map(np.concatenate, zip(*top, strict=True))
        _refuse_total_on_top(ids, values, sums, axis)


def probes_among(columns: int) -> np.ndarray:
    """The positions of the columns from which a row is judged."""
    return evenly(columns, MOST_PROBES)


def probed(counts: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The probed columns. `take` would first copy all of an array in Fortran order."""
    return np.ascontiguousarray(counts[:, probes])


def evenly(length: int, most: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _grouped(parts: Iterable[Part], size: int) -> Iterator[tuple[tuple[bool, bool], list[Part]]]:
    """The first `size` rows, the middle, and the last `size`. A short table comes all at once.

    With each group comes whether it begins the table, and whether it ends it.
    """
    held: list[Part] = []
    rows, is_first = 0, True
    for part in parts:
        held.append(part)
        rows += len(part.ids)
        if is_first and rows > 2 * size:
            top, held = _cut(held, size)
            rows, is_first = rows - size, False
            yield (True, False), top
        while not is_first and rows - len(held[0].ids) >= size:
            rows -= len(held[0].ids)
            yield (False, False), [held.pop(0)]
    if not is_first:
        middle, held = _cut(held, rows - size)
        yield (False, False), middle
    if held:
        yield (is_first, True), held


def _cut(parts: list[Part], rows: int) -> tuple[list[Part], list[Part]]:
    is_before = np.arange(sum(len(part.ids) for part in parts)) < rows
    return _chosen(parts, is_before), _chosen(parts, ~is_before)


def _chosen(parts: list[Part], rows: np.ndarray) -> list[Part]:
    masks = np.split(rows, np.cumsum([len(part.ids) for part in parts])[:-1])
    return [part[mask] for part, mask in zip(parts, masks, strict=True) if mask.any()]


def _judged(
    parts: list[Part],
    columns: np.ndarray,
    unseen: Margins | None,
    ends: tuple[bool, bool],
    axis: Axis,
) -> list[Part]:
    ids = np.concatenate([part.ids for part in parts])
    values = np.concatenate([part.batch.glance(columns) for part in parts])
    reasons = judge(axis, ids, values, np.full(len(ids), "", object), unseen, ends)
    return _chosen(parts, axis.record(ids, reasons))


def _refuse_total_on_top(ids: np.ndarray, values: np.ndarray, sums: Margins, axis: Axis) -> None:
    """A total above the counts shows only at the end, when it is too late to set it aside."""
    for row in np.flatnonzero(~axis.protected(ids[:4])).tolist():
        if kind := summary_kind(values[row], sums - Margins.of(values[: row + 1]), values):
            raise axis.doubt(ids[row], f"holds the {kind} of the rows below")
