"""How a run's windows map onto the bank's intervals."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import grouped, one_or_several
from gaiacal.errors import ConflictError, MissingTemplateError
from gaiacal.instrument import clock
from gaiacal.instrument.clock import ALWAYS, FOREVER, NO_TIME, iso
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.instrument.timeline import Interval, Timeline
from gaiacal.storage.snapshot import Snapshot

Cuts = clock.TimeLike | Iterable[clock.TimeLike] | Mapping[Unit, Iterable[clock.TimeLike]]


def cuts_by_unit(instrument: FocalPlane, cuts: Cuts) -> dict[int, set[int]]:
    """The instants at which new intervals start, from one time, several, or several by unit."""
    if isinstance(cuts, Mapping):
        return {instrument.index(*unit): set(map(clock.instant, cuts[unit])) for unit in cuts}
    instants = set(map(clock.instant, one_or_several(cuts)))
    return dict.fromkeys(range(len(instrument.units)), instants)


def after_changes(
    bank: Snapshot, changes: Mapping[Unit, Sequence[clock.TimeLike]]
) -> tuple[Cuts, Timeline, int]:
    """Plan a recalibration after these changes of the instrument.

    Returns the cuts at which new intervals start, the times whose windows are surely between the
    changes, and the number of late cuts. A cut is late if the bank has already merged windows from
    after its change.
    """
    cuts, wanted, late = dict[Unit, list[clock.TimeLike]](), [], 0
    for unit, times in changes.items():
        instants, end = list(map(clock.instant, times)), FOREVER
        for began, settled in sorted(zip(instants[::2], instants[1::2], strict=True), reverse=True):
            cut = began
            with suppress(MissingTemplateError):  # as after a withdrawal
                interval = bank.interval_at(*unit, np.datetime64(cut, "ns"))
                sample = bank.model(interval).signals.sample
                cut = max(cut, (sample.last_time // clock.SECOND + 1) * clock.SECOND)
            late += cut > began
            cuts.setdefault(unit, []).append(np.datetime64(cut, "ns"))
            wanted.append((bank.instrument.index(*unit), max(cut, settled), end))
            end = min(end, 2 * began - settled)
    ranges = [each for each in wanted if each[1] < each[2]]
    return cuts, Timeline.of(ranges, len(bank.instrument.units)), late


@attrs.frozen
class PlannedInterval:
    """A unit's time between two neighbouring boundaries, old or new."""

    unit: int
    start: int
    end: int
    uncut_end: int  # the next old boundary
    home_of: Interval | None  # the interval whose statistics belong here
    splits_data: bool  # its end falls among windows that the bank has already merged
    overlaps: Interval | None  # the interval that has windows in this time, if any


@attrs.frozen(eq=False)
class Plan:
    """A run's division of all time into intervals, for every unit."""

    intervals: tuple[PlannedInterval, ...]
    timeline: Timeline
    replaces: bool  # the intervals that get windows are built from those alone

    @classmethod
    def of(cls, bank: Snapshot, cuts: Mapping[int, Collection[int]], replaces: bool) -> Self:
        """Divide each unit's time at the bank's boundaries, its open cuts and the `cuts`.

        `cuts` has, by unit, the instants at which a new interval is to start.
        """
        units, waiting = len(bank.instrument.units), bank.open_cuts
        by_unit = grouped(bank.intervals, lambda interval: interval.unit)
        planned = []
        for unit in range(units):
            intervals = {each.start: each for each in by_unit.get(unit, ())}
            old = sorted({ALWAYS, FOREVER, *intervals, *(each.end for each in intervals.values())})
            new = sorted({*cuts.get(unit, ()), *waiting.get(unit, ())})
            for start, end in pairwise(old):
                inside = [cut for cut in new if start < cut < end]
                interval, first, last = intervals.get(start), start, start
                if interval and inside:
                    sample = bank.model(interval).signals.sample
                    if sample.first_time != NO_TIME:
                        first, last = sample.first_time, sample.last_time
                for a, b in pairwise([start, *inside, end]):
                    home = interval if a <= first < b else None
                    overlaps = interval if a <= last and first < b else None
                    planned.append(
                        PlannedInterval(unit, a, b, end, home, first < b <= last, overlaps)
                    )
        timeline = Timeline.of([(each.unit, each.start, each.end) for each in planned], units)
        return cls(tuple(planned), timeline, replaces)

    @property
    def homes(self) -> dict[int, Interval]:
        """The bank's interval that each planned one adds to, unless the run replaces those."""
        return {
            n: s.home_of for n, s in enumerate(self.intervals) if s.home_of and not self.replaces
        }

    def refuse_splits(self, bank: Snapshot, units: Collection[int]) -> None:
        for each in self.intervals:
            if each.splits_data and each.unit in units and not self.replaces:
                raise ConflictError(
                    f"{bank.instrument.units[each.unit]}: a new interval at {iso(each.end)} would "
                    "overlap one that already holds windows from before and after that time; "
                    "give all its windows again, with --replace"
                )

    def replaced(self, calibrated: Collection[int]) -> set[Interval]:
        """The bank's intervals that are removed once these intervals are calibrated."""
        return {old for n in calibrated if self.replaces and (old := self.intervals[n].overlaps)}

    def open_cuts(self, intervals: Sequence[Interval]) -> dict[int, list[int]]:
        """By unit: the cuts that these intervals lack, and that a later run could make."""
        made = {(each.unit, time) for each in intervals for time in (each.start, each.end)}
        cuts = (s for s in self.intervals if s.end != s.uncut_end and not s.splits_data)
        found = grouped((s for s in cuts if (s.unit, s.end) not in made), lambda each: each.unit)
        return {unit: [each.end for each in own] for unit, own in found.items()}

    def unmade_cuts(self, calibrated: Collection[int]) -> list[int]:
        """The cuts that are not made, since a calibrated unit's newest interval runs past them."""
        newest = {interval.unit: interval for _, interval in self._filled(calibrated)}.values()
        return sorted({interval.end for interval in newest if interval.end != interval.uncut_end})

    def _filled(self, calibrated: Collection[int]) -> list[tuple[int, PlannedInterval]]:
        """The intervals that have templates, in the units that have a calibrated one."""
        touched = {self.intervals[index].unit for index in calibrated}
        gone = self.replaced(calibrated)
        return [
            (index, each)
            for index, each in enumerate(self.intervals)
            if each.unit in touched and (index in calibrated or each.home_of not in (None, *gone))
        ]

    def bank_intervals(self, old: Sequence[Interval], series: Mapping[int, int]) -> list[Interval]:
        """All of the bank's intervals, once the intervals in `series` are calibrated.

        The newly calibrated ones get 0 as a placeholder for their calibration's number.
        """
        filled = self._filled(series)
        newest = {interval.unit: index for index, interval in filled}
        result = [each for each in old if each.unit not in newest]
        for index, interval in filled:
            # A cut with no calibrated interval after it is not made: the newest stays open-ended.
            end = interval.uncut_end if newest[interval.unit] == index else interval.end
            if index in series:
                result.append(Interval(interval.unit, interval.start, end, series[index], 0))
            elif interval.home_of:
                result.append(attrs.evolve(interval.home_of, start=interval.start, end=end))
        return result
