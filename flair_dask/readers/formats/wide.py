"""A sheet with a row for each species and a column for each sample, or the reverse."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.option_fields import option_text
from flair_dask.readers import names
from flair_dask.readers.annotations import lineages
from flair_dask.readers.formats.matrix import labelled
from flair_dask.readers.formats.orientation import species_in_rows
from flair_dask.readers.formats.spill import Spill
from flair_dask.readers.sheet import Batch, Sheet, read_ids, without_totals
from flair_dask.readers.table import Reading, Table
from flair_dask.stores.survey_writer import SpeciesBlock
from flair_dask.values import numbers

MOST_ANNOTATIONS = 200  # on each side of the counts
_ANNOTATIONS = {*names.LINEAGE_HEADERS, *names.RANKS, *names.TOTALS, "sequence", "confidence"}
_SEQUENCE = re.compile("[ACGTUN]{30,}", re.I)


@dataclass(frozen=True)
class _Roles:
    """Which columns hold what."""

    ids: int | None
    counts: np.ndarray
    annotations: list[int]


def read_wide(sheet: Sheet, reading: Reading) -> Table:
    roles = _find_roles(sheet, reading)
    columns = pd.Index(sheet.header, dtype=object)[roles.counts]
    rows = pd.RangeIndex(0) if roles.ids is None else pd.Index(sheet.head.texts(roles.ids))
    by_format = _orientation_by_format(sheet, roles, rows, columns, reading)
    in_rows = species_in_rows(sheet.name, rows, columns, by_format, reading)
    if roles.annotations:
        headers = (sheet.header[column] for column in roles.annotations)
        reading.note(f"Columns set aside as annotations: {listing(headers, 12)}.")
    batches = sheet.batches() if roles.ids is None else without_totals(sheet, roles.ids, reading)
    if not in_rows:
        return read_by_sample(batches, roles.ids, roles.counts, columns, reading)
    if roles.ids is None:
        raise FlairError(
            f"{sheet.name} has no column of species ids: its first column holds counts. Add one, "
            f"or give {option_text('species_in', 'columns')} if its header names the species."
        )
    return Table(columns, _by_species(sheet, batches, roles.ids, roles))


def read_by_sample(
    batches: Iterable[Batch],
    id_column: int | None,
    count_columns: np.ndarray,
    species: pd.Index,
    reading: Reading,
) -> Table:
    """Turn rows of samples into blocks of species, by way of the disk."""
    spill, n = Spill(reading), 0
    ids: list[str] = []
    for batch in batches:
        spill.add_tile(batch.counts(count_columns), n)
        n += len(batch)
        if id_column is not None:
            ids.extend(read_ids(batch, id_column, "sample"))
        reading.progress.advance(n, 0)
    samples = pd.RangeIndex(n) if id_column is None else pd.Index(ids, dtype=object)
    return Table(samples, labelled(spill.blocks(n, len(species)), species), len(species))


def _by_species(
    sheet: Sheet, batches: Iterable[Batch], id_column: int, roles: _Roles
) -> Iterator[SpeciesBlock]:
    chosen = lineages.taxonomy_columns([sheet.keys[column] for column in roles.annotations])
    taxa = [roles.annotations[position] for position in chosen]
    for batch in batches:
        taxonomy = lineages.taxonomy_frame({sheet.header[at]: batch.texts(at) for at in taxa})
        yield SpeciesBlock(
            read_ids(batch, id_column, "species"), batch.counts(roles.counts).T, taxonomy
        )


def _find_roles(sheet: Sheet, reading: Reading) -> _Roles:
    if not len(sheet.head):
        raise FlairError(f"{sheet.name} has a header but no rows. Check that it is not cut off.")
    if sheet.declared_types:
        raise FlairError(
            f"{sheet.name} is QIIME 2 metadata, not a table of counts. "
            f"It goes to {option_text('covariates')}."
        )
    ids = _id_column(sheet, reading)
    is_count = ~pd.Index(sheet.keys).isin(_ANNOTATIONS)
    hidden = [] if ids is None else [ids, *([0] * sheet.starts_with_row_numbers())]
    is_count[hidden] = False
    # Text between columns of counts is a mistake to report, not an annotation.
    candidates = np.flatnonzero(is_count)
    for side in (candidates[:MOST_ANNOTATIONS], candidates[::-1][:MOST_ANNOTATIONS]):
        for column in side.tolist():
            if not _holds_text(sheet.head.texts(column)):
                break
            is_count[column] = False
    unnamed = [column for column in np.flatnonzero(is_count).tolist() if not sheet.header[column]]
    for column in unnamed:
        if sheet.head.texts(column).any():
            raise FlairError(f"Column {column + 1} of {sheet.name} has no header. Give it one.")
    is_count[unnamed] = False
    counts = np.flatnonzero(is_count)
    if not len(counts):
        raise FlairError(
            f"{sheet.name} has no columns of counts, only {listing(sheet.header)}. If it holds "
            "covariates or a taxonomy, pass it as that. If it has a row for each record, name "
            f"its columns with {option_text('sample_column')} and {option_text('species_column')}."
        )
    if sheet.keys[counts[0]] in names.ID_HEADERS:
        raise FlairError(
            f"The column {sheet.header[counts[0]]!r} of {sheet.name} is named like ids but stands "
            "among the counts. Check that the header is not one cell short, or name the column "
            f"of ids with {option_text('sample_column')} or {option_text('species_column')}."
        )
    set_aside = sorted(set(np.flatnonzero(~is_count).tolist()) - {*hidden, *unnamed})
    return _Roles(ids, counts, set_aside)


def _holds_text(texts: np.ndarray) -> bool:
    known = set(texts) - {"", *numbers.MISSING}
    return bool(known) and not any(numbers.is_number(t) or t in numbers.BOOLEANS for t in known)


def _id_column(sheet: Sheet, reading: Reading) -> int | None:
    for option in ("sample_column", "species_column"):
        if (name := getattr(reading.options, option)) is not None:
            return sheet.named(option, name)
    if len(sheet.keys) > 1 and sheet.starts_with_row_numbers():
        second = sheet.keys[1]
        if second in names.ID_HEADERS and second not in _ANNOTATIONS:
            return 1
    if sheet.keys[0] in (*names.ID_HEADERS, *names.SITE_HEADERS, *names.UNNAMED_HEADERS):
        return 0
    named = names.find_column(sheet.keys, (*names.FEATURE_HEADERS, *names.SAMPLE_HEADERS))
    if named is not None:
        return named
    first = pd.Index(sheet.head.texts(0))
    if not all(numbers.is_number(t) or t in (*numbers.MISSING, *numbers.BOOLEANS) for t in first):
        return 0
    known = reading.known_samples
    named_like_a_sample = known is not None and sheet.header[0] in known
    numbered = names.is_row_numbers(sheet.header[:100]) and len(sheet.header) > 2
    if numbers.is_number(sheet.header[0]) and not (named_like_a_sample or numbered):
        raise FlairError(
            f"{sheet.name} seems to have no header: it begins {listing(sheet.header, 3)}. Add a "
            "row of ids at the top and a column of ids on the left."
        )
    if (
        named_like_a_sample
        or numbered
        or (first.has_duplicates and first.isin(("0", "0.0", "FALSE")).any())
    ):
        reading.note(f"The first column, {sheet.header[0]!r}, was read as counts and not as ids.")
        return None
    reading.note(f"The first column, {sheet.header[0]!r}, holds numbers and was read as ids.")
    return 0


def _orientation_by_format(
    sheet: Sheet, roles: _Roles, rows: pd.Index, columns: pd.Index, reading: Reading
) -> str | None:
    if reading.options.sample_column or reading.options.species_column:
        return "rows" if reading.options.species_column else "columns"
    for where, ids in (("columns", columns), ("rows", rows)):
        if len(ids) and all(_SEQUENCE.fullmatch(name) for name in ids[:100]):
            return where
    corner = None if roles.ids is None else sheet.keys[roles.ids]
    if corner in names.SAMPLE_HEADERS:
        return "columns"
    has_taxonomy = lineages.taxonomy_columns([sheet.keys[column] for column in roles.annotations])
    has_lineages = len(has_taxonomy) > 1 or {*names.LINEAGE_HEADERS} & {*sheet.keys}
    return "rows" if corner in names.SPECIES_HEADERS or has_lineages else None
