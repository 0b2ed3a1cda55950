"""A taxonomy given apart from the table: a file, a frame, or a series of lineages.

A file may have no header, as SINTAX, RDP, mothur and QIIME 1 write them.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import files, names, r_files
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.files import File
from flair_dask.ingestion.opening import TEXT_LIMITS, open_input, open_sheet
from flair_dask.ingestion.sheet import Sheet, read_ids
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.cells import Rows, split, split_chunks
from flair_dask.ingestion.text.decoding import TextChunks, opening_text
from flair_dask.stores.location import Location
from flair_dask.stores.survey_tally import SpeciesBlock
from flair_dask.values.lookup import positions_in
from flair_dask.values.numbers import is_number
from flair_dask.values.ranks import DEPTHS, MARKER

_ID_HEADERS = (*names.FEATURE_HEADERS, "id")
_NOT_RANKS = ("sequence", "seq", "confidence", "consensus", MARKER)
_SNIFFED_BYTES, _SNIFFED_LINES = 2**18, 2000  # a file may begin with many sequences with no hit
_SINTAX = re.compile(r"[a-z]:.*\([\d.]+\)")


@dataclass
class Taxonomy:
    """Ids are kept as hashes and equal taxa share a string, so a species costs a few words."""

    name: str
    taxa: pd.DataFrame  # (species, rank)
    hashes: pd.Index | None  # None where there are no ids
    first_ids: list[str]
    candidates: list[pd.Index] = field(default_factory=list)  # hashes of columns that may be ids

    def digest(self) -> bytes:
        kept = self.taxa
        if MARKER in kept and kept.shape[1] > 1 and kept[MARKER].nunique() == 1:
            kept = kept.drop(columns=MARKER)  # as the survey does
        digest = hashlib.sha256(repr(list(kept.columns)).encode())
        digest.update(pd.util.hash_pandas_object(kept, index=False).to_numpy().data)
        digest.update(b"" if self.hashes is None else self.hashes.to_numpy().tobytes())
        for hashes in self.candidates:
            if not any((hashes == _hashed(taxa)).all() for _, taxa in self.taxa.items()):
                digest.update(hashes.to_numpy().tobytes())
        return digest.digest()

    def _best_ids(self, species: Any) -> pd.Index | None:
        """Where no header marks the ids, they are the column that holds most of the table's."""
        if species is None or not self.candidates:
            return self.hashes
        wanted = _hashed(species)
        options = [self.hashes, *self.candidates]
        return max(options, key=lambda ids: 0 if ids is None else ids.isin(wanted).sum())

    def attach(self, blocks: Iterable[SpeciesBlock], reading: Reading) -> Iterator[SpeciesBlock]:
        seen = lacking = 0
        examples: list[str] = []
        hashes, by_position, has_ids = self.hashes, False, self.hashes is not None
        for block in blocks:
            hashes = hashes if seen else self._best_ids(block.ids)
            start, seen = seen, seen + block.counts.shape[1]
            if block.ids is None or hashes is None:
                by_position, rows = True, np.arange(start, seen)
                has_ids = has_ids or block.ids is not None
            else:
                rows = positions_in(hashes, _hashed(block.ids))
                if (unknown := np.flatnonzero(rows < 0)).size:
                    bare = _without_sizes(np.asarray(block.ids)[unknown])
                    rows[unknown] = positions_in(hashes, _hashed(bare))
                lacking += int((rows < 0).sum())
                examples += list(np.asarray(block.ids)[rows < 0][: 3 - len(examples)])
            given = self.taxa.reindex(rows, fill_value="")
            yield replace(block, taxonomy=lineages.overlaid(block.taxonomy, given))
        if by_position and seen != len(self.taxa):
            raise FlairError(
                f"{self.name} has {len(self.taxa):,} rows and the table has {seen:,} species. "
                "Give both species ids, or one row for each species, in order."
            )
        if by_position and has_ids:
            reading.warn(
                "Only one of the table and the taxonomy has species ids, so species were matched "
                "by position. Check that both are in the same order, or give both ids."
            )
        if lacking == seen > 0:
            raise FlairError(
                f"{self.name} has none of the table's species: it begins {listing(self.first_ids)}"
                f" and the table begins {listing(examples)}. Make the ids agree."
            )
        if not (self.taxa != "").any(axis=None):
            reading.note("The taxonomy names no taxon. Check that it is the right one.")
        if lacking:
            reading.note(
                f"{lacking:,} species are not in the taxonomy, such as {listing(examples)}."
            )


def load_taxonomy(source: Any, reading: Reading) -> Taxonomy:
    marker = reading.options.marker
    if not files.is_path(source):
        return _assemble("The taxonomy", [_from_frame(source, "The taxonomy", marker)])
    name = Location.of(source).url
    with files.explaining(name):
        file = open_input(source, "taxonomy", reading)
        if r_files.is_r_file(file):
            frame = r_files.read_part(file, "taxonomy", reading).frame()
            return _assemble(name, [_from_frame(frame, name, marker)])
        if delimiter := _classifier_delimiter(file):
            return _assemble(name, _from_classifier(file, delimiter, reading))
        return _assemble(name, _from_sheet(open_sheet(file, "taxonomy", reading), marker))


class _Entries(NamedTuple):
    """Consecutive rows of a taxonomy."""

    ids: Any  # or None
    taxa: pd.DataFrame | None
    candidates: Sequence[Any] = ()  # other columns that may be the ids


def _assemble(name: str, parts: Iterable[_Entries]) -> Taxonomy:
    frames, hashes, others = [], [], []
    first_ids: list[str] = []
    for ids, taxa, columns in parts:
        others.append([*map(_hashed, columns)])
        frames.append(taxa)
        if ids is not None:
            hashes.append(_hashed(ids))
            first_ids = first_ids or list(ids[:3])
    if not frames or frames[0] is None:
        raise FlairError(
            f"{name} holds no taxa. Give species ids with a column of lineages named 'taxonomy', "
            "or with a column for each rank."
        )
    taxa = pd.concat(frames, ignore_index=True).fillna("")
    candidates = [pd.Index(np.concatenate(column)) for column in zip(*others, strict=True)]
    candidates = [column for column in candidates if column.is_unique]
    if not hashes:
        return Taxonomy(name, taxa, None, [], candidates)
    index = pd.Index(np.concatenate(hashes))
    if index.has_duplicates:
        repeats = index.duplicated()
        if (clash := repeats & ~taxa.assign(_id=index).duplicated().to_numpy()).any():
            raise FlairError(
                f"Entry {clash.argmax() + 1:,} of {name} gives a duplicate species id another "
                "lineage. Keep one row for each species, with its id under the header 'otu_id'."
            )
        index, taxa = index[~repeats], taxa[~repeats].reset_index(drop=True)
        candidates = []
    return Taxonomy(name, taxa, index, first_ids, candidates)


def _taxon_columns(columns: dict[int, Any], keys: list[str]) -> list[int]:
    """The columns that hold taxa: by their headers, or else every column of text."""
    positions = list(columns)
    if named := lineages.taxonomy_columns([keys[column] for column in positions]):
        return [positions[position] for position in named]
    return [
        column
        for column, values in columns.items()
        if keys[column] not in _NOT_RANKS and not all(is_number(str(value)) for value in values)
    ]


def _could_be_ids(texts: Any) -> bool:
    return len({*texts}) == len(texts) and not all(map(is_number, texts))


def _lacks_header(sheet: Sheet) -> bool:
    """Whether the first row is a species like the rest, as in Greengenes' files."""
    first_taxon = "".join(sheet.header[1:2])
    if ";" in first_taxon:
        return True
    has_id_header = sheet.keys[0] in (*_ID_HEADERS, *names.UNNAMED_HEADERS)
    if not first_taxon or has_id_header or lineages.taxonomy_columns(sheet.keys):
        return False
    top = lineages.parts_of(first_taxon)[0]
    tops = {lineages.parts_of(text)[0] for text in sheet.head.texts(1)}
    return lineages.has_root(first_taxon) or (top in tops and not is_number(top))


def _from_headerless(sheet: Sheet) -> Iterator[_Entries]:
    """After the id comes a lineage, or else a column for each rank."""
    columns, is_one_taxon = [1], len(lineages.parts_of(sheet.header[1])) == 1
    if is_one_taxon and not lineages.are_lineages(sheet.head.texts(1)):
        cells = {at: [top, *sheet.head.texts(at)] for at, top in enumerate(sheet.header) if at}
        columns = _taxon_columns(cells, [""] * len(sheet.header))

    def taxa(texts: list[Any]) -> pd.DataFrame:
        return lineages.split_lineages([*zip(*texts, strict=True)] if len(texts) > 1 else texts[0])

    yield _Entries(sheet.header[:1], taxa([[sheet.header[at]] for at in columns]))
    for batch in sheet.batches():
        yield _Entries(read_ids(batch, 0, "species"), taxa([*map(batch.texts, columns)]))


def _from_sheet(sheet: Sheet, marker: str | None) -> Iterator[_Entries]:
    if _lacks_header(sheet):
        yield from _from_headerless(sheet)
        return
    id_column = names.find_column(sheet.keys, _ID_HEADERS) or 0
    markers = lineages.marker_column(sheet.keys, marker)
    columns = [at for at in range(len(sheet.header)) if at not in (id_column, markers)]
    others = {at: sheet.head.texts(at) for at in columns}
    headers = lineages.sheet_taxonomy(sheet, columns) or {
        at: sheet.header[at] for at in _taxon_columns(others, sheet.keys)
    }
    if markers is not None and markers != id_column:
        headers[markers] = MARKER
    candidates = []
    is_unnamed = sheet.keys[id_column] in names.UNNAMED_HEADERS
    if is_unnamed and all(map(str.isdecimal, sheet.head.texts(id_column))):  # row numbers?
        candidates = [at for at, texts in others.items() if _could_be_ids(texts)]
    for batch in sheet.batches():
        taxa = lineages.taxonomy_frame({header: batch.texts(at) for at, header in headers.items()})
        yield _Entries(read_ids(batch, id_column, "species"), taxa, [*map(batch.texts, candidates)])


def _from_frame(source: Any, name: str, marker: str | None) -> _Entries:
    if isinstance(source, pd.Series | dict | list | tuple):
        header = names.key(getattr(source, "name", ""))
        is_marker = lineages.marker_column([header], marker) is not None
        source = pd.Series(source, dtype=object).to_frame(header if is_marker else "taxonomy")
    if not isinstance(source, pd.DataFrame):
        raise FlairError(
            f"Cannot read a {type(source).__name__} as a taxonomy. Give a path, a frame with a "
            "column for each rank, or a series of lineages."
        )
    keys = [names.key(header) for header in source.columns]
    columns = {at: source.iloc[:, at] for at in range(len(keys))}
    ids = None if names.is_default(source.index) else source.index
    if ids is None and (id_column := names.find_column(keys, (*_ID_HEADERS, "seqid"))) is not None:
        ids = columns.pop(id_column)
    column = lineages.marker_column(keys, marker)
    markers = {MARKER: columns.pop(column)} if column is not None and column in columns else {}
    chosen = _taxon_columns(columns, keys)
    lineages.check_distinct([keys[at] for at in chosen if lineages.is_rank(keys[at])], name)
    taxa = lineages.taxonomy_frame(
        {str(source.columns[at]): columns[at] for at in chosen} | markers
    )
    candidates = []
    if ids is None or (ids is source.index and ids.dtype.kind in "iu"):  # a subset's row numbers
        kept = (at for at in columns if keys[at] not in names.LINEAGE_HEADERS)
        texts = (names.as_ids(columns[at]) for at in kept if columns[at].dtype.kind == "O")
        candidates = [*filter(_could_be_ids, texts)]
    return _Entries(None if ids is None else names.as_ids(ids), taxa, candidates)


def _classifier_delimiter(file: File) -> str | None:
    """The delimiter, if this is a classifier's output: no header, and lineages after the ids."""
    if file.peek().startswith((files.PARQUET, files.ZIP, files.HDF5)):
        return None
    head = "\n".join([*opening_text(file, _SNIFFED_BYTES).splitlines()[:_SNIFFED_LINES], ""])
    for delimiter in "\t" if "\t" in head else ",;":
        rows = split(head.encode(), delimiter, strays=True)
        if _is_rdp(rows) or _begins_with_lineage(rows):
            return delimiter
    return None


def _begins_with_lineage(rows: Rows) -> bool:
    for name, second in zip(rows.column(0), rows.column(1), strict=True):
        # A comma within a lineage is not the delimiter.
        if names.key(name) in names.ID_HEADERS or _SINTAX.match(name.rpartition(";")[2]):
            return False
        if not name.startswith("#") and lineages.taxon(second):
            return lineages.is_lineage(second) or _SINTAX.match(second) is not None
    return False


def _is_rdp(rows: Rows) -> bool:
    """After the id and the strand come a name, its rank and a confidence, again and again."""
    ranks = (pd.Index(rows.column(at)).isin((*DEPTHS, "rootrank")) for at in (3, 6))
    return any(map(is_number, rows[np.logical_and(*ranks)][:100].column(4)))


def _without_sizes(ids: np.ndarray) -> np.ndarray:
    """USEARCH and VSEARCH keep `;size=12` on a sequence's id, and leave it out of a table."""
    return pd.Series(ids, dtype=object).str.replace(r";size=\d+;?$", "", regex=True).to_numpy()


def _from_classifier(file: File, delimiter: str, reading: Reading) -> Iterator[_Entries]:
    """A sequence with no hit has an empty lineage."""
    chunks = TextChunks(file, reading, TEXT_LIMITS["taxonomy"])
    for rows in split_chunks(chunks, delimiter, file.name):
        ids = rows.column(0)
        rows = rows[~pd.Index(ids, dtype=object).str.startswith("#") & (rows.filled()[0] > 0)]
        if not len(rows):
            continue
        ids = names.as_ids(rows.column(0)).to_numpy()
        if (ids == "").any():
            raise FlairError(
                f"There is no species id on line {rows.lines[(ids == '').argmax()]:,} of "
                f"{file.name}. Give it one, or remove the row."
            )
        yield _Entries(_without_sizes(ids), lineages.split_lineages(_lineages(rows, file, reading)))


def _lineages(rows: Rows, file: File, reading: Reading) -> np.ndarray:
    if _is_rdp(rows):
        reading.note(f"Every name in {file.basename} was kept, whatever its confidence.")
        joined = np.full(len(rows), "", object)
        for column in range(2, int(rows.widths.max()) - 1, 3):
            ranks = rows.column(column + 1)
            joined += np.where(ranks == "", "", ranks + ":" + rows.column(column) + ";")
        return joined
    if any("__" in text for text in rows[:100].column(2)):  # a column for each rank
        return reduce(np.add, (rows.column(at) + ";" for at in range(1, rows.widths.max())))
    # With a cutoff, SINTAX gives the strand and then the names that pass.
    has_cutoff = (rows.widths > 3) & pd.Index(rows.column(2)).isin(("+", "-"))
    return np.where(has_cutoff, rows.column(3), rows.column(1))


def _hashed(ids: Any) -> np.ndarray:
    """64-bit stand-ins for ids, where there may be too many to keep."""
    return pd.util.hash_array(np.asarray(ids, object), categorize=False)
