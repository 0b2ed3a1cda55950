"""A sheet with a row for each record of a species in a sample, Darwin Core included."""

import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.annotations.markers import RecordedMarkers
from flair_dask.ingestion.formats.long_layout import IS_PRESENT, RecordColumns
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.roles import profiles
from flair_dask.ingestion.roles.judge import Axis
from flair_dask.ingestion.roles.rows import named_rows
from flair_dask.ingestion.sheet import Batch, Sheet, read_ids
from flair_dask.ingestion.table import CountsBySpan, Reading, SpeciesBlock, Table, block_width
from flair_dask.options import option_text
from flair_dask.stores.arrays import spans
from flair_dask.values.ranks import MARKER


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
    reading.orientation = "a row for each record"
    used = (columns.sample, columns.species, columns.count, columns.status)
    unused = [at for at, header in enumerate(sheet.header) if header and at not in used]
    reading.gather("Columns set aside as annotations", [sheet.header[at] for at in unused])
    ignored = reading.ignored.match(sheet.header)
    unused = [at for at in unused if not ignored[at]]
    chosen = lineages.headers_to_read([sheet.header[at] for at in unused], reading.options.marker)
    taxa = {unused[at]: header for at, header in chosen.items()}
    marker, markers = next((at for at in taxa if taxa[at] == MARKER), None), RecordedMarkers()
    rank = at if (at := profiles.rank_column(sheet.keys)) in unused else None
    spill, samples, all_species = Spill(reading), _Register(), _Register()
    taxonomies, ranks = [], []
    nameless = 0
    axis = Axis(sheet.name, "row", "samples", reading)
    for part in named_rows(sheet.batches(), columns.sample, axis, np.arange(0), pd.Index([])):
        records = part.batch
        rows = samples.number(read_ids(records, columns.sample, "sample", part.ids))
        ids = records.texts(columns.species)
        named = ids != ""
        nameless += int((~named).sum())
        batch, known = records[named], len(all_species.numbers)
        rows, numbers = rows[named], all_species.number(ids[named])
        spill.add(rows, numbers, _counts(batch, columns))
        if marker is not None:
            markers.add(rows, numbers, batch.texts(marker))
        if taxa or rank is not None:
            new = batch[(numbers >= known) & ~pd.Index(numbers).duplicated()]
            taxonomies += [lineages.taxonomy_frame({h: new.texts(at) for at, h in taxa.items()})]
            ranks += [] if rank is None else [new.texts(rank)]
    if nameless:
        reading.note(f"Left out {nameless:,} records with nothing in {species!r}.")
    for register in (samples, all_species):
        _point_out_respellings(register.ids(), reading)
    n, p = len(samples.numbers), len(all_species.numbers)
    taxonomy = pd.concat(taxonomies).fillna("") if taxa and taxonomies else None
    if taxonomy is not None and marker is not None:
        taxonomy[MARKER] = markers.of_species(p, reading)
    counts = spill.blocks(n, p)
    if columns.is_melted or columns.replicates:
        counts = _without_adding_repeats(spill, samples.ids(), all_species.ids(), sheet, columns)
    blocks = _blocks(
        counts,
        all_species.ids().to_numpy(),
        taxonomy,
        np.concatenate(ranks) if ranks else None,
        profiles.are_taxa(sheet.keys, columns.species),
    )
    return Table(samples.ids(), blocks, p)


def _without_adding_repeats(
    spill: Spill, samples: pd.Index, species: pd.Index, sheet: Sheet, columns: RecordColumns
) -> CountsBySpan:
    """Refuse repeated records. In a melted table equal ones count once, as a join makes them."""
    for span in spans(len(species), block_width(len(samples))):
        cells = np.concatenate([run.cells(span) for run in spill.runs()])
        counts = np.zeros((len(samples), span.stop - span.start))
        places = cells["sample"] * np.int64(counts.shape[1]) + (cells["species"] - span.start)
        marks = cells["count"] if columns.is_melted else np.arange(len(cells))
        counts.put(places, marks)
        last = counts.take(places)
        if (clashes := (last != marks) & ~(np.isnan(last) & np.isnan(marks))).any():
            cell, header = cells[clashes.argmax()], sheet.header[columns.sample]
            cause = "have different counts"
            remedy = f"Give each replicate its own id in {header!r}, or add the rows up first."
            if not columns.is_melted:
                cause = f"may differ in {listing(columns.replicates)}"
                remedy = (
                    "Give each replicate its own id, and name that column with "
                    f"{option_text('sample_column')}. To add them up, give "
                    f"{option_text('sample_column', header)}."
                )
            raise FlairError(
                f"{sheet.name} has several rows for {species[cell['species']]!r} in the sample "
                f"{samples[cell['sample']]!r}, and they {cause}. {remedy}"
            )
        counts.put(places, cells["count"])
        yield span, counts


def _point_out_respellings(ids: pd.Index, reading: Reading) -> None:
    """Note ids that differ only in case or a final dot: a typo would make a new one."""
    joined = unicodedata.normalize("NFKC", "\0".join(ids) + "\0").casefold().replace(".\0", "\0")
    plain = pd.Index(joined.split("\0")[:-1], dtype=object)
    if len(plain) == len(ids) and plain.has_duplicates:
        alike = ids[plain == plain[plain.duplicated()][0]]
        reading.note(f"Ids such as {listing(alike)} look alike, and were kept apart.")


def _blocks(
    counts: CountsBySpan,
    ids: np.ndarray,
    taxonomy: pd.DataFrame | None,
    ranks: np.ndarray | None,
    are_taxa: bool,
) -> Iterator[SpeciesBlock]:
    for span, values in counts:
        taxa = None if taxonomy is None else taxonomy.iloc[span]
        own_ranks = None if ranks is None else ranks[span]
        yield profiles.RankedBlock(ids[span], values, taxa, own_ranks, are_taxa)


def _counts(batch: Batch, columns: RecordColumns) -> np.ndarray:
    present = np.ones(len(batch), bool)
    if columns.status is not None:
        codes, spellings = pd.factorize(batch.texts(columns.status))
        meanings = [IS_PRESENT.get(names.key(text)) for text in spellings]
        if None in meanings:
            unknown = meanings.index(None)
            raise FlairError(
                f"The status on {batch.place(int(np.argmax(codes == unknown)))} is "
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
