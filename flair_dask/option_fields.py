"""Options as dataclass fields, from which come their checks, their flags and a store's identity."""

import math
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import field, fields
from numbers import Integral, Real
from typing import Any

from flair_dask.errors import FlairError


def option(
    default: Any,
    kind: type,
    help: str,
    *,
    choices: tuple[str, ...] = (),
    positive: bool = False,
    many: bool = False,
) -> Any:
    """A number may be zero unless it is `positive`. An option of `many` values is a tuple."""
    rules = {"kind": kind, "help": help, "choices": choices, "positive": positive, "many": many}
    return field(default=default, metadata=rules)


def option_text(name: str, value: object = None) -> str:
    """An option as the command line and Python spell it, for messages."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{flag} ({name}=)"
    return f"{flag} ({name}=True)" if value is True else f"{flag} {value} ({name}={value!r})"


def check_fields(options: Any) -> None:
    """Check a frozen dataclass, and make its values plain, so that equal ones are stored alike."""
    for each in fields(options):
        value = getattr(options, each.name)
        if each.metadata["many"]:
            listed = (
                value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            )
            items = () if value is None else listed
            value = tuple(_checked(each.name, item, each.metadata) for item in items)
        elif value is not None or each.default is not None:
            value = _checked(each.name, value, each.metadata)
        object.__setattr__(options, each.name, value)


def _checked(name: str, value: Any, rules: Mapping[str, Any]) -> Any:
    kind, choices = rules["kind"], rules["choices"]
    if choices:
        valid, wanted = value in choices, " or ".join(map(repr, choices))
    elif kind is bool:
        valid, wanted = value in (True, False), "True or False"
    elif kind is str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        valid, wanted = isinstance(value, str | Real), "text"
    else:
        valid = isinstance(value, Integral if kind is int else Real) and math.isfinite(value)
        valid = valid and (value > 0 and value is not True if rules["positive"] else value >= 0)
        limit = " above zero" if rules["positive"] else ", zero or more"
        wanted = f"a {'whole ' * (kind is int)}number{limit}"
    if not valid:
        raise FlairError(f"{option_text(name)} must be {wanted}, not {value!r}.")
    return kind(value)


def identifying(options: Any, always: Collection[str]) -> dict[str, Any]:
    """The values that tell one store from another.

    Format 1 recorded the options in `always`. Any other counts only when it is not at its default,
    so that adding an option leaves every existing store with the identity that it had.
    """
    values = {name: getattr(options, name) for name in always}
    for each in fields(options):
        if (value := getattr(options, each.name)) != each.default:
            values[each.name] = value
    return values
