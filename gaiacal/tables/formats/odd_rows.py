"""Rows of a text table that hold no data, or whose cells cannot be lined up. None goes unsaid."""

import re
import warnings
from collections.abc import Sequence

from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.formats import text
from gaiacal.tables.formats.header import are_units, split_line

_TOTAL = r"((grand|sub)[ -]?)?totals?|sum|mean|average|median|count"
_FENCE = r"```\w*|~~~+|[-=+|: ]*(---|===)[-=+|: ]*"
# The first cell of a row that may be one of those; or a unit in the first cell.
SUSPECT = rf"(?i)^\s*({_TOTAL}|{_FENCE}|\[.*\])\s*:?\s*$"
_FOOTER = re.compile(r"\(\d+ rows?\)|[^\W\d]+[:.]? \S.*")
_CHUNK_BYTES = 2**22


def decoration(row: Sequence[str], width: int) -> str | None:
    """What a row is, if it is no data."""
    first, *others = [cell.strip() for cell in row if cell.strip()] or [""]
    if all(re.fullmatch(_FENCE, cell) for cell in (first, *others)):
        return "a rule"
    if re.fullmatch(rf"(?i)({_TOTAL})\s*:?", first) and first == row[0].strip():
        return "a summary"
    if are_units([cell.strip("[]() ") for cell in row]) and len(row) == width:
        return "a row of units"
    return "a remark" if len(row) == 1 < width and _FOOTER.fullmatch(first) else None


def tell_left_out(path: PathLike, row: Sequence[str], what: str) -> None:
    message = f"{path}: the row {_shown(row)} was taken for {what}, and left out"
    warnings.warn(message, GaiacalWarning, stacklevel=1)


def misaligned(
    path: PathLike, encoding: str, delimiter: str, row: Sequence[str], width: int
) -> TableError:
    chunks = text.chunks(path, _CHUNK_BYTES, encoding)
    lines = (line for chunk in chunks for line in chunk.decode().splitlines())
    cells = [cell.strip() for cell in row]
    line = next(
        (n for n, each in enumerate(lines, 1) if split_line(each, delimiter) == cells), None
    )
    remedy = (
        f"put quotes round any cell that has {delimiter!r} in it, and write decimal points"
        if len(row) > width
        else "fill in the missing cells; or, if the file was cut short, fetch it again"
    )
    return TableError(
        f"{path}{f', line {line}' if line else ''}: the row {_shown(row)} has {len(row)} cell(s), "
        f"and the header {width}; {remedy}"
    )


def _shown(row: Sequence[str]) -> str:
    whole = ", ".join(row)
    return repr(whole if len(whole) <= 60 else f"{whole[:59]}…")
