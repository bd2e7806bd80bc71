"""Dating a change within its period, from all the linear measures together."""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.checks.changes import RAMP, STEP, changes_in_channels

_FINER = 12  # times tried within each part of a period
_SURE = 12.0  # the chi-square beyond which a time is ruled out
_BETTER = 6.0  # and by which a ramp must beat a step, the simpler account
_NEAR = 4  # periods before the best part in which finer times are tried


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
