"""Time. Inside gaiacal an instant is an int64 count of UTC nanoseconds since 1970."""

import re
from datetime import date, datetime
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import SettingError

TimeLike: TypeAlias = str | date | datetime | np.datetime64

NO_TIME = -(2**63)  # NumPy's NaT
ALWAYS = NO_TIME + 1  # the start of an interval that is open towards the past
FOREVER = 2**63 - 1  # the end of one that is open towards the future
SECOND = 10**9
DAY = 86_400 * SECOND

_MJD_OF_1970 = 40_587.0
_REVOLUTION_S = 21_600
_PERIOD_UNITS_S = {"s": 1, "min": 60, "h": 3600, "rev": _REVOLUTION_S, "d": 86_400, "w": 604_800}


def instant(time: Any) -> int:
    """One ISO 8601 text, datetime or astropy Time. Without a zone it is UTC."""
    import pandas as pd

    if hasattr(time, "jd1"):
        time = time.utc.datetime64
    year_first = not isinstance(time, str) or re.match(r"\s*\d{4}(\d{4}|-|/|$)", time)
    try:
        if year_first and isinstance(time, str | date | np.datetime64):
            stamp = pd.Timestamp(time.strip() if isinstance(time, str) else time)
            if stamp is not pd.NaT:
                return int(stamp.as_unit("ns").value)
    except (ValueError, OverflowError):
        pass
    raise SettingError(f"cannot read the time {time!r}; write it like 2016-04-22T12:00:00", time)


def iso(time: int) -> str | None:
    """ISO 8601 text in UTC, or None for an open end."""
    if time in (NO_TIME, ALWAYS, FOREVER):
        return None
    unit: Any = "ns" if time % SECOND else "s"
    return f"{np.datetime_as_string(np.datetime64(int(time), 'ns'), unit=unit)}Z"


def period_length(period: str) -> int:
    """Nanoseconds in a period such as "1d", "6h" or "4rev"."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+)", period.strip().lower())
    seconds = float(match[1]) * _PERIOD_UNITS_S.get(match[2], 0) if match else 0
    if not 1 <= seconds <= 1e9:
        raise SettingError(
            f"cannot use the period {period!r}; give a number and one of "
            f"{', '.join(_PERIOD_UNITS_S)}, such as 1d",
            period,
        )
    return round(seconds) * SECOND


def from_mjd(mjd: Array) -> Array:
    """From UTC modified Julian dates. NaN, and dates outside 1858–2200, give `NO_TIME`."""
    valid = (mjd >= 0) & (mjd < 125_000)
    microseconds = np.rint((np.where(valid, mjd, 0) - _MJD_OF_1970) * 86_400e6)
    return np.where(valid, microseconds.astype(np.int64) * 1000, NO_TIME)


def from_obmt(revolutions: Array) -> Array:
    """From on-board mission time, by its linear relation to TCB."""
    import erfa

    valid = (revolutions >= 0) & (revolutions < 20_000)
    days_from_j2015 = (np.where(valid, revolutions, 0) - 1717.6256) / 4
    # TDB stands in for TT; they differ by under 2 ms.
    whole, part = erfa.taiutc(*erfa.tttai(*erfa.tcbtdb(2_457_023.75, days_from_j2015)))
    return from_mjd(np.where(valid, whole - 2_400_000.5 + part, np.nan))


class Transits(NamedTuple):
    """What `transit_id`s encode."""

    obmt_rev: Array
    telescope: Array
    row: Array
    ac_position: Array


def decode_transits(transit_id: Array) -> Transits:
    obmt_ns = 204_800 * ((transit_id >> 17) & (2**42 - 1))
    return Transits(
        obmt_rev=obmt_ns / (_REVOLUTION_S * SECOND),
        telescope=1 + ((transit_id >> 15) & 3),
        row=(transit_id >> 12) & 7,
        ac_position=transit_id & 0xFFF,
    )


@lru_cache(maxsize=4096)  # the units share their intervals' ends
def time_of(text: str | None, otherwise: int = NO_TIME) -> int:
    """The inverse of `iso`."""
    return otherwise if text is None else int(np.datetime64(text[:-1], "ns").astype(np.int64))
