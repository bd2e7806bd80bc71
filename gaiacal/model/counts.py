"""Counts of the windows behind a calibration."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import FOREVER, NO_TIME
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.profiles.variables import MAX_GROUPS
from gaiacal.windows.reasons import REASONS

PHASE_BINS = 10
_STAND_INS = 12
_INFORMATION, _COLOUR, _ACROSS, _ACROSS_SQUARED, _LOG_FLUX = range(5)


def phase_counts(offsets: Array) -> Array:
    """How many of these offsets from a sample, in pixels, fall in each bin of pixel phase."""
    return np.bincount(np.rint(offsets * PHASE_BINS).astype(int) % PHASE_BINS, minlength=PHASE_BINS)


@attrs.frozen(eq=False)
class WindowCounts:
    """Counts and totals of a unit's windows. Like the normal equations, they can be added."""

    reasons: Array
    sums: Array
    phases: Array
    bins: Array
    times: Array  # of the first window and the last
    # Like `phases`, but with the stars that fit poorly too, since rejection can depend on the
    # phase. Bank format 1 lacks this.
    all_phases: Array = attrs.field(factory=lambda: np.zeros(PHASE_BINS, np.int64))
    groups: Array = attrs.field(factory=lambda: np.zeros(MAX_GROUPS, np.int64))

    @classmethod
    def empty(cls, bins: int) -> Self:
        reasons, phases, by_bin = (np.zeros(size, np.int64) for size in (REASONS, PHASE_BINS, bins))
        return cls(reasons, np.zeros(5), phases, by_bin, np.array([FOREVER, NO_TIME]))

    def add(self, stars: Array, time: Array, edges: Array) -> None:
        """Count used windows, from their `WorkingProfile.stars` and their times.

        `edges` are the falling colours between the bins.
        """
        colour, across = stars["colour"], stars["across"]
        terms = stars["information"], colour, across, across**2, np.log(stars["flux"])
        self.sums[:] += [each.sum() for each in terms]
        self.phases[:] += phase_counts(stars["first_x"])
        self.bins[:] += np.bincount(np.digitize(colour, edges, True), minlength=len(self.bins))
        self.times[0] = time.min(initial=self.times[0], where=time != NO_TIME)
        self.times[1] = time.max(initial=self.times[1])

    def __add__(self, other: "WindowCounts") -> "WindowCounts":
        times = np.array([min(self.times[0], other.times[0]), max(self.times[1], other.times[1])])
        pairs = zip(*(attrs.astuple(each, recurse=False) for each in (self, other)), strict=True)
        return attrs.evolve(WindowCounts(*(ours + theirs for ours, theirs in pairs)), times=times)

    @property
    def used(self) -> int:
        return int(self.phases.sum())

    @property
    def information(self) -> float:
        return float(self.sums[_INFORMATION])

    @property
    def typical_colour(self) -> float:
        return float(self.sums[_COLOUR] / self.used)

    def colours(self, bins: TemperatureBins) -> Array:
        """A few colour coordinates that represent the colours of all the used windows."""
        return bins.spread(self.bins, self.typical_colour, _STAND_INS)

    @property
    def typical_flux(self) -> float:
        return float(np.exp(self.sums[_LOG_FLUX] / self.used))

    @property
    def across(self) -> tuple[float, float]:
        """The mean and the scatter of the across-scan coordinate."""
        mean = self.sums[_ACROSS] / self.used
        return float(mean), float(np.sqrt(max(self.sums[_ACROSS_SQUARED] / self.used - mean**2, 0)))

    @property
    def time_range(self) -> tuple[int, int]:
        first, last = self.times.tolist()
        return (NO_TIME, NO_TIME) if last == NO_TIME else (first, last)
