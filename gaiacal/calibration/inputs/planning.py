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
    spans = [span for span in wanted if span[1] < span[2]]
    return cuts, Timeline.of(spans, len(bank.instrument.units)), late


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
    """A run's division of all time into spans, for every unit."""

    spans: tuple[PlannedInterval, ...]
    timeline: Timeline
    replaces: bool  # the intervals that get windows are built from those alone

    @classmethod
    def of(
        cls, bank: Snapshot, cuts: Mapping[int, Collection[int]], replaces: bool = False
    ) -> Self:
        """Divide each unit's time at the bank's boundaries and at the `cuts`.

        `cuts` has, by unit, the instants at which a new interval is to start.
        """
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
                for a, b in pairwise([start, *inside, end]):
                    home = interval if a <= first < b else None
                    overlaps = interval if a <= last and first < b else None
                    spans.append(
                        PlannedInterval(unit, a, b, end, home, first < b <= last, overlaps)
                    )
        timeline = Timeline.of([(span.unit, span.start, span.end) for span in spans], units)
        return cls(tuple(spans), timeline, replaces)

    @property
    def homes(self) -> dict[int, Interval]:
        """By span: the bank's interval that its windows add to, unless the run replaces those."""
        return {n: s.home_of for n, s in enumerate(self.spans) if s.home_of and not self.replaces}

    def refuse_splits(self, bank: Snapshot, units: Collection[int]) -> None:
        for span in self.spans:
            if span.splits_data and span.unit in units and not self.replaces:
                raise ConflictError(
                    f"{bank.instrument.units[span.unit]}: a new interval at {iso(span.end)} would "
                    "overlap one that already holds windows from before and after that time; "
                    "give all its windows again, with --replace"
                )

    def replaced(self, calibrated: Collection[int]) -> set[Interval]:
        """The bank's intervals that are removed once these spans are calibrated."""
        return {old for n in calibrated if self.replaces and (old := self.spans[n].overlaps)}

    def open_cuts(self, intervals: Sequence[Interval]) -> dict[int, list[int]]:
        """By unit: the cuts that these intervals lack, and that a later run could make."""
        made = {(each.unit, time) for each in intervals for time in (each.start, each.end)}
        spans = (s for s in self.spans if s.end != s.uncut_end and not s.splits_data)
        found = grouped((s for s in spans if (s.unit, s.end) not in made), lambda span: span.unit)
        return {unit: [span.end for span in spans] for unit, spans in found.items()}

    def unmade_cuts(self, calibrated: Collection[int]) -> list[int]:
        """The cuts that are not made, since a calibrated unit's newest interval runs past them."""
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
        """All of the bank's intervals, once the spans in `series` are calibrated.

        The intervals of those spans get 0 as a placeholder for their calibration.
        """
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
