"""The hash of a table that is not a file. It is one chain over all cells, so it cannot be split."""

import hashlib
import json
from typing import Any

import numpy as np

from flair_dask.ingestion import names
from flair_dask.ingestion.formats.arrays import describe, is_sparse
from flair_dask.ingestion.table import Reading


def digest_array(table: Any, reading: Reading) -> bytes:
    if is_sparse(table):
        table = table.tocsc()
        digest = hashlib.sha256(f"{table.shape} {table.dtype}".encode())
        for part in (table.indptr, table.indices, table.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()
    described = describe(table, reading)
    axes = [
        len(ids) if names.is_default(ids) else list(ids)
        for ids in (described.rows, described.columns)
    ]
    digest = hashlib.sha256(json.dumps([*axes, described.species_in]).encode())
    for tile in described.matrix.tiles():
        values = described.matrix.read(*tile)
        digest.update(values.dtype.str.encode())
        values = np.packbits(values) if values.dtype == bool else values
        digest.update(np.ascontiguousarray(values).data)
    return digest.digest()
