"""The watch on a bank."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, group_rows, optional_positive, requires
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.frames import with_times
from gaiacal.errors import TableError
from gaiacal.instrument.clock import DAY, SECOND, period_length, time_of
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.monitoring import passes
from gaiacal.monitoring.alarms import Alarm, stored_alarms, telescope_events
from gaiacal.monitoring.detection import threshold
from gaiacal.monitoring.record import MonitorRecord
from gaiacal.monitoring.series import MeasurementSeries
from gaiacal.passes.inputs import InputTables, Progress
from gaiacal.storage import ingested
from gaiacal.storage.schema import MEASURES, tables
from gaiacal.storage.snapshot import WAIT_S, Snapshot, changing
from gaiacal.tables.catalogs import read_catalog
from gaiacal.tables.reader import Digitisation, WindowReader

MAX_PERIODS = 250_000  # units × periods in one run

# These two are not normal far out in their tails, and small changes in them do no harm.
_SMALLEST = {"chi2": 0.02, "rejected": 0.01}
_REMEDIES = {
    "no time": "give a time column (or mjd, obmt_rev or transit_id)",
    "no template": "calibrate those units and times first",
}


@attrs.frozen
class Monitor:
    """Measures new windows against a bank, stores the series there, and never changes a template.

    `smallest` is the least change worth an alarm, by measure and in its unit. `sigma` replaces
    the threshold that the number of tests calls for.
    """

    bank: Path = attrs.field(converter=Path)
    period: str = attrs.field(default="1d", validator=requires(lambda p: period_length(p) > 0, ""))
    smallest: Mapping[str, float] = attrs.field(
        factory=dict,
        kw_only=True,
        validator=requires(
            lambda sizes: all(name in MEASURES and size >= 0 for name, size in sizes.items()),
            f"sizes of 0 or more for some of {', '.join(MEASURES)}",
        ),
    )
    sigma: float | None = attrs.field(default=None, kw_only=True, validator=optional_positive)
    wait_s: float = attrs.field(default=WAIT_S, kw_only=True)

    def check(
        self,
        windows: Any,
        *,
        catalog: Any = None,
        digitisation: Digitisation | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> MonitorRecord:
        """`windows` is a table, a file's path, or several of either."""
        with (
            InputTables.open(windows, scheduler, progress) as inputs,
            changing(self.bank, self.wait_s) as bank,
        ):
            listed = None if catalog is None else read_catalog(catalog)
            reader = WindowReader(
                bank.instrument,
                bank.colour_scale,
                listed,
                digitisation or Digitisation(),
                **bank.reads.rows._asdict(),
            )
            return self._check(
                inputs, passes.ResidualMeter(TemplateBank(bank), reader, period_length(self.period))
            )

    def series(self) -> pd.DataFrame:
        """A row for each stored period of each unit, with every measure and its error."""
        with TemplateBank.open(self.bank) as bank:
            return measurement_frame(bank.snapshot)

    def alarms(self) -> list[Alarm]:
        """Every alarm that the bank holds, resolved or not."""
        with TemplateBank.open(self.bank) as bank:
            return stored_alarms(bank.snapshot)

    def _check(self, inputs: InputTables, meter: passes.ResidualMeter) -> MonitorRecord:
        bank, period_ns = meter.bank.snapshot, meter.period_ns
        store, purpose = bank.store, f"monitor {period_ns // SECOND}"
        survey = inputs.fold("Surveying", partial(passes.survey, meter))
        given, of_unit = survey.given, group_rows(np.array([i.unit for i in bank.intervals]))
        relatives = {
            index: [bank.intervals[other].series for other in of_unit[interval.unit]]
            for index, interval in enumerate(bank.intervals)
        }
        repeated = ingested.repeated_blocks(store, purpose, given, relatives)
        skipped, covered, fresh = Counter[str](), set(), set()
        for block, count in given.counts.items():
            index, slot = ingested.span_and_slot(block[1])
            if index < 0:
                skipped[passes.SKIPPED[index]] += count
                continue
            covered.add((bank.instrument.units[bank.intervals[index].unit], slot))
            if block in repeated:
                skipped["given before"] += count
            else:
                fresh.add(block[1])
        _refuse_unusable(inputs, skipped, len(covered))

        sigmas = self.sigma or threshold(
            len(bank.instrument.units) * len(MEASURES), period_ns / DAY
        )
        first_new = bank.monitor_log.next_alarm_id()
        if fresh:
            typical = passes.centres(meter, *survey.reservoir.sample())
            totals = inputs.fold(
                "Measuring", partial(passes.measure, meter, typical, repeated)
            ).sums
            keys = typical.index.to_numpy()
            kept = np.isin(keys, list(fresh))
            self._store(meter, keys[kept], totals[kept], sigmas)
            series = {index: interval.series for index, interval in enumerate(bank.intervals)}
            ingested.remember_blocks(store, purpose, given, repeated, series)

        unresolved = [alarm for alarm in stored_alarms(bank) if not alarm.resolved]
        raised = tuple(
            alarm
            for alarm in unresolved
            if alarm.id >= first_new
            or (
                alarm.period_s * SECOND == period_ns
                and (alarm.unit, time_of(alarm.detected) // period_ns) in covered
            )
        )
        monitored, windows = bank.monitor_log.monitored_units(), sum(given.counts.values())
        return MonitorRecord(
            windows,
            windows - skipped.total(),
            len({slot for _, slot in covered}),
            dict(skipped),
            sigmas,
            raised,
            tuple(alarm for alarm in unresolved if alarm not in raised),
            tuple(telescope_events(unresolved, monitored)),
            tuple(monitored),
        )

    def _store(
        self, meter: passes.ResidualMeter, keys: Array, totals: Array, sigmas: float
    ) -> None:
        bank = meter.bank.snapshot
        indices, slots = np.array([ingested.span_and_slot(key) for key in keys.tolist()]).T
        for index, own in group_rows(indices).items():
            series = MeasurementSeries.load(bank, bank.intervals[index], meter.period_ns)
            series = series.extended(bank, slots[own], totals[own])
            alarms = series.new_alarms(bank, sigmas, _SMALLEST | dict(self.smallest))
            bank.monitor_log.add_alarms(list(alarms))


def measurement_frame(bank: Snapshot) -> pd.DataFrame:
    columns = [name for name in tables(1)["measurements"] if name != "sums"]
    frame = pd.DataFrame(bank.monitor_log.measurements(), columns=columns)
    frame = frame.astype({name + ending: float for name in MEASURES for ending in ("", "_error")})
    frame = with_times(frame, "period_start")
    return frame.sort_values([*UNIT_KEYS, "period_start"], ignore_index=True)


def _refuse_unusable(inputs: InputTables, skipped: Counter[str], periods: int) -> None:
    if periods > MAX_PERIODS:
        raise TableError(
            f"{inputs.label}: the windows fall in {periods:,} periods of all units together; "
            f"the limit is {MAX_PERIODS:,}, so use a longer --period or fewer files"
        )
    if not periods:
        reason = skipped.most_common(1)[0][0] if skipped else "the table is empty"
        raise TableError(
            f"{inputs.label}: no window can be measured ({reason}); "
            f"{_REMEDIES.get(reason, 'give windows like those of the calibration')}"
        )
