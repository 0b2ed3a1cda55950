"""The terms of a formula that say which samples are alike: groups, space and time."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal

from flair_dask.errors import FlairError
from flair_dask.model.formula import parsing as formulas
from flair_dask.model.formula import tokens

_NAME = rf"(?:{tokens.BACKTICKED}|{tokens.WORD})"
_QUOTED = re.compile(rf"{tokens.BACKTICKED}|{tokens.TEXT}")
_CALL = re.compile(r"(?<![\w.])(space|serial)\s*\(")
_GROUP = re.compile(rf"\(\s*1\s*\|\s*({_NAME}(?:\s*[:/]\s*{_NAME})*)\s*\)")
_SPACE = re.compile(
    rf"space\s*\(\s*({_NAME})\s*,\s*({_NAME})\s*(?:,\s*degrees\s*=\s*(True|TRUE|False|FALSE)\s*)?\)"
)
_SERIAL = re.compile(
    rf"serial\s*\(\s*({_NAME})\s*(?:,\s*by\s*=\s*({_NAME}(?:\s*:\s*{_NAME})*)\s*)?\)"
)


@dataclass(frozen=True)
class Term:
    """`groups` are the columns whose combinations make the groups, or a series' `by`."""

    kind: Literal["group", "space", "serial"]
    groups: tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()
    degrees: bool = False

    @property
    def name(self) -> str:
        if self.kind == "group":
            return ":".join(self.groups)
        return f"{self.kind}({', '.join(self.coordinates)})"

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.groups, *self.coordinates)

    def __str__(self) -> str:
        groups = ":".join(map(tokens.quoted, self.groups))
        if self.kind == "group":
            return f"(1 | {groups})"
        settings = ", degrees=True" * self.degrees + f", by={groups}" * bool(groups)
        return f"{self.kind}({', '.join(map(tokens.quoted, self.coordinates))}{settings})"


def split(formula: str) -> tuple[str, list[Term]]:
    """The formula without these terms, and the terms."""
    try:
        pieces = list(_summands(formula.partition("~")[2] if "~" in formula else formula))
    except ValueError:
        return formula, []  # the parser of the other terms says what is wrong
    found = {piece: _read(piece.strip()) for piece in pieces}
    if not (terms := [term for piece in pieces for term in found[piece]]):
        return formula, []
    others = "+".join(piece for piece in pieces if not found[piece]).strip() or "1"
    return f"{formula[: formula.find('~') + 1] or '~'} {others}", [*dict.fromkeys(terms)]


def check_columns(terms: list[Term], columns: Collection[str]) -> None:
    for term in terms:
        formulas.check_variables([*term.variables], str(term), columns)


def _summands(text: str) -> Iterator[str]:
    start = position = 0
    while position < len(text):
        if quoted := _QUOTED.match(text, position):
            position = quoted.end()
        elif text[position] in "([{":
            position = tokens.end_of_brackets(text, position)
        else:
            # A term that is taken away stays with the others, as "+ - x" means "- x".
            if text[position] == "+" or (text[position] == "-" and _is_ours(text[start:position])):
                yield text[start:position]
                start = position + (text[position] == "+")
            position += 1
    yield text[start:]


def _is_ours(piece: str) -> bool:
    bare = _QUOTED.sub("x", piece)
    return bool(_CALL.search(bare) or re.search(r"(?<![\w.])\([^()]*(\([^()]*\)[^()]*)*\|", bare))


def _read(piece: str) -> list[Term]:
    if match := _GROUP.fullmatch(piece):
        # a / b is a + a:b.
        parts = re.findall(rf"({_NAME})\s*([:/]?)", match[1])
        names = tuple(tokens.unquoted(name) for name, _ in parts)
        return [Term("group", names[: i + 1]) for i, (_, sign) in enumerate(parts) if sign != ":"]
    if match := _SPACE.fullmatch(piece):
        coordinates = tuple(map(tokens.unquoted, match.group(1, 2)))
        return [Term("space", (), coordinates, match[3] in ("True", "TRUE"))]
    if match := _SERIAL.fullmatch(piece):
        by = tuple(map(tokens.unquoted, re.findall(_NAME, match[2] or "")))
        return [Term("serial", by, (tokens.unquoted(match[1]),))]
    if not _is_ours(piece):
        return []
    if re.match(r"\((?!\s*1\s*\|[^|])[^|]*\|", piece):
        raise FlairError(
            f"{piece!r} asks for random slopes, which are not supported. Write (1 | group) for an "
            "effect of each group, and put the covariate in the formula as an ordinary term."
        )
    raise FlairError(
        f"Cannot read {piece!r}. Add each of these with a plain +, and with names of columns: "
        "(1 | site), (1 | site / plot), (1 | site:year), space(x, y), "
        "space(lon, lat, degrees=True), serial(day) or serial(day, by=subject)."
    )
