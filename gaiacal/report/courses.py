"""How each telescope's profiles change over the calibrated time, for the report."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, iso
from gaiacal.profiles.effects import Conditions
from gaiacal.profiles.responses import amount_responses
from gaiacal.profiles.sampling import full_width
from gaiacal.profiles.signals import UnitSignals
from gaiacal.storage.snapshot import Snapshot

_SPREAD = (0.1, 0.5, 0.9)  # quantiles over the units


def telescope_courses(bank: Snapshot) -> list[dict[str, Any]]:
    """For each telescope that drifts: days since 1970; the low, median and high of its units'
    shifts in µas and changes of width in percent; and its events.
    """
    instrument, courses = bank.instrument, []
    for telescope in range(1, instrument.shape[0] + 1):
        by_unit: dict[int, list[Array]] = {}
        steps = set[int]()
        for interval in bank.intervals:
            signals = bank.model(interval).signals
            if instrument.units[interval.unit].telescope == telescope:
                by_unit.setdefault(interval.unit, []).append(_course(signals))
                steps |= {jump.start for jump in signals.effects.layout.jumps if jump.found}
        units = [each for parts in by_unit.values() if (each := np.hstack(parts)).size]
        if not units:
            continue
        days = np.unique(np.concatenate([each[0] for each in units]).round(1))
        shifts, widths = (
            np.array([np.interp(days, each[0], each[row]) for each in units]) for row in (1, 2)
        )
        shifts = (shifts - shifts.mean(axis=1, keepdims=True)) * instrument.uas_per_pixel
        widths = 100 * (widths / widths.mean(axis=1, keepdims=True) - 1)
        events = [(e.start, e.name) for e in instrument.events if e.concerns(telescope)]
        events += [(step, "a step that was found") for step in sorted(steps)]
        courses.append(
            {
                "telescope": telescope,
                "day": days.tolist(),
                "shift": np.quantile(shifts, _SPREAD, axis=0).round(1).tolist(),
                "width": np.quantile(widths, _SPREAD, axis=0).round(4).tolist(),
                "events": [
                    {"x": time / DAY, "title": f"{name}, {iso(time)}"} for time, name in events
                ],
            }
        )
    return courses


def _course(signals: UnitSignals) -> Array:
    """[3, knot]: the day, and a typical star's shift and full width in pixels."""
    family, effects = signals.family, signals.effects
    if not effects.drifts:
        return np.zeros((3, 0))
    times = effects.layout.knots[:-1]  # the last is extrapolated
    amounts = np.array(
        [effects.amounts(family.typical_colour, 0.0, Conditions(time=time)) for time in times]
    )
    changes = amounts[:, 1:] @ effects.shapes if effects.shapes.size else np.zeros((len(times), 1))
    return np.array(
        [
            np.divide(times, DAY),
            amounts @ amount_responses(family, effects.shapes).mean(axis=0),
            [full_width(family.x, family.typical + change) for change in changes],
        ]
    )
