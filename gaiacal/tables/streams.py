"""Tables in files or in memory, as streams of batches."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import attrs
import pyarrow as pa

from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.tables.columns import Columns, as_table
from gaiacal.tables.conversion import UNIT_KEY
from gaiacal.tables.formats import BATCH_ROWS, MAX_COLUMNS, format_of, reading, require_file

_PART_ROWS = 1_000_000  # about as many go to one worker at a time


class TableStream(Protocol):
    """A table, or a part of one. It can be read again and again, and sent to a worker."""

    @property
    def name(self) -> str: ...

    @property
    def rows(self) -> int | None:
        """Their number, if that is known without reading them."""

    def batches(self) -> Iterator[Columns]:
        """At least one, even for an empty table."""

    def parts(self) -> list["TableStream"]: ...


@attrs.frozen(eq=False)
class InMemory:
    name: str
    table: Any = attrs.field(converter=as_table)
    first_row: int = 0

    @property
    def rows(self) -> int:
        return len(self.table)

    def batches(self) -> Iterator[Columns]:
        whole = Columns(self.table, self.name, self.first_row)
        return (whole.part(n, n + BATCH_ROWS) for n in range(0, max(self.rows, 1), BATCH_ROWS))

    def parts(self) -> list[TableStream]:
        rows = getattr(self.table, "iloc", self.table)
        return [
            InMemory(self.name, rows[start : start + _PART_ROWS], self.first_row + start)
            for start in range(0, max(self.rows, 1), _PART_ROWS)
        ]


@attrs.frozen
class ParquetFile:
    name: str
    path: Path
    group_rows: tuple[int, ...]
    first_group: int = 0
    first_row: int = 0

    @classmethod
    def open(cls, path: PathLike) -> "ParquetFile":
        import pyarrow.parquet

        with reading(path, "Parquet"):
            metadata = pyarrow.parquet.read_metadata(path)
        sizes = [metadata.row_group(n).num_rows for n in range(metadata.num_row_groups)]
        return cls(str(path), Path(path).absolute(), tuple(sizes))

    @property
    def rows(self) -> int:
        return sum(self.group_rows)

    def batches(self) -> Iterator[Columns]:
        return _checked(self._tables(), self.name, "Parquet", self.first_row)

    def parts(self) -> list[TableStream]:
        parts: list[TableStream] = []
        start, row = 0, self.first_row
        for end in range(1, len(self.group_rows) + 1):
            sizes = self.group_rows[start:end]
            if sum(sizes) >= _PART_ROWS or end == len(self.group_rows):
                parts.append(
                    ParquetFile(self.name, self.path, sizes, self.first_group + start, row)
                )
                start, row = end, row + sum(sizes)
        return parts or [self]

    def _tables(self) -> Iterator[Any]:
        import pyarrow.parquet

        from gaiacal.tables.astro import parquet_units

        with pyarrow.parquet.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
            units = parquet_units(file.schema_arrow)
            schema = pa.schema(
                [
                    field.with_metadata({UNIT_KEY: units[field.name]})
                    if field.name in units
                    else field
                    for field in file.schema_arrow
                ]
            )
            if not self.rows:
                yield schema.empty_table()
                return
            groups = range(self.first_group, self.first_group + len(self.group_rows))
            for batch in file.iter_batches(BATCH_ROWS, row_groups=groups, use_threads=False):
                yield pa.table(batch.columns, schema=schema)


@attrs.define
class SequentialFile:
    """A file that is read from its start: text, FITS, ECSV or VOTable."""

    name: str
    path: Path
    kind: str
    rows: None = None
    _text: Any = None

    def batches(self) -> Iterator[Columns]:
        return _checked(self._tables(), self.name, self.kind, 0)

    def parts(self) -> list[TableStream]:
        return [self]

    def _tables(self) -> Iterator[Any]:
        from gaiacal.tables import astro
        from gaiacal.tables.delimited import Delimited

        if self.kind in ("csv", "tsv"):
            self._text = self._text or Delimited.inspect(self.path)
            yield from self._text.tables()
        else:
            read = {"fits": astro.read_fits, "ecsv": astro.read_ecsv, "votable": astro.read_votable}
            yield from read[self.kind](self.path)


def _checked(tables: Iterator[Any], name: str, kind: str, first_row: int) -> Iterator[Columns]:
    with reading(name, kind):
        for table in tables:
            if table.num_columns > MAX_COLUMNS:
                raise TableError(
                    f"{name} has {table.num_columns:,} columns; the limit is {MAX_COLUMNS:,}"
                )
            columns = Columns(table, name, first_row)
            if "source_id" in columns:
                columns.refuse_damaged_ids("source_id")
            yield columns
            first_row += len(table)


def is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def open_stream(thing: Any, name: str = "the table") -> TableStream:
    """From a file's path, or from a table in memory that is to go by `name`."""
    if not is_path(thing):
        return InMemory(name, thing)
    require_file(thing)
    kind = format_of(thing)
    if kind == "parquet":
        return ParquetFile.open(thing)
    return SequentialFile(str(thing), Path(thing).absolute(), kind)
