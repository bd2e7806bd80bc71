"""Finding the header and the delimiter of a text table."""

import csv
import re
from collections import Counter
from typing import Self

import attrs

from gaiacal.arrays import canonical
from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.tables.columns.cells import EMPTY_WORDS, NUMBER
from gaiacal.tables.columns.names import is_heading, is_sample
from gaiacal.tables.formats.endings import MAX_COLUMNS

DELIMITERS = (",", ";", "\t", "|", " ")  # a space stands for any run of blanks
_NO_TITLE_HAS = 4  # a line with this many known column names is no title
_SEARCHED = 200  # lines, comments aside, that are searched for the header
_RULE = re.compile(r"[-=\s,;|+]*---[-=\s,;|+]*")
_UNIT = re.compile(r"(.*\S)\s*[\[(]([^\[\]()]*)[\])]")
_USUAL_UNIT = re.compile(
    r"(?i)k|e-?|electrons?|adu|dn|px|pix(els?)?|deg(rees?)?|mag|revs?|1/[uµn]m|mas(/yr)?|utc|mjd|yr"
)
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")


def split_line(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == " " else line.rstrip("\r\n")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def split_unit(cell: str) -> tuple[str, str]:
    """Split a heading into name and unit. A known column may state one, as in "nu_eff [1/nm]"."""
    match = _UNIT.fullmatch(cell)
    if match and is_heading(canonical(match[1])):
        return match[1], match[2].strip()
    return _FORMULA_GUARD.sub("", cell.strip("\ufeff\u200b")), ""


@attrs.frozen
class Header:
    """A text table's names and units, by column. A column named "" is empty, and is dropped."""

    delimiter: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    size: int  # bytes before the first row
    last_is_text: bool  # its last column holds no numbers

    @classmethod
    def find(cls, head: bytes, path: PathLike) -> Self:
        raw = head.splitlines(keepends=True)
        lines = [line.decode() for line in raw]
        place, delimiter = _best_line(lines, path)
        cells = split_line(lines[place].lstrip("# "), delimiter)
        if len(cells) > MAX_COLUMNS:
            raise TableError(f"{path} has {len(cells):,} columns; the limit is {MAX_COLUMNS:,}")
        names, units = map(list, zip(*map(split_unit, cells), strict=True))
        first = place + 1
        for after in (place + 1, place + 2):  # VizieR puts units and a rule under the names
            if after < len(lines) and _RULE.fullmatch(lines[after]):
                stated = split_line(lines[after - 1], delimiter)
                numbers = any(cell[:1].isdigit() and "/" not in cell for cell in stated)
                if after == place + 1 or not numbers:
                    units = stated if after > place + 1 and len(stated) == len(names) else units
                    first = after + 1
                break
        else:
            stated = split_line(lines[first], delimiter) if first < len(lines) else []
            no_units = {*stated} - {""} == {"-"} and not is_sample(canonical(names[0]))
            stated = ["" if c.lower() in EMPTY_WORDS else c.strip("[]()") for c in stated]
            if len(stated) == len(names) and (no_units or are_units(stated)):
                units, first = stated, first + 1

        rows = [split_line(line, delimiter) for line in lines[first : first + _SEARCHED]]
        rows = [row for row in rows if any(row) and not row[0].startswith("#")]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(names)
        filled = {n for row in rows if len(row) == width for n, cell in enumerate(row) if cell}
        if width == len(names) + 1 and width - 1 in filled and _counts_up([row[0] for row in rows]):
            names, units = ["", *names], ["", *units]  # R's row names
        elif max(filled, default=0) >= len(names):
            raise TableError(
                f"{path}, line {first + 1}: the rows have {width} cells but the header "
                f"has {len(names)}; name every column, and with decimal commas use "
                "semicolons between cells"
            )
        extra = [""] * (width - len(names))
        names = [
            name or ("" if n not in filled else f"column_{n + 1}" if n else "index_0")
            for n, name in enumerate(names + extra)
        ]
        last = [row[-1] for row in rows if len(row) == len(names)]
        last_is_text = not any(re.match(NUMBER, cell) for cell in last)
        size = sum(map(len, raw[:first]))
        return cls(delimiter, tuple(names), tuple(units + extra), size, last_is_text)


def are_units(cells: list[str]) -> bool:
    numbers = any(re.match(r"[+-]?[\d.]", cell) and "/" not in cell for cell in cells)
    return not numbers and any(map(_USUAL_UNIT.fullmatch, cells))


def _counts_up(cells: list[str]) -> bool:
    return cells in ([str(n) for n in range(start, start + len(cells))] for start in (0, 1))


def _best_line(lines: list[str], path: PathLike) -> tuple[int, str]:
    """The number and the delimiter of the line that has the most known column names.

    A comment is taken for the header only as a last resort.
    """
    content = [n for n, line in enumerate(lines) if line.strip() and not line.startswith("#")]
    if not content and not any(line.strip("# \r\n") for line in lines):
        raise TableError(f"{path} is empty; give a table with a header and rows")
    above = range(content[0] if content else len(lines))
    last_comment = [n for n in above if lines[n].strip()][-1:]
    for places in (content[:_SEARCHED], last_comment):
        best = (0.0, 0, ",")
        for place in places:
            for delimiter in DELIMITERS:
                cells = split_line(lines[place].lstrip("# "), delimiter)[: MAX_COLUMNS + 1]
                names = [canonical(split_unit(cell)[0]) for cell in cells if cell[:1].isalpha()]
                unsplit = len(cells) == 1 and re.search("[,;|\t]", cells[0])
                known: float = sum(map(is_heading, names)) * (not unsplit)
                # A title may have such words too, but it splits into another number of cells than
                # the line after it.
                after = next((lines[n] for n in content if n > place), lines[place].lstrip("# "))
                in_words = delimiter == " " and re.search("[,;|]", lines[place])
                uneven = len(split_line(after, delimiter)) != len(cells)
                if uneven and (known < _NO_TITLE_HAS or in_words):
                    known /= _NO_TITLE_HAS
                elif known and in_words:
                    known -= 0.9
                if known > best[0]:
                    best = known, place, delimiter
            if best[0] >= _NO_TITLE_HAS:
                break
        if best[0]:
            return best[1:]
    place = content[0] if content else last_comment[0]
    return place, max(DELIMITERS[:-1], key=lines[place].count)
