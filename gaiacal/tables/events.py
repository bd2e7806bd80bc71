"""Mission events, at which validity intervals start."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from gaiacal.arrays import Array, one_or_several
from gaiacal.atomic import PathLike
from gaiacal.errors import SettingError, TableError
from gaiacal.instrument import clock
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.names import DESCRIPTIONS, event_rank
from gaiacal.tables.columns.table import Columns, Table
from gaiacal.tables.streams import batches_of, is_path

_REVOLUTIONS, _MJD, _JD, _YEARS = "OBMT revolutions", "MJD", "Julian dates", "Julian years"
_KINDS = {
    _REVOLUTIONS: r"obmt|revs?|revolutions?",
    _MJD: r"mjd",
    _JD: r"jd",
    _YEARS: r"a|yr|j?years?",
}
_JD_OF_MJD_0, _MJD_OF_J2000 = 2_400_000.5, 51_544.5
_YEAR_LAST = re.compile(r"^\s*(\d\d?)[./-](\d\d?)[./-](\d{4})\b")
_LIKE_YEARS = (2013, 2031)  # as revolutions, these are five days of March 2015


class ListedEvent(NamedTuple):
    """One row of an events table, as it was understood."""

    end: int
    description: str
    source: str  # the column, and how its cells were read

    def __str__(self) -> str:
        return "  ".join(filter(None, (clock.iso(self.end), self.description, f"({self.source})")))


def read_events(
    path: "PathLike | Table", matching: str | Iterable[str] = ()
) -> list[np.datetime64]:
    """Read a table of events, and return the time at which each ended, in UTC.

    Args:
        path: A file or a table. Its times are in a column such as `end` or `End Date`; else in
            `time`, `mjd`, `obmt_rev` or `start`. Text is ISO 8601. Numbers are OBMT revolutions,
            unless the column's name or unit says MJD, JD or years.
        matching: Keep only the events whose `description` has this text, or one of these.
    """
    ends = {event.end for event in listed_events(path, matching)}
    return [np.datetime64(time, "ns") for time in sorted(ends)]


def listed_events(path: "PathLike | Table", matching: str | Iterable[str]) -> list[ListedEvent]:
    words = one_or_several(matching)
    if not all(isinstance(word, str) for word in words):
        raise SettingError(f"matching must be text, not {matching!r}", matching)
    events: list[ListedEvent] = []
    for columns in batches_of(path, "the events"):
        times, kind = _times(columns, name := _time_column(columns))
        if (unknown := times <= clock.ALWAYS).any():
            remedy = "give every event a time, all in OBMT revolutions or all like 2016-04-22T12:00"
            raise columns.cell_error(name, int(unknown.argmax()), remedy)
        texts = [""] * len(times)
        if described := columns.first_of(*DESCRIPTIONS):
            texts = [str(text or "") for text in cells.plain(columns.raw(described)).to_pylist()]
        elif words:
            raise columns.error("it has no description column to match; add one")
        events += [
            ListedEvent(time, text, f"column {name}, as {kind}")
            for time, text in zip(times.tolist(), texts, strict=True)
            if not words or any(word.lower() in text.lower() for word in words)
        ]
    if not events:
        label = path if is_path(path) else "the table"
        raise TableError(f"{label}: no event {'matches' if words else 'is listed'}; check the file")
    return sorted(events)


def _time_column(columns: Columns) -> str:
    ranks = {name: rank for name in columns.names if (rank := event_rank(name)) is not None}
    if not ranks:
        raise columns.error("it has no column of times; name one end, time, mjd or obmt_rev")
    first, *others = (name for name, rank in ranks.items() if rank == min(ranks.values()))
    if others:
        raise columns.error(
            f"the events may end at {' or '.join([first, *others])}; name one of those end"
        )
    return first


def _year_first(column: Any) -> tuple[Any, str]:
    """Rewrite dates like 23/09/2014 with the year first, if a day above 12 shows their order.

    Returns the column, and a few words that name the order, for messages.
    """
    if not cells.is_text(column):
        return column, ""
    found = [_YEAR_LAST.match(text or "") for text in column.to_pylist()]
    days = {place for match in filter(None, found) for place in (1, 2) if int(match[place]) > 12}
    if len(days) != 1:
        return column, ""
    day = days.pop()
    ordered = pc.replace_substring_regex(column, _YEAR_LAST.pattern, rf"\3-\{3 - day}-\{day}")
    return ordered, f", {'day' if day == 1 else 'month'} first"


def _times(columns: Columns, name: str) -> tuple[Array, str]:
    column = cells.plain(columns.raw(name))
    if not cells.holds_numbers(column):
        column, order = _year_first(column)
        return cells.times(column), f"UTC{order}"
    values, unit = columns.numbers(name).astype(float), columns.unit(name).lower().strip()
    said = re.split(r"[\W_]+", f"{unit} {name}")
    kinds = (k for word in said for k, words in _KINDS.items() if re.fullmatch(words, word))
    kind = next(kinds, "")
    if not kind and unit in ("d", "day", "days"):
        kind = _JD if np.nanmin(values, initial=np.inf) > _JD_OF_MJD_0 else _MJD
    like_years = len(values) and ((_LIKE_YEARS[0] < values) & (values < _LIKE_YEARS[1])).all()
    if not kind and (unit or like_years or name in ("time", "date")):
        remedy = f"say what it counts, as in '{name} [rev]', '[mjd]' or '[yr]'; or write UTC times"
        raise columns.cell_error(name, 0, remedy)
    if kind in ("", _REVOLUTIONS):
        return clock.from_obmt(values), _REVOLUTIONS
    days = {_JD: values - _JD_OF_MJD_0, _YEARS: _MJD_OF_J2000 + 365.25 * (values - 2000)}
    return clock.from_mjd(days.get(kind, values)), kind
