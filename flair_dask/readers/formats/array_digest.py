"""The hash of a table that is not a file. It is one chain over all cells, so it cannot be split."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from flair_dask.readers import names
from flair_dask.readers.formats.arrays import LabelledMatrix, describe, is_sparse
from flair_dask.readers.formats.matrix import Matrix
from flair_dask.readers.formats.portable import SECONDS_A_CELL, is_dask
from flair_dask.readers.table import Reading
from flair_dask.stores.location import write_guard
from flair_dask.stores.stamps import Stamps
from flair_dask.stores.workers import Workers


def digest_array(table: Any, reading: Reading) -> bytes:
    if is_sparse(table):
        table = table.tocsc()
        digest = hashlib.sha256(f"{table.shape} {table.dtype}".encode())
        for part in (table.indptr, table.indices, table.data):
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()
    described = describe(table, reading)
    return _digest(_labels(described), described.matrix)


def is_large_dask_array(table: Any, workers: Workers) -> bool:
    return is_dask(table) and workers.are_worth(table.size * SECONDS_A_CELL)


def begin_digest(table: Any, reading: Reading) -> Callable[[], bytes]:
    """As a task, if the workers read this table. Call the result to wait for the hash."""
    described, workers = describe(table, reading), reading.workers
    labels, matrix = _labels(described), described.matrix
    if not (workers and matrix.in_task and matrix.enlists(workers)):
        return lambda: _digest(labels, matrix)
    wait = workers.begin("ingest-hash", _digest_in_task, workers.stamps, (labels, matrix.in_task))
    return lambda: wait() or _digest(labels, matrix)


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


def _digest_in_task(stamps: Stamps, table: tuple[bytes, Matrix]) -> bytes | None:
    try:
        return _digest(*table) if stamps.hold_here() else None
    except Exception:  # the client hashes it then, and reports the fault if it meets it too
        return None
