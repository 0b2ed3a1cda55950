"""BIOM 2: HDF5, with the matrix compressed by species."""

from functools import partial
from typing import Any

from flair_dask.ingestion import names
from flair_dask.ingestion.annotations.frames import embedded_covariates
from flair_dask.ingestion.annotations.lineages import taxonomy_among
from flair_dask.ingestion.formats.hdf5 import sparse_counts
from flair_dask.ingestion.formats.matrix import labelled
from flair_dask.ingestion.formats.orientation import refuse_other_orientation
from flair_dask.ingestion.table import Reading, Table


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
