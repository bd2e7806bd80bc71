"""Several tables as one, whatever their columns' order, types and units."""

import warnings
from collections.abc import Collection
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from gaiacal.errors import GaiacalWarning, TableError
from gaiacal.tables.columns.conversion import unit_of


def common_schema(schemas: list[Any], last: Collection[str] = ()) -> Any:
    """Every column of any schema, in a type that holds all its values; text if need be.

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
                warnings.warn(
                    f"{message}, so it goes out as given, with none", GaiacalWarning, stacklevel=2
                )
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
