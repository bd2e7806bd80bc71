"""How good a bank is, where and when it is weakest, and what would improve it."""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array, rms, significant
from gaiacal.instrument.clock import DAY, iso
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.effects import Conditions
from gaiacal.profiles.signals import UnitSignals
from gaiacal.storage.snapshot import Snapshot

_STARS, _DATES = 48, 200  # an uncertainty is taken over this many stars and dates
_MISSION_DAYS = 365
_WINDOWS_A_SOURCE = 700 / 124  # in a unit, in Gaia DR4: 80 transits of nine CCDs
# The factor on the number of windows that halves the error. A lone unit's error falls as the square
# root of that number. A mission's falls ever more slowly, since each unit then borrows less from
# the others, so its factor depends on the windows in a unit. The figures follow from the errors in
# docs/dr4.md.
_TO_HALVE, _IN_A_UNIT, _TO_HALVE_A_MISSION = 4, (280, 1700), (6, 16)


class Quality(NamedTuple):
    """The RMS position uncertainty, in pixels, of a star like those that a calibration used."""

    overall: float
    weakest: dict[str, float]  # the uncertainty in the weakest unit, and around the weakest date
    wanted: str  # what would halve the overall one
    by_series: dict[int, float]

    @classmethod
    def of(cls, bank: Snapshot) -> "Quality | None":
        """The quality over all of a bank's intervals in force, or None if it has none."""
        if not bank.intervals:
            return None
        instrument, every = bank.instrument, [bank.model(each).signals for each in bank.intervals]
        first = min(each.sample.first_time for each in every)
        last = max(each.sample.last_time for each in every)
        dates = np.linspace(first, last, _DATES)
        variances, in_time = [], np.full((len(every), _DATES), np.nan)
        for row, signals in zip(in_time, every, strict=True):
            start, end = signals.sample.first_time, signals.sample.last_time
            steady = _steady_variance(signals, instrument.bins)
            covered = (start <= dates) & (dates <= end)
            row[covered] = steady + _drift_variance(signals, dates[covered])
            variances.append(steady + _drift_variance(signals, np.linspace(start, end)).mean())
        overall, worst, weakest = rms(np.sqrt(variances)), int(np.argmax(variances)), {}
        if (largest := variances[worst] ** 0.5) > 1.001 * overall:
            weakest[f"in {instrument.units[bank.intervals[worst].unit]}"] = largest
        if any(each.effects.drifts for each in every) and last - first > DAY:
            mean = np.nansum(in_time, axis=0) / np.isfinite(in_time).sum(axis=0).clip(1)
            weakest[f"around {str(iso(int(dates[mean.argmax()])))[:10]}"] = mean.max() ** 0.5
        wanted = _to_halve(bank, sum(each.sample.windows for each in every), last - first)
        by_series = {each.series: v**0.5 for each, v in zip(bank.intervals, variances, strict=True)}
        return cls(overall, weakest, wanted, by_series)

    def lines(self, instrument: FocalPlane) -> list[str]:
        angle = instrument.angle_text
        places = [f"{place} ({angle(error)})" for place, error in self.weakest.items()]
        return [
            f"The bank adds {angle(self.overall)} RMS to the position error of a typical window.",
            *[f"It is weakest {', and '.join(places)}."] * bool(places),
            f"About {self.wanted} would halve that.",
        ]


def _to_halve(bank: Snapshot, windows: int, span_ns: int) -> str:
    """What would halve the error of a bank that rests on so many windows, over so long a time."""
    units = len(bank.newest_intervals)
    is_mission = units > 1 and span_ns > _MISSION_DAYS * DAY
    factor = np.interp(windows / units, _IN_A_UNIT, _TO_HALVE_A_MISSION)
    more = windows * (float(factor if is_mission else _TO_HALVE) - 1)
    wanted = f"{significant(more, 2):,.0f} more windows"
    if is_mission and bank.instrument.name == "gaia":
        return f"{significant(more / units / _WINDOWS_A_SOURCE, 2):,.0f} more sources ({wanted})"
    return wanted


def _steady_variance(signals: UnitSignals, bins: TemperatureBins) -> float:
    """A position's variance without the part from drift, averaged over colours and variables."""
    rng = np.random.default_rng(0)
    colours = bins.spread(signals.sample.stars_by_bin, signals.family.typical_colour, _STARS)
    axes = signals.effects.layout.axes
    values = {axis.name: axis.quantiles(rng.random(_STARS)) for axis in axes}
    time = (signals.sample.first_time + signals.sample.last_time) // 2
    variance = signals.uncertainty_at(colours, Conditions(values, time=time)) ** 2
    return float(variance.mean() - _drift_variance(signals, np.array([time]))[0])


def _drift_variance(signals: UnitSignals, times: Array) -> Array:
    knots = np.array(signals.effects.layout.knots, float)
    return np.interp(times, knots, signals.effects.knot_errors) ** 2 if len(knots) else 0.0 * times
