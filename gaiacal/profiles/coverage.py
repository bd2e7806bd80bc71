"""The conditions that a calibration has seen, and the cost to a window that lies outside them.

A cost is an error of position in pixels, and is added to the window's error bar. The window is also
flagged if the cost is over half of that bar, or if no bound on the cost is known.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, rms
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.instrument.events import InstrumentEvent
from gaiacal.profiles.effects import Conditions
from gaiacal.profiles.responses import amount_responses, position_responses
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.variables import BRIGHTNESS

UNKNOWN = 2e-3  # pixels: what a refocusing may cost; used for any cost that has no known bound
OTHER_COLOURS = 5e-4  # pixels, for colours of another kind than the calibration's
_A_DAY = 4.7e-6  # pixels a day (100 µas a year): the drift of an unmonitored instrument in flight
_ACROSS = 1e-3  # pixels, for half the CCD's width beyond the calibration stars
_STEEPER = 1.5  # traps follow a power law, so their effect steepens towards fainter stars
# Without references, a shift with colour remains. It is 0.2 to 0.65 of the change in the profile's
# odd part, times the profile's half width, as found on simulated wavefronts of 20 to 90 nm.
_OF_THE_ODD_PART = 0.5
_FAR, _INSTANT = 1e5, 1e-8  # days

BOUNDS = np.dtype(
    [
        ("first_node", np.int64),  # this calibration's first column in `Coverage.in_time`
        ("last_node", np.int64),
        ("newest", float),  # the day that stands for a window with no time
        ("ac_low", float),  # the pixels across scan that had calibration stars
        ("ac_high", float),
        ("per_pixel", float),  # the cost for each pixel beyond that range
        ("unplaced", float),  # the cost for a window with no place across scan
        ("faintest", float),  # the lowest calibrated flux, in electrons
        ("per_log_flux", float),
        ("colour", float),  # the typical star's colour coordinate
        ("per_colour", float),
    ]
)


class FoundChange(NamedTuple):
    """A step or ramp that the monitor found in a unit. Times are days since 1970."""

    began: float
    date_error: float  # the days by which a step may have begun earlier or later
    cost: float  # of this and all earlier changes, just before the next; negative if unknown
    ramp: bool
    series: int  # the number of the interval in which the change was found
    period_s: int


@attrs.frozen
class History:
    """What a bank knows of one interval beside its calibration. Times are days since 1970.

    Args:
        series: The number of the interval.
        cuts: The times at which a new interval was asked for, but could not be made.
        watched: The start and the end of each period that the monitor has measured.
        changes: The alarms of all the unit's intervals, in order of time.
    """

    series: int = 0
    cuts: Sequence[float] = ()
    watched: Sequence[tuple[float, float]] = ()
    changes: Sequence[FoundChange] = ()


@attrs.frozen(eq=False)
class Coverage:
    """What one or more calibrations have seen, and the costs of lying outside it.

    Args:
        bounds: A row of `BOUNDS` for each calibration.
        in_time: The cost against time, as [day or cost, node]. It is linear between nodes, and
            negative where it has no known bound.
    """

    bounds: Array
    in_time: Array

    @classmethod
    def of(cls, signals: UnitSignals, events: Sequence[InstrumentEvent], history: History) -> Self:
        """The coverage of one calibration. The `events` are those of its telescope."""
        family, seen, bounds = signals.family, signals.sample.seen, np.zeros(1, BOUNDS)
        timeline = _CostInTime(signals, events, history)
        in_time = timeline.costs()
        bounds["last_node"], bounds["newest"] = in_time.shape[1] - 1, timeline.newest
        if seen.across:
            (low, high), typical = family.ac_range, family.typical
            bounds["ac_low"], bounds["ac_high"] = np.interp(seen.across, (-1, 1), (low, high))
            bounds["per_pixel"] = _ACROSS * 2 / (high - low)
            across = np.linspace(seen.across[0], seen.across[1], 9)
            places = family.values(family.typical_colour, across)
            bounds["unplaced"] = rms(position_responses(family).mean(axis=0) @ (places - typical).T)
        if BRIGHTNESS.name in signals.effects.variables:
            low = max(signals.effects.layout.axes[0].low, 1)
            fluxes = Conditions({BRIGHTNESS.name: np.array([low, np.e * low])})
            bounds["per_log_flux"] = _STEEPER * np.ptp(signals.effects.shift(family, fluxes))
            bounds["faintest"] = low / signals.effects.scale(family.typical_colour, 0.0)
        if signals.origin == "profile":
            colours = np.clip(family.typical_colour + np.array([-0.5, 0.5]), -1, 1)
            change = np.diff(family.values(colours), axis=0)[0] / np.ptp(colours)
            odd = np.abs(change - np.interp(-family.x, family.x, change)).sum()
            bounds["colour"] = family.typical_colour
            bounds["per_colour"] = _OF_THE_ODD_PART * odd / family.typical.sum() * family.fwhm / 2
        return cls(bounds, in_time)

    @classmethod
    def stack(cls, each: Sequence["Coverage"]) -> Self:
        """Join the coverages of single calibrations into one, in the order given."""
        bounds = np.concatenate([np.zeros(0, BOUNDS), *(one.bounds for one in each)])
        ends = np.cumsum(bounds["last_node"] + 1)
        bounds["first_node"], bounds["last_node"] = ends - bounds["last_node"] - 1, ends - 1
        return cls(bounds, np.hstack([np.zeros((2, 0)), *(one.in_time for one in each)]))


class _CostInTime:
    """Works out the cost of a window at each time in one interval.

    Stretches of time are held as [stretch, start or end], in days.
    """

    def __init__(
        self, signals: UnitSignals, events: Sequence[InstrumentEvent], history: History
    ) -> None:
        sample, self._history = signals.sample, history
        whole = [] if sample.last_time == NO_TIME else [sample.first_time, sample.last_time]
        self._calibrated = np.array(sample.seen.days or np.divide(whole, DAY), float).reshape(-1, 2)
        self._seen = np.vstack([self._calibrated, np.reshape(history.watched, (-1, 2))])
        self.newest = float(self._seen.max(initial=0)) - _INSTANT
        ends = [time / DAY for event in events for time in (event.start, event.end)]
        self._barriers = np.unique([*ends * bool(len(self._seen)), *history.cuts])
        self._undated = list(_undated(signals, history.changes))

    def costs(self) -> Array:
        """The cost as a piecewise-linear function of time: [day or cost, node]."""
        ends = np.unique([-_FAR, *self._seen.ravel(), _FAR])
        steps = [*ends, *self._barriers, *(time for each in self._undated for time in each[:2])]
        steps += [change.began for change in self._history.changes]
        days = np.union1d(np.add.outer(steps, (-_INSTANT, _INSTANT)), (ends[1:] + ends[:-1]) / 2)
        age, alarmed = self._age(days), self._of_alarms(days)
        cost = _A_DAY * np.where(np.isinf(age), 0, age) + np.abs(alarmed)
        for start, end, size in self._undated:
            cost = np.where((start < days) & (days < end), np.maximum(cost, size), cost)
        cost = np.where(np.isinf(age) | (alarmed < 0), -np.maximum(cost, UNKNOWN), cost)
        flat = (cost == np.roll(cost, 1)) & (cost == np.roll(cost, -1))
        flat[[0, -1]] = False
        return np.array([days[~flat], cost[~flat]])

    def _age(self, days: Array) -> Array:
        """How far each day is from the nearest one that was calibrated or monitored, in days.

        It is infinite where events or cuts separate the day from all of those.
        """
        if not len(self._seen):  # the calibration had no times, and is taken to precede any cut
            return np.where(np.searchsorted(self._barriers, days), np.inf, 0.0)
        starts, ends = np.sort(self._seen, axis=0).T
        begun, ended = np.searchsorted(starts, days), np.searchsorted(ends, days)
        nearest = np.array([np.append(-np.inf, ends)[ended], np.append(starts, np.inf)[begun]])
        sides = np.searchsorted(self._barriers, nearest + np.array([[-_INSTANT], [_INSTANT]]))
        apart = np.where(sides == np.searchsorted(self._barriers, days), days - nearest, np.inf)
        return np.where(begun > ended, 0, np.abs(apart).min(axis=0))

    def _of_alarms(self, days: Array) -> Array:
        """The cost that alarms add on each of these days.

        An alarm's cost holds until the next alarm, or until a later day was calibrated.
        """
        ours = [each for each in self._history.changes if each.series == self._history.series]
        cost = np.zeros(len(days))
        for period_s in {each.period_s for each in ours}:
            changes, own = [each for each in ours if each.period_s == period_s], 0 * cost
            ends = [*(each.began for each in changes[1:]), self.newest]
            for change, end in zip(changes, ends, strict=True):
                since, level = days - change.began, own[np.searchsorted(days, change.began) - 1]
                share = since / max(end - change.began, period_s / 86_400) if change.ramp else 1
                if change.cost < 0 or not change.ramp or change.cost > level:
                    own = np.where(since > 0, level + (change.cost - level) * share, own)
                starts, ends = self._calibrated.T
                later = starts[ends > change.began + change.date_error]
                own[(since > 0) & (days > later.min(initial=np.inf))] = 0
            cost = np.where(np.abs(own) > np.abs(cost), own, cost)
        return cost


def _undated(signals: UnitSignals, changes: Sequence[FoundChange]) -> Iterator[tuple[float, ...]]:
    """The start, end and cost of each stretch in which the profile steps at an unknown time.

    These are the model's jumps, and then the monitor's steps.
    """
    effects, colours = signals.effects, np.array([-0.6, 0.0, 0.6])
    for jump in effects.layout.jumps:
        before, after = (effects.amounts(colours, 0.0, Conditions(time=t)) for t in jump[:2])
        size = rms((after - before) @ amount_responses(signals.family, effects.shapes).T)
        yield jump.start / DAY, jump.end / DAY, size / 2
    for previous, step in pairwise([*changes[:1], *changes]):
        cost = max(step.cost, previous.cost)
        yield step.began - step.date_error, step.began + step.date_error, cost
