"""Tables in files or in memory, as streams of batches."""

import os
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

import attrs

from gaiacal.arrays import grouped
from gaiacal.atomic import PathLike, as_path
from gaiacal.errors import TableError
from gaiacal.tables.columns.table import Columns, as_table
from gaiacal.tables.formats import astro, parquet
from gaiacal.tables.formats.delimited import Delimited
from gaiacal.tables.formats.endings import BATCH_ROWS, MAX_COLUMNS, format_of, reading, require_file
from gaiacal.tables.formats.fits import read_fits

_PART_ROWS = 1_000_000  # about this many rows go to one worker at a time


@attrs.frozen(eq=False)
class InMemory:
    name: str
    table: Any = attrs.field(converter=as_table)
    first_row: int = 0

    @classmethod
    def of(cls, batch: Columns) -> "InMemory":
        return cls(batch.label, batch.table, batch.first_row)

    @property
    def rows(self) -> int:
        return len(self.table)

    def batches(self) -> Iterator[Columns]:
        whole = Columns(self.table, self.name, self.first_row)
        return (whole.part(n, n + BATCH_ROWS) for n in range(0, max(self.rows, 1), BATCH_ROWS))

    def parts(self) -> list["InMemory"]:
        rows, starts = getattr(self.table, "iloc", self.table), range(0, self.rows or 1, _PART_ROWS)
        return [InMemory(self.name, rows[n : n + _PART_ROWS], self.first_row + n) for n in starts]


@attrs.frozen
class ParquetFile:
    """A Parquet file, or a run of its row `groups`."""

    name: str
    path: Path
    starts: tuple[int, ...]  # the first row of each of the file's groups, and then the file's end
    groups: range
    constants: dict[str, Any]  # from the folders that it is in

    @classmethod
    def open(cls, path: PathLike, constants: dict[str, Any]) -> "ParquetFile":
        with reading(path, "Parquet"):
            sizes = parquet.row_group_sizes(Path(path))
        starts = (0, *accumulate(sizes))
        return cls(str(path), Path(path).absolute(), starts, range(len(sizes)), constants)

    @property
    def rows(self) -> int:
        return self.starts[self.groups.stop] - self.starts[self.groups.start]

    def batches(self) -> Iterator[Columns]:
        tables = parquet.read_parquet(self.path, self.groups, self.constants)
        return _checked(tables, self.name, "Parquet", self.starts[self.groups.start])

    def parts(self) -> list["ParquetFile"]:
        runs = grouped(self.groups, lambda group: self.starts[group] // _PART_ROWS).values()
        return [attrs.evolve(self, groups=range(run[0], run[-1] + 1)) for run in runs] or [self]


@attrs.define
class SequentialFile:
    """A file that is read from its start: text, FITS, ECSV or VOTable."""

    name: str
    path: Path
    kind: str
    as_typed: bool = False
    rows: None = None
    _text: Any = None

    def batches(self) -> Iterator[Columns]:
        return _checked(self._tables(), self.name, self.kind, 0)

    def parts(self) -> list["SequentialFile"]:
        return [self]

    def _tables(self) -> Iterator[Any]:
        if self.kind in ("csv", "tsv"):
            self._text = self._text or Delimited.inspect(self.path, self.as_typed)
            yield from self._text.tables()
        else:
            read = {"fits": read_fits, "ecsv": astro.read_ecsv, "votable": astro.read_votable}
            yield from read[self.kind](self.path)


# A table, or a part of one. It can be read again and again, and sent to a worker. Its `rows` are
# None unless known without reading, and it has at least one batch, even if it is empty.
TableStream = InMemory | ParquetFile | SequentialFile


def _checked(tables: Iterator[Any], name: str, kind: str, first_row: int) -> Iterator[Columns]:
    with reading(name, kind):
        for table in tables:
            if (count := table.num_columns) > MAX_COLUMNS:
                raise TableError(f"{name} has {count:,} columns; the limit is {MAX_COLUMNS:,}")
            columns = Columns(table, name, first_row)
            if "source_id" in columns:
                columns.identifiers("source_id")  # refuses ids that have lost digits
            yield columns
            first_row += len(table)


def is_path(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike)


def open_streams(thing: Any, name: str = "the table", as_typed: bool = False) -> list[TableStream]:
    """Open a file's path, or a table in memory that messages are to call `name`.

    A folder of Parquet, as Dask and Spark write, gives a stream for each file.
    """
    if not is_path(thing):
        return [InMemory(name, thing)]
    if as_path(thing).is_dir():
        files = parquet.files_in(Path(thing))
        return list(map(ParquetFile.open, files, parquet.partitions(Path(thing), files)))
    require_file(thing)
    if (kind := format_of(thing)) == "parquet":
        return [ParquetFile.open(thing, {})]
    return [SequentialFile(str(thing), Path(thing).absolute(), kind, as_typed)]


def batches_of(thing: Any, name: str = "the table") -> Iterator[Columns]:
    """Yield the batches of a table, a file or a folder."""
    return (columns for stream in open_streams(thing, name) for columns in stream.batches())
