"""A run's progress as one figure, so that a bar can tell the time that is left."""

import attrs

from gaiacal.passes.inputs import Progress

# What each piece of work usually takes, in milliseconds of one core.
_PROFILE, _SOLUTION, _WINDOW = 140.0, 150.0, 4e-3
_SOLUTIONS = 9  # of a span, in a usual run
_NEARLY = 0.97


@attrs.define
class Meter:
    """Work that was not foreseen, such as another pass, adds to the total."""

    _progress: Progress
    _total: float
    _done: float = 0.0

    @classmethod
    def of(cls, progress: Progress, spans: int, windows: int) -> "Meter":
        return cls(progress, spans * (_PROFILE + _SOLUTIONS * _SOLUTION) + windows * _WINDOW)

    def profile_found(self) -> None:
        self._advance(_PROFILE)

    def solved(self, spans: int) -> None:
        self._advance(spans * _SOLUTION)

    def passed(self, windows: int) -> None:
        self._advance(windows * _WINDOW)

    def _advance(self, work: float) -> None:
        self._done += work
        self._total = max(self._total, self._done / _NEARLY)
        self._progress("Calibrating", round(1000 * self._done / self._total), 1000)
