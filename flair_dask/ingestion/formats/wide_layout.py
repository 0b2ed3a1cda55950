"""Where a wide sheet has its ids, its counts and its taxonomy, and which way round it is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.formats.orientation import species_axis_by_ids, species_in_rows
from flair_dask.ingestion.roles import naming
from flair_dask.ingestion.roles.evidence import BLANK, holds_only_text
from flair_dask.ingestion.roles.judge import ANNOTATIONS, IGNORED, MOST_ANNOTATIONS, Axis, judge_all
from flair_dask.ingestion.roles.naming import marked_samples
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.options import option_text
from flair_dask.values import numbers
from flair_dask.values.ranks import MARKER

_ANNOTATIONS = {*names.LINEAGE_HEADERS, *names.RANKS, *names.TOTALS, "sequence", "confidence"}
_OTHER_IDS = {*names.ID_HEADERS, *names.TAXON_NUMBERS}


@dataclass(frozen=True)
class WideLayout:
    species_in_rows: bool
    ids: int | None
    counts: np.ndarray
    labels: pd.Index  # of the columns of counts
    annotations: list[int]
    taxonomy: dict[int, str]  # columns, with the header under which each is read


def find_layout(sheet: Sheet, reading: Reading) -> WideLayout:
    if not len(sheet.head):
        raise FlairError(f"{sheet.name} has a header but no rows. Check that it is not cut off.")
    marked = marked_samples(sheet.header, reading.known_samples)
    ids = _id_column(sheet, bool(marked), reading)
    columns, values = _other_columns(sheet, ids)
    headers = np.array(sheet.header, object)[columns]
    labels = headers.copy()
    labels[columns.searchsorted(list(marked))] = list(marked.values())
    is_named = pd.Index(sheet.keys, dtype=object)[columns].isin(_ANNOTATIONS | _OTHER_IDS)
    is_annotation = ~np.isin(columns, list(marked)) if marked else is_named
    is_ignored = reading.ignored.match(headers) & ~reading.kept.match(headers)
    is_text = holds_only_text(values)
    is_number = ~(is_annotation | is_text | is_ignored) | reading.kept.match(headers)
    _check_counts(sheet, ids, columns[is_number], columns[~is_text & ~is_ignored], reading)

    described = columns[(is_annotation | is_text) & ~is_ignored][: 2 * MOST_ANNOTATIONS].tolist()
    taxonomy = lineages.sheet_taxonomy(sheet, described)
    rows = pd.RangeIndex(0) if ids is None else pd.Index(sheet.head.texts(ids), dtype=object)
    candidates = pd.Index(labels[is_number], dtype=object)
    by_format = _orientation_by_format(sheet, ids, rows, candidates, taxonomy, reading)
    by_format = "rows" if marked else by_format
    in_rows = species_in_rows(sheet.name, rows, candidates, by_format, reading)

    axis = Axis(sheet.name, "column", "samples" if in_rows else "species", reading)
    samples = pd.RangeIndex(len(sheet.head)) if ids is None else rows
    reasons = axis.first_reasons(headers, samples, values.__getitem__)
    marker = lineages.marker_column(sheet.keys, reading.options.marker)
    if in_rows and marker is not None:
        is_annotation |= columns == marker
        taxonomy[marker] = MARKER
    reasons[is_annotation & (reasons != IGNORED) & ~axis.protected(headers)] = ANNOTATIONS
    if not marked:
        reasons = judge_all(axis, labels, _without_footers(values, rows, reading), reasons)
    is_count = reasons == ""
    axis.record(headers, reasons)
    _check_counts(sheet, ids, columns[is_count], columns[is_count], reading)
    for column in columns[is_count & (headers == "")][:1]:
        raise FlairError(f"Column {column + 1} of {sheet.name} has no header. Give it one.")
    annotations = columns[~is_count & ~is_ignored].tolist()
    taxonomy = {at: header for at, header in taxonomy.items() if at in annotations}
    counted = pd.Index(labels[is_count], dtype=object)
    return WideLayout(in_rows, ids, columns[is_count], counted, annotations, taxonomy)


def _other_columns(sheet: Sheet, ids: int | None) -> tuple[np.ndarray, np.ndarray]:
    """All but the ids, R's row numbers and empty margins, with a glance at each: (column, row)."""
    hidden = [] if ids is None else [ids, *([0] * sheet.starts_with_row_numbers())]
    columns = np.delete(np.arange(len(sheet.header)), hidden)
    values = sheet.head.glance(columns).T
    unnamed = np.flatnonzero(np.array(sheet.header, object)[columns] == "")
    margins = unnamed[(values[unnamed] == BLANK).all(axis=1)]
    if len(margins):
        return np.delete(columns, margins), np.delete(values, margins, axis=0)
    return columns, values


def _without_footers(values: np.ndarray, rows: pd.Index, reading: Reading) -> np.ndarray:
    """Rows that may be annotations say nothing about the columns."""
    if not len(rows):
        return values
    doubtful = reading.ignored.match(rows)
    for row in {*range(len(rows))[:16], *range(len(rows))[-16:]}:
        doubtful[row] |= not rows[row] or naming.is_measure(rows[row])
    return values[:, ~doubtful] if 0 < doubtful.sum() < len(rows) else values


def _check_counts(
    sheet: Sheet, ids: int | None, counts: np.ndarray, numeric: np.ndarray, reading: Reading
) -> None:
    if sheet.declared_types and not _is_tabulated(sheet, ids, counts, reading):
        raise FlairError(
            f"{sheet.name} seems to be QIIME 2 metadata, which goes to "
            f"{option_text('covariates')}. If it is a table of counts, give "
            f"{option_text('species_in')}."
        )
    first = sheet.keys[numeric[0]] if len(numeric) else ""
    if first in names.ID_HEADERS and first not in _ANNOTATIONS and not sheet.header[ids or 0]:
        raise FlairError(
            f"The column {sheet.header[numeric[0]]!r} of {sheet.name} is named like ids but stands "
            "among the counts. Check that the header is not one cell short, or name the column "
            f"of ids with {option_text('sample_column')} or {option_text('species_column')}."
        )
    if not len(counts):
        raise FlairError(
            f"{sheet.name} has no columns of counts, only {listing(sheet.header)}. If it holds "
            "covariates or a taxonomy, pass it as that. If it has a row for each record, name "
            f"its columns with {option_text('sample_column')} and {option_text('species_column')}."
        )


def _is_tabulated(sheet: Sheet, ids: int | None, counts: np.ndarray, reading: Reading) -> bool:
    """QIIME writes a feature table as metadata when it is asked to tabulate one."""
    headers = np.array(sheet.header, object)[counts[:100]]
    known = reading.known_samples
    if known is not None and known.isin(headers).any():
        return True
    if reading.options.species_in:
        return not any(map(naming.is_measure, headers))
    has_features = ids is not None and _are_digests(pd.Index(sheet.head.texts(ids)))
    series = naming.Series.among(headers, np.ones(len(headers), bool))
    return has_features or 2 * series.members.sum() > len(headers)


def _are_digests(ids: pd.Index) -> bool:
    return len(ids) > 0 and all(map(naming.is_digest, ids[:100]))


def _id_column(sheet: Sheet, is_marked: bool, reading: Reading) -> int | None:
    for option in ("sample_column", "species_column"):
        if (name := getattr(reading.options, option)) is not None:
            return sheet.named(option, name)
    if is_marked and "name" in sheet.keys and sheet.keys[0] not in names.ID_HEADERS:
        return sheet.keys.index("name")
    if (matching := _column_of_known_samples(sheet, reading)) is not None:
        return matching
    if len(sheet.keys) > 1 and sheet.starts_with_row_numbers():
        second = sheet.keys[1]
        if second in names.ID_HEADERS and second not in _ANNOTATIONS:
            return 1
    if sheet.keys[0] in (*_OTHER_IDS, *names.SITE_HEADERS, *names.UNNAMED_HEADERS):
        return 0
    named = names.find_column(sheet.keys, (*names.FEATURE_HEADERS, *names.SAMPLE_HEADERS))
    if named is not None:
        return named
    if "id" in sheet.keys and sheet.keys[0] in _ANNOTATIONS:
        return sheet.keys.index("id")
    first = pd.Index(sheet.head.texts(0))
    if not all(numbers.is_number(t) or t in (*numbers.MISSING, *numbers.BOOLEANS) for t in first):
        return 0
    return _numbers_as_ids(sheet, first, reading)


def _column_of_known_samples(sheet: Sheet, reading: Reading) -> int | None:
    """A column of text that holds the covariates' ids, where the first column does not."""
    known = reading.known_samples
    if known is None or reading.options.species_in == "rows" or known.isin(sheet.header).any():
        return None
    for column in range(min(len(sheet.header), 8)):
        ids = pd.Index(sheet.head.texts(column)[:200], dtype=object)
        if ids.isin(known).mean() > 0.5 and ids.is_unique:
            return None if not column or all(map(numbers.is_number, ids)) else column
    return None


def _numbers_as_ids(sheet: Sheet, first: pd.Index, reading: Reading) -> int | None:
    """The first column holds numbers, under a header that does not say they are ids."""
    known, headers = reading.known_samples, sheet.header[:100]
    named_like_a_sample = known is not None and headers[0] in known
    numbered = names.is_row_numbers(headers) and len(headers) > 2
    if numbers.is_number(headers[0]) and not (named_like_a_sample or numbered):
        raise FlairError(
            f"{sheet.name} seems to have no header: it begins {listing(headers, 3)}. Add a "
            "row of ids at the top and a column of ids on the left."
        )
    in_series = naming.Series.among(headers, np.ones(len(headers), bool)).members[0]
    has_zeros = first.has_duplicates and first.isin(("0", "0.0", "FALSE")).any()
    if named_like_a_sample or numbered or in_series or has_zeros:
        reading.note(f"The first column, {headers[0]!r}, was read as counts and not as ids.")
        return None
    reading.note(f"The first column, {headers[0]!r}, holds numbers and was read as ids.")
    return 0


def _orientation_by_format(
    sheet: Sheet,
    ids: int | None,
    rows: pd.Index,
    columns: pd.Index,
    taxonomy: dict[int, str],
    reading: Reading,
) -> str | None:
    if reading.options.sample_column or reading.options.species_column:
        return "rows" if reading.options.species_column else "columns"
    if by_ids := species_axis_by_ids(rows, columns):
        return by_ids
    corner = None if ids is None else sheet.keys[ids]
    if corner in names.SAMPLE_HEADERS:
        return "columns"
    has_lineages = {*names.LINEAGE_HEADERS} & {*sheet.keys, *taxonomy.values()}
    if (
        corner in (*names.SPECIES_HEADERS, *names.TAXON_NUMBERS)
        or len(taxonomy) > 1
        or has_lineages
    ):
        return "rows"
    if sheet.declared_types and _are_digests(rows) != _are_digests(columns):
        return "rows" if _are_digests(rows) else "columns"
    sequences = names.find_column(sheet.keys, ["sequence"])
    has_sequences = sequences is not None and names.is_sequence(sheet.head.texts(sequences)[0])
    return "rows" if has_sequences or {*names.TAXON_NUMBERS} & {*sheet.keys} else None
