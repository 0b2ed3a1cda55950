"""Open an input of any role: find it inside its archive, and read its rows as a sheet."""

import re
import zipfile
from typing import Any, Literal

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import darwin_core, files
from flair_dask.ingestion.files import GIB, MIB, File
from flair_dask.ingestion.sheet import Sheet
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text.decoding import opening_text
from flair_dask.ingestion.text.delimited import open_text_sheet
from flair_dask.ingestion.xlsx import open_workbook_sheet
from flair_dask.read_options import SHEET_OPTIONS

Role = Literal["table", "covariates", "traits", "taxonomy"]

TEXT_LIMITS = {"covariates": 256 * MIB, "traits": 256 * MIB, "taxonomy": 4 * GIB}
_WORKBOOK = "xl/workbook.xml"
_QZA_DATA = {"table": "feature-table.biom", "taxonomy": "taxonomy.tsv", "tree": "tree.nwk"}
_QZA_ADVICE = {
    "table": "a FeatureTable[Frequency]",
    "taxonomy": "a FeatureData[Taxonomy]",
    "tree": "a Phylogeny[Rooted]",
    "covariates": "the sample metadata as TSV",
    "traits": "the traits as TSV",
}
_SPSS = "an SPSS file. Load it with pandas.read_spss, or save it from R with saveRDS"
_UNSUPPORTED_FORMATS = {
    files.OLD_EXCEL: "an old or password-protected Excel workbook. Save it as .xlsx or CSV",
    b"\x93NUMPY": "a NumPy file. Load it with numpy.load and pass the array",
    b"$FL2": _SPSS,
    b"$FL3": _SPSS,
    b"<stata_dta>": "a Stata file. Load it with pandas.read_stata, or save it from R with saveRDS",
    b"ARROW1": "a Feather (Arrow) file. Save it as Parquet or CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or pack it with gzip",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull",
    b"<!DOCTYPE html": "a web page. Download the raw file",
    b"%PDF": "a PDF. Export the table as CSV",
}


def open_input(source: Any, role: Role | Literal["tree"], reading: Reading) -> File:
    """The file, or the one of interest inside it if it is an archive."""
    file = File.open(source, reading.resources)
    if file.peek().startswith(files.ZIP):
        archive = file.archive()
        paths = [p for p in archive.namelist() if not p.endswith("/") and "__MACOSX" not in p]
        if root := _qza_root(paths):
            file = _qza_data(file, archive, root, role)
        elif role == "table" and (descriptor := darwin_core.descriptor(paths)):
            return darwin_core.occurrences(file, archive, descriptor, reading)
        elif len(paths) == 1:
            file = file.member(archive, paths[0])
        elif _WORKBOOK not in paths:
            raise FlairError(
                f"{file.name} is a zip archive of {listing(paths) or 'nothing'}, and is neither "
                f"a .qza, an .xlsx nor a Darwin Core table. "
                f"Give the one file that holds the {role}."
            )
        file.stream.seek(0)
    for magic, what in _UNSUPPORTED_FORMATS.items():
        if file.peek().startswith(magic):
            raise FlairError(f"{file.name} is {what}.")
    return file


def _qza_root(paths: list[str]) -> str | None:
    """The folder named for a QIIME 2 artifact's UUID; None if the archive is no artifact."""
    found = (re.fullmatch(r"([^/]+)/metadata\.yaml", path) for path in paths)
    return next((match[1] for match in found if match), None)


def _qza_data(file: File, archive: zipfile.ZipFile, root: str, role: str) -> File:
    paths = archive.namelist()
    holds = [name for name, data in _QZA_DATA.items() if f"{root}/data/{data}" in paths]
    if role in holds:
        return file.member(archive, f"{root}/data/{_QZA_DATA[role]}")
    description = file.member(archive, f"{root}/metadata.yaml").peek().decode(errors="replace")
    kind = re.search(r"^type: *(.+)", description, re.M)
    elsewhere = " This one goes to --taxonomy (taxonomy=)." if "taxonomy" in holds else ""
    raise FlairError(
        f"{file.name} is a QIIME 2 {kind[1].strip() if kind else 'artifact'}, which cannot be the "
        f"{role}. Give {_QZA_ADVICE[role]}.{elsewhere}"
    )


def open_sheet(file: File, role: Role, reading: Reading) -> Sheet:
    start = file.peek()
    if start.startswith(files.PARQUET):
        from flair_dask.ingestion.parquet.opening import open_parquet_sheet

        return open_parquet_sheet(file)
    if start.startswith(files.ZIP):
        return open_workbook_sheet(file, reading, SHEET_OPTIONS.get(role))
    if start.startswith(files.HDF5) or opening_text(file).startswith("{"):
        raise FlairError(
            f"{file.name} is HDF5 or JSON, so it cannot be given as the {role}. Give CSV, TSV, "
            "xlsx or Parquet. What a BIOM or AnnData table holds is read with the table."
        )
    if role in ("covariates", "traits"):
        file.check_size(TEXT_LIMITS[role])
    return open_text_sheet(file, reading, TEXT_LIMITS.get(role), metadata=role != "table")
