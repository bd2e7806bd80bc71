"""A run's progress as one figure, so that a bar can tell the time that is left."""

import math

import attrs

from gaiacal.tables.passes.inputs import Progress

# What each piece of work usually takes, in milliseconds of one core.
FIRST_PROFILE, SOLUTION = 240.0, 190.0  # for each interval; `SOLUTION` is one sweep of the evidence
READING, SUMMING, PIXELS = 1e-3, 0.085, 1.8  # for each window; `SUMMING` is for one in the matrix
_SOLUTIONS = 5  # solutions of an interval in a usual run: four sweeps, and the final one
_ROUNDS = 2  # rounds in a usual run: one on the samples, and one on all windows
_NEARLY = 0.98


@attrs.define
class Meter:
    """Counts the work that is done against the work that is foreseen."""

    _progress: Progress
    _total: float
    _done: float = 0.0
    _rounds: int = 0  # the foreseen rounds that have not begun, counted once for each interval

    @classmethod
    def of(
        cls, progress: Progress, intervals: int, windows: int, sampled: int, pixels: int
    ) -> "Meter":
        """A meter for a run of so many intervals and windows.

        Of the windows, `sampled` are in the samples, and `pixels` in the two-dimensional samples.
        """
        total = intervals * (FIRST_PROFILE + _SOLUTIONS * SOLUTION) + _ROUNDS * sampled * SUMMING
        total += windows * READING + pixels * PIXELS
        return cls(progress, total, rounds=_ROUNDS * intervals)

    def begin_round(self, intervals: int, windows: int) -> None:
        """Note that a round of the loop begins. A round that was not foreseen adds to the total."""
        self._rounds -= intervals
        if self._rounds < 0:
            self._total += 2 * intervals * SOLUTION + windows * SUMMING

    def advance(self, work: float) -> None:
        self._done += work
        self._total = max(self._total, self._done / _NEARLY)
        self._progress("Calibrating", math.ceil(1000 * self._done / self._total), 1000)
