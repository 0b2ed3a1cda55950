"""Text for a notebook, and for a terminal or a log that cannot show every character."""

import codecs
import html
import io
import sys
from typing import TextIO

_HANDLER = "flair_dask.plain"
_PLAIN = {"×": "x", "±": "+/-", "…": "...", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "’": "'"}


def _spell_plainly(error: UnicodeError) -> tuple[str, int]:
    """Signs get their ASCII spelling. Letters are escaped, so that names stay distinct."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    plain = error.object[error.start : error.end].translate(str.maketrans(_PLAIN))
    return plain.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _spell_plainly)


def printable(text: str, stream: TextIO | None = None) -> str:
    """The text as the stream, by default standard output, can encode it."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def make_standard_streams_tolerant() -> None:
    """For the command line, which owns the process."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def counted(number: int, noun: str) -> str:
    """Such as "1 round" or "1,200 rounds"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def without_control_codes(line: str) -> str:
    """Text from a file must not carry escape codes to the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def facts_as_html(caption: str, facts: list[tuple[str, str]]) -> str:
    """A table for a notebook, in which names and values stay text."""
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in facts
    )
    return f"<table><caption {left}><b>{caption}</b></caption>{rows}</table>"
