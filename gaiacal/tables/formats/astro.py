"""FITS, ECSV and VOTable, through astropy."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.quiet import overheard
from gaiacal.tables.columns.cells import is_text, plain
from gaiacal.tables.columns.conversion import astropy_to_arrow, is_nested, unit_of
from gaiacal.tables.formats import text
from gaiacal.tables.formats.endings import read_whole

_ECSV_CHUNK_BYTES = 2**23


def quietly(read: Any, *arguments: Any, **options: Any) -> Any:
    """Call `read` with its warnings hidden, since archive exports break small format rules.

    A warning that the file is truncated raises `EOFError`.
    """
    with overheard() as heard:
        result = read(*arguments, **options)
    if any("truncated" in text for text in heard):
        raise EOFError("the file is truncated")
    return result


def read_ecsv(path: PathLike) -> Iterator[Any]:
    from astropy.table import Table

    header: list[str] = []
    for chunk in text.chunks(path, _ECSV_CHUNK_BYTES, text.file_encoding(path)):
        lines = header + chunk.decode().splitlines()
        names = next(n for n, line in enumerate([*lines, "-"]) if line.strip() and line[0] != "#")
        header = lines[: names + 1]
        empty = [("", "0"), ("null", "0")]
        yield astropy_to_arrow(quietly(Table.read, lines, format="ascii.ecsv", fill_values=empty))


def read_votable(path: PathLike) -> Iterator[Any]:
    from astropy.io import votable

    content = read_whole(path)
    if re.search(rb"<STREAM[^>]*href", content):
        raise TableError(f"{path} only links to its data; export a VOTable that holds them")
    parsed = quietly(votable.parse, io.BytesIO(content), verify="ignore")
    tables = [quietly(each.to_table, use_names_over_ids=True) for each in parsed.iter_tables()]
    if not tables:
        raise TableError(f"{path} holds no table; export it again")
    yield from map(astropy_to_arrow, like_the_first(path, tables, lambda each: each.colnames))


def like_the_first(path: PathLike, tables: list[Any], names: Callable[[Any], Any]) -> list[Any]:
    """The tables of a file that have its first table's columns, and so continue that table.

    A warning says how many others were left out.
    """
    same = [each for each in tables if names(each) == names(tables[0])]
    if len(same) < len(tables):
        warnings.warn(
            f"{path} has {len(tables) - len(same)} more table(s) with other columns, which were "
            "not read; save any that are wanted as files of their own",
            GaiacalWarning,
            stacklevel=1,
        )
    return same


def iso_text(column: Any) -> Any:
    """Timestamps as ISO 8601 in UTC."""
    # Not strftime, which needs the system's time-zone files even for UTC.
    text = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
    return pc.binary_join_element_wise(pc.replace_substring(text, " ", "T"), "Z", "")


def to_astropy(table: Any, ascii_only: bool = False) -> Any:
    from astropy.table import Column, MaskedColumn, Table

    columns = []
    for field, column in zip(table.schema, table.columns, strict=True):
        values, mask = _values_and_mask(plain(column), ascii_only)
        name = field.name.encode("ascii", "backslashreplace").decode() if ascii_only else field.name
        options = {"name": name, "unit": unit_of(field) or None}
        if mask.any():
            lowest = np.iinfo(values.dtype).min if values.dtype.kind == "i" else None
            columns.append(MaskedColumn(values, mask=mask, fill_value=lowest, **options))
        else:
            columns.append(Column(values, **options))
    return Table(columns)


def _values_and_mask(column: Any, ascii_only: bool) -> tuple[Any, Any]:
    mask = column.is_null().to_numpy(zero_copy_only=False)
    kind, unmasked = column.type, np.zeros_like(mask)
    if pa.types.is_floating(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64() if kind == pa.null() else kind).to_numpy(False), unmasked
    if pa.types.is_boolean(kind) and not mask.any():
        return column.to_numpy(False), mask
    if kind == pa.uint64() and (pc.max(column).as_py() or 0) >= 2**63:
        if ascii_only and not mask.any():  # FITS stores uint64 with an offset
            return column.to_numpy(), mask
        column, kind = column.cast(pa.string()), pa.string()  # no digit is lost
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        widened = pa.int32() if kind.bit_width < 32 else pa.int64() if kind != pa.int32() else kind
        return column.cast(widened).fill_null(0).to_numpy(), mask
    if pa.types.is_fixed_size_list(kind) and not mask.any():
        values, hidden = _values_and_mask(column.flatten(), ascii_only)
        shape = (len(column), kind.list_size, *values.shape[1:])
        return values.reshape(shape), hidden.reshape(shape)
    if pa.types.is_timestamp(kind):
        column = iso_text(column)
    as_given = is_text(column) or is_nested(kind) or pa.types.is_struct(kind)
    cells = column.to_pylist() if as_given else column.cast(pa.string()).to_pylist()
    words = np.array(["" if cell is None else str(cell) for cell in cells] + [" "])[:-1]
    return np.char.encode(words, "ascii", "backslashreplace") if ascii_only else words, unmasked


def write_astropy(table: Any, kind: str, stream: IO[bytes]) -> None:
    converted = quietly(to_astropy, table, ascii_only=kind == "fits")
    if kind == "ecsv":
        quietly(converted.write, written := io.StringIO(), format="ascii.ecsv")
        stream.write(written.getvalue().encode())
    else:
        quietly(converted.write, binary := io.BytesIO(), format=kind)
        stream.write(binary.getbuffer())
