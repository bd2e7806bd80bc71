"""Sequential detection of steps and ramps: a generalised likelihood ratio test.

After each period, every recent period is tried as the start of a step and of a ramp. The level
before it is unknown within the templates' uncertainty, and is fitted along with the change.
A change is then dated within its period, from all the linear measures together.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration.checks.changes import RAMP, STEP, changes_at, changes_in_channels
from gaiacal.jit import kernel

_LOOK_BACK = 256  # periods
LOOK_AHEAD = 10  # periods after the detection that refine it, where they are in already
_FALSE_ALARMS_A_DAY = 0.001  # aimed at, for the whole instrument
_TRIALS = 3  # the independent tests that the overlapping ones of one period amount to
_FINER = 12  # times tried within each part of a period
_SURE = 12.0  # the chi-square beyond which a time is ruled out
_BETTER = 6.0  # and by which a ramp must beat a step, the simpler account
_NEAR = 4  # periods before the best part in which finer times are tried


def threshold(series: int, period_days: float) -> float:
    """In standard deviations, given how many series are tested and how often."""
    chance = _FALSE_ALARMS_A_DAY * min(period_days, 1) / (series * _TRIALS)
    return max(5.0, -NormalDist().inv_cdf(chance / 2))


class Detection(NamedTuple):
    began: int  # places in the series
    settled: int
    detected: int
    ramp: bool
    size: float  # of the step, or of the ramp in one period
    sigma: float


@kernel
def _best_change(data: Any, now: int, latest: int, smallest: float) -> Any:
    """The likeliest change up to `now` that began by `latest`: (χ² gained, start, ramp, size)."""
    (starts, series, line, priors), first, end = data, max(now + 1 - _LOOK_BACK, 0), now + 1
    pulls, precisions = changes_at(
        starts[first : latest + 1], (starts[:end], 1.0), series[:end], line[:end], priors
    )
    best = (0.0, 0, False, 0.0)
    for start in range(latest, first - 1, -1):
        for kind in (STEP, RAMP):
            pull = pulls[kind, start - first]
            size = pull / precisions[kind, start - first]
            reached = abs(size) * (starts[now] + 0.5 - starts[start] if kind == RAMP else 1.0)
            # On a tie, as for a change in the last period, a step is the simpler account.
            if reached >= smallest and size * pull > best[0] * (1 + 1e-6):
                best = (size * pull, start, kind == RAMP, size)
    return best


@kernel
def _scan(data: Any, sigmas: float, smallest: float) -> Any:
    periods = len(data[0])
    for now in range(periods):
        first = _best_change(data, now, now, smallest)
        if first[0] > sigmas**2:
            later = _best_change(data, min(now + LOOK_AHEAD, periods - 1), now, smallest)
            return now, later if later[0] > first[0] else first
    return -1, (0.0, 0, False, 0.0)


def first_change(
    t: Array,
    y: Array,
    variance: Array,
    level_variance: float,
    free_slope: bool,
    sigmas: float,
    smallest: float = 0.0,
) -> Detection | None:
    """The first change that the series would have raised, had it come in period by period.

    `t` counts periods. The undisturbed level is zero within `level_variance`, even if infinite.
    """
    if not len(t):
        return None
    weights = 1 / variance
    priors = (1 / max(level_variance, 1e-300), 0.0 if free_slope else 1e18 * float(weights.max()))
    t = np.asarray(t - t[0], float)
    data = t, np.column_stack([weights, weights * y]), np.vander(t, 2, True), np.array(priors)
    now, (gain, start, ramp, size) = _scan(data, float(sigmas), float(smallest))
    if now < 0:
        return None
    after = slice(start + 1, start + 1 + LOOK_AHEAD)
    partial = False  # a step within a period leaves that period between the two levels
    if not ramp and len(y[after]):
        gap = y[start] - np.average(y[after], weights=weights[after])
        partial = gap * size < 0 and gap**2 > 4 * (variance[start] + 1 / weights[after].sum())
    return Detection(start, start + int(partial), now, ramp, size, math.sqrt(gain))


class Dating(NamedTuple):
    """Times are in periods since 1970."""

    ramp: bool
    began: float
    settled: float
    sizes: Array  # for each measure: of the step, or of the ramp in one period
    errors: Array


def dated(
    starts: Array, length: float, parts: Array, level_weights: Array, latest: float
) -> Dating:
    """The likeliest step or ramp that began by `latest`.

    Args:
        starts: Of each part, rising.
        length: Of a part, in periods.
        parts: [part, measure, 2]: the sum of the weights, and the weighted sum of the values.
        level_weights: For each measure, how well its level before the change is known to be zero.
        latest: The end of the period that raised the alarm.
    """
    t, origin, level = starts - starts[0], starts[0], np.ones((len(starts), 1))

    def tried(times: Array, kind: int) -> tuple[Array, Array, Array]:
        """The chi-square gained, the sizes and their weights, for a change at each time."""
        found = changes_in_channels(
            times, (t, length), parts.swapaxes(0, 1), level, level_weights[:, None]
        )
        pull, precision = (each[:, kind].T for each in found)
        return (pull**2 / precision).sum(axis=1), pull / precision, precision

    coarse = t[t < latest - origin]
    coarse = coarse[:: len(coarse) // 400 + 1]
    step_gains, ramp_gains = tried(coarse, STEP)[0], tried(coarse, RAMP)[0]
    reach = max(_NEAR * length, 2 * np.diff(coarse).max(initial=0))
    near = coarse[step_gains.argmax()] + np.linspace(-reach, reach, 2 * _NEAR * _FINER + 1)
    times = np.unique(
        np.concatenate([coarse, near, np.floor(near), np.ceil(near)]).clip(0, latest - origin)
    )
    gains, sizes, precisions = tried(times, STEP)
    if ramp_gains.max() > gains.max() + _BETTER:
        began = np.floor(coarse[ramp_gains.argmax()] + 0.5)
        _, sizes, precisions = tried(np.array([began]), RAMP)
        return Dating(True, origin + began, origin + began, sizes[0], precisions[0] ** -0.5)
    # Before a period is over, a step cannot be told from a smaller one at the start of its last
    # part.
    possible = gains > gains.max() - _SURE
    whole = np.flatnonzero(possible & (times % 1 == 0))
    best = whole[gains[whole].argmax()] if len(whole) else gains.argmax()
    settled = min(times[possible].max() + length / _FINER, times[best] + 1)
    return Dating(
        False, origin + times[best], origin + settled, sizes[best], precisions[best] ** -0.5
    )
