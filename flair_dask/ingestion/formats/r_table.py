"""A table from R: a phyloseq object, a matrix such as DADA2's, or a data frame."""

from dataclasses import replace

import pandas as pd
import pyarrow as pa

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.alignment import align_covariates
from flair_dask.ingestion.annotations.frames import plain_frame
from flair_dask.ingestion.annotations.taxonomy import load_taxonomy
from flair_dask.ingestion.files import File
from flair_dask.ingestion.formats.arrays import LabelledMatrix, species_axis
from flair_dask.ingestion.formats.matrix import Matrix
from flair_dask.ingestion.formats.orientation import refuse_other_orientation
from flair_dask.ingestion.parquet import ColumnOrder, batch_rows
from flair_dask.ingestion.r_files import part_for, read_object
from flair_dask.ingestion.r_objects import RObject
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading, Table
from flair_dask.options import option_text


def read_r_table(file: File, reading: Reading) -> Table | Sheet:
    """A data frame may be wide or long, and hold more than counts, as any sheet may."""
    found = read_object(file, "table", reading)
    if found.is_frame:
        frame, numbers = found.frame(value_labels=False), found.given_row_numbers()
        known = reading.known_samples
        if numbers is not None and known is not None and numbers.isin(known).all():
            frame = frame.set_axis(numbers.astype(int))
        return _as_sheet(frame, file.name)
    table = _read_matrix(part_for(found, "table") or found, file.name, reading)
    if samples := part_for(found, "covariates"):
        frame = plain_frame(samples.frame())
        table.covariates = align_covariates(frame, table.samples, table.has_sample_ids)
    if taxa := part_for(found, "taxonomy"):
        table.blocks = load_taxonomy(taxa.frame(), reading).attach(table.blocks, reading)
    if part_for(found, "tree"):
        reading.note(
            f"{file.basename} holds a tree. For a fit to use it, give the file as "
            f"{option_text('tree')} too."
        )
    return table


def _read_matrix(found: RObject, name: str, reading: Reading) -> Table:
    values, *axes = found.matrix()
    rows, columns = (ids if names.is_default(ids) else names.as_ids(ids) for ids in axes)
    matrix = Matrix.of(values, name)
    if stated := found.attribute("taxa_are_rows"):
        species_in = "rows" if stated[0] else "columns"
        refuse_other_orientation(name, species_in, reading)
        fixed = replace(reading, options=replace(reading.options, species_in=species_in))  # type: ignore[arg-type]
        return LabelledMatrix(matrix, rows, columns).table(name, fixed)
    dims = found.attributes["dimnames"].attribute("names") if "dimnames" in found.attributes else []
    by_format = species_axis(dims) if dims else None
    return LabelledMatrix(matrix, rows, columns, by_format, True).table(name, reading)


def _as_sheet(frame: pd.DataFrame, name: str) -> Sheet:
    if frame.empty:
        raise FlairError(f"The data frame in {name} is empty. Check that it is the right one.")
    header = [*map(names.id_text, frame.columns)]
    cells = [
        column.astype(object) if column.dtype == "category" else column
        for _, column in frame.items()
    ]
    if not names.is_default(frame.index):
        keys = names.keys(header)
        has_ids = keys[0] in names.SITE_HEADERS or not {*names.ID_HEADERS}.isdisjoint(keys)
        if frame.index.dtype.kind == "O" or not has_ids:  # or they are the numbers of a subset
            header, cells = ["", *header], [frame.index, *cells]
    records = pa.RecordBatch.from_arrays([pa.array(x, from_pandas=True) for x in cells], header)
    columns = ColumnOrder(name, [*range(len(header))], None)
    size = batch_rows(len(header))
    batches = (columns.batch(records.slice(at, size), at) for at in range(0, len(frame), size))
    return Sheet(name, header, next(batches), batches)
