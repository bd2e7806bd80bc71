"""The values that a caller gives for windows by keyword, as columns of their table."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gaiacal.errors import SettingError, TableError
from gaiacal.instrument.clock import utc_stamps
from gaiacal.instrument.source import Source
from gaiacal.tables.columns.conversion import arrow_to_pandas
from gaiacal.tables.columns.names import is_known
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.inspection import COLOUR_COLUMNS

_ALSO_READ = ("gate", "ac_rate", "ac_binning", "g_mag")


def in_order(name: str, value: Any, windows: object) -> Any:
    """A Series' values, matched by index to the rows of a DataFrame of windows.

    Any other value is returned unchanged.
    """
    if not isinstance(value, pd.Series):
        return value
    if isinstance(windows, pd.DataFrame) and not value.index.equals(windows.index):
        if not (value.index.is_unique and windows.index.isin(value.index).all()):
            raise SettingError(
                f"{name} is a Series whose index does not match that of the windows; give it "
                "their index, or give its values in their order with .to_numpy()"
            )
        value = value.loc[windows.index]
    return value.array


def of_a_star(keywords: Mapping[str, Any], own: Collection[str]) -> dict[str, Any]:
    """The columns that these keywords stand for. A colour takes the place of the table's own.

    Raises `SettingError` for a keyword that is neither a usual column nor one of the bank's `own`.
    """
    columns = dict(keywords)
    if "source" in columns and columns.keys() & COLOUR_COLUMNS:
        raise SettingError("give a colour or a source, not both")
    for name in ("temperature", "source"):
        if isinstance(columns.get(name), Source):
            columns["temperature"] = columns.pop(name).temperature
    for name in columns:
        if name == "source" or not (is_known(name) or name in (*_ALSO_READ, *own)):
            raise SettingError(
                f"{name} is neither a column that this bank reads nor a Source; check its "
                "spelling, such as temperature, time, ac_position or gate"
            )
    blank = dict.fromkeys(COLOUR_COLUMNS, np.nan) if columns.keys() & COLOUR_COLUMNS else {}
    return blank | columns


def with_columns(batch: Columns, columns: Mapping[str, Any]) -> Columns:
    """A table with these columns added or replaced. Quantities and other columns keep units."""
    table, units = batch.alone().table, {name: batch.unit(name) for name in batch.names}
    plain = dict(columns)
    for name, value in columns.items():
        units[name] = ""
        if hasattr(value, "jd1"):
            plain[name] = utc_stamps(value)[()]
        elif hasattr(value, "to_value") and hasattr(value, "unit"):
            plain[name], units[name] = value.value, str(value.unit)
    try:
        frame = (table if hasattr(table, "iloc") else arrow_to_pandas(table)).assign(**plain)
    except (ValueError, TypeError) as error:
        message = f"give each added column one value, or one for each window ({error})"
        raise TableError(message) from error
    return Columns(frame, batch.label, batch.first_row, units)
