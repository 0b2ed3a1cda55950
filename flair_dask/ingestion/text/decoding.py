"""Text files as UTF-8 with plain line ends, however they were saved."""

import codecs
import io
import re
from collections.abc import Iterator

import numpy as np

from flair_dask.errors import FlairError
from flair_dask.ingestion.files import GIB, MIB, File, too_large
from flair_dask.ingestion.table import Reading
from flair_dask.options import option_text

CHUNK_CHARACTERS = MIB
LONGEST_LINE = 256 * MIB
MOST_STREAMED_BYTES = 1024 * GIB

_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# Bytes that are not UTF-8 are decoded as lone surrogates.
_FOREIGN = re.compile("[\udc80-\udcff]+")
# charset_normalizer cannot judge this: it refuses a Windows-1252 column of 52°10’N. Western words
# have no four accents in a row, and the other bytes here are unused or rare in Windows-1252.
_NOT_WESTERN = re.compile("[\udc80-\udcff]{4}|[\udc81\udc83\udc8d\udc8f\udc90\udc9d]")


def unicode_encoding(start: bytes) -> str | None:
    """Which UTF-16 or UTF-32 a file is in, if any. Only they put zero bytes in text."""
    if b"\0" not in start:
        return None
    from charset_normalizer import from_bytes

    # Tables of numbers look like noise to it, so it is told to put up with any amount.
    match = from_bytes(start, cp_isolation=_UNICODE, threshold=1).best()
    return match.encoding if match and match.encoding != "utf_8" else None


def opening_text(file: File, size: int = 4096) -> str:
    """Enough of the start to tell the format."""
    start = file.peek(size)
    return start.decode(unicode_encoding(start) or "utf-8", "replace").lstrip("\ufeff \t\r\n")


class TextChunks(Iterator[bytes]):
    """Whole lines, about a mebibyte at a time. Each chunk ends in a line feed."""

    def __init__(
        self,
        file: File,
        reading: Reading,
        limit: int | None = None,
        longest_line: int | None = None,
        characters: int | None = None,
    ) -> None:
        self._file, self.reading = file, reading
        self._limit, self._longest_line = limit or MOST_STREAMED_BYTES, longest_line or LONGEST_LINE
        self.characters = characters or CHUNK_CHARACTERS
        encoding = unicode_encoding(file.peek()) or "utf-8"
        self._stream = reading.resources.enter_context(
            io.TextIOWrapper(file.stream, encoding, "surrogateescape")
        )
        self._line, self._size, self.taken = 1, 0, 0

    def __next__(self) -> bytes:
        if not (chunk := self._read(self._line)):
            raise StopIteration
        self.count(len(chunk))
        self.taken += 1
        # NumPy counts the lines more quickly than bytes.count does.
        self._line += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        return chunk

    def marks(self) -> Iterator[int]:
        """The position in the file of each remaining chunk. Their text is not checked."""
        while True:
            mark = self._stream.tell()
            if not self._take()[0]:
                return
            yield mark

    def at(self, mark: int, line: int = 1) -> bytes:
        """The chunk at a position that `marks` gave, in any process. It begins at `line`."""
        self._stream.seek(mark)
        return self._read(line)

    def count(self, size: int) -> None:
        """Add so many bytes to those that have been read, and enforce the limit."""
        self._size += size
        if self._size > self._limit:
            raise too_large(f"The text of {self._file.name}", self._limit, "Is it the right file?")

    def _take(self) -> tuple[str, str]:
        """The next characters, and the rest of their last line."""
        text = self._stream.read(self.characters)
        is_whole = not text or text.endswith("\n")
        return text, "" if is_whole else self._stream.readline(self._longest_line)

    def _read(self, line: int) -> bytes:
        (text, rest), name = self._take(), self._file.name
        if not text:
            return b""
        if len(rest) == self._longest_line:
            last = line + text.count("\n")
            raise too_large(f"Line {last:,} of {name}", self._longest_line, "Is it a table?")
        chunk = _as_utf8(text + rest, self._file, line, self.reading)
        if (position := chunk.find(0)) >= 0:
            line += chunk.count(b"\n", 0, position)
            raise FlairError(
                f"Line {line:,} of {name} holds binary data. The file is damaged, or not in "
                "a format that flair-dask reads. Export it as CSV, TSV, BIOM or Parquet."
            )
        return chunk if chunk.endswith(b"\n") else chunk + b"\n"


def _as_utf8(text: str, file: File, first_line: int, reading: Reading) -> bytes:
    """Valid UTF-8 stays as it is, so one `encoding` serves a mix of files.

    Each chunk is judged alone, since a table's first accent may be in its last row.
    """
    try:
        return text.encode().replace(codecs.BOM_UTF8, b"") if "\ufeff" in text else text.encode()
    except UnicodeEncodeError as error:
        position = error.start
    encoding = reading.options.encoding
    if encoding:
        raw = _raw(text)
        try:
            return raw.decode(encoding).encode()
        except UnicodeDecodeError as error:
            line = first_line + raw.count(b"\n", 0, error.start)
    elif doubt := _NOT_WESTERN.search(text):
        line = first_line + text.count("\n", 0, doubt.start())
    else:
        text = _FOREIGN.sub(lambda run: _raw(run[0]).decode("cp1252"), text)
        before = re.split(r'[\n\t,;"]', text[max(position - 20, 0) : position])[-1]
        after = re.split(r'[\n\t,;"]', text[position : position + 20])[0]
        reading.note(
            f"{file.basename} is not UTF-8 and was read as Windows-1252. If "
            f"{before + after!r} looks wrong, give {option_text('encoding')}.",
            topic=("encoding", file.name),
        )
        return text.encode()
    raise FlairError(
        f"Line {line:,} of {file.name} is neither UTF-8 nor {encoding or 'Windows-1252'} text. "
        f"Save it as UTF-8, or name its encoding, as in {option_text('encoding', 'cp1251')}."
    )


def _raw(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
