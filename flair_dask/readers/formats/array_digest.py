"""The hash of a table that is not a file. It is one chain over all cells, so it cannot be split."""

import hashlib
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from flair_dask.readers import names
from flair_dask.readers.formats.arrays import LabelledMatrix, describe, is_sparse
from flair_dask.readers.formats.matrix import Matrix
from flair_dask.readers.table import Reading
from flair_dask.stores.location import write_guard


def digest_array(table: Any, reading: Reading) -> bytes:
    if is_sparse(table):
        table = table.tocsc()
        digest = hashlib.sha256(f"{table.shape} {table.dtype}".encode())
        for part in (table.indptr, table.indices, table.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()
    described = describe(table, reading)
    return _digest(_labels(described), described.matrix)


def digest_for_task(table: Any, reading: Reading) -> Callable[[], bytes] | None:
    """`digest_array`, in a form that travels; None unless the workers read this table."""
    described, workers = describe(table, reading), reading.workers
    if workers and described.matrix.in_task and described.matrix.enlists(workers):
        return partial(_digest, _labels(described), described.matrix.in_task)
    return None


def _labels(described: LabelledMatrix) -> bytes:
    axes = [
        len(ids) if names.is_default(ids) else list(ids)
        for ids in (described.rows, described.columns)
    ]
    return json.dumps([*axes, described.species_in]).encode()


def _digest(labels: bytes, matrix: Matrix) -> bytes:
    digest = hashlib.sha256(labels)
    for tile in matrix.tiles():
        write_guard.get()()  # a task ends with its run
        values = matrix.read(*tile)
        digest.update(values.dtype.str.encode())
        values = np.packbits(values) if values.dtype == bool else values
        digest.update(np.ascontiguousarray(values).data)
    return digest.digest()
