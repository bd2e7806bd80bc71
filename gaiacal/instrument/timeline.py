"""Which interval each window falls in."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import ConflictError
from gaiacal.instrument.clock import ALWAYS, FOREVER, NO_TIME, iso


@attrs.frozen
class Interval:
    """The half-open range of time in which one calibration holds for one unit."""

    unit: int
    start: int
    end: int
    series: int  # stays the same while data are added and the ends move
    calibration: int
    id: int = attrs.field(default=0, eq=False)


@attrs.frozen(eq=False)
class Timeline:
    """Half-open intervals (unit, start, end), which may not overlap within a unit."""

    boundaries: Array  # the starts and ends of all units' intervals, sorted
    indices: Array  # [unit, place among the boundaries]; place 0 is for windows with no time
    several: Array  # whether each unit has more than one interval

    @classmethod
    def of(cls, intervals: Sequence[tuple[int, int, int]], units: int) -> Self:
        ends = {time for interval in intervals for time in interval[1:]}
        boundaries = np.array(sorted({ALWAYS, *ends} - {FOREVER}))
        places = {time: place for place, time in enumerate([*boundaries.tolist(), FOREVER], 1)}
        table = np.full((units + 1, len(places)), -1, np.int32)  # the last row is for unit −1
        counts, reached = np.zeros(units + 1, int), dict[int, int]()
        for index in sorted(range(len(intervals)), key=intervals.__getitem__):
            unit, start, end = intervals[index]
            if start < reached.get(unit, ALWAYS) or end <= start:
                raise ConflictError(
                    f"the interval from {iso(start)} to {iso(end)} is empty or "
                    "overlaps another of the same unit; withdraw one of them"
                )
            reached[unit] = end
            table[unit, 0] = table[unit, places[start] : places[end]] = index
            counts[unit] += 1
        return cls(boundaries, table, counts > 1)

    @property
    def is_split(self) -> bool:
        return len(self.boundaries) > 1

    def find(self, unit: Array, time: Array) -> Array:
        """The index of each window's interval, or −1. With no time, a window gets the newest."""
        if not self.is_split:
            return self.indices[:, 0].take(unit)
        place = np.searchsorted(self.boundaries, time, side="right")
        return self.indices.take(unit.astype(np.intp) * self.indices.shape[1] + place)

    def guessed(self, unit: Array, time: Array) -> Array:
        """Whether, for lack of a time, `find` had to choose among intervals for each window."""
        return (time == NO_TIME) & self.several.take(unit)
