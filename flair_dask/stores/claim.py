"""The rules for writing to `out`: create, resume, reuse, replace or refuse."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Literal

from flair_dask.errors import ClusterError, FlairError, StoreError
from flair_dask.stores import groups
from flair_dask.stores.groups import Attributes
from flair_dask.stores.location import Location
from flair_dask.stores.lock import locked

# The identity of a store from the moment that its removal begins.
_REMOVED = {"input": "removed"}


@dataclass
class Claim:
    """The right to write one store. `location` is where to write, which may be beside `out`."""

    location: Location
    attributes: Attributes
    state: Literal["new", "resumed", "reused"]

    def record(self, **attributes: object) -> None:
        """Keep attributes in the unfinished store, for a later run to resume from."""
        self.attributes |= attributes
        groups.write_group(self.location, self.attributes)

    def finish(self, **attributes: object) -> None:
        self.attributes |= attributes | {"complete": True}
        self.location.remove_drafts()
        groups.consolidate(self.location, self.attributes)


@contextmanager
def claiming(out: Location, kind: str, identity: Attributes, overwrite: bool) -> Iterator[Claim]:
    """Lock `out` and decide what to do with it. `identity` stands for the input and options.

    Unless the claim is "reused", write to its location and call `finish`. A mistake in the input
    (a plain FlairError) removes a store that this call created; any other stop leaves it to resume.
    """
    identity = json.loads(json.dumps(identity))
    with explaining_os_errors(out), locked(out):
        # A run that was stopped while swapping has made its replacement: it need not be redone.
        swapped = _complete_swap(out)
        claim = _decide(out, kind, identity, overwrite and swapped != identity)
        try:
            yield claim
        except StoreError as error:
            is_damage = not isinstance(error.__cause__, OSError)
            if (
                is_damage
                and f"{claim.location}/" in str(error)
                and not claim.attributes["complete"]
            ):
                # The message advises --overwrite, which must not resume into the same damage.
                with suppress(OSError):
                    claim.record(damaged=True)
            raise
        except ClusterError:
            raise
        except FlairError:
            if claim.state == "new":
                _remove_store(claim.location)
            raise
        _complete_swap(out)


@contextmanager
def explaining_os_errors(out: Location) -> Iterator[None]:
    try:
        with out.reaching():
            yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise StoreError(
                f"The disk that holds {out} is full ({error.strerror}). Free some space and run "
                "the same command again: it resumes from the last finished block."
            ) from error
        raise StoreError(
            f"Cannot write {out}: {error}. Check that the place exists and that you may write "
            "there, or choose another out."
        ) from error


def _decide(out: Location, kind: str, identity: Attributes, overwrite: bool) -> Claim:
    found = _ours(out)
    if found and found[groups.KIND] != kind:
        raise FlairError(f"{out} holds a {found[groups.KIND]}, not a {kind}. Choose another out.")
    if found and not overwrite:
        if found["identity"] != identity:
            raise FlairError(
                f"{out} holds a {kind} made with {_differences(found['identity'], identity)}. "
                "Choose another out, or replace it with --overwrite (overwrite=True)."
            )
        return Claim(out, found, "reused") if found["complete"] else _resume(out, found)
    place = out
    if found and (found["complete"] or found["identity"] != identity):
        place = groups.replacement(out)
        found = _ours(place)
    if found and found["identity"] == identity and not found.get("damaged"):
        return _resume(place, found)
    if found:
        _remove_store(place)
    claim = Claim(place, groups.new_attributes(kind, identity), "new")
    claim.record()
    return claim


def _resume(place: Location, found: Attributes) -> Claim:
    found.pop("damaged", None)
    return Claim(place, found, "resumed")


def _ours(place: Location) -> Attributes | None:
    """Our store's attributes, None if the place is free, and an error if it is someone else's."""
    found = groups.read_attributes(place)
    if found and found["identity"] == _REMOVED:
        _remove_store(place)
        return None
    if found is None and any(not _is_draft(name) for name in place.children()):
        raise FlairError(
            f"{place} exists and is not a flair-dask store, so it is left untouched, even with "
            "--overwrite. Choose another out."
        )
    return found


def _is_draft(name: str) -> bool:
    return name.startswith("zarr.json.") and name.endswith(".partial")


def _differences(stored: Attributes, asked: Attributes) -> str:
    changed = [name for name in stored | asked if stored.get(name) != asked.get(name)]
    return "; ".join(
        "a different input"
        if name == "input"
        else f"{name}={stored.get(name)!r}, not {asked.get(name)!r}"
        for name in changed
    )


def _remove_store(store: Location) -> None:
    """First mark it unfinished and last remove the mark, so that a stop midway is harmless."""
    found = groups.read_attributes(store)
    if found:
        groups.write_group(store, groups.new_attributes(found[groups.KIND], _REMOVED))
    for name in store.children():
        if name != "zarr.json":
            (store / name).remove()
    store.remove()


def _complete_swap(out: Location) -> Attributes | None:
    """Put a finished replacement in the old store's place, and return its identity.

    Safe to repeat after a stop at any point.
    """
    new = groups.replacement(out)
    attributes = groups.read_attributes(new)
    if attributes and attributes["identity"] == _REMOVED:
        _remove_store(new)
    if not attributes or not attributes["complete"]:
        return None
    if _ours(out):
        _remove_store(out)
    if out.is_local:
        out.remove_drafts()
        os.replace(new.url, out.url)
    else:
        _move_objects(new, out, attributes)
    return attributes["identity"]


def _move_objects(new: Location, out: Location, attributes: Attributes) -> None:
    """An object store cannot rename. The root goes last, as it says that the store is whole."""
    groups.write_group(out, attributes | {"complete": False})
    fs = new.fs
    root = fs._strip_protocol(new.url)
    names = [path.removeprefix(f"{root}/") for path in fs.find(new.url)]
    names.remove("zarr.json")
    fs.copy([(new / name).url for name in names], [(out / name).url for name in names])
    fs.cp_file((new / "zarr.json").url, (out / "zarr.json").url)
    _remove_store(new)
