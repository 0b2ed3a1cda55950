"""The client's check that every chunk is there, before it marks a store complete."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from flair_dask.errors import DamageError, StoreError
from flair_dask.stores.location import Location
from flair_dask.stores.permit import SHARE_THE_STORES


def check_chunks(group: Location) -> None:
    """Look for every chunk: a task may have written to a disk that only its worker can see."""
    for name in group.children():
        member = group / name
        if (metadata := (member / "zarr.json").read_json()) is None:
            continue
        if metadata["node_type"] == "group":
            check_chunks(member)
            continue
        seen = set(member.files())
        if missing := next((key for key in _chunk_keys(metadata) if key not in seen), None):
            raise StoreError(
                f"The chunk {member / missing} was written but cannot be seen from here, so the "
                f"work is left unfinished. {SHARE_THE_STORES} Then run the same command again."
            )


def stored_nodes(store: Location) -> Iterator[tuple[str, dict[str, Any], list[str]]]:
    """Each member's path, metadata and chunk keys, from a finished store's own index."""
    index = (store / "zarr.json").read_json().get("consolidated_metadata")
    if not index:
        raise DamageError(f"{store / 'zarr.json'} has lost its index.", (store / "zarr.json").url)
    for path, metadata in index["metadata"].items():
        yield path, metadata, [] if metadata["node_type"] == "group" else [*_chunk_keys(metadata)]


def _chunk_keys(metadata: dict[str, Any]) -> Iterator[str]:
    chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    counts = (-(-size // chunk) for size, chunk in zip(metadata["shape"], chunks, strict=True))
    return ("/".join(map(str, ("c", *place))) for place in product(*map(range, counts)))
