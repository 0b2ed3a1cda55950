"""Which columns of a long table hold the sample, the species and the count."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.roles import naming
from flair_dask.ingestion.roles.evidence import TEXT, holds_only_text
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.options import option_text
from flair_dask.values.numbers import is_number

IS_PRESENT = {"present": True, "detected": True, "": True, "absent": False, "notdetected": False}
_SAMPLE_HEADERS = (*names.SAMPLE_HEADERS, *names.SITE_HEADERS)
_SPECIES_HEADERS = (*names.SPECIES_HEADERS, *names.TAXON_NUMBERS, "cladename")
_COUNT_HEADERS = (
    *("organismquantity", "individualcount", "count", "counts", "abundance", "reads"),
    *("readcount", "nread", "frequency", "freq", "value", "presence", "present", "n"),
)
_COUNT_WORDS = {
    *("count", "counts", "abundance", "abund", "reads", "nread", "nreads", "quantity"),
    *("individuals", "cover", "copies", "presence", "present", "detected", "detections"),
}
_AMOUNT_WORDS = {
    *("total", "sum", "mean", "density", "biomass", "concentration", "percent", "proportion"),
    *("frequency", "occurrences", "occupied", "num"),
}
_STATUS = ("status", "occurrence", "detection", "result", "pa")
_DARWIN_CORE = {"occurrenceid", "occurrencestatus", "basisofrecord", "scientificname"}
_MELTED = ("sample", "otu", "abundance")  # by phyloseq's psmelt
_MOST_COMPARED = 10_000  # records; more would slow the start of every long table
_REPLICATE_WORDS = {
    *("replicate", "rep", "repeat", "subsample", "pcr", "run", "library", "extraction", "visit"),
    *("date", "day", "week", "month", "season", "year", "time", "timepoint"),
    *("subplot", "quadrat", "transect", "trap", "core"),
}


@dataclass(frozen=True)
class RecordColumns:
    sample: int
    species: int
    count: int | None
    status: int | None
    # A sample's records of one species are added up, unless one of these two is set.
    is_melted: bool = False  # the table was made from a matrix, so repeats must agree
    replicates: Sequence[str] = ()  # the columns that may tell them apart


def find_record_columns(sheet: Sheet, reading: Reading) -> RecordColumns | None:
    """None if the sheet is not a long table."""
    options = reading.options
    few_keys = {*_SAMPLE_HEADERS, *_SPECIES_HEADERS, *_COUNT_HEADERS, "seqid"}.intersection(
        sheet.keys
    )
    ignored = reading.ignored.match(sheet.header) & ~reading.kept.match(sheet.header)

    def find(option: str, headers: tuple[str, ...]) -> int | None:
        if (name := getattr(options, option)) is not None:
            return sheet.named(option, name)
        # Darwin Core exports carry every term, filled or not.
        present = [sheet.keys.index(header) for header in headers if header in few_keys]
        return next((at for at in present if not ignored[at] and sheet.head.texts(at).any()), None)

    # psmelt adds the samples' and taxa's variables, which may be named SampleID, Count or TaxonID.
    is_melted, known = few_keys.issuperset(_MELTED), reading.known_samples
    by_sample = is_melted and (
        known is None or known.isin(sheet.head.texts(sheet.keys.index("sample"))).any()
    )
    sample = find("sample_column", ("sample", *_SAMPLE_HEADERS) if by_sample else _SAMPLE_HEADERS)
    count = find("count_column", ("abundance", *_COUNT_HEADERS) if is_melted else _COUNT_HEADERS)
    species = find("species_column", ("otu", *_SPECIES_HEADERS) if is_melted else _SPECIES_HEADERS)
    if species is None and sample is not None and count is not None and "seqid" in few_keys:
        is_matrix = _may_be_matrix(sheet, sample, np.arange(min(len(sheet.keys), 256)))
        # OptimOTU's name for a species is as often a sample's id at the sequencer.
        species = None if is_matrix else find("species_column", ("seqid",))
    if sample is None or species is None or sample == species:
        if options.count_column or "occurrenceid" in sheet.keys:
            option = "sample_column" if sample is None else "species_column"
            raise FlairError(
                f"Name the column of {option.split('_')[0]} ids in {sheet.name} with "
                f"{option_text(option)}. Its columns are {listing(sheet.header, 12)}."
            )
        _refuse_without_header(sheet)
        return None
    ignored[[sample, species]] = True
    if sheet.starts_with_row_numbers():
        ignored[0] = True
    others = np.flatnonzero(~ignored)
    is_declared = options.count_column or (options.sample_column and options.species_column)
    is_long = bool(is_declared or _DARWIN_CORE.intersection(sheet.keys))
    as_matrix = options.species_in or options.sample_column or options.species_column
    if not is_long and len(others) and (count is None or _may_be_matrix(sheet, sample, others)):
        if as_matrix:
            return None
        amounts = _possible_counts(sheet, others, sample, species)
        is_plain = len(amounts) == 1 and _is_named_like_count(sheet.header[amounts[0]])
        if count is not None or not (is_plain or _status_column(sheet, others) is not None):
            raise FlairError(
                f"{sheet.name} has a column of samples and one of species. If it has a row for "
                f"each record, name its counts with {option_text('count_column')}. If it is a "
                f"matrix, give {option_text('species_in')}."
            )
    if count is None:
        count = _unrecognised_count(sheet, _possible_counts(sheet, others, sample, species))
    status = _status_column(sheet, others)
    used = tuple(sheet.keys[at] for at in (sample, species, count) if at is not None)
    if used == _MELTED:
        return RecordColumns(sample, species, count, status, is_melted=True)
    if options.sample_column or used[0] in ("materialsampleid", "eventid"):
        return RecordColumns(sample, species, count, status)  # they say what a sample is
    replicates = _replicates(sheet, others, sample, species)
    is_melted = used[1:] == _MELTED[1:] and not replicates
    return RecordColumns(sample, species, count, status, is_melted, replicates)


def _replicates(sheet: Sheet, columns: np.ndarray, sample: int, species: int) -> list[str]:
    """Columns named like samples or visits that may tell repeated records apart."""
    named = [
        column
        for column in columns.tolist()
        if sheet.keys[column] in _SAMPLE_HEADERS
        or not _REPLICATE_WORDS.isdisjoint(naming.words(sheet.header[column]))
    ]
    if not named:
        return []
    first = sheet.head[np.arange(len(sheet.head)) < _MOST_COMPARED]
    head = pd.DataFrame({at: first.texts(at) for at in (sample, species, *named)})
    repeats = head.duplicated([sample, species]).sum()
    return [
        sheet.header[at]
        for at in named
        if not repeats or head.duplicated([sample, species, at]).sum() < repeats
    ]


def _refuse_without_header(sheet: Sheet) -> None:
    """Without a header, a long table looks like a matrix. Only its repeated ids give it away."""
    header = sheet.header
    if not 2 <= len(header) <= 5 or sheet.keys[0] in (*names.ID_HEADERS, *names.UNNAMED_HEADERS):
        return
    first, second = (pd.Index([header[at], *sheet.head.texts(at)]) for at in (0, 1))
    if any(map(is_number, first)):  # a matrix may have numbers for headers, and no ids
        is_long = len(header) == 3 and all(map(is_number, header)) and "0" not in second
        is_long = is_long and not names.is_row_numbers(header) and first.has_duplicates
    else:
        is_long = is_number(header[-1]) or header[0] in first[1:] or header[1] in second[1:]
        is_long = is_long and (first.has_duplicates or not any(map(is_number, second)))
    if is_long and (first.has_duplicates or second.has_duplicates):
        raise FlairError(
            f"{sheet.name} seems to be a long table, a row for each record, with no header: it "
            f"begins {listing(header)}. Add a first line that names its columns, such as "
            "sample, species and count."
        )


def _may_be_matrix(sheet: Sheet, sample: int, others: np.ndarray) -> bool:
    """Whether rows may be samples, with a host's species and total reads beside the counts."""
    if len(others) < 4 or len(sheet.head) < 3 or not pd.Index(sheet.head.texts(sample)).is_unique:
        return False
    return (sheet.head.glance(others) == 0).any(axis=0).sum() > 2


def _is_named_like_count(header: str) -> bool:
    return not _COUNT_WORDS.isdisjoint(naming.words(header))


def _possible_counts(sheet: Sheet, columns: np.ndarray, sample: int, species: int) -> list[int]:
    """Columns of numbers that describe neither the sample, the species nor the record's place."""
    groups = [pd.factorize(sheet.head.texts(column))[0] for column in (sample, species)]
    is_export = {"occurrenceid", "basisofrecord"}.intersection(sheet.keys)
    found = []
    for column, values in zip(columns.tolist(), sheet.head.glance(columns).T, strict=True):
        known, header = np.isfinite(values), sheet.header[column]
        if known.sum() <= (values == TEXT).sum() or (values[known] < 0).any():
            continue
        numbers = pd.Series(values[known])
        is_constant = numbers.nunique() == 1
        is_attribute = any(_is_constant_within(numbers, group[known]) for group in groups)
        words = naming.words(header)
        is_amount = words[:1] in (["number"], ["no"], ["size"]) or not _AMOUNT_WORDS.isdisjoint(
            words
        )
        is_measure = naming.mentions_measure(header) and not is_amount
        if is_export:
            is_possible = not (is_measure or is_attribute or is_constant)
        elif is_measure:
            is_possible = (numbers == 0).sum() > 1 and not is_attribute
        else:  # ones or zeros so far may be followed by others
            is_possible = not is_attribute or numbers.min() == 0 or numbers.max() == 1
        is_depth = is_attribute and not is_constant and numbers.min() > 0  # a sample's total reads
        if is_possible or (_is_named_like_count(header) and not is_depth):
            found.append(column)
    return found


def _is_constant_within(numbers: pd.Series, group: np.ndarray) -> bool:
    """Whether a sample or species with several records has the same number in all of them."""
    return len(set(group)) < len(group) and numbers.groupby(group).nunique().max() == 1


def _unrecognised_count(sheet: Sheet, candidates: list[int]) -> int | None:
    """A count column under an unusual name. If it were missed, zeros would pass for presences."""
    headers = [sheet.header[column] for column in candidates]
    if len(headers) == 1 and _is_named_like_count(headers[0]):
        return candidates[0]
    if headers:
        raise FlairError(
            f"{sheet.name} has a row for each record, and its counts may be in {listing(headers)}. "
            f"Name them with {option_text('count_column')}. If every record is one presence, set "
            f"those columns aside with {option_text('ignore')}."
        )
    return None


def _status_column(sheet: Sheet, columns: np.ndarray) -> int | None:
    """The column of `present` and `absent`, under whatever header."""
    for column in columns.tolist():
        if sheet.keys[column] == "occurrencestatus":
            return column
    for column in columns[holds_only_text(sheet.head.glance(columns).T)].tolist():
        is_named = _is_named_like_count(sheet.header[column]) or sheet.keys[column] in _STATUS
        if is_named and {*map(names.key, set(sheet.head.texts(column)))} <= IS_PRESENT.keys():
            return column
    return None
