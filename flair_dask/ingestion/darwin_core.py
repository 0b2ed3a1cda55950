"""Darwin Core Archives. The occurrences are copied to plain text, as meta.xml describes them."""

import codecs
import posixpath
import re
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.files import MIB, File, too_large
from flair_dask.ingestion.table import Reading

_KEY = "id"  # of a row of the core, to which an extension refers


def descriptor(paths: list[str]) -> str | None:
    """The path of the archive's meta.xml; None if it is not a Darwin Core Archive."""
    found = [path for path in paths if posixpath.basename(path) == "meta.xml"]
    return min(found, key=len, default=None)


@dataclass(frozen=True)
class _DataFile:
    """The core or an extension, as an element of meta.xml describes it."""

    element: ElementTree.Element
    file: File
    archive: zipfile.ZipFile
    folder: str

    @property
    def kind(self) -> str:
        return _term(self.element.get("rowType", ""))

    def _setting(self, name: str, default: str) -> str:
        return self.element.get(name, default).replace("\\t", "\t")

    def frames(self) -> Iterator[pd.DataFrame]:
        """Text, under the names of the terms. A default fills the cells that are empty."""
        fields = {_term(field.get("term", "")): field for field in self.element.findall("{*}field")}
        for key in (*self.element.findall("{*}id"), *self.element.findall("{*}coreid")):
            fields.setdefault(_KEY, key)
        sources = {term: f"f{at}" for term, f in fields.items() if (at := f.get("index"))}
        for location in self.element.findall("{*}files/{*}location"):
            for cells in self._cells((location.text or "").strip(), sorted({*sources.values()})):
                columns = {}
                for term, field in fields.items():
                    texts = cells[sources[term]] if term in sources else pd.Series("", cells.index)
                    columns[term] = texts.mask(texts == "", field.get("default", ""))
                yield pd.DataFrame(columns)

    def _cells(self, location: str, columns: list[str]) -> Iterator[pd.DataFrame]:
        from pyarrow import csv

        path = posixpath.normpath(posixpath.join(self.folder, location))
        if path not in self.archive.namelist():
            raise FlairError(
                f"The meta.xml of {self.file.name} names {location!r}, which is not in the "
                "archive. Download or export it again."
            )
        quote = self._setting("fieldsEnclosedBy", '"')
        reader = csv.open_csv(
            self.file.member(self.archive, path).stream,
            csv.ReadOptions(
                use_threads=False,
                block_size=4 * MIB,
                skip_rows=int(self._setting("ignoreHeaderLines", "0") or 0),
                autogenerate_column_names=True,
                encoding=codecs.lookup(self._setting("encoding", "") or "utf-8").name,
            ),
            csv.ParseOptions(
                delimiter=self._setting("fieldsTerminatedBy", ","),
                quote_char=quote or False,
                newlines_in_values=bool(quote),
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(columns, pa.string()), include_columns=columns
            ),
        )
        return (batch.to_pandas() for batch in reader)


def _term(uri: str) -> str:
    return re.split("[/#:]", uri)[-1]


def occurrences(file: File, archive: zipfile.ZipFile, path: str, reading: Reading) -> File:
    """A CSV file with a row for each occurrence, joined to its event if events are the core."""
    if archive.getinfo(path).file_size > 16 * MIB:
        raise too_large(f"The meta.xml of {file.name}", 16 * MIB, "Is it the right file?")
    root = ElementTree.fromstring(archive.read(path))
    elements = [*root.findall("{*}core"), *root.findall("{*}extension")]
    parts = [_DataFile(element, file, archive, posixpath.dirname(path)) for element in elements]
    records = next((part for part in parts if part.kind == "Occurrence"), None)
    if records is None:
        raise FlairError(
            f"The meta.xml of {file.name} describes no occurrences, only "
            f"{listing(part.kind for part in parts) or 'nothing'}. Give an archive that has them."
        )
    frames = records.frames()
    if records is not parts[0]:
        frames = _joined(frames, parts[0], reading)
    if unread := [part.kind for part in parts[1:] if part is not records]:
        reading.note(f"Extensions of {file.basename} that were not read: {listing(unread)}.")
    return _as_text(frames, file)


def _joined(
    records: Iterator[pd.DataFrame], core: _DataFile, reading: Reading
) -> Iterator[pd.DataFrame]:
    """Occurrences with their event's terms. If events are the samples, each empty one follows."""
    events = pd.concat(core.frames()).set_index(_KEY)
    names.check_ids(events.index, core.kind.lower(), core.file.name)
    if core.kind == "Event" and "eventID" not in events:
        events["eventID"] = events.index
    seen, own_terms = np.zeros(len(events), bool), set()
    columns = None
    for frame in records:
        rows = events.index.get_indexer(frame[_KEY])
        if (rows < 0).any():
            raise FlairError(
                f"Occurrences in {core.file.name} refer to "
                f"{listing(frame[_KEY][rows < 0].unique())}, which its core does not list. "
                "Export it again."
            )
        seen[rows] = True
        own_terms |= {names.key(term) for term in frame if (frame[term] != "").any()}
        inherited = events.iloc[rows].set_axis(frame.index)
        frame = frame.mask(frame == "").combine_first(inherited).fillna("")
        columns = frame.columns
        yield frame
    wanted = reading.options.sample_column
    sample_terms = {names.key(wanted)} if wanted else {*names.SAMPLE_HEADERS}
    if core.kind == "Event" and not (own_terms & sample_terms) - {"eventid"}:
        is_parent = events["eventID"].isin(events.get("parentEventID", []))
        yield events[~seen & ~is_parent].reindex(columns=columns, fill_value="")


def _as_text(frames: Iterator[pd.DataFrame], file: File) -> File:
    from pyarrow import csv

    copy = file.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    for number, frame in enumerate(frames):
        table = pa.Table.from_pandas(frame, preserve_index=False)
        csv.write_csv(table, copy, csv.WriteOptions(include_header=not number))
    copy.seek(0)
    return File(file.name, copy, file.resources)
