"""One way to read the columns of a DataFrame, an Arrow table or an astropy Table."""

import copy
import re
from collections.abc import Mapping
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from gaiacal.arrays import Array, canonical, grouped
from gaiacal.errors import TableError
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.conversion import (
    astropy_to_arrow,
    objects_to_arrow,
    unit_of,
    without_views,
)

ARRAY_NAMES = ("samples", "window", "s")  # for a column that has an array of samples in each row


class AstropyTable(Protocol):
    colnames: list[str]


class ArrowFrame(Protocol):
    """A table with the Arrow stream interface, such as Arrow's own or one from Polars."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Table: TypeAlias = pd.DataFrame | AstropyTable | ArrowFrame | Mapping[str, Any] | Array


_ARROW_MARKS = ("__arrow_c_stream__", "__arrow_c_array__")


def is_table(thing: Any) -> bool:
    """Whether this is one table, rather than a collection of tables or of paths."""
    marks = ("columns", "colnames", "items", *_ARROW_MARKS)
    return isinstance(thing, np.ndarray) or any(hasattr(thing, mark) for mark in marks)


def as_table(table: Any) -> Any:
    """A DataFrame or an Arrow table, from anything that holds a table.

    That includes an astropy Table, any frame with the Arrow interface, a mapping of columns, one
    window's cells, and samples [window, sample].
    """
    if isinstance(table, pa.Table | pd.DataFrame):
        return table
    try:
        if hasattr(table, "colnames"):  # an astropy Table, or one of its rows
            is_row = not hasattr(table, "add_row")
            return astropy_to_arrow(table.table[[table.index]] if is_row else table)
        if not hasattr(table, "iloc") and any(hasattr(table, mark) for mark in _ARROW_MARKS):
            return without_views(pa.table(table))
        if isinstance(table, Mapping | np.ndarray | list | tuple) or hasattr(table, "iloc"):
            return _frame_of(table)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise TableError(f"cannot read this {type(table).__name__} as a table: {error}") from error
    raise TableError(
        f"cannot read a {type(table).__name__}; give a DataFrame, an Arrow or astropy table, or an "
        "array of samples"
    )


def _frame_of(cells: Any) -> Any:

    if isinstance(cells, pd.Series) and not pd.api.types.is_integer_dtype(cells.index):
        cells = cells.to_dict()
    if isinstance(cells, Mapping):
        arrays = {name: value for name, value in cells.items() if np.ndim(value)}
        samples = next((arrays[name] for name in ARRAY_NAMES if name in arrays), None)
        if not arrays or (samples is not None and np.ndim(samples[0]) == 0):  # one window
            return pd.DataFrame([dict(cells)])
        return pd.DataFrame({k: list(v) if np.ndim(v) > 1 else v for k, v in cells.items()})
    if getattr(getattr(cells, "dtype", None), "names", None):
        return _frame_of({name: np.atleast_1d(cells)[name] for name in cells.dtype.names})
    if len(cells) and isinstance(cells, list | tuple) and isinstance(cells[0], Mapping):
        return pd.DataFrame(cells)
    samples = np.atleast_2d(np.ma.filled(np.ma.asarray(cells, float), np.nan))
    if samples.ndim == 3:
        names = [f"al{i:02}_ac{j:02}" for i, j in np.ndindex(samples.shape[1:])]
        return pd.DataFrame(samples.reshape(len(samples), -1), columns=names)
    return pd.DataFrame(samples).add_prefix("s")


class Columns:
    """A run of a table's rows. Columns go by their `canonical` names, and are read on demand."""

    def __init__(
        self,
        table: Any,
        label: str = "the table",
        first_row: int = 0,
        units: Mapping[str, str] | None = None,
    ) -> None:
        """`units` are those of a DataFrame's columns, which cannot state them itself."""
        self.table, self._units = as_table(table), units or {}
        self.label = label
        self.first_row = first_row
        self._is_arrow = isinstance(self.table, pa.Table)
        given = self.table.column_names if self._is_arrow else list(self.table.columns)
        self.names = [canonical(name) for name in given]
        if not self._is_arrow:  # a named index counts as columns, after the others
            levels = {canonical(name): name for name in self.table.index.names if name is not None}
            self._levels = {key: name for key, name in levels.items() if key not in self.names}
            self.names += self._levels
        self._places = grouped(range(len(self.names)), self.names.__getitem__)
        self.rows = range(len(self.table))
        self._whole: dict[str, Any] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    @property
    def other_names(self) -> list[str]:
        """The names of the columns that are not samples."""
        return [name for name in self.names if not re.fullmatch(r"s_?\d+|al\d+_ac\d+", name)]

    def part(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part.rows, part.first_row = self.rows[start:stop], self.first_row + start
        return part

    def alone(self) -> "Columns":
        """These rows as a table of their own."""
        rows = getattr(self.table, "iloc", self.table)[self.rows.start : self.rows.stop]
        return Columns(rows, self.label, self.first_row, self._units)

    def copied(self) -> "Columns":
        """A copy of these rows, which keeps no larger table in memory."""
        table = self.alone().table
        return Columns(table.take(np.arange(len(table))), self.label, self.first_row, self._units)

    def first_of(self, *names: str) -> str | None:
        return next((name for name in names if name in self), None)

    def first_filled(self, *names: str) -> str | None:
        """The first of these columns that the table has with a value in its first 4,096 rows."""
        for name in filter(self.__contains__, names):
            if not len(own := self.raw(name)[:4096]) or cells.plain(own).null_count < len(own):
                return name
        return None

    def raw(self, name: str) -> Any:
        """A column's cells as they are stored: a NumPy array of numbers, or an Arrow array."""
        if name not in self._whole:
            first, *twins = map(self._at, self._places[name])
            # The archive itself repeats a column, so twins that agree are no ambiguity.
            if not all(cells.plain(first).equals(cells.plain(twin)) for twin in twins):
                raise self.error(f"two columns are named {name}; rename or drop one")
            self._whole[name] = first
        return self._whole[name][self.rows.start : self.rows.stop]

    def _at(self, place: int) -> Any:
        if self._is_arrow:
            return self.table.column(place)
        if (name := self.names[place]) in self._levels:
            return unwrapped(self.table.index.get_level_values(self._levels[name]).to_series())
        return unwrapped(self.table.iloc[:, place])

    def unit(self, name: str) -> str:
        if self._is_arrow:
            return unit_of(self.table.field(self.names.index(name)))
        return self._units.get(name, "")

    def is_in(self, name: str, unit: str) -> bool:
        """Whether the column states this unit, in any usual spelling."""
        given = self.unit(name)
        return given == unit or given.lower().removesuffix("s") in _SAME_UNITS.get(unit, ())

    def numbers(self, name: str, unit: str | None = None) -> Array:
        """A column as numbers: NaN where empty and infinite where unreadable.

        If the column states a unit, the numbers are converted to `unit`.
        """
        try:
            values = cells.numbers(self.raw(name))
        except pa.ArrowException as error:
            raise self.error(f"column {name} must hold one number a row") from error
        if self.first_row == 0 and not isinstance(self.raw(name), np.ndarray):
            self.require_some(name, np.isfinite(values), np.isinf(values), "give it as a number")
        return self.converted(name, values, unit) if unit and self.unit(name) else values

    def identifiers(self, name: str) -> Array:
        """A column of ids as exact 64-bit integers, with `NO_ID` where a cell has none."""
        if (damaged := cells.damaged_ids(self.raw(name))).any():
            raise self.cell_error(name, int(damaged.argmax()), _DAMAGED_ID)
        return cells.identifiers(self.raw(name))

    def require_some(self, name: str, good: Array, bad: Array, remedy: str) -> None:
        """Raise if a column's first batch has several `bad` cells and no `good` one.

        A bad cell usually costs only its row, but such a column is probably being misread.
        """
        if self.first_row == 0 and not good.any() and bad.sum() > 2:
            raise self.cell_error(name, int(bad.argmax()), remedy)

    def error(self, message: str) -> TableError:
        return TableError(f"{self.label}: {message}")

    def cell_error(self, name: str, row: int, message: str) -> TableError:
        value = cells.plain(self.raw(name))[row].as_py()
        place = f"{self.label}, row {self.first_row + row + 1}, column {name}"
        shown = "an empty cell" if value is None else repr(str(value)[:60])
        if isinstance(value, str) and re.fullmatch(r"\s*[+-]?\d+,\d+\s*", value):
            message = f"it has a decimal comma, so write a point; {message}"
        return TableError(f"{place}: cannot use {shown}: {message}", value)

    def converted(self, name: str, values: Array, wanted: str) -> Array:
        given = self.unit(name)
        if self.is_in(name, wanted):
            return values
        from astropy import units

        try:
            return np.asarray(units.Unit(given).to(wanted, values, units.temperature()))
        except ValueError as error:
            raise self.error(f"column {name} is in {given}; convert it to {wanted}") from error


_DAMAGED_ID = (
    "it has been through a float and lost digits; export the table again with this column as a "
    "64-bit integer or as text"
)
_SAME_UNITS = {
    "electron": ("electron", "e", "e-", "ct", "count", "ph", "photon", "electron / pix"),
    "pixel": ("pixel", "pix", "px"),
}


def unwrapped(series: Any) -> Any:
    """A pandas Series as a NumPy array of numbers, or else as an Arrow array."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiu":
        values = series.to_numpy()
        return values.astype(values.dtype.newbyteorder("="), copy=False)
    if series.dtype == object and np.ma.MaskedArray in {*map(type, series)}:
        return objects_to_arrow(series)  # Arrow itself would drop the masks
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return objects_to_arrow(series.where(series.notna(), None))
