"""A run's progress as one figure, so that a bar can tell the time that is left."""

import math

from gaiacal.tables.passes.inputs import Progress

# What each piece of work usually takes, in milliseconds of one core.
FIRST_PROFILE, SOLUTION = 240.0, 190.0  # for each interval; `SOLUTION` is one sweep of the evidence
READING, SUMMING, PIXELS = 1e-3, 0.085, 1.8  # for each window; `SUMMING` is for one in the matrix
_SOLUTIONS = 5  # solutions of an interval in a usual run: four sweeps, and the final one
_ROUNDS = 2  # rounds in a usual run: one on the samples, and one on all windows
_NEARLY = 0.98


class Meter:
    """Counts the work that is done against the work that is foreseen.

    Of a run's `windows`, `sampled` are in the samples, and `pixels` in the two-dimensional samples.
    """

    def __init__(
        self, progress: Progress, intervals: int, windows: int, sampled: int, pixels: int
    ) -> None:
        self._progress, self._done = progress, 0.0
        self._total = intervals * (FIRST_PROFILE + _SOLUTIONS * SOLUTION)
        self._total += _ROUNDS * sampled * SUMMING + windows * READING + pixels * PIXELS
        # The foreseen rounds that have not begun, counted once for each interval.
        self._rounds = _ROUNDS * intervals

    def begin_round(self, intervals: int, windows: int) -> None:
        """Note that a round of the loop begins. A round that was not foreseen adds to the total."""
        self._rounds -= intervals
        if self._rounds < 0:
            self._total += 2 * intervals * SOLUTION + windows * SUMMING

    def advance(self, work: float) -> None:
        self._done += work
        self._total = max(self._total, self._done / _NEARLY)
        self._progress("Calibrating", math.ceil(1000 * self._done / self._total), 1000)
