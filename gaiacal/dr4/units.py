"""Times and scan angles in the archive's units, from the other forms that people keep them in."""

from typing import Any

import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array
from gaiacal.instrument import clock
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.table import Columns

YEAR = 365.25 * clock.DAY
_ORIGIN_NS = 14_610 * clock.DAY  # the archive's origin of time, 2010-01-01, from 1970
_ORIGIN_JD = 2_455_197.5
_OBSERVING = (4 * YEAR, 16 * YEAR)  # since that origin: Gaia observed from 2014 to 2025
# The ways of counting time that cannot be mistaken for each other within Gaia's life. Each has its
# step, and the time from its own zero to the archive's origin, both in ns.
_COUNTS = (
    (1, 0.0),
    (1, float(_ORIGIN_NS)),
    (clock.DAY, _ORIGIN_JD * clock.DAY),
    (clock.DAY, (_ORIGIN_JD - 2_400_000.5) * clock.DAY),
    (YEAR, 2010 * YEAR),
)
_ENOUGH_VISITS = 4  # a visit's scan angle is within ±6.3° by a chance of 3.5%


def epoch_years(tcb_ns: Array, barycentric_ns: Array) -> Array:
    """Julian years from 2017.5 at the barycentre, from the archive's two columns of time."""
    return (tcb_ns + barycentric_ns) / YEAR - 7.5


def timestamps_as_ns(column: Any) -> Array:
    """The archive's count of time from timestamps or ISO text. With no zone, they are in TCB."""
    instants = cells.times(column)
    count = np.where(instants > clock.ALWAYS, instants.astype(float) - _ORIGIN_NS, np.nan)
    if pa.types.is_timestamp(column.type) and column.type.tz:
        count += instants.astype(float) - clock.from_tcb(count)
    return count


def times_as_ns(columns: Columns, name: str, values: Array) -> Array:
    """The archive's count of time from a column's numbers; NaN where Gaia was not observing."""
    counts = list(_COUNTS)
    if columns.unit(name):
        step = float(columns.converted(name, np.ones(1), "ns")[0])
        counts = [(step, origin) for _, origin in _COUNTS] + counts
    typical = np.median(given) if len(given := values[np.isfinite(values) & (values != 0)]) else 0
    for step, origin in counts:
        if not len(given) or _OBSERVING[0] < typical * step - origin < _OBSERVING[1]:
            ns = values * step - origin
            return np.where((_OBSERVING[0] < ns) & (ns < _OBSERVING[1]), ns, np.nan)
    raise columns.error(
        f"the times in column {name}, such as {typical:.10g}, are no dates of Gaia's mission; give "
        "nanoseconds since 2010-01-01 TCB, Julian dates, MJD, Julian years or timestamps"
    )


def years_from_epoch(columns: Columns, name: str, values: Array) -> Array:
    """A column of Julian years from 2017.5, checked: it is NaN where Gaia was not observing."""
    years = columns.converted(name, values, "yr") if columns.unit(name) else values
    first, last = epoch_years(np.array(_OBSERVING), np.zeros(2))
    return np.where((first < years) & (years < last), years, np.nan)


def are_radians(angle: Array, source_id: Array, years: Array) -> bool:
    """Whether scan angles are too small to be degrees, which Gaia's turns would spread widely."""
    known = np.isfinite(angle) & np.isfinite(years)
    if not known.any() or np.quantile(np.abs(angle[known]), 0.95) > 2 * np.pi + 0.01:
        return False
    visits = np.unique([source_id[known], (12 * years[known]).astype(np.int64)], axis=1)
    return visits.shape[1] >= _ENOUGH_VISITS
