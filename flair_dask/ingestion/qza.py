"""QIIME 2 artifacts: zip archives with one file of data."""

import re
import zipfile

from flair_dask.errors import FlairError
from flair_dask.ingestion.files import File

_DATA = {"table": "feature-table.biom", "taxonomy": "taxonomy.tsv", "tree": "tree.nwk"}
_ADVICE = {
    "table": "a FeatureTable[Frequency]",
    "taxonomy": "a FeatureData[Taxonomy]",
    "tree": "a Phylogeny[Rooted]",
    "covariates": "the sample metadata as TSV",
    "traits": "the traits as TSV",
}


def artifact_root(archive: zipfile.ZipFile) -> str | None:
    """The folder named for the artifact's UUID; None if the archive is no artifact."""
    found = (re.fullmatch(r"([^/]+)/metadata\.yaml", path) for path in archive.namelist())
    return next((match[1] for match in found if match), None)


def artifact_data(file: File, archive: zipfile.ZipFile, role: str) -> File:
    root = artifact_root(archive)
    holds = [name for name, data in _DATA.items() if f"{root}/data/{data}" in archive.namelist()]
    if role in holds:
        return file.member(archive, f"{root}/data/{_DATA[role]}")
    description = file.member(archive, f"{root}/metadata.yaml").peek().decode(errors="replace")
    kind = re.search(r"^type: *(.+)", description, re.M)
    elsewhere = " This one goes to --taxonomy (taxonomy=)." if "taxonomy" in holds else ""
    raise FlairError(
        f"{file.name} is a QIIME 2 {kind[1].strip() if kind else 'artifact'}, which cannot be the "
        f"{role}. Give {_ADVICE[role]}.{elsewhere}"
    )
