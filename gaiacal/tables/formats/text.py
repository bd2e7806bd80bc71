"""Text files of any usual encoding, as runs of whole lines in UTF-8."""

import codecs
import re
import warnings
from collections.abc import Iterator
from typing import IO

from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.formats.endings import MAX_LINE_BYTES, open_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PAR1": "Parquet",
    b"SIMPLE  =": "FITS",
    b"<?xml": "XML",
    b"SQLite": "an SQLite database",
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
}
_CONTROL, _STRAY = re.compile(rb"[\0-\x08\x0e-\x1f]"), 2


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > 0.4 * len(start[:400]) and min(even, odd) < 3:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _blocks(stream: IO[bytes], size: int, path: PathLike) -> Iterator[bytes]:
    block = stream.read(size)
    encoding = _wide_encoding(block)
    if encoding is None:
        kind = next((kind for start, kind in _NOT_TEXT.items() if block.startswith(start)), None)
        # A stray NUL is no reason: binary files have many control characters.
        if kind or (b"\0" in block[:1000] and len(_CONTROL.findall(block[:1000])) > _STRAY):
            raise TableError(
                f"{path} is {kind or 'a binary file'}, not a text table; give it the "
                "right ending, or export it as CSV"
            )
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    block = block.removeprefix(codecs.BOM_UTF8)
    while block:
        yield decoder.decode(block).encode() if decoder else block
        block = stream.read(size)


def _as_utf8(chunk: bytes, path: PathLike) -> bytes:
    if chunk.isascii():
        return chunk
    try:
        chunk.decode()
    except UnicodeDecodeError:
        warnings.warn(
            f"{path} is not in UTF-8, and its text was read as Windows-1252; save it as "
            "UTF-8 if accents come out wrong",
            GaiacalWarning,
            stacklevel=1,
        )
        return chunk.decode("cp1252", "replace").encode()
    return chunk


def _last_break(data: bytes, end: int) -> int:
    """Just after the last line break before `end`; a final CR may yet get its LF."""
    return data.rfind(b"\n", 0, end) + 1 or data.rfind(b"\r", 0, end - 1) + 1


def chunks(path: PathLike, size: int) -> Iterator[bytes]:
    """About `size` bytes at a time, cut between lines and not within a quoted cell."""
    with open_bytes(path) as stream:
        data = b""
        for block in _blocks(stream, size, path):
            if data:
                cut = inside = _last_break(data, len(data))
                quotes = data.count(b'"', 0, cut)
                for _ in range(100):
                    if quotes % 2 == 0 or not inside:
                        cut = inside or cut
                        break
                    end, inside = inside, _last_break(data, inside - 1)
                    quotes -= data.count(b'"', inside, end)
                if cut:
                    yield _as_utf8(data[:cut], path)
                data = data[cut:]
            data += block
            if len(data) - _last_break(data, len(data)) > MAX_LINE_BYTES:
                raise TableError(
                    f"{path} has a line over the limit of {MAX_LINE_BYTES >> 20} MB; "
                    "give a table with a row on each line"
                )
        if data := data.removesuffix(b"\x1a"):  # the end-of-file mark of DOS
            yield _as_utf8(data, path)
