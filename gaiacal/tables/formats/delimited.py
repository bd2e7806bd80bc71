"""CSV and its relatives, as people save them. No row is left out without a word."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import Any, Self

import attrs
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gaiacal.arrays import canonical
from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import field_of
from gaiacal.tables.columns.names import is_known, is_numeric, is_sample
from gaiacal.tables.columns.samples import ARRAY_NAMES
from gaiacal.tables.formats import text
from gaiacal.tables.formats.header import Header, are_units, split_line, split_unit
from gaiacal.tables.formats.numerals import decimal_marks, narrowest_type, with_decimal_points

_CHUNK_BYTES = 2**24
_HEAD_BYTES = 2**19
_BROKEN = "unreadable row"  # in place of the samples of a row whose cells cannot be told apart
_TOTAL = r"((grand|sub)[ -]?)?totals?|sum|mean|average|median|count"
_FENCE = r"```\w*|~~~+|[-=+|: ]*(---|===)[-=+|: ]*"
# Matches the first cell of a row that may be a total, a rule or a row of units.
SUSPECT = rf"(?i)^\s*({_TOTAL}|{_FENCE}|\[.*\])\s*:?\s*$"
_FOOTER = re.compile(r"\(\d+ rows?\)|[^\W\d]+[:.]? \S.*")


@attrs.frozen
class Delimited:
    """A text table whose layout and column types have been worked out."""

    path: PathLike
    encoding: str
    header: Header
    marks: tuple[str | None, ...] = ()
    types: tuple[Any, ...] = ()

    @classmethod
    def inspect(cls, path: PathLike, as_typed: bool = False) -> Self:
        """Work out a file's layout and column types.

        This reads the whole file, since a column's type may show only in its last row.

        With `as_typed`, the user's own columns stay text, so that 1.10 is written out as 1.10.
        """
        encoding = text.file_encoding(path)
        head = b"".join(islice(text.chunks(path, _HEAD_BYTES, encoding), 2))
        table = cls(path, encoding, Header.find(head, path))
        names = table._names
        first = table._cells(head[table.header.size :])
        marks = decimal_marks(names, [cells.tidy(column) for column in first], path)
        types = [pa.float64() if is_sample(name) else pa.null() for name in names]
        for n, name in enumerate(names if as_typed else ()):
            grouped = pc.any(pc.match_substring_regex(first[n], r"\d[,'’\s]\d")).as_py()
            if marks[n] != "," and not grouped and not is_known(name):
                types[n] = pa.string()
        for chunk in table._chunks():
            for n, column in enumerate(table._cells(chunk, tell=True)):
                if not is_sample(names[n]):
                    types[n] = narrowest_type(names[n], column, marks[n], types[n])
        return cls(path, encoding, table.header, tuple(marks), tuple(types))

    def tables(self) -> Iterator[Any]:
        names = self.header.names
        fields = zip(names, self.types, self.header.units, strict=True)
        schema = pa.schema([field_of(name, *rest) for name, *rest in fields if name])
        for chunk in self._chunks():
            described = zip(names, self._cells(chunk), self.marks, self.types, strict=True)
            columns = [_typed(name, *rest) for name, *rest in described if name]
            yield pa.table(columns, schema=schema)

    @property
    def _names(self) -> list[str]:
        return [canonical(name) for name in self.header.names]

    def _chunks(self) -> Iterator[bytes]:
        skip = self.header.size
        for chunk in text.chunks(self.path, _CHUNK_BYTES, self.encoding):
            yield chunk[skip:]
            skip = max(0, skip - len(chunk))

    def _cells(self, chunk: bytes, tell: bool = False) -> list[Any]:
        """A column of text for each of the header's, without the rows that hold no data."""
        columns = self._regular_cells(chunk)
        if not columns or pc.any(pc.match_substring_regex(columns[0], SUSPECT)).as_py():
            columns = self._irregular_cells(chunk, tell)
        self._refuse_other_headers(columns)
        # In a table of nothing but samples, a blank row is a masked window.
        blank = pa.repeat(not all(map(is_sample, self._names)), len(columns[0]))
        repeated_header = pa.repeat(True, len(columns[0]))
        for name, column in zip(self.header.names, columns, strict=True):
            trimmed = pc.utf8_trim(column, " \t\ufeff")
            blank = pc.and_(blank, pc.equal(trimmed, ""))
            repeated_header = pc.and_(repeated_header, pc.is_in(trimmed, pa.array([name, ""])))
            if not pc.any(pc.or_(blank, repeated_header)).as_py():
                return columns
        filled = pc.not_equal(columns[-1 if self.header.names[-1] else 0], "")
        keep = pc.invert(pc.or_(blank, pc.and_(repeated_header, filled)))
        return [column.filter(keep) for column in columns]

    def _refuse_other_headers(self, columns: list[Any]) -> None:
        """Refuses a later header whose columns differ, since its rows would be misread."""
        known = [name for name in self._names if is_known(name)]
        if not known:
            return
        probes = [c for name, c in zip(self._names, columns, strict=True) if name in known][:4]
        rows = reduce(pc.and_, (pc.match_substring_regex(c, r"^\W*[A-Za-z]") for c in probes))
        for row in pc.indices_nonzero(rows).to_pylist():
            typed, units = zip(*(split_unit(each[row].as_py()) for each in columns), strict=True)
            names = list(map(canonical, typed))
            pairs = zip([*names, *units], [*self._names, *self.header.units], strict=True)
            differs = any(own and own != first for own, first in pairs)
            if differs and len(set(names) & set(known)) > min(len(known) // 2, 3):
                raise TableError(
                    f"{self.path} has a later header that differs from its first "
                    f"({', '.join(names[:12])}, …); save its parts as files of their own"
                )

    def _regular_cells(self, chunk: bytes) -> list[Any] | None:
        delimiter = self.header.delimiter
        if delimiter == " " or b"\n#" in chunk or chunk.startswith(b"#"):
            return None
        if b'"' in chunk and (chunk.count(b'"') % 2 or delimiter.encode() + b' "' in chunk):
            return None
        places = [str(place) for place in range(len(self.header.names))]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(chunk),
                pa.csv.ReadOptions(
                    use_threads=False, block_size=len(chunk) + 1, column_names=places
                ),
                pyarrow.csv.ParseOptions(delimiter=self.header.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(places, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        return [cells.plain(column) for column in table.columns]

    def _irregular_cells(self, chunk: bytes, tell: bool) -> list[Any]:
        """Split a chunk into columns row by row, which is slow.

        A row that does not line up with the header is marked as unreadable if it is a window. In
        any other table it raises an error.
        """
        names, rows = self._names, []
        holds_samples = [is_sample(name) or name in ARRAY_NAMES for name in names]
        known = set(filter(is_known, names))
        found = self._rows(chunk.decode(), chunk.count(b'"') % 2 == 0)
        for row in found:
            if not any(row) or (row[0].startswith("#") and len(row) != len(names)):
                continue
            if what := decoration(row, len(names)):
                if tell:
                    message = f"{self.path}: the row {_shown(row)} was taken for {what}"
                    warnings.warn(f"{message}, and left out", GaiacalWarning, stacklevel=1)
                continue
            lost = [name for name in names[len(row) :] if name and not is_sample(name)]
            # Writers leave out an empty last cell; but if a number is lost, it may be any of them.
            only_a_remark = len(row) == len(names) - 1 and not is_known(names[-1])
            only_a_remark &= row is not found[-1] or chunk.endswith((b"\n", b"\r"))
            short = bool(lost) and not (only_a_remark and self.header.last_is_text)
            broken = short or any(row[len(names) :])
            if broken and len(known.intersection(map(canonical, row))) > 3:
                raise TableError(
                    f"{self.path} has a later header with other columns than its first; save its "
                    "parts as files of their own"
                )
            if broken and not any(holds_samples):
                raise self._misaligned(row)
            row = (row + [""] * len(names))[: len(names)]
            rows.append(np.where(holds_samples, _BROKEN, row).tolist() if broken else row)
        return [pa.array([row[place] for row in rows], pa.string()) for place in range(len(names))]

    def _rows(self, content: str, quotes_pair_up: bool) -> list[list[str]]:
        delimiter = self.header.delimiter
        if quotes_pair_up and delimiter != " ":
            try:
                stream = io.StringIO(content, newline="")
                return list(csv.reader(stream, delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                pass
        return [split_line(line, delimiter) for line in re.split(r"\r\n|\r|\n", content)]

    def _misaligned(self, row: Sequence[str]) -> TableError:
        """The error for a row with a cell too many or too few. It names the row's line."""
        delimiter, width = self.header.delimiter, len(self.header.names)
        chunks = text.chunks(self.path, _CHUNK_BYTES, self.encoding)
        lines = (line for chunk in chunks for line in chunk.decode().splitlines())
        cells = [cell.strip() for cell in row]
        numbers = (n for n, line in enumerate(lines, 1) if split_line(line, delimiter) == cells)
        place = f"{self.path}, line {number}" if (number := next(numbers, None)) else self.path
        remedy = (
            f"put quotes round any cell that has {delimiter!r} in it, and write decimal points"
            if len(row) > width
            else "fill in the missing cells; or, if the file was cut short, fetch it again"
        )
        return TableError(
            f"{place}: the row {_shown(row)} has {len(row)} cell(s), and the header {width}; "
            f"{remedy}"
        )


def _typed(name: str, column: Any, mark: str | None, kind: Any) -> Any:
    if kind == pa.null():
        return pa.nulls(len(column))
    if kind == pa.string():
        column = pc.utf8_trim_whitespace(column) if is_known(canonical(name)) else column
        column = pc.replace_substring_regex(column, r"^'(\s*[=+\-@]|[\t\r])", r"\1")
        column = pc.if_else(pc.equal(column, ""), None, column)
        return with_decimal_points(column, mark) if is_numeric(canonical(name)) else column
    if mark != ",":
        column = pc.if_else(pc.equal(column, ""), None, column)
        try:
            column[:64].cast(kind)
            return column.cast(kind)
        except pa.ArrowInvalid:
            pass
    column = with_decimal_points(cells.tidy(column), mark)
    return cells.parse_numbers(column) if kind == pa.float64() else column.cast(kind)


def decoration(row: Sequence[str], width: int) -> str | None:
    """What a row is if it holds no data, such as "a rule" or "a summary"; else None."""
    first, *others = [cell.strip() for cell in row if cell.strip()] or [""]
    if all(re.fullmatch(_FENCE, cell) for cell in (first, *others)):
        return "a rule"
    if re.fullmatch(rf"(?i)({_TOTAL})\s*:?", first) and first == row[0].strip():
        return "a summary"
    if are_units([cell.strip("[]() ") for cell in row]) and len(row) == width:
        return "a row of units"
    return "a remark" if len(row) == 1 < width and _FOOTER.fullmatch(first) else None


def _shown(row: Sequence[str]) -> str:
    whole = ", ".join(row)
    return repr(whole if len(whole) <= 60 else f"{whole[:59]}…")
