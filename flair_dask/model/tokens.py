"""The pieces of a formula's text, and how a column's name is written in one."""

import re

# Any character outside ASCII may be part of a name, as in NO3_µM or temp_°C.
WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
BACKTICKED = r"`(?:[^`]|``)*`"
TEXT = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_BRACKETS = re.compile(rf"{BACKTICKED}|{TEXT}|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])")


def quoted(name: str) -> str:
    return name if name.isidentifier() else backticked(name)


def backticked(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def unquoted(word: str) -> str:
    return word[1:-1].replace("``", "`") if word.startswith("`") else word


def end_of_brackets(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for match in _BRACKETS.finditer(text, start):
        depth += bool(match["opens"]) - bool(match["closes"])
        if not depth:
            return match.end()
    raise ValueError(f"The {text[start]!r} is never closed.")
