"""The rules for writing to `out`: create, resume, reuse, replace or refuse."""

import errno
import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Literal

from flair_dask._version import __version__
from flair_dask.errors import ClusterError, DamageError, FlairError, StoreError
from flair_dask.progress.tracking import Progress
from flair_dask.stores import groups
from flair_dask.stores.completeness import check_chunks
from flair_dask.stores.job_report import reporting
from flair_dask.stores.location import Location, rename
from flair_dask.stores.lock import locked
from flair_dask.stores.metadata import Attributes, Header, Part, StoreKind, as_attributes, parsed
from flair_dask.stores.migration import as_asked
from flair_dask.stores.permit import FOLDER, revoke_permits

# The identity of a store from the moment that its removal begins.
_REMOVED = {"input": "removed"}
_HASHED = {"input": "a different input", "tree": "another tree", "traits": "other traits"}


@dataclass
class Claim:
    """The right to write one store. `location` is where to write, which may be beside `out`.

    "restarted" is "new", in the place of a store that another version left unfinished.
    `can_adjust` says that the finished store at `out` differs only in adjustable options.
    """

    location: Location
    header: Header
    state: Literal["new", "restarted", "resumed", "reused"]
    recorded: Attributes = field(default_factory=dict)
    can_adjust: bool = False

    def record(self, *parts: object) -> None:
        """Keep parts of the metadata in the unfinished store, for a later run to resume from."""
        self.recorded |= as_attributes(*parts)
        groups.write_group(self.location, as_attributes(self.header) | self.recorded)

    def recall(self, part: type[Part]) -> Part | None:
        return parsed(self.recorded, part)

    def clear(self) -> None:
        """Begin again with an empty store."""
        _empty(self.location, but="")

    def finish(self, *parts: object) -> None:
        revoke_permits(self.location)
        check_chunks(self.location)
        self.header = replace(self.header, complete=True)
        self.recorded |= as_attributes(*parts)
        groups.consolidate(self.location, as_attributes(self.header) | self.recorded)


def amend(store: Location, changes: Attributes, written: Location | None = None) -> None:
    """Record an addition to a finished store, once the chunks `written` (by default all) are whole.

    The other attributes stay as the version that made the store wrote them.
    """
    revoke_permits(store)
    check_chunks(written or store)
    groups.consolidate(store, (groups.read_attributes(store) or {}) | changes)


@contextmanager
def claiming(
    out: Location,
    kind: StoreKind,
    identity: Attributes,
    overwrite: bool,
    ingested: str = "",
    adjustable: Collection[str] = (),
    progress: Progress | None = None,
) -> Iterator[Claim]:
    """Lock `out` and decide what to do with it. `identity` stands for the input and options.

    Unless the claim is "reused", write to its location and call `finish`. A refusal (a plain
    FlairError) removes a store that this call created; any other stop leaves it to resume.
    A finished survey at the inner path `ingested` outlives refusals and restarts. The folder that
    holds it, with the checkpoints, does not depend on the `adjustable` options. The job is
    reported beside `out`, with its `progress`.
    """
    wanted = Header(flair_dask_store=kind, identity=json.loads(json.dumps(identity)))
    with (
        explaining_os_errors(out),
        locked(out),
        reporting(out, kind, progress or Progress()) as reporter,
    ):
        # A run that was stopped while swapping has made its replacement: it need not be redone.
        swapped = _complete_swap(out)
        claim = _decide(out, wanted, overwrite and swapped != wanted.identity, ingested, adjustable)
        if claim.state == "resumed":
            reporter.resume()
        try:
            yield claim
        except DamageError as error:
            if error.url.startswith(f"{claim.location}/") and not claim.header.complete:
                # Mark it, so that the --overwrite that the message advises starts afresh.
                claim.header = replace(claim.header, damaged=True)
                with suppress(OSError):
                    claim.record()
            raise
        except (StoreError, ClusterError):
            raise
        except FlairError:
            if claim.state in ("new", "restarted"):
                _withdraw(claim, ingested)
            raise
        _complete_swap(out)


def _withdraw(claim: Claim, ingested: str) -> None:
    """Clean up after a refusal. Keep a finished ingest for the next run, whatever its options."""
    if ingested and (survey := groups.read_header(claim.location / ingested)) and survey.complete:
        groups.write_group(claim.location, as_attributes(replace(claim.header, refused=True)))
    else:
        _remove_store(claim.location)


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


def _decide(
    out: Location, wanted: Header, overwrite: bool, ingested: str, adjustable: Collection[str]
) -> Claim:
    place, found, can_adjust = out, _ours(out), False
    if found and found.kind != wanted.kind:
        raise FlairError(f"{out} holds a {found.kind}, not a {wanted.kind}. Choose another out.")
    if found and not found.refused:
        found = as_asked(found, wanted)
        is_same = found.identity == wanted.identity
        is_adjustable = _is_adjustable(found, wanted, adjustable)
        if not overwrite and not is_same:
            cost = " That keeps its estimates, and needs no new rounds." if is_adjustable else ""
            raise FlairError(
                f"{out} holds a {found.kind} made with "
                f"{_differences(found.identity, wanted.identity)}. "
                f"Choose another out, or replace it with --overwrite (overwrite=True).{cost}"
            )
        if not overwrite and found.complete:
            return Claim(out, found, "reused")
        if is_adjustable and not found.complete:
            _empty(out, but=ingested.partition("/")[0])
            claim = Claim(out, wanted, "resumed", _recorded(out, found))
            claim.record()
            return claim
        if found.complete or not is_same:
            place, can_adjust = groups.replacement(out), is_adjustable
            _clear_late_writes(place)
            found = _ours(place)
    claim = Claim(place, wanted, "new", can_adjust=can_adjust)
    if found and found.refused:
        _empty(place, but=ingested)
    elif found and (found.identity != wanted.identity or (overwrite and found.damaged)):
        _remove_store(place)
    elif found and found.package_version != __version__:
        # Its checkpoints and half-written arrays may mean something else to this version.
        _empty(place, but=ingested)
        claim.state = "restarted"
    elif found:
        return Claim(place, wanted, "resumed", _recorded(place, found), can_adjust)
    claim.record()
    return claim


def _is_adjustable(found: Header, wanted: Header, adjustable: Collection[str]) -> bool:
    """Whether only adjustable options differ, in an undamaged store of this version.

    Another version might have read or fitted the same input differently.
    """
    changed = _changed(found.identity, wanted.identity)
    is_sound = found.package_version == __version__ and not found.damaged
    return is_sound and bool(changed) and all(name in adjustable for name in changed)


def _recorded(store: Location, found: Header) -> Attributes:
    attributes, header = groups.read_attributes(store) or {}, as_attributes(found)
    return {name: value for name, value in attributes.items() if name not in header}


def _clear_late_writes(replacement: Location) -> None:
    """Remove chunks whose upload began before the last swap and finished after it."""
    if not (replacement / "zarr.json").exists():
        names = replacement.files()
        if names and all(re.search(r"/c(/\d+)+$", name) for name in names):
            replacement.remove()


def _empty(folder: Location, but: str) -> None:
    """Remove all but the root's metadata and one inner path."""
    kept, _, deeper = but.partition("/")
    (folder / FOLDER).remove()  # first, or a stray task could write again what is removed
    for name in folder.children():
        if name == kept and deeper:
            _empty(folder / name, deeper)
        elif name not in (kept, "zarr.json"):
            (folder / name).remove()


def _ours(place: Location) -> Header | None:
    """Our store's header, None if the place is free, and an error if it is someone else's."""
    found = groups.read_header(place)
    if found and found.identity == _REMOVED:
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


def _shown(identity: Attributes, name: str) -> str:
    return repr(identity[name]) if name in identity else "its default"


def _changed(stored: Attributes, asked: Attributes) -> list[str]:
    return [name for name in stored | asked if _shown(stored, name) != _shown(asked, name)]


def _differences(stored: Attributes, asked: Attributes) -> str:
    return "; ".join(
        _HASHED.get(name) or f"{name}={_shown(stored, name)}, not {_shown(asked, name)}"
        for name in _changed(stored, asked)
    )


def _remove_store(store: Location) -> None:
    """First mark it unfinished and last remove the mark, so that a stop midway is harmless."""
    if found := groups.read_header(store):
        mark = Header(flair_dask_store=found.kind, identity=_REMOVED)
        groups.write_group(store, as_attributes(mark))
    _empty(store, but="")
    store.remove()


def _complete_swap(out: Location) -> Attributes | None:
    """Put a finished replacement in the old store's place, and return its identity.

    Safe to repeat after a stop at any point.
    """
    new = groups.replacement(out)
    header = groups.read_header(new)
    if header and header.identity == _REMOVED:
        _remove_store(new)
    if not header or not header.complete:
        return None
    if _ours(out):
        _remove_store(out)
    if out.is_local:
        out.remove_drafts()
        rename(new.url, out.url)
    else:
        _move_objects(new, out, header)
    return header.identity


def _move_objects(new: Location, out: Location, header: Header) -> None:
    """An object store cannot rename. The root goes last, as it says that the store is whole."""
    groups.write_group(out, as_attributes(replace(header, complete=False)))
    fs = new.fs
    names = new.files()
    names.remove("zarr.json")
    fs.copy([(new / name).url for name in names], [(out / name).url for name in names])
    fs.cp_file((new / "zarr.json").url, (out / "zarr.json").url)
    _remove_store(new)
