"""Tell a file's format from its content, and hand it to the right reader."""

from collections.abc import Iterable, Iterator
from typing import Any

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import files
from flair_dask.ingestion.files import File, explaining
from flair_dask.ingestion.formats.anndata import read_anndata
from flair_dask.ingestion.formats.biom import read_biom_hdf5, read_biom_json
from flair_dask.ingestion.formats.long import read_long
from flair_dask.ingestion.formats.long_layout import find_record_columns
from flair_dask.ingestion.formats.matrix_market import BANNER, read_matrix_market
from flair_dask.ingestion.formats.mothur import read_mothur
from flair_dask.ingestion.formats.wide import read_wide
from flair_dask.ingestion.formats.zarr_array import read_zarr_array
from flair_dask.ingestion.names import is_mothur
from flair_dask.ingestion.opening import open_input, open_sheet
from flair_dask.ingestion.r_files import is_r_file
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.ingestion.text.decoding import opening_text
from flair_dask.options import option_text
from flair_dask.stores.location import Location


def read_table_file(source: Any, reading: Reading) -> Table:
    location = Location.of(source)
    with explaining(location.url):
        if files.is_zarr(location):
            table = read_zarr_array(location, reading)
        else:
            table = _read_table(open_input(location, "table", reading), reading)
    table.blocks = _explained(table.blocks, location.url)
    return table


def _explained(blocks: Iterable[SpeciesBlock], name: str) -> Iterator[SpeciesBlock]:
    with explaining(name):
        yield from blocks


def _read_table(file: File, reading: Reading) -> Table:
    opening = opening_text(file)
    if opening.lower().startswith(BANNER):
        return read_matrix_market(file, reading)
    for option in ("sample_ids", "species_ids"):
        if getattr(reading.options, option):
            raise FlairError(
                f"{option_text(option)} is for MatrixMarket and Zarr tables. {file.name} is "
                "neither, so leave it out."
            )
    if file.peek().startswith(files.HDF5):
        return _read_hdf5(file, reading)
    if opening.startswith("{"):
        return read_biom_json(file, reading)
    if not is_r_file(file):
        return _read_sheet(open_sheet(file, "table", reading), reading)
    from flair_dask.ingestion.formats.r_table import read_r_table

    found = read_r_table(file, reading)
    return found if isinstance(found, Table) else _read_sheet(found, reading)


def _read_sheet(sheet: Sheet, reading: Reading) -> Table:
    if is_mothur(sheet.keys):
        return read_mothur(sheet, reading)
    if columns := find_record_columns(sheet, reading):
        return read_long(sheet, columns, reading)
    return read_wide(sheet, reading)


def _read_hdf5(file: File, reading: Reading) -> Table:
    import h5py

    root = reading.resources.enter_context(h5py.File(file.seekable(), "r"))
    if "observation" in root and "sample" in root:
        return read_biom_hdf5(root, file.name, reading)
    if "obs" in root and "var" in root:
        return read_anndata(root, file.name, reading)
    raise FlairError(
        f"{file.name} is an HDF5 file with {listing(root) or 'nothing in it'}, and is neither "
        "BIOM nor AnnData. Read the matrix with h5py and pass the array."
    )
