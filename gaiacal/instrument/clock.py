"""Time. Inside gaiacal an instant is an int64 count of UTC nanoseconds since 1970."""

import re
from datetime import date, datetime
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import SettingError
from gaiacal.quiet import overheard

TimeLike: TypeAlias = str | date | datetime | np.datetime64

NO_TIME = -(2**63)  # NumPy's NaT
ALWAYS = NO_TIME + 1  # the start of an interval that is open towards the past
FOREVER = 2**63 - 1  # the end of one that is open towards the future
SECOND = 10**9
DAY = 86_400 * SECOND

# A month's name leaves no doubt of the order, as long as the year has four digits.
NAMED_MONTH = (
    r"(.*\b|.*\d)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[-/ "
    r",]*(\d\d?(st|nd|rd|th)?[-/ ,]+)?\d{4}\b|\s*\d{4}[-/ "
    r"]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
)
# UTC+2 is east of Greenwich, but dateutil takes it for west, as POSIX does. These patterns rewrite
# such zones as plain offsets. Both `re` and Arrow can read them.
ZONE_SPELLINGS = (
    (r"(?i)\s*(?:UTC|GMT|UT)\s*\+(\d(?::?\d\d)?)\s*(?:\(.*\))?$", r" UTC+0\1"),
    (r"(?i)\s*(?:UTC|GMT|UT)\s*-(\d(?::?\d\d)?)\s*(?:\(.*\))?$", r" UTC-0\1"),
    (r"(?i)\s*(?:UTC|GMT|UT)\s*([+-]\d\d)\s*(?:\(.*\))?$", r" UTC\1:00"),
    (r"(?i)\s*(?:UTC|GMT|UT)\s*([+-]\d\d):?(\d\d)\s*(?:\(.*\))?$", r"\1:\2"),
)
# Time scales: from the FITS standard's names to astropy's.
TIME_SCALES = {name: name.lower() for name in ("TAI", "TT", "TDB", "TCB", "TCG")}
TIME_SCALES |= dict.fromkeys(("UTC", "GMT", "UT", "UT1"), "utc")
TIME_SCALES |= {"IAT": "tai", "GPS": "tai", "TDT": "tt", "ET": "tt"}
_GPS_BEHIND_TAI_S = 19
MJD_OF_1970 = 40_587.0
_REVOLUTION_S = 21_600
_PERIOD_UNITS_S = {"s": 1, "min": 60, "h": 3600, "rev": _REVOLUTION_S, "d": 86_400, "w": 604_800}


def utc_stamps(time: Any) -> Array:
    """An astropy Time as datetime64 in UTC. A leap second becomes the instant before it."""
    from astropy.utils import iers

    with overheard(), iers.conf.set_temp("auto_download", False):  # hides leap-second warnings
        parts = time.utc.ymdhms
    months = ((parts["year"] - 1970) * 12 + parts["month"] - 1).astype("datetime64[M]")
    minutes = ((parts["day"].astype(np.int64) - 1) * 24 + parts["hour"]) * 60 + parts["minute"]
    nanoseconds = np.minimum(np.rint(parts["second"] * SECOND), 60 * SECOND - 1000).astype(np.int64)
    return np.asarray(months.astype("datetime64[ns]") + (minutes * 60 * SECOND + nanoseconds))


def from_scale(whole: Any, part: Any, system: str) -> Array:
    """Instants from modified Julian dates in two parts, in one of the `TIME_SCALES`."""
    from astropy.time import Time

    part = part + _GPS_BEHIND_TAI_S / 86_400 * (system == "GPS")
    return utc_stamps(Time(whole, part, format="mjd", scale=TIME_SCALES[system])).astype(np.int64)


def instant(time: Any) -> int:
    """The instant of a datetime, an astropy Time, or text in ISO 8601 or with a month's name.

    A time with no zone is in UTC.
    """
    import pandas as pd

    if hasattr(time, "jd1"):
        time = utc_stamps(time)[()]
    if isinstance(time, str):
        time = re.sub(r":59:60(\.\d*)?", ":59:59.999999", time.strip())
        for pattern, replacement in ZONE_SPELLINGS:
            time = re.sub(pattern, replacement, time)
    year_first = not isinstance(time, str) or re.match(
        rf"\s*\d{{4}}(\d{{4}}|-|/|$)|{NAMED_MONTH}", time, re.I
    )
    try:
        if year_first and isinstance(time, str | date | np.datetime64):
            stamp = pd.Timestamp(time.strip() if isinstance(time, str) else time)
            if stamp is not pd.NaT:
                return int(stamp.as_unit("ns").value)
    except (ValueError, OverflowError):
        pass
    raise SettingError(f"cannot read the time {time!r}; write it like 2016-04-22T12:00:00", time)


def iso(time: int) -> str | None:
    """An instant as ISO 8601 text in UTC, or None for an open end or an unknown time."""
    if time in (NO_TIME, ALWAYS, FOREVER):
        return None
    unit: Any = "ns" if time % SECOND else "s"
    return f"{np.datetime_as_string(np.datetime64(int(time), 'ns'), unit=unit)}Z"


def period_length(period: str) -> int:
    """Nanoseconds in a period such as "1d", "6h" or "4rev"."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]+)", str(period).strip().lower())
    seconds = float(match[1]) * _PERIOD_UNITS_S.get(match[2], 0) if match else 0
    if not 1 <= seconds <= 1e9:
        raise SettingError(
            f"cannot use the period {period!r}; give a number and one of "
            f"{', '.join(_PERIOD_UNITS_S)}, such as 1d",
            period,
        )
    return round(seconds) * SECOND


def from_mjd(mjd: Array) -> Array:
    """Instants from UTC modified Julian dates. NaN, and dates outside 1858–2200, give `NO_TIME`."""
    valid = (mjd >= 0) & (mjd < 125_000)
    microseconds = np.rint((np.where(valid, mjd, 0) - MJD_OF_1970) * 86_400e6)
    return np.where(valid, microseconds.astype(np.int64) * 1000, NO_TIME)


def from_obmt(revolutions: Array) -> Array:
    """Instants from on-board mission time in revolutions, by its linear relation to TCB."""
    valid = (revolutions >= 0) & (revolutions < 20_000)
    return _from_tcb_days(np.where(valid, revolutions - 1717.6256, np.nan) / 4)


def from_tcb(nanoseconds: Array) -> Array:
    """Instants from the archive's count of nanoseconds since 2010-01-01 TCB."""
    valid = (nanoseconds > 0) & (nanoseconds < 2e18)
    return _from_tcb_days(np.where(valid, nanoseconds, np.nan) / DAY - 5 * 365.25)


def _from_tcb_days(days_from_j2015: Array) -> Array:
    import erfa

    valid = np.isfinite(days_from_j2015)
    # TDB stands in for TT; they differ by under 2 ms.
    tdb = erfa.tcbtdb(2_457_023.75, np.nan_to_num(days_from_j2015))
    whole, part = erfa.taiutc(*erfa.tttai(*tdb))
    return from_mjd(np.where(valid, whole - 2_400_000.5 + part, np.nan))


class Transits(NamedTuple):
    """What `transit_id`s encode."""

    obmt_rev: Array
    telescope: Array
    row: Array


def decode_transits(transit_id: Array) -> Transits:
    obmt_ns = 204_800 * ((transit_id >> 17) & (2**42 - 1))
    telescope, row = 1 + ((transit_id >> 15) & 3), (transit_id >> 12) & 7
    return Transits(obmt_ns / (_REVOLUTION_S * SECOND), telescope, row)


@lru_cache(maxsize=4096)  # the units share their intervals' ends
def time_of(text: str | None, otherwise: int = NO_TIME) -> int:
    """The inverse of `iso`."""
    return otherwise if text is None else int(np.datetime64(text[:-1], "ns").astype(np.int64))
