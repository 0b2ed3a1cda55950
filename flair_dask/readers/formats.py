"""Tell a file's format from its content, and hand it to the right reader."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

from flair_dask.errors import FlairError, listing
from flair_dask.read_options import spelled
from flair_dask.readers import files, qza
from flair_dask.readers.biom_hdf5 import read_biom_hdf5
from flair_dask.readers.biom_json import read_biom_json
from flair_dask.readers.delimited import open_text_sheet
from flair_dask.readers.files import GIB, MIB, File, explaining
from flair_dask.readers.long import find_record_columns, read_long
from flair_dask.readers.matrix_market import BANNER, read_matrix_market
from flair_dask.readers.mothur import is_mothur, read_mothur
from flair_dask.readers.sheet import Sheet
from flair_dask.readers.table import Reading, Table
from flair_dask.readers.text import opening_text
from flair_dask.readers.wide import read_wide
from flair_dask.readers.xlsx import open_workbook_sheet
from flair_dask.readers.zarr_array import read_zarr_array
from flair_dask.stores.location import Location
from flair_dask.stores.survey import SpeciesBlock

Role = Literal["table", "covariates", "taxonomy"]

TEXT_LIMITS = {"table": None, "covariates": 256 * MIB, "taxonomy": 4 * GIB}
_SHEET_OPTIONS = {"table": "sheet", "covariates": "covariate_sheet", "taxonomy": None}
_WORKBOOK = "xl/workbook.xml"
_UNREAD = {
    files.OLD_EXCEL: "an old or password-protected Excel workbook. Save it as .xlsx or CSV",
    b"X\n\0\0\0": "an R data file. In R, write it with write.csv",
    b"RDX": "an R data file. In R, write it with write.csv",
    b"\x93NUMPY": "a NumPy file. Load it with numpy.load and pass the array",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or pack it with gzip",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
    b"<!DOCTYPE html": "a web page. Download the raw file",
    b"%PDF": "a PDF. Export the table as CSV",
}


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
                f"{spelled(option)} is for MatrixMarket and Zarr tables. {file.name} is neither, "
                "so leave it out."
            )
    if file.peek().startswith(files.HDF5):
        return _read_hdf5(file, reading)
    if opening.startswith("{"):
        return read_biom_json(file, reading)
    sheet = open_sheet(file, "table", reading)
    if is_mothur(sheet.keys):
        return read_mothur(sheet, reading)
    if columns := find_record_columns(sheet, reading):
        return read_long(sheet, columns, reading)
    return read_wide(sheet, reading)


def _read_hdf5(file: File, reading: Reading) -> Table:
    import h5py

    from flair_dask.readers.anndata import read_anndata

    root = reading.resources.enter_context(h5py.File(file.seekable(), "r"))
    if "observation" in root and "sample" in root:
        return read_biom_hdf5(root, file.name, reading)
    if "obs" in root and "var" in root:
        return read_anndata(root, file.name, reading)
    raise FlairError(
        f"{file.name} is an HDF5 file with {listing(root) or 'nothing in it'}, and is neither "
        "BIOM nor AnnData. Read the matrix with h5py and pass the array."
    )


def open_input(source: Any, role: Role, reading: Reading) -> File:
    """The file, or the one of interest inside it if it is an archive."""
    file = File.open(source, reading.resources)
    if file.peek().startswith(files.ZIP):
        archive = file.archive()
        paths = [p for p in archive.namelist() if not p.endswith("/") and "__MACOSX" not in p]
        if qza.artifact_root(archive):
            file = qza.artifact_data(file, archive, role)
        elif len(paths) == 1:
            file = file.member(archive, paths[0])
        elif _WORKBOOK not in paths:
            raise FlairError(
                f"{file.name} is a zip archive of {listing(paths) or 'nothing'}, and is neither "
                f"a .qza nor an .xlsx. Give the one file that holds the {role}."
            )
        file.stream.seek(0)
    for magic, what in _UNREAD.items():
        if file.peek().startswith(magic):
            raise FlairError(f"{file.name} is {what}.")
    return file


def open_sheet(file: File, role: Role, reading: Reading) -> Sheet:
    start = file.peek()
    if start.startswith(files.PARQUET):
        from flair_dask.readers.parquet import open_parquet_sheet

        return open_parquet_sheet(file)
    if start.startswith(files.ZIP):
        return open_workbook_sheet(file, reading, _SHEET_OPTIONS[role])
    if start.startswith(files.HDF5) or opening_text(file).startswith("{"):
        raise FlairError(
            f"{file.name} is HDF5 or JSON, so it cannot be given as the {role}. Give CSV, TSV, "
            "xlsx or Parquet. What a BIOM or AnnData table holds is read with the table."
        )
    return open_text_sheet(file, reading, TEXT_LIMITS[role], metadata=role != "table")
