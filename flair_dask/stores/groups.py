"""A store's root: what kind it is, which format it has, and whether it is finished."""

from typing import Any

from flair_dask._version import __version__
from flair_dask.errors import DamageError, FlairError
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FORMAT_VERSION, Attributes, Header, Part, StoreKind, parsed
from flair_dask.stores.migration import migrated


def write_group(group: Location, attributes: Attributes | None = None) -> None:
    (group / "zarr.json").write_json(_document(attributes or {}))


def _document(attributes: Attributes) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def consolidate(group: Location, attributes: Attributes | None = None) -> dict[str, Any]:
    """Write the group's attributes and an index of its members in one step, subgroups first."""
    members: dict[str, Any] = {}
    for name in group.children():
        member = (group / name / "zarr.json").read_json()
        if member is None:
            continue
        if member["node_type"] == "group":
            nested = consolidate(group / name, member["attributes"])
            members |= {f"{name}/{key}": value for key, value in nested.items()}
            member = _document(member["attributes"]) | {"consolidated_metadata": _index({})}
        members[name] = member
    document = _document(attributes or {}) | {"consolidated_metadata": _index(members)}
    (group / "zarr.json").write_json(document)
    return members


def _index(members: dict[str, Any]) -> dict[str, Any]:
    return {"kind": "inline", "must_understand": False, "metadata": members}


def read_attributes(store: Location) -> Attributes | None:
    """The attributes of one of our stores, as they were written; None for anything else."""
    document = (store / "zarr.json").read_json()
    attributes = document.get("attributes") if isinstance(document, dict) else None
    if not isinstance(attributes, dict) or "flair_dask_store" not in attributes:
        return None
    if attributes["format_version"] > FORMAT_VERSION:
        raise FlairError(
            f"{store} has format version {attributes['format_version']}, written by flair-dask "
            f"{attributes.get('package_version')}. This is flair-dask {__version__}, which reads "
            f"up to format version {FORMAT_VERSION}. Upgrade flair-dask."
        )
    return attributes


def read_header(store: Location) -> Header | None:
    attributes = read_attributes(store)
    return None if attributes is None else _typed(store, attributes, Header)


def read_finished(store: Location, kind: StoreKind, metadata: type[Part]) -> Part:
    """The metadata of a finished store of this kind, or an error that says what it is."""
    attributes = read_attributes(store)
    if attributes is None:
        fault = f"is not a flair-dask {kind} store" if store.exists() else "does not exist"
        raise FlairError(f"{store} {fault}. Check the path.")
    header = _typed(store, attributes, Header)
    if header.kind != kind:
        raise FlairError(f"{store} holds a {header.kind}, not a {kind}. Give a {kind} store.")
    if not header.complete:
        raise FlairError(
            f"{store} is unfinished. If it is no longer being written, run the same command "
            "again to resume it. 'flair-dask summary' shows how far it is."
        )
    return _typed(store, attributes, metadata)


def _typed(store: Location, attributes: Attributes, metadata: type[Part]) -> Part:
    if (typed := parsed(migrated(attributes), metadata)) is None:
        root = store / "zarr.json"
        raise DamageError(
            f"{root} is damaged: an attribute is missing or of the wrong type. Restore it from a "
            "copy, or make the store again.",
            root.url,
        )
    return typed


def replacement(store: Location) -> Location:
    """Where `--overwrite` builds the new store while the old one still stands."""
    return store.beside(".flair-new")
