"""The errors that users see, and helpers for wording them."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class FlairError(Exception):
    """A problem that the user can put right. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     fit.coefficients("unicorn")
    ... except fd.FlairError as error:
    ...     print(error)
    The fit has no species 'unicorn'. Its names look like 'species_0', ...
    """


class NoPresenceError(FlairError):
    """No count of a table reaches `min_count`."""


class StoreError(FlairError):
    """A store is damaged, or cannot be read or written."""


class DamageError(StoreError):
    """The file at `url` is missing from its store, or is not what was written."""

    def __init__(self, message: str, url: str = "") -> None:
        super().__init__(message)
        self.url = url


class ClusterError(FlairError):
    """The cluster failed. What was finished stays in the store."""


def explained(error: BaseException) -> str:
    """Why some work stopped. Another library's text may quote credentials, so it is left out."""
    if isinstance(error, KeyboardInterrupt):
        return "It was interrupted."
    return str(error) if isinstance(error, FlairError) else f"It raised {type(error).__name__}."


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    everything = list(names)
    shown = ", ".join(repr(str(name)) for name in everything[:most])
    rest = len(everything) - most
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise FlairError(
            f"This needs the package {module}. Install flair-dask with its '{extra}' extra: "
            f"pip install '.[{extra}]' in a clone."
        ) from error
