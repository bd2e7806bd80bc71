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
from gaiacal.bank import ingested, rows
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.frames import with_times
from gaiacal.bank.revision import changing
from gaiacal.bank.schema import MEASURES, tables
from gaiacal.bank.store import WAIT_S
from gaiacal.errors import TableError
from gaiacal.instrument.clock import DAY, SECOND, period_length
from gaiacal.monitoring import passes
from gaiacal.monitoring.alarms import Alarm, monitored_units, stored_alarms, telescope_events
from gaiacal.monitoring.detection import threshold
from gaiacal.monitoring.record import MonitorRecord
from gaiacal.monitoring.series import Series
from gaiacal.tables.catalogs import read_catalog
from gaiacal.tables.feed import Feed, Progress
from gaiacal.windows.intake import Digitisation, Intake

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
            Feed.open(windows, scheduler, progress) as feed,
            changing(self.bank, self.wait_s) as bank,
        ):
            listed = None if catalog is None else read_catalog(catalog)
            intake = Intake(
                bank.instrument, bank.colour_scale, listed, digitisation or Digitisation()
            )
            return self._check(feed, passes.Gauge(bank, intake, period_length(self.period)))

    def series(self) -> pd.DataFrame:
        """A row for each stored period of each unit, with every measure and its error."""
        with TemplateBank.open(self.bank) as bank:
            return measurement_frame(bank)

    def alarms(self) -> list[Alarm]:
        """Every alarm that the bank holds, resolved or not."""
        with TemplateBank.open(self.bank) as bank:
            return stored_alarms(bank)

    def _check(self, feed: Feed, gauge: passes.Gauge) -> MonitorRecord:
        bank, period_ns = gauge.bank, gauge.period_ns
        store, purpose = bank._store, f"monitor {period_ns // SECOND}"
        survey = feed.fold("Surveying", partial(passes.survey, gauge))
        ledger, of_unit = survey.ledger, group_rows(np.array([i.unit for i in bank._intervals]))
        relatives = {
            index: [bank._intervals[other].series for other in of_unit[interval.unit]]
            for index, interval in enumerate(bank._intervals)
        }
        repeated = ingested.repeated_blocks(store, purpose, ledger, relatives)
        skipped, covered, fresh = Counter[str](), set(), set()
        for block, count in ledger.counts.items():
            index, slot = ingested.span_and_slot(block[1])
            if index < 0:
                skipped[passes.SKIPPED[index]] += count
                continue
            covered.add((bank.instrument.units[bank._intervals[index].unit], slot))
            if block in repeated:
                skipped["given before"] += count
            else:
                fresh.add(block[1])
        _refuse_unusable(feed, skipped, len(covered))

        sigmas = self.sigma or threshold(
            len(bank.instrument.units) * len(MEASURES), period_ns / DAY
        )
        first_new = store.next_id("alarms")
        if fresh:
            typical = passes.centres(gauge, *survey.reservoir.sample())
            totals = feed.fold("Measuring", partial(passes.measure, gauge, typical, repeated)).sums
            keys = typical.index.to_numpy()
            kept = np.isin(keys, list(fresh))
            self._store(gauge, keys[kept], totals[kept], sigmas)
            series = {index: interval.series for index, interval in enumerate(bank._intervals)}
            ingested.remember_blocks(store, purpose, ledger, repeated, series)

        unresolved = [alarm for alarm in stored_alarms(bank) if not alarm.resolved]
        raised = tuple(
            alarm
            for alarm in unresolved
            if alarm.id >= first_new
            or (
                alarm.period_s * SECOND == period_ns
                and (alarm.unit, rows.time_of(alarm.detected) // period_ns) in covered
            )
        )
        monitored, windows = monitored_units(bank), sum(ledger.counts.values())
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

    def _store(self, gauge: passes.Gauge, keys: Array, totals: Array, sigmas: float) -> None:
        bank = gauge.bank
        indices, slots = np.array([ingested.span_and_slot(key) for key in keys.tolist()]).T
        for index, own in group_rows(indices).items():
            series = Series.load(bank, bank._intervals[index], gauge.period_ns)
            series = series.extended(bank, slots[own], totals[own])
            alarms = series.new_alarms(bank, sigmas, _SMALLEST | dict(self.smallest))
            bank._store.insert("alarms", list(alarms))


def measurement_frame(bank: TemplateBank) -> pd.DataFrame:
    columns = [name for name in tables(1)["measurements"] if name != "sums"]
    frame = pd.DataFrame(bank._store.select("measurements"), columns=columns)
    frame = frame.astype({name + ending: float for name in MEASURES for ending in ("", "_error")})
    frame = with_times(frame, "period_start")
    return frame.sort_values([*rows.UNIT_COLUMNS, "period_start"], ignore_index=True)


def _refuse_unusable(feed: Feed, skipped: Counter[str], periods: int) -> None:
    if periods > MAX_PERIODS:
        raise TableError(
            f"{feed.label}: the windows fall in {periods:,} periods of all units together; "
            f"the limit is {MAX_PERIODS:,}, so use a longer --period or fewer files"
        )
    if not periods:
        reason = skipped.most_common(1)[0][0] if skipped else "the table is empty"
        raise TableError(
            f"{feed.label}: no window can be measured ({reason}); "
            f"{_REMEDIES.get(reason, 'give windows like those of the calibration')}"
        )
