"""Choosing the knots in time, at which a profile's drift may bend or jump."""

from collections.abc import Collection, Sequence

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, SECOND
from gaiacal.profiles.regressors import MAX_KNOTS, Jump, RegressorLayout

A_WHOLE_FIELD = 20  # so many units of a telescope together show how it settles after a jump
_GRID = (17, 33)  # the most knots that a run's days get, with few windows and with many
_MANY = 20_000  # a unit with so many windows gets the finer grid
# Extra knots lie so many days after a jump, and after the start of a long run. The second set is
# for many units together.
_SETTLING_DAYS = ((5, 16, 45), (5, 13, 26, 46, 80))
_ROOM = 1.5  # an extra knot is needed only if the grid's step exceeds this times its days
_NEAR = 0.3  # a grid knot within this share of a step from a fixed knot is dropped
KEPT_DRIFTING, _KEPT_STEADY = 33, 12  # knots kept between runs, beside those of the jumps


def planned_knots(
    days: Collection[int],
    windows: Sequence[int],
    bounds: tuple[int, int],
    jumps: Sequence[Jump],
    earlier: RegressorLayout | None = None,
    taken: Sequence[bool] = (),
) -> tuple[list[int], list[Jump]]:
    """Choose the knots and the jumps for windows on these days.

    There are knots at the jumps, and at both ends of each day with windows. If the days are many,
    the grid has longer steps.

    Args:
        days: The days that have windows, counted from 1970.
        windows: The number of windows in each unit that is to have these knots.
        bounds: The start and the end of the validity interval.
        jumps: The candidate jumps, which may or may not fall within those days.
        earlier: The layout of sums that are to be added to.
        taken: Whether the earlier sums have windows between each knot and the next. Sums cannot be
            taken apart, so no new knot goes there.
    """
    old, old_jumps = (earlier.knots, earlier.jumps) if earlier else ((), ())
    if not days:
        return list(old), list(old_jumps)
    # An old knot with no earlier windows beside it may give way to a step that was found since.
    between = np.pad(np.array(taken, bool), 1)
    bound = (between[:-1] | between[1:])[: len(old)]
    taken = between[1:][: len(old)][bound][:-1].tolist()
    old = tuple(np.compress(bound, old).tolist())

    def free(time: int) -> bool:
        return time in old or not [False, *taken, False][np.searchsorted(old, time)]

    step, slots = 1, np.array(sorted(days), np.int64)
    most = _GRID[max(windows) >= _MANY]
    while len(grid := np.union1d(slots // step, slots // step + 1) * step) > most:
        step *= 2
    first, last = max(int(slots[0]) * DAY, bounds[0]), min(int(slots[-1] + 1) * DAY, bounds[1])
    last -= SECOND * (last == bounds[1] and last - first > SECOND)  # the next interval may differ
    chosen, after = list(old_jumps), _SETTLING_DAYS[len(windows) >= A_WHOLE_FIELD]
    for jump in jumps:
        inside = min([first, *old]) <= jump.start and jump.end <= max([last, *old])
        apart = all(jump.end <= other.start or other.end <= jump.start for other in chosen)
        of_jumps = (2 + len(after)) * (len(chosen) - len(old_jumps) + 2)
        room = len(old) + _GRID[1] + of_jumps <= MAX_KNOTS
        clear = np.searchsorted(old, jump.start, "right") == np.searchsorted(old, jump.end)
        if inside and apart and room and clear and free(jump.start) and free(jump.end):
            chosen.append(jump)
    ends = [time for jump in chosen for time in jump[:2]]
    settling = [
        start + days * DAY
        for start in [first] * (not old) + [jump.end for jump in chosen]
        for days in after
        if _ROOM * days < step and first < start + days * DAY < last
    ]
    fixed = np.array([first, last, *ends, *settling])
    spaced = [k for k in (grid * DAY).tolist() if np.abs(fixed - k).min() > _NEAR * step * DAY]
    new = [
        knot
        for knot in (first, last, *settling, *spaced)
        if first <= knot <= last and free(knot) and not any(j.start < knot < j.end for j in chosen)
    ]
    return sorted({*old, *ends, *new}), sorted(chosen)


def thinned(layout: RegressorLayout, coefficients: Array) -> RegressorLayout:
    """The layout with few enough knots to store, and fewer still while nothing drifts.

    Each knot costs about 50 kB. The first to go are old, crowded knots at which the solution
    `coefficients` [regressor, amount] hardly bends.
    """
    knots, jumps = np.array(layout.knots, np.int64), list(layout.jumps)
    values = coefficients[layout.first_knot :].reshape(len(knots), -1) if len(knots) else knots
    jumps = jumps[-((MAX_KNOTS - 2 * KEPT_DRIFTING) // 8) :]
    limit = (KEPT_DRIFTING if values.any() else _KEPT_STEADY) + 4 * len(jumps)
    while len(knots) > limit:
        days = (knots - knots[-1]) / DAY
        before, after = np.diff(days)[:-1], np.diff(days)[1:]
        share = (before / (before + after))[:, None]
        bend = np.square(values[1:-1] - (1 - share) * values[:-2] - share * values[2:]).sum(axis=1)
        crowding = before * after / np.sqrt(4 - days[1:-1])
        loss = bend / (np.median(bend) + 1e-30) + (crowding / np.median(crowding)) ** 2
        loss[np.isin(knots[1:-1], [jump[:2] for jump in jumps])] = np.inf
        knots, values = (np.delete(each, 1 + loss.argmin(), axis=0) for each in (knots, values))
    return attrs.evolve(layout, knots=knots.tolist(), jumps=jumps)
