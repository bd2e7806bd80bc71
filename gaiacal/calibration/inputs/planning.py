"""How a run's windows map onto the bank's intervals."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Self

import attrs

from gaiacal.arrays import grouped, one_or_several
from gaiacal.errors import ConflictError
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
    """Spans that cover all time for every unit."""

    spans: tuple[PlannedInterval, ...]
    timeline: Timeline
    replaces: bool  # the intervals that get windows are built from those alone

    @classmethod
    def of(
        cls, bank: Snapshot, cuts: Mapping[int, Collection[int]], replaces: bool = False
    ) -> Self:
        """`cuts` has, by unit, the instants at which a new interval is to start."""
        units = len(bank.instrument.units)
        by_unit = grouped(bank.intervals, lambda interval: interval.unit)
        spans = []
        for unit in range(units):
            intervals = {each.start: each for each in by_unit.get(unit, ())}
            old = sorted({ALWAYS, FOREVER, *intervals, *(each.end for each in intervals.values())})
            for start, end in pairwise(old):
                inside = sorted({cut for cut in cuts.get(unit, ()) if start < cut < end})
                interval, first, last = intervals.get(start), start, start
                if interval and inside:
                    sample = bank.model(interval).signals.sample
                    if sample.first_time != NO_TIME:
                        first, last = sample.first_time, sample.last_time
                spans += [
                    PlannedInterval(
                        unit,
                        a,
                        b,
                        end,
                        interval if a <= first < b else None,
                        first < b <= last,
                        interval if a <= last and first < b else None,
                    )
                    for a, b in pairwise([start, *inside, end])
                ]
        return cls(
            tuple(spans), Timeline.of([(s.unit, s.start, s.end) for s in spans], units), replaces
        )

    def refuse_splits(self, bank: Snapshot, units: Collection[int]) -> None:
        for span in self.spans:
            if span.splits_data and span.unit in units and not self.replaces:
                raise ConflictError(
                    f"{bank.instrument.units[span.unit]}: a new interval at {iso(span.end)} would "
                    "overlap one that already holds windows from before and after that time; "
                    "give all its windows again, with --replace"
                )

    def replaced(self, calibrated: Collection[int]) -> set[Interval]:
        """The intervals that go, once these spans are calibrated."""
        return {old for n in calibrated if self.replaces and (old := self.spans[n].overlaps)}

    def unmade_cuts(self, calibrated: Collection[int]) -> list[int]:
        """Where the newest interval of a calibrated unit runs on past a cut."""
        newest = {span.unit: span for _, span in self._filled(calibrated)}.values()
        return sorted({span.end for span in newest if span.end != span.uncut_end})

    def _filled(self, calibrated: Collection[int]) -> list[tuple[int, PlannedInterval]]:
        """The spans that have templates, in the units that have a calibrated one."""
        touched, gone = {self.spans[index].unit for index in calibrated}, self.replaced(calibrated)
        return [
            (index, span)
            for index, span in enumerate(self.spans)
            if span.unit in touched and (index in calibrated or span.home_of not in (None, *gone))
        ]

    def intervals(self, old: Sequence[Interval], series: Mapping[int, int]) -> list[Interval]:
        """All intervals, once the spans in `series` are calibrated; theirs get calibration 0."""
        filled = self._filled(series)
        newest = {span.unit: index for index, span in filled}
        result = [interval for interval in old if interval.unit not in newest]
        for index, span in filled:
            # A cut with no calibrated span after it is not made: the newest stays open-ended.
            end = span.uncut_end if newest[span.unit] == index else span.end
            if index in series:
                result.append(Interval(span.unit, span.start, end, series[index], 0))
            elif span.home_of:
                result.append(attrs.evolve(span.home_of, start=span.start, end=end))
        return result
