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


def factors_of(term: str) -> frozenset[str]:
    """The parts of an interaction's name. A colon in brackets or backticks joins nothing."""
    parts, start, position = [], 0, 0
    while position < len(term):
        if quoted := re.compile(BACKTICKED).match(term, position):
            position = quoted.end()
        elif term[position] in "([{" and ":" in term:
            try:
                position = end_of_brackets(term, position)
            except ValueError:  # a column's name, which need not close its brackets
                position += 1
        else:
            if term[position] == ":":
                parts.append(term[start:position])
                start = position + 1
            position += 1
    return frozenset([*parts, term[start:]])
