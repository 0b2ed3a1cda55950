"""A sheet with a row for each record of a species in a sample, Darwin Core included."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.option_fields import option_text
from flair_dask.readers import names
from flair_dask.readers.annotations import lineages
from flair_dask.readers.formats.matrix import labelled
from flair_dask.readers.formats.spill import Spill
from flair_dask.readers.sheet import Batch, Sheet, read_ids, without_totals
from flair_dask.readers.table import Reading, Table

_COUNT_HEADERS = (
    *("organismquantity", "individualcount", "count", "counts", "abundance", "reads"),
    *("readcount", "frequency", "freq", "value", "presence", "present", "n"),
)
_DARWIN_CORE = {"occurrenceid", "occurrencestatus", "basisofrecord", "scientificname"}
_IS_PRESENT = {"present": True, "detected": True, "": True, "absent": False, "notdetected": False}


@dataclass(frozen=True)
class RecordColumns:
    sample: int
    species: int
    count: int | None
    status: int | None


def find_record_columns(sheet: Sheet, reading: Reading) -> RecordColumns | None:
    """None if the sheet is not a long table."""
    options = reading.options

    def find(option: str, headers: tuple[str, ...]) -> int | None:
        if (name := getattr(options, option)) is not None:
            return sheet.named(option, name)
        # Darwin Core exports carry every term, filled or not.
        present = [sheet.keys.index(header) for header in headers if header in few_keys]
        return next((column for column in present if sheet.head.texts(column).any()), None)

    sample_headers = (*names.SAMPLE_HEADERS, *names.SITE_HEADERS)
    few_keys = {*sample_headers, *names.SPECIES_HEADERS, *_COUNT_HEADERS}.intersection(sheet.keys)
    sample = find("sample_column", sample_headers)
    species = find("species_column", names.SPECIES_HEADERS)
    count = find("count_column", _COUNT_HEADERS)
    if sample is None or species is None or sample == species:
        if options.count_column or "occurrenceid" in sheet.keys:
            option = "sample_column" if sample is None else "species_column"
            raise FlairError(
                f"Name the column of {option.split('_')[0]} ids in {sheet.name} with "
                f"{option_text(option)}. Its columns are {listing(sheet.header, 12)}."
            )
        return None
    others = len(sheet.header) - 2 - sheet.starts_with_row_numbers()
    named = options.sample_column and options.species_column
    if count is None and others and not named and not _DARWIN_CORE.intersection(sheet.keys):
        if options.species_in or options.sample_column or options.species_column:
            return None
        raise FlairError(
            f"{sheet.name} has a column of samples and one of species. If it has a row for each "
            f"record, name its counts with {option_text('count_column')}. If it is a matrix, give "
            f"{option_text('species_in')}."
        )
    status = names.find_column(sheet.keys, ["occurrencestatus"])
    return RecordColumns(sample, species, count, status)


class _Register:
    """Numbers ids in the order in which they first come."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def number(self, ids: np.ndarray) -> np.ndarray:
        codes, distinct = pd.factorize(ids)
        numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in distinct]
        return np.array(numbers, np.int64)[codes]

    def ids(self) -> pd.Index:
        return pd.Index(list(self.numbers), dtype=object)


def read_long(sheet: Sheet, columns: RecordColumns, reading: Reading) -> Table:
    sample, species = sheet.header[columns.sample], sheet.header[columns.species]
    counted = (
        "each as one" if columns.count is None else f"counts in {sheet.header[columns.count]!r}"
    )
    reading.note(
        f"Read a row for each record: samples in {sample!r}, species in {species!r}, {counted}. "
        "A pair that is not listed is an absence."
    )
    taxa = [at for at in lineages.taxonomy_columns(sheet.keys) if at != columns.species]
    spill, samples, all_species = Spill(reading), _Register(), _Register()
    taxonomies = []
    nameless = 0
    for records in without_totals(sheet, columns.sample, reading):
        rows = samples.number(read_ids(records, columns.sample, "sample"))
        ids = records.texts(columns.species)
        named = ids != ""
        nameless += int((~named).sum())
        batch, known = records[named], len(all_species.numbers)
        rows, numbers = rows[named], all_species.number(ids[named])
        spill.add(rows, numbers, _counts(batch, columns))
        if taxa:
            new = batch[(numbers >= known) & ~pd.Index(numbers).duplicated()]
            taxonomies.append(
                lineages.taxonomy_frame({sheet.header[at]: new.texts(at) for at in taxa})
            )
    if nameless:
        reading.note(f"Left out {nameless:,} records with nothing in {species!r}.")
    taxonomy = pd.concat(taxonomies).fillna("") if taxonomies else None
    n, p = len(samples.numbers), len(all_species.numbers)
    taxa_of = None if taxonomy is None else taxonomy.iloc.__getitem__
    return Table(samples.ids(), labelled(spill.blocks(n, p), all_species.ids(), taxa_of), p)


def _counts(batch: Batch, columns: RecordColumns) -> np.ndarray:
    present = np.ones(len(batch), bool)
    if columns.status is not None:
        codes, spellings = pd.factorize(batch.texts(columns.status))
        meanings = [_IS_PRESENT.get(names.key(text)) for text in spellings]
        if None in meanings:
            unknown = meanings.index(None)
            raise FlairError(
                f"The occurrenceStatus on {batch.place(int(np.argmax(codes == unknown)))} is "
                f"{spellings[unknown]!r}. Write 'present' or 'absent'."
            )
        present = np.array(meanings)[codes]
    counts = present.astype(float)
    if columns.count is not None:
        # With a status, a record that gives no quantity is still a presence.
        empty = None if columns.status is None else np.nan
        given = batch[present].counts(np.array([columns.count]), empty)[:, 0]
        counts[present] = given if empty is None else np.where(np.isnan(given), 1, given)
    return counts
