"""Alarms for units, and events for whole telescopes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from operator import itemgetter
from statistics import median_low
from typing import Any

import attrs

from gaiacal.arrays import grouped
from gaiacal.bank.health.sums import UNITS
from gaiacal.instrument.clock import SECOND, time_of
from gaiacal.instrument.focal_plane import UNIT_KEYS, Unit
from gaiacal.storage.rows import Row
from gaiacal.storage.snapshot import Snapshot

_SAME_CHANGE = 3  # periods within which two starts are taken for one
_MIN_EVENT_UNITS = 3
_AS_STORED = ("measure", "pattern", "size", "sigma", "settled", "detected", "period_s", "series")
_GROWN = 1.5  # the factor on a step's cost that makes its alarm new again
# In naming a cause, a measure counts if its σ is over `_NOTABLE` times the clearest measure's. Ice
# moves the wings by over `_OF_ICE` times the width's σ, and focus by less.
_NOTABLE, _OF_ICE = 0.1, 0.3
CLEAR = 4.0  # σ from which a measure counts as having moved with a change


@attrs.frozen
class Alarm:
    """One change in one unit, described by the measure that shows it most clearly.

    Args:
        unit: The unit that changed.
        measure: The measure's name, as listed in docs/monitoring.md.
        pattern: "step" or "ramp".
        size: The size of the change, in `size_unit`.
        sigma: The significance of the change, in σ.
        time: When the change began, as ISO 8601 text in UTC. It is dated more finely than a
            period where the data allow.
        settled: A UTC time by which a step had surely happened. Recalibration uses later windows.
        detected: The start of the period that raised the alarm.
        period_s: The length of the periods, in seconds.
        also: Other measures that changed with it.
        resolved: Whether it was dismissed, or its interval has since been closed or withdrawn.
        id: Its number in the bank.
        cost_uas: The RMS position error that the change causes, in µas; None in bank format 1.
        cost_text: That cost as text; it is in pixels if the instrument's scale is unknown.
        cause: The likely cause, from the measures that moved together; empty if they do not tell.
        dismissed: The reason that an engineer gave for dismissing it; else empty.
        series: The number of its interval in the bank.
    """

    unit: Unit
    measure: str
    pattern: str
    size: float
    sigma: float
    time: str
    settled: str
    detected: str
    period_s: int
    also: tuple[str, ...]
    resolved: bool
    id: int = attrs.field(repr=False, eq=False)
    cost_uas: float | None = None
    cost_text: str = attrs.field(default="", repr=False)
    cause: str = ""
    dismissed: str = ""
    series: int = attrs.field(default=0, repr=False, eq=False)

    @property
    def kind(self) -> str:
        """The alarm's measure and pattern, such as "position step"."""
        return f"{self.measure} {self.pattern}"

    @property
    def size_unit(self) -> str:
        """The unit of `size`: the measure's own unit, and for a ramp that unit a day."""
        return (UNITS[self.measure] + " a day" * (self.pattern == "ramp")).strip()

    @property
    def size_text(self) -> str:
        """The size with its unit."""
        return f"{float(f'{self.size:.3g}'):+,g} {self.size_unit}".strip()

    def is_near(self, time: str) -> bool:
        """Whether a change that began at this UTC `time` may be the same one."""
        periods = _SAME_CHANGE * (3 if self.pattern == "ramp" else 1)
        return abs(time_of(self.time) - time_of(time)) <= periods * self.period_s * SECOND

    def was_known_as(self, time: str, cost_uas: float | None) -> bool:
        """Whether this alarm only repeats an earlier one, which began at the UTC `time`.

        It does not if its position error has grown by over half from the earlier `cost_uas`, in
        µas. For a ramp that was not dismissed, any growth counts.
        """
        growth = 1 if self.pattern == "ramp" and not self.dismissed else _GROWN
        return self.is_near(time) and (self.cost_uas or 0.0) <= growth * (cost_uas or 0.0)

    def to_dict(self) -> dict[str, Any]:
        """The alarm as `gaiacal monitor --json` prints it."""
        fields = attrs.asdict(self, filter=attrs.filters.exclude("unit", "id", "series"))
        return self.unit.cells | {"kind": self.kind, "size_unit": self.size_unit} | fields

    def __str__(self) -> str:
        also = f"; these measures changed too: {', '.join(self.also)}" if self.also else ""
        change = f"{self.kind} of {self.size_text} ({self.sigma:.1f}σ)"
        cost = f"; costs {self.cost_text}" if self.cost_text else ""
        cause = f"; likely cause: {self.cause}" if self.cause else ""
        return f"{self.unit}: {change} from {self.time}{cost}{also}{cause}"


@attrs.frozen
class Event:
    """A change that most of a telescope's monitored units share.

    Args:
        telescope: The telescope's number.
        time: When the change began, in UTC.
        kind: The alarms' commonest kind, such as "position step".
        alarms: The alarms of the units that share the change.
    """

    telescope: int
    time: str
    kind: str
    alarms: tuple[Alarm, ...] = attrs.field(repr=False)

    @property
    def costliest(self) -> Alarm:
        """The alarm that harms positions most."""
        return max(self.alarms, key=_cost)

    @property
    def clearest(self) -> Alarm:
        """The most significant of the alarms that are of the event's `kind`."""
        return max((a for a in self.alarms if a.kind == self.kind), key=lambda a: a.sigma)

    @property
    def cost_uas(self) -> float | None:
        """The RMS error in the positions of the unit that the event harms most, in µas."""
        return self.costliest.cost_uas

    def to_dict(self) -> dict[str, Any]:
        """The event as `gaiacal monitor --json` prints it."""
        fields = attrs.asdict(self, filter=attrs.filters.exclude("alarms"))
        return fields | {"units": len(self.alarms), "cost_uas": self.cost_uas}

    def __str__(self) -> str:
        place = f"telescope {self.telescope}, {len(self.alarms)} units together"
        cost = self.costliest.cost_text and f"; costs up to {self.costliest.cost_text}"
        cause = self.costliest.cause and f"; likely cause: {self.costliest.cause}"
        return f"{place}: {self.kind} from {self.time}{cost}{cause}"


def _cost(found: "Alarm | Event") -> float:
    return found.cost_uas or 0.0


def by_cost(found: Iterable[Alarm | Event]) -> list[Alarm | Event]:
    """The alarms and events, sorted with the costliest first."""
    return sorted(found, key=_cost, reverse=True)


def _is_resolved(bank: Snapshot, row: Row) -> bool:
    """Whether an alarm's interval is gone, or was closed as soon as it could be after the
    change.
    """
    interval = bank.intervals_by_series.get(row["series"])
    if interval is None or interval == bank.newest_intervals[interval.unit]:
        return interval is None
    soon = time_of(row["detected"]) + (1 + _SAME_CHANGE) * row["period_s"] * SECOND
    return interval.end <= max(soon, bank.model(interval).signals.sample.last_time + 2 * SECOND)


def _likely_cause(rows: Sequence[Row]) -> str:
    """The likely cause of a change, from the measures that moved; empty if they do not tell.

    Any change of shape moves positions too, so the measures of shape decide.
    """
    least = _NOTABLE * max(row["sigma"] for row in rows)
    sigma = Counter({row["measure"]: row["sigma"] for row in rows if row["sigma"] > least})
    size = Counter({row["measure"]: row["size"] for row in rows})
    wings = max(sigma["asymmetry"], sigma["kurtosis"])
    if sigma["magnitude_slope"] or (size["width"] and size["asymmetry"] / size["width"] > 1):
        return "a charge-transfer trail"
    if not sigma["width"]:
        return "a shift" * bool(sigma["position"] and not wings and not sigma["colour_slope"])
    if wings > _OF_ICE * sigma["width"]:
        return "ice"
    return "focus" if _OF_ICE * sigma["width"] > CLEAR else "focus or ice"


def stored_alarms(bank: Snapshot) -> list[Alarm]:
    """Every alarm in the bank. A change that shows in several measures is one alarm."""
    alarms, instrument = [], bank.instrument
    dismissals = grouped(bank.monitor_log.dismissals(), itemgetter(*UNIT_KEYS))
    changes = grouped(bank.monitor_log.alarms(), itemgetter("series", "period_s", "began"))
    for group in changes.values():
        lead, cost = max(group, key=itemgetter("sigma")), group[0].get("cost_uas")
        alarm = Alarm(
            Unit(*(lead[key] for key in UNIT_KEYS)),
            **{name: lead[name] for name in _AS_STORED},
            time=lead["began"],
            also=tuple(sorted({row["measure"] for row in group} - {lead["measure"]})),
            resolved=_is_resolved(bank, lead),
            id=group[0]["id"],
            cost_uas=cost,
            cost_text=""
            if cost is None
            else instrument.angle_text(cost / instrument.uas_per_pixel),
            cause=_likely_cause(group),
        )
        for row in dismissals.get(alarm.unit, ()):
            dismissed = attrs.evolve(alarm, dismissed=row["reason"], resolved=True)
            alarm = dismissed if dismissed.was_known_as(row["began"], row["cost_uas"]) else alarm
        alarms.append(alarm)
    return sorted(alarms, key=lambda alarm: (alarm.time, alarm.unit))


def telescope_events(alarms: Sequence[Alarm], monitored: Sequence[Unit]) -> list[Event]:
    events = []
    for telescope, units in sorted(Counter(unit.telescope for unit in monitored).items()):
        left = [alarm for alarm in alarms if alarm.unit.telescope == telescope]
        while left:
            times = sorted({alarm.time for alarm in left})
            together = max(([a for a in left if a.is_near(time)] for time in times), key=len)
            if len({alarm.unit for alarm in together}) < max(_MIN_EVENT_UNITS, units / 2):
                break
            kind = Counter(alarm.kind for alarm in together).most_common(1)[0][0]
            began = median_low(alarm.time for alarm in together)
            events.append(Event(telescope, began, kind, tuple(together)))
            left = [alarm for alarm in left if alarm not in together]
    return events


def summarised(alarms: Sequence[Alarm], events: Sequence[Event]) -> list[Event | Alarm]:
    """The events that these alarms are part of and the alarms that are part of none, by cost."""
    covered = {alarm for event in events for alarm in event.alarms}
    touched = [event for event in events if not set(event.alarms).isdisjoint(alarms)]
    return by_cost([*touched, *(alarm for alarm in alarms if alarm not in covered)])


def findings(bank: Snapshot, resolved: bool = False) -> list[Event | Alarm]:
    """The bank's standing alarms, or its resolved ones, `summarised` with their events."""
    alarms = [alarm for alarm in stored_alarms(bank) if alarm.resolved == resolved]
    return summarised(alarms, telescope_events(alarms, bank.monitor_log.monitored_units()))
