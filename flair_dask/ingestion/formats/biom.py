"""BIOM tables. Version 2 is HDF5, and version 1 is one JSON document, sparse or dense."""

import json
from functools import partial
from typing import Any

import numpy as np

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations.frames import embedded_covariates
from flair_dask.ingestion.annotations.lineages import taxonomy_among
from flair_dask.ingestion.files import GIB, File
from flair_dask.ingestion.formats.matrix import Matrix, labelled, sparse_counts
from flair_dask.ingestion.formats.orientation import refuse_other_orientation
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.table import CountsBySpan, Reading, Table
from flair_dask.ingestion.text.decoding import TextChunks

MOST_JSON_BYTES = GIB
_REQUIRED = ("rows", "columns", "matrix_type", "data")


def read_biom_hdf5(root: Any, name: str, reading: Reading) -> Table:
    refuse_other_orientation(name, "rows", reading)
    samples, species = names.as_ids(root["sample/ids"][...]), root["observation/ids"]
    counts = sparse_counts(
        root["observation/matrix"], len(samples), len(species), True, name, reading
    )
    about_samples = {header: values[...] for header, values in _metadata(root["sample"]).items()}
    taxonomy = partial(taxonomy_among, _metadata(root["observation"]), reading.options.marker)
    return Table(
        samples,
        labelled(counts, species, taxonomy),
        len(species),
        embedded_covariates(about_samples, reading.options.decimal),
    )


def _metadata(axis: Any) -> dict[str, Any]:
    group = axis.get("metadata")
    members = group.items() if hasattr(group, "items") else ()
    return {
        header.replace("@@SLASH@@", "/"): values
        for header, values in members
        if getattr(values, "shape", ())[:1] == axis["ids"].shape
    }


def read_biom_json(file: File, reading: Reading) -> Table:
    refuse_other_orientation(file.name, "rows", reading)
    text = b"".join(TextChunks(file, reading, MOST_JSON_BYTES, MOST_JSON_BYTES))
    try:
        document = json.loads(text, object_pairs_hook=partial(_without_repeats, file.name))
    except (json.JSONDecodeError, RecursionError) as error:
        raise FlairError(
            f"{file.name} is not valid JSON: {error}. Check that it is not cut off."
        ) from error
    if lacking := [name for name in _REQUIRED if document.get(name) is None]:
        raise _not_biom(file, f"it has no {listing(lacking)}")
    species, about_species = _axis(document, "rows", file)
    samples, about_samples = _axis(document, "columns", file)
    shape = [len(species), len(samples)]
    stated = document.get("shape", shape)
    if not isinstance(stated, list) or [*map(names.id_text, stated)] != [*map(str, shape)]:
        raise _not_biom(file, f"its shape is {stated}, but it has ids for {shape}")
    counts = _counts(document, len(samples), len(species), file, reading)
    return Table(
        samples,
        labelled(counts, species, partial(taxonomy_among, about_species, reading.options.marker)),
        len(species),
        embedded_covariates(about_samples, reading.options.decimal),
    )


def _not_biom(file: File, fault: str) -> FlairError:
    return FlairError(f"{file.name} is not a valid BIOM 1.0 table: {fault}. Export it again.")


def _without_repeats(name: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs) and (clash := [k for k, value in pairs if members[k] != value]):
        raise FlairError(f"{name} gives {clash[0]!r} twice, with different values. Keep one.")
    return members


def _axis(document: dict[str, Any], axis: str, file: File) -> tuple[Any, dict[str, list[Any]]]:
    """The ids, and the metadata by column."""
    entries = document[axis]
    if not isinstance(entries, list) or not all(isinstance(e, dict) and "id" in e for e in entries):
        raise _not_biom(file, f"not all its {axis} have an 'id'")
    records = [entry.get("metadata") or {} for entry in entries]
    if not all(isinstance(record, dict) for record in records):
        raise _not_biom(file, f"the metadata of its {axis} are not objects")
    headers = dict.fromkeys(header for record in records for header in record)
    metadata = {header: [record.get(header) for record in records] for header in headers}
    return names.as_ids(entry["id"] for entry in entries), metadata


def _counts(document: dict[str, Any], n: int, p: int, file: File, reading: Reading) -> CountsBySpan:
    kind = str(document["matrix_type"]).strip().lower()
    if kind not in ("sparse", "dense"):
        raise _not_biom(file, f"its matrix_type is {kind!r}, not 'sparse' or 'dense'")
    try:
        data = np.array(document["data"], float)
    except (TypeError, ValueError) as error:
        raise _not_biom(file, f"its data are not even rows of numbers ({error})") from error
    if kind == "dense":
        if data.shape != (p, n):
            raise _not_biom(file, f"its data have shape {data.shape}, but it has ids for {(p, n)}")
        return Matrix.of(data.T, file.name).counts(reading)
    if data.size and data.shape[1:] != (3,):
        raise _not_biom(file, "its data are not triples of row, column and count")
    data = data.reshape(-1, 3)
    places = data[:, :2]
    if not (inside := (places >= 0) & (places < (p, n)) & (places == places.round())).all():
        entry = document["data"][inside.all(axis=1).argmin()]
        raise _not_biom(file, f"the entry {entry} lies outside its {p} rows and {n} columns")
    spill = Spill(reading)
    spill.add(data[:, 1], data[:, 0], data[:, 2])
    return spill.blocks(n, p)
