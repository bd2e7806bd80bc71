"""Mission events, at which validity intervals start."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError, TableError
from gaiacal.instrument import clock
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.names import EVENT_TIME, TIME_COLUMNS
from gaiacal.tables.columns.table import Columns, Table
from gaiacal.tables.reader import read_times
from gaiacal.tables.streams import batches_of, is_path

_END = {
    "end",
    "ends",
    "ended",
    "stop",
    "finish",
    "until",
    "to",
    "tend",
    "tstop",
    "endtime",
    "stoptime",
}


def read_events(
    path: "PathLike | Table", matching: str | Iterable[str] = ()
) -> list[np.datetime64]:
    """When each event ended, in UTC.

    Args:
        path: A file or a table. Its times are in a column such as `end` or `end_time`; else in
            `time`, `mjd`, `obmt_rev` or `start`. Text is ISO 8601. Numbers are OBMT revolutions,
            unless the column's name or unit says MJD.
        matching: Keep only the events whose `description` has this text, or one of these.
    """
    words = (
        [matching]
        if isinstance(matching, str) or not isinstance(matching, Iterable)
        else list(matching)
    )
    if not all(isinstance(word, str) for word in words):
        raise SettingError(f"matching must be text, not {matching!r}", matching)
    events: list[int] = []
    for columns in batches_of(path, "the events"):
        times = _times(columns, name := _time_column(columns))
        if (unknown := times <= clock.ALWAYS).any():
            remedy = "give every event a time, all in OBMT revolutions or all in ISO 8601"
            raise columns.cell_error(name, int(unknown.argmax()), remedy)
        if words:
            if "description" not in columns:
                raise columns.error("it has no description column to match; add one")
            described = [
                str(text).lower() for text in cells.plain(columns.raw("description")).to_pylist()
            ]
            times = times[
                np.array([any(word.lower() in text for word in words) for text in described], bool)
            ]
        events += times.tolist()
    if not events:
        label = path if is_path(path) else "the table"
        raise TableError(f"{label}: no event {'matches' if words else 'is listed'}; check the file")
    return [np.datetime64(time, "ns") for time in sorted(set(events))]


def _time_column(columns: Columns) -> str:
    ends = [name for name in columns.names if _END & set(re.split(r"[\W_]+", name))]
    if len(ends) > 1 and "end" not in ends:
        raise columns.error(f"the events may end at {' or '.join(ends)}; name one of those end")
    if (name := columns.first_of("end", *ends, *EVENT_TIME)) is None:
        raise columns.error(f"it has no column of times; name one {', '.join(EVENT_TIME)}")
    return name


def _times(columns: Columns, name: str) -> Array:
    if name in TIME_COLUMNS:
        return read_times(columns, name)
    kind = cells.plain(columns.raw(name)).type
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if not numeric and not (
        cells.is_text(cells.plain(columns.raw(name)))
        and np.isfinite(cells.numbers(columns.raw(name))).all()
    ):
        return cells.times(columns.raw(name))
    in_days = "mjd" in name or columns.unit(name).lower() in ("d", "mjd")
    return (clock.from_mjd if in_days else clock.from_obmt)(columns.numbers(name).astype(float))
