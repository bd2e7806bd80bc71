"""Conversions between the table types of pandas, Arrow and astropy."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gaiacal.instrument.clock import utc_stamps

UNIT_KEY = b"unit"
_SOLID = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def is_nested(kind: Any) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def unit_of(field: Any) -> str:
    return str((field.metadata or {}).get(UNIT_KEY, b"").decode())


def field_of(name: str, kind: Any, unit: object) -> Any:
    """An Arrow field that states this unit, if there is one."""
    return pa.field(name, kind, metadata={UNIT_KEY: str(unit)} if str(unit or "") else None)


def without_views(table: Any) -> Any:
    """Replace Polars' text views by plain text, since few of Arrow's functions work on views."""

    def solid(kind: Any) -> Any:
        if pa.types.is_dictionary(kind):
            return pa.dictionary(pa.int32(), solid(kind.value_type))
        return _SOLID.get(kind, kind)

    return table.cast(pa.schema([field.with_type(solid(field.type)) for field in table.schema]))


def astropy_to_arrow(table: Any) -> Any:
    """Convert an astropy table to Arrow.

    Masks become nulls, `Time` becomes UTC, and units go into each field's metadata.
    """
    arrays = {name: column_to_arrow(table[name]) for name in table.colnames}
    fields = [field_of(n, a.type, getattr(table[n], "unit", None)) for n, a in arrays.items()]
    return pa.table(list(arrays.values()), schema=pa.schema(fields))


def column_to_arrow(column: Any) -> Any:
    """An astropy column, or any NumPy array, as an Arrow array."""
    is_time, values = hasattr(column, "jd1"), getattr(column, "unmasked", column)
    values = utc_stamps(values) if is_time else np.asarray(values)
    mask = np.broadcast_to(getattr(column, "mask", False), values.shape).ravel()
    flat = values.ravel()
    if flat.dtype.kind == "O":
        return objects_to_arrow(np.where(mask, np.array(None), flat))
    if flat.dtype.kind == "S":
        flat = np.char.decode(flat, "utf-8", "replace")
    array = pa.array(flat.astype(flat.dtype.newbyteorder("="), copy=False), mask=np.array(mask))
    return nested(array.cast(pa.timestamp("ns", "UTC")) if is_time else array, values.shape[1:])


def nested(array: Any, shape: tuple[int, ...]) -> Any:
    """A flat Arrow array as cells of this shape."""
    for size in reversed(shape):
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array


def objects_to_arrow(cells: Any) -> Any:
    """Convert any mix of Python objects to an Arrow array.

    NumPy arrays become lists, and objects with no common type become text.
    """
    cells = [
        np.ma.filled(cell.astype(float), np.nan).tolist() if isinstance(cell, np.ndarray) else cell
        for cell in cells
    ]
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return pa.array([None if cell is None else str(cell) for cell in cells])


def arrow_to_pandas(table: Any) -> Any:
    """Convert an Arrow table to pandas. Integers stay exact, even in a column with empty cells."""

    frame = table.to_pandas(ignore_metadata=True)
    for place, column in enumerate(table.columns):
        if pa.types.is_integer(column.type) and column.null_count:
            exact = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
            frame.isetitem(place, column.to_pandas(types_mapper={column.type: exact}.get))
    return frame
