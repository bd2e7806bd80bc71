"""Each unit's state: healthy, drifting, unchecked or without a template."""

from collections import Counter
from typing import Self

import attrs

from gaiacal.arrays import grouped
from gaiacal.bank.health import sums
from gaiacal.bank.health.alarms import stored_alarms
from gaiacal.instrument.clock import DAY, FOREVER, SECOND, time_of
from gaiacal.instrument.focal_plane import Unit
from gaiacal.instrument.timeline import Interval
from gaiacal.storage.snapshot import Snapshot

STATES = ("healthy", "drifting", "unchecked", "without a template")
HEALTHY, DRIFTING, UNCHECKED, NO_TEMPLATE = STATES
NEVER_CALIBRATED = "never calibrated"
_STALE = 7  # periods, and at least days, behind the bank's newest measurement
_LOOK_BACK = 128  # periods


@attrs.frozen
class Health:
    """What is known of a bank's units as of its newest measurement.

    Args:
        states: For each unit, one of "healthy", "drifting", "unchecked" and "without a template".
        reasons: For each unit that is unchecked or has no template, why, and the remedy.
    """

    states: dict[Unit, str] = attrs.field(repr=False)
    reasons: dict[Unit, str] = attrs.field(repr=False)

    @classmethod
    def of(cls, bank: Snapshot) -> Self:
        """Judge each unit of a `bank`. Users call `Monitor.health` instead."""
        drifting = {alarm.unit for alarm in stored_alarms(bank) if not alarm.resolved}
        newest, once = time_of(bank.monitor_log.monitored_range()[1]), bank.units_ever_calibrated()
        states, reasons = {}, {}
        for index, unit in enumerate(bank.instrument.units):
            interval = bank.newest_intervals.get(index)
            if unit in drifting:
                states[unit] = DRIFTING
            elif interval is None or interval.end != FOREVER:
                reason = "withdrawn; calibrate it again" if unit in once else NEVER_CALIBRATED
                states[unit], reasons[unit] = NO_TEMPLATE, reason
            elif reason := _why_unchecked(bank, interval, newest):
                states[unit], reasons[unit] = UNCHECKED, reason
            else:
                states[unit] = HEALTHY
        return cls(states, reasons)

    @property
    def counts(self) -> dict[str, int]:
        """The number of units in each state."""
        counts = Counter(self.states.values())
        return {state: counts[state] for state in STATES}

    @property
    def concerns(self) -> dict[str, list[Unit]]:
        """The units that were once calibrated and are now unchecked or withdrawn, by reason."""
        units = (unit for unit, reason in self.reasons.items() if reason != NEVER_CALIBRATED)
        return grouped(units, lambda unit: f"{self.states[unit]}: {self.reasons[unit]}")

    @property
    def is_healthy(self) -> bool:
        """Whether every unit that was ever calibrated has been checked, and is steady."""
        return not self.concerns and not self.counts[DRIFTING] and self.counts[HEALTHY] > 0

    @property
    def lines(self) -> list[str]:
        """A line of text for each of the `concerns`."""
        return [
            f"{units[0]}{f' and {len(units) - 1} more' * (len(units) > 1)}, {reason}"
            for reason, units in self.concerns.items()
        ]

    def __str__(self) -> str:
        return ", ".join(f"{count} {state}" for state, count in self.counts.items() if count)


def _why_unchecked(bank: Snapshot, interval: Interval, newest: int) -> str:
    """Why the unit counts as unchecked, or an empty text if it has been checked."""
    rows = bank.monitor_log.latest_measurements(interval.series, _LOOK_BACK)
    if not rows:
        return "not monitored since it was calibrated; run gaiacal monitor on newer windows"
    stale = newest - _STALE * max(rows[-1]["period_s"] * SECOND, DAY)
    if time_of(rows[-1]["period_start"]) < stale:
        return f"no windows since {rows[-1]['period_start'][:10]}; monitor newer ones"
    edges = sums.pools(totals := sums.unpacked(rows))
    if not edges[-1] or time_of(rows[edges[-1] - 1]["period_start"]) < stale:
        return f"too few windows to measure; it takes {sums.MIN_WINDOWS}"
    if totals[edges[-2] : edges[-1], sums.REFERENCED].sum() < sums.MIN_WINDOWS:
        return "its shape is steady, but positions are checked only with a reference_position"
    return ""
