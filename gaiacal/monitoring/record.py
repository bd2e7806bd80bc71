"""What a monitoring run found."""

from statistics import median_low
from typing import Any

import attrs

from gaiacal.bank.health.alarms import Alarm, Event, by_cost, summarised
from gaiacal.bank.health.verdict import Health
from gaiacal.instrument.focal_plane import Unit
from gaiacal.windows.diagnosis import Diagnosis


@attrs.frozen
class MonitorRecord:
    """What one run of the monitor measured, and the alarms that it found.

    Args:
        windows, measured: How many were read, and how many of them counted.
        periods: How many periods were measured.
        skipped: The other windows, by reason.
        threshold_sigma: The significance at which an alarm is raised.
        alarms, standing: The alarms that this run raised, and earlier ones that are unresolved.
        events: Changes that many units share.
        monitored: The units that have measurements in the bank, from this run or an earlier one.
        health: Every unit's state.
        diagnosis: What the input had, and what looks wrong with it.
    """

    windows: int
    measured: int
    periods: int
    skipped: dict[str, int]
    threshold_sigma: float
    alarms: tuple[Alarm, ...]
    standing: tuple[Alarm, ...]
    events: tuple[Event, ...]
    monitored: tuple[Unit, ...] = attrs.field(repr=False)
    health: Health = attrs.field(factory=lambda: Health({}, {}), repr=False)
    diagnosis: Diagnosis = attrs.field(factory=Diagnosis, repr=False)

    @property
    def changes(self) -> dict[Unit, tuple[str, ...]]:
        """The times of each unit's changes, for `CalibrationManager.recalibrate`.

        A unit's tuple has the time at which its first change began and the time by which it had
        settled, and then the same two for each later change.

        An event counts for all its telescope's monitored units, and dates their change.
        """
        changes: dict[Unit, dict[str, str]] = {}
        for found in summarised(self.alarms + self.standing, self.events):
            if isinstance(found, Event):
                units = [unit for unit in self.monitored if unit.telescope == found.telescope]
                settled = max(found.time, median_low(alarm.settled for alarm in found.alarms))
            else:
                units, settled = [found.unit], found.settled
            for unit in units:
                changes.setdefault(unit, {})[found.time] = settled
        return {unit: sum(sorted(times.items()), ()) for unit, times in changes.items()}

    def to_dict(self) -> dict[str, Any]:
        """The record as `gaiacal monitor --json` prints it."""
        counts = ("windows", "measured", "periods", "skipped", "threshold_sigma")
        lists = {
            name: [each.to_dict() for each in by_cost(getattr(self, name))]
            for name in ("alarms", "standing", "events")
        }
        health = {"units": self.health.counts, "concerns": self.health.lines}
        said = {"notes": list(self.diagnosis.notes), "warnings": list(self.diagnosis.warnings)}
        return lists | {name: getattr(self, name) for name in counts} | health | said

    def __str__(self) -> str:
        lines = [
            f"Read {self.windows:,} windows and measured {self.measured:,}, "
            f"in {self.periods:,} period(s)."
        ]
        lines += [f"  skipped {count:>10,}  {reason}" for reason, count in self.skipped.items()]
        lines += [f"ALARM  {found}" for found in summarised(self.alarms, self.events)]
        lines += [f"Still standing: {found}" for found in summarised(self.standing, self.events)]
        lines += ["No alarm."] * self.health.is_healthy
        lines += [f"Units: {self.health}.", *(f"  {line}" for line in self.health.lines)]
        return "\n".join([*lines, *self.diagnosis.lines])
