"""What a bank knows of each interval beside its calibration."""

from gaiacal.arrays import grouped
from gaiacal.bank.health.alarms import Alarm, stored_alarms
from gaiacal.instrument.clock import DAY, time_of
from gaiacal.profiles.coverage import UNKNOWN, FoundChange, History
from gaiacal.storage.schema import SELF_LEVELLING
from gaiacal.storage.snapshot import Snapshot


def histories(bank: Snapshot) -> dict[int, History]:
    """Each interval's `History`, by series: its open cuts, monitored periods and alarms."""
    instrument, watched, found = bank.instrument, bank.monitor_log.watched(), {}
    heeded = [a for a in stored_alarms(bank) if not a.dismissed and a.measure not in SELF_LEVELLING]
    alarms = grouped(heeded, lambda alarm: instrument.index(*alarm.unit))
    for each in bank.intervals:
        cuts = [cut / DAY for cut in bank.open_cuts.get(each.unit, ())]
        changes = [_change(alarm, instrument.uas_per_pixel) for alarm in alarms.get(each.unit, ())]
        found[each.series] = History(each.series, cuts, watched.get(each.series, ()), changes)
    return found


def _change(alarm: Alarm, uas_per_pixel: float) -> FoundChange:
    began, settled = time_of(alarm.time) / DAY, time_of(alarm.settled) / DAY
    cost = -UNKNOWN if alarm.cost_uas is None else alarm.cost_uas / uas_per_pixel
    ramp = alarm.pattern == "ramp"
    return FoundChange(began, settled - began, cost, ramp, alarm.series, alarm.period_s)
