"""Parquet: single files, folders of them with their partitions, and astropy's way of writing it."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet

from gaiacal.errors import TableError
from gaiacal.tables.columns.conversion import astropy_to_arrow, field_of
from gaiacal.tables.formats.astro import quietly
from gaiacal.tables.formats.endings import BATCH_ROWS, ENDINGS

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEXES = ("__index_level_", "__null_dask_index__")  # as pandas and Dask write them
_ASTROPY_KEY = b"table_meta_yaml"


def row_group_sizes(path: Path) -> tuple[int, ...]:
    with pa.OSFile(os.fspath(path)) as file:  # given a name with a colon, Arrow would see a URI
        metadata = pyarrow.parquet.read_metadata(file)
    return tuple(metadata.row_group(n).num_rows for n in range(metadata.num_row_groups))


def files_in(folder: Path) -> list[Path]:
    """A folder's Parquet files, in the order of their numbers, without writers' hidden files."""

    def order(path: Path) -> list[Any]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]

    def is_hidden(path: Path) -> bool:
        return any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)

    named = (path for path in folder.rglob("*") if path.suffix.lower()[1:] in ENDINGS["parquet"])
    found = [path for path in named if path.is_file() and not is_hidden(path)]
    if not found:
        raise TableError(
            f"{folder} is a folder with no Parquet files; give the tables in it by name", folder
        )
    return sorted(found, key=order)


def partitions(folder: Path, files: list[Path]) -> list[dict[str, Any]]:
    """For each file, the columns that its folders' names hold, such as `ccd_strip=5`."""
    found = [_labels(path.relative_to(folder).parent) for path in files]
    columns = {}
    for key in dict.fromkeys(key for labels in found for key in labels):
        columns[key] = _as_numbers(pa.array([labels.get(key) for labels in found], pa.string()))
    return [{key: column[n] for key, column in columns.items()} for n in range(len(files))]


def _labels(folder: Path) -> dict[str, str | None]:
    """The keys and values in a path such as `telescope=1/ccd_strip=5`."""
    pairs = (part.split("=", 1) for part in folder.parts if "=" in part)
    return {unquote(key): None if text == _NO_PARTITION else unquote(text) for key, text in pairs}


def _as_numbers(text: Any) -> Any:
    """The labels as numbers, if that keeps each as it was typed, unlike 007; else as text."""
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            numbers = text.cast(kind)
            if list(map(str, numbers.drop_null().to_pylist())) == text.drop_null().to_pylist():
                return numbers
    return text


def read_parquet(path: Path, groups: range, constants: dict[str, Any]) -> Iterator[Any]:
    """Yield these row groups of a file in batches, with a column for each of the `constants`."""
    with (
        pa.OSFile(os.fspath(path)) as source,
        pyarrow.parquet.ParquetFile(source, buffer_size=2**20, pre_buffer=False) as file,
    ):
        schema, described = file.schema_arrow, _astropy_header(file.schema_arrow)
        batches = file.iter_batches(BATCH_ROWS, row_groups=groups, use_threads=False)
        empty = not any(file.metadata.row_group(group).num_rows for group in groups)
        for batch in [schema.empty_table()] if empty else batches:
            yield _with(constants, _restored(pa.table(batch.columns, schema=schema), described))


def _with(constants: dict[str, Any], table: Any) -> Any:
    for name, value in constants.items():
        if name not in table.column_names:
            table = table.append_column(name, pa.repeat(value, len(table)))
    hidden = [name for name in table.column_names if name.startswith(_UNNAMED_INDEXES)]
    return table.drop_columns(hidden).replace_schema_metadata()


def _astropy_header(schema: Any) -> dict[str, Any]:
    if not (described := (schema.metadata or {}).get(_ASTROPY_KEY)):
        return {}
    from astropy.table.meta import get_header_from_yaml

    return dict(get_header_from_yaml(described.decode().splitlines()))


def _restored(table: Any, header: dict[str, Any]) -> Any:
    """Restore the units, masks and times of a table that astropy wrote.

    astropy keeps units in a header, and writes a mask or a `Time` as columns of their own.
    """
    if not header:
        return table
    if header.get("meta", {}).get("__serialized_columns__"):
        from astropy.table import Table

        pyarrow.parquet.write_table(table, stream := io.BytesIO(), compression="none")
        stream.seek(0)
        return astropy_to_arrow(quietly(Table.read, stream, format="parquet"))
    units = {column["name"]: column.get("unit") for column in header["datatype"]}
    fields = [field_of(each.name, each.type, units.get(each.name)) for each in table.schema]
    return pa.table(table.columns, schema=pa.schema(fields))
