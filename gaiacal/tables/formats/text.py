"""Text files of any usual encoding, as runs of whole lines in UTF-8."""

import io
import warnings
from collections.abc import Iterator

from gaiacal.atomic import PathLike, encoding_of
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.formats.endings import MAX_LINE_BYTES, open_bytes

_NOT_TEXT = {
    b"PAR1": "Parquet",
    b"SIMPLE  =": "FITS",
    b"<?xml": "XML",
    b"SQLite": "an SQLite database",
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
}
_SAMPLE_BYTES = 2**16
_LINES_IN_A_CELL = 100


def file_encoding(path: PathLike) -> str:
    """The encoding of a text table, judged by its first stretch that is not plain ASCII."""
    with open_bytes(path) as stream:
        first = sample = stream.read(_SAMPLE_BYTES)
        while sample and sample.isascii() and b"\0" not in sample:
            sample = stream.read(_SAMPLE_BYTES)
        while not sample[-1:].isascii() and (more := stream.read(4)):  # end on a whole character
            sample += more
    kind = next((kind for start, kind in _NOT_TEXT.items() if first.startswith(start)), None)
    if kind or not (encoding := encoding_of(sample)):
        raise TableError(
            f"{path} is {kind or 'a binary file'}, not a text table; give it the "
            "right ending, or export it as CSV"
        )
    if encoding == "cp1252":
        message = f"{path} is not in UTF-8, and its text was read as Windows-1252"
        warnings.warn(f"{message}; save it as UTF-8 if accents come out wrong", GaiacalWarning, 1)
    return encoding


def chunks(path: PathLike, size: int, encoding: str) -> Iterator[bytes]:
    """Yield about `size` characters at a time, cut between lines and not within a quoted cell."""
    with io.TextIOWrapper(open_bytes(path), encoding, newline="") as stream:
        while chunk := stream.read(size):
            lines, quotes = [chunk], chunk.count('"')
            while len(lines) == 1 or (quotes % 2 and len(lines) < _LINES_IN_A_CELL):
                lines.append(stream.readline(MAX_LINE_BYTES))
                quotes += lines[-1].count('"')
            if max(map(len, lines[1:])) == MAX_LINE_BYTES:
                raise TableError(
                    f"{path} has a line over the limit of {MAX_LINE_BYTES >> 20} MB; "
                    "give a table with a row on each line"
                )
            # Drop any byte-order mark, and the end-of-file mark of DOS.
            yield "".join(lines).removeprefix("\ufeff").removesuffix("\x1a").encode()
