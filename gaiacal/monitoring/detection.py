"""Sequential detection of steps and ramps: a generalised likelihood ratio test.

After each period, every recent period is tried as the start of a step and of a ramp. The level
before it is unknown within the templates' uncertainty, and is fitted along with the change.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step

_LOOK_BACK = 256  # periods
LOOK_AHEAD = 10  # periods after the detection that refine it, where they are in already
_FALSE_ALARMS_A_DAY = 0.001  # aimed at, for the whole instrument
_TRIALS = 3  # the independent tests that the overlapping ones of one period amount to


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


@step
def _best_change(
    t: Array, y: Array, w: Array, now: int, latest: int, priors: Any, smallest: float
) -> Any:
    """The likeliest change up to `now` that began by `latest`: (χ² gained, start, ramp, size)."""
    s0, s1, s2, sy, sty = priors[0], 0.0, priors[1], 0.0, 0.0
    for n in range(now + 1):
        s0, s1, s2 = s0 + w[n], s1 + w[n] * t[n], s2 + w[n] * t[n] ** 2
        sy, sty = sy + w[n] * y[n], sty + w[n] * t[n] * y[n]
    best = (0.0, 0, False, 0.0)
    determinant = s0 * s2 - s1 * s1
    if not determinant > 1e-9 * s0 * s2:
        return best
    level, slope = (s2 * sy - s1 * sty) / determinant, (s0 * sty - s1 * sy) / determinant
    a0 = a1 = a2 = r0 = r1 = 0.0  # the same sums from the start of the change on
    for start in range(now, max(now - _LOOK_BACK, -1), -1):
        residual = w[start] * (y[start] - level - slope * t[start])
        a0, a1, a2 = a0 + w[start], a1 + w[start] * t[start], a2 + w[start] * t[start] ** 2
        r0, r1 = r0 + residual, r1 + residual * t[start]
        origin = t[start] - 0.5  # a ramp starts with its period
        for ramp in (False, True):
            with_one, with_t = (a1 - origin * a0, a2 - origin * a1) if ramp else (a0, a1)
            square = with_t - origin * with_one if ramp else a0
            own = (
                square
                - (s2 * with_one**2 - 2 * s1 * with_one * with_t + s0 * with_t**2) / determinant
            )
            if start <= latest and own > 1e-7 * square:
                size = (r1 - origin * r0 if ramp else r0) / own
                reached = abs(size) * (t[now] - origin if ramp else 1.0)
                # On a tie, as for a change in the last period, a step is the simpler account.
                if reached >= smallest and size * size * own > best[0] * (1 + 1e-9):
                    best = (size * size * own, start, ramp, size)
    return best


@kernel
def _scan(t: Array, y: Array, w: Array, priors: Any, sigmas: float, smallest: float) -> Any:
    for now in range(len(t)):
        if _best_change(t, y, w, now, now, priors, smallest)[0] > sigmas**2:
            later = _best_change(t, y, w, min(now + LOOK_AHEAD, len(t) - 1), now, priors, smallest)
            first = _best_change(t, y, w, now, now, priors, smallest)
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
    t, y, weights = (np.ascontiguousarray(each, float) for each in (t - t[0], y, weights))
    now, (gain, start, ramp, size) = _scan(t, y, weights, priors, float(sigmas), float(smallest))
    if now < 0:
        return None
    after = slice(start + 1, start + 1 + LOOK_AHEAD)
    partial = False  # a step within a period leaves that period between the two levels
    if not ramp and len(y[after]):
        gap = y[start] - np.average(y[after], weights=weights[after])
        partial = gap * size < 0 and gap**2 > 4 * (variance[start] + 1 / weights[after].sum())
    return Detection(start, start + int(partial), now, ramp, size, math.sqrt(gain))
