"""Writing tables, one or several as one, whole or not at all."""

import gzip
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import IO, Any, cast

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from gaiacal import atomic
from gaiacal.arrays import canonical
from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import unit_of
from gaiacal.tables.columns.table import as_table, unwrapped
from gaiacal.tables.formats.astro import iso_text, write_astropy
from gaiacal.tables.formats.endings import MAX_WHOLE_ROWS, format_of, is_gzipped_name

_FORMULA = r"^\s*[=+\-@]|^[\t\r]"


def to_arrow(table: Any) -> Any:
    table = as_table(table)
    if isinstance(table, pa.Table):
        return table
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(named) if named else table
    try:
        return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()
    except (pa.ArrowException, ValueError, OverflowError):  # columns of mixed objects
        columns = [cells.plain(unwrapped(table.iloc[:, n])) for n in range(table.shape[1])]
        return pa.table(columns, names=[str(name) for name in table.columns])


def check_output(path: PathLike, rows: int | None = None, inputs: Iterable[Any] = ()) -> None:
    """Raise now if a table of so many rows could not be written there, or would replace an input.

    The `inputs` are paths. None stands for one that was not given.
    """
    atomic.refuse_to_overwrite(path, inputs)
    atomic.refuse_to_replace_a_bank(path)
    atomic.require_writable(path)
    kind = format_of(path)
    if kind == "parquet" and is_gzipped_name(path):
        raise TableError(f"{path}: Parquet is compressed already; leave .gz out")
    if rows is not None and rows > MAX_WHOLE_ROWS.get(kind, rows):
        raise TableError(
            f"{path}: {kind} output is limited to {MAX_WHOLE_ROWS[kind]:,} rows; write "
            "Parquet or CSV"
        )


def write_table(table: Any, path: PathLike) -> None:
    """Write a DataFrame, an Arrow table or an astropy Table in the format that the ending names.

    Args:
        table: A DataFrame, or an astropy or Arrow table.
        path: The file to write. Its ending gives the format.
    """
    write_tables([table], path)


def write_tables(tables: Iterable[Any], path: PathLike) -> None:
    """Write one or more tables with the same columns as one."""
    check_output(path)
    with atomic.atomic_file(path) as file:
        write_into(file, map(to_arrow, tables), path)


def write_into(stream: IO[bytes], tables: Iterable[Any], path: PathLike) -> None:
    """Write Arrow tables as one, in the format that the ending of this path names."""
    kind, batches = format_of(path), iter(tables)
    first = next(batches)
    every = chain([first], batches)
    with ExitStack() as stack:
        if is_gzipped_name(path):
            packed = stack.enter_context(gzip.GzipFile("", "wb", 3, stream, mtime=0))
            stream = cast(IO[bytes], packed)
        if kind == "parquet":
            _write_parquet(first.schema, every, stream)
        elif kind in ("csv", "tsv"):
            _write_text(first.schema, every, "," if kind == "csv" else "\t", stream)
        else:
            gathered = [first]
            for table in batches:
                gathered.append(table)
                check_output(path, sum(map(len, gathered)))
            write_astropy(pa.concat_tables(gathered), kind, stream)


def _write_parquet(schema: Any, tables: Iterable[Any], stream: IO[bytes]) -> None:

    # Measurements seldom repeat, and trying a dictionary on them is most of the cost of writing.
    # Their low bytes are noise, but their high ones compress once the bytes are sorted by place.
    ranged = [f for f in schema if not pa.types.is_floating(f.type)]
    narrow = [f for f in ranged if not pa.types.is_primitive(f.type) or f.type.bit_width < 64]
    options = {
        "use_dictionary": [f.name for f in narrow],
        "use_byte_stream_split": [f.name for f in schema if f.type in (pa.float32(), pa.float64())],
        "compression": "zstd",
        "write_statistics": [f.name for f in ranged],
    }
    with pyarrow.parquet.ParquetWriter(stream, schema, write_batch_size=2**14, **options) as writer:
        for table in tables:
            writer.write_table(table)


def _write_text(schema: Any, tables: Iterable[Any], delimiter: str, stream: IO[bytes]) -> None:

    names = _guarded(pa.array(schema.names, pa.string())).to_pylist()
    quoted = ['"' + n.replace('"', '""') + '"' if set(n) & set(',;\t"\r\n') else n for n in names]
    stream.write((delimiter.join(quoted) + "\n").encode())
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
    for table in tables:
        columns = [_for_text(cells.plain(column)) for column in table.columns]
        pyarrow.csv.write_csv(pa.table(columns, names=names), stream, options)


def _for_text(column: Any) -> Any:
    kind = column.type
    if pa.types.is_floating(kind):
        return pc.if_else(pc.is_nan(column), None, column)
    if pa.types.is_timestamp(kind):
        return iso_text(column)
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return column
    if not cells.is_text(column):
        words = (c.decode(errors="replace") if isinstance(c, bytes) else c for c in column.tolist())
        column = pa.array([None if word is None else str(word) for word in words], pa.string())
    return _guarded(column.cast(pa.string()))


def _guarded(text: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula.

    gaiacal's own reader removes it again.
    """
    number = pc.match_substring_regex(text, cells.NUMBER)
    formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), number)
    return pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)


def names_beside(given: Sequence[Any], results: Collection[str]) -> Iterator[Any]:
    """The names that a user's columns get beside our `results`.

    A name that clashes with a result gets the prefix `input_`, so that no column is lost.
    """
    for name in given:
        clashes = canonical(name) in results
        while clashes and (name in given or name in results):
            name = f"input_{name}"
        yield name


def common_schema(schemas: list[Any], last: Collection[str] = ()) -> Any:
    """A schema with every column of the `schemas`, in a type that holds all its values, or text.

    A column goes out in the first unit that it comes in, or in none if one table states none.
    """
    fields: dict[str, Any] = {}
    for field in chain.from_iterable(schemas):
        known = fields.setdefault(field.name, field)
        try:
            pair = [pa.schema([known]), pa.schema([field])]
            merged = pa.unify_schemas(pair, promote_options="permissive").field(0)
        except pa.ArrowException:
            merged = known.with_type(pa.string())
        if unit_of(known) != unit_of(field) and pa.null() not in (known.type, field.type):
            if unit_of(known) and unit_of(field):
                merged = merged.with_type(pa.float64())
            else:
                merged, unit = merged.remove_metadata(), unit_of(known) or unit_of(field)
                message = (
                    f"column {field.name} is in {unit} in one table and has no unit in another"
                )
                warnings.warn(f"{message}, so it goes out as given, with none", GaiacalWarning, 2)
        fields[field.name] = merged
    ordered = sorted(fields.values(), key=lambda field: field.name in last)
    return pa.schema([field.with_nullable(True) for field in ordered])


def conformed(table: Any, schema: Any, label: str) -> Any:
    """The table with the columns and units of `schema`; those that it lacks are empty."""
    columns = []
    for field in schema:
        if field.name not in table.column_names:
            columns.append(pa.nulls(len(table), field.type))
            continue
        try:
            column, unit = table[field.name].cast(field.type), unit_of(table.field(field.name))
            if unit and unit_of(field) not in ("", unit):
                from astropy import units

                column = pc.multiply(column, units.Unit(unit).to(unit_of(field)))
        except (pa.ArrowException, KeyError, ValueError) as error:
            raise TableError(
                f"{label}: column {field.name} cannot be joined with that of the other files, for "
                "its type or its unit; locate the files one by one"
            ) from error
        columns.append(column)
    return pa.table(columns, schema=schema)
