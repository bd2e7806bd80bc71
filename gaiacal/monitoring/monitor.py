"""The watch on a bank."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, group_rows, grouped, optional_positive, requires
from gaiacal.bank.bank import TemplateBank, bank_path
from gaiacal.bank.frames import with_times
from gaiacal.bank.health.alarms import Alarm, stored_alarms, telescope_events
from gaiacal.bank.health.verdict import Health
from gaiacal.errors import TableError
from gaiacal.instrument.clock import DAY, SECOND, iso, period_length, time_of
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.monitoring import passes
from gaiacal.monitoring.detection import threshold
from gaiacal.monitoring.record import MonitorRecord
from gaiacal.monitoring.series import MeasurementSeries
from gaiacal.storage import ingested
from gaiacal.storage.schema import MEASURES, tables
from gaiacal.storage.snapshot import WAIT_S, Snapshot, changing
from gaiacal.tables.catalogs import CatalogLike, given_catalog
from gaiacal.tables.inspection import CATALOG, diagnose_input, input_facts
from gaiacal.tables.passes.digests import Block, InputDigests
from gaiacal.tables.passes.inputs import InputTables, Progress, WindowsLike
from gaiacal.tables.reader import Digitisation, WindowReader, given_digitisation
from gaiacal.windows.digest import TimeRange, span_and_slot

MAX_PERIODS = 250_000  # units × periods in one run

# These two are not normal far out in their tails, and small changes in them do no harm.
_SMALLEST = {"chi2": 0.02, "rejected": 0.01}
_TELLING = {"reference_position", "colour", CATALOG}
_GROWN = 1.5  # the factor on a step's cost that makes its alarm new again
_REMEDIES = {
    "no time": "give a time column (or mjd, obmt_rev or transit_id)",
    "no template": "calibrate those units and times first",
}


@attrs.frozen
class Monitor:
    """Measures new windows against a bank, stores the series there, and never changes a template.

    Args:
        bank: Its path, or an open bank.
        period: The length of a measurement, such as "1d" or "6h".
        smallest: For each measure, the least change that is worth an alarm, in its unit.
        sigma: The threshold. By default it follows from the number of tests.
        wait_s: Seconds to wait for another writer.

    Examples:
        >>> Monitor("bank.db", "1d").check("next-day.parquet").alarms
        ()
    """

    bank: Path = attrs.field(converter=bank_path)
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
        windows: WindowsLike,
        *,
        catalog: CatalogLike | None = None,
        digitisation: Digitisation | None = None,
        scheduler: str | None = None,
        progress: Progress | None = None,
    ) -> MonitorRecord:
        """Measure these windows, store the series, and raise any alarms.

        Args:
            windows: A table or a file's path, or several of either.
            catalog, digitisation, scheduler, progress: As for `CalibrationManager.calibrate`.
        """
        with (
            InputTables.open(windows, scheduler, progress) as inputs,
            changing(self.bank, self.wait_s) as bank,
        ):
            listed = given_catalog(catalog)
            reader = WindowReader(
                bank.instrument,
                bank.colour_scale,
                listed,
                given_digitisation(digitisation),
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

    def health(self) -> Health:
        """Whether each unit is healthy, drifting, unchecked or without a template."""
        with TemplateBank.open(self.bank) as bank:
            return Health.of(bank.snapshot)

    def _check(self, inputs: InputTables, meter: passes.ResidualMeter) -> MonitorRecord:
        bank, period_ns = meter.bank.snapshot, meter.period_ns
        purpose, heads = f"monitor {period_ns // SECOND}", list(inputs.heads())
        had = [
            {
                *input_facts(head, meter.reader).used,
                *[CATALOG] * (meter.reader.catalog is not None),
            }
            for head in heads
        ]
        survey = inputs.fold("Surveying", partial(passes.survey, meter))
        blocks, smallest = (
            list(map(span_and_slot, survey.given.keys)),
            {**_SMALLEST, **self.smallest},
        )
        covered = {
            (bank.instrument.units[bank.intervals[n].unit], slot) for n, slot in blocks if n >= 0
        }
        windows = sum(survey.given.counts.values())
        _refuse_unusable(inputs, survey.tallies, len(covered) * (survey.tallies.total() < windows))
        if repeats := _repeats(meter, purpose, survey.given, had):
            meter = attrs.evolve(meter, repeats=repeats)
            survey = inputs.fold("Surveying what is new", partial(passes.survey, meter))
        sigmas = self.sigma or threshold(
            len(bank.instrument.units) * len(MEASURES), period_ns / DAY
        )
        before = grouped(stored_alarms(bank), lambda alarm: (alarm.unit, alarm.period_s))
        if measured := windows - survey.tallies.total():
            typical = passes.centres(meter, *survey.reservoir.sample())
            totals = inputs.fold("Measuring", partial(passes.measure, meter, typical))
            _store(meter, typical.index.to_numpy(), totals)
            series = {index: interval.series for index, interval in enumerate(bank.intervals)}
            ingested.remember_blocks(bank.store, purpose, survey.given.digests(had), series)
        for interval in (bank.intervals[n] for n in {n for n, _ in blocks if n >= 0}):
            found = MeasurementSeries.load(bank, interval, period_ns).alarms(sigmas, smallest)
            bank.monitor_log.set_alarms(interval.series, period_ns // SECOND, found)
        unresolved = [alarm for alarm in stored_alarms(bank) if not alarm.resolved]
        raised = tuple(
            alarm
            for alarm in unresolved
            if _is_news(alarm, before.get((alarm.unit, alarm.period_s), []))
            or (alarm.unit, time_of(alarm.detected) // period_ns) in covered
        )
        monitored = bank.monitor_log.monitored_units()
        return MonitorRecord(
            windows,
            measured,
            len({slot for _, slot in covered}),
            dict(survey.tallies),
            sigmas,
            raised,
            tuple(alarm for alarm in unresolved if alarm not in raised),
            tuple(telescope_events(unresolved, monitored)),
            tuple(monitored),
            Health.of(bank, unresolved),
            diagnose_input(heads, meter.reader, bank.diagnosis.facts),
        )


def _store(meter: passes.ResidualMeter, keys: Array, totals: passes.Totals) -> None:
    bank, parts = meter.bank.snapshot, passes.centred(totals)
    indices, slots = np.array([span_and_slot(key) for key in keys.tolist()]).T
    for index, rows in group_rows(indices).items():
        series = MeasurementSeries.load(bank, bank.intervals[index], meter.period_ns)
        series.add(slots[rows], totals.sums[rows], parts[rows])


def _is_news(alarm: Alarm, earlier: list[Alarm]) -> bool:
    """Whether it is none of the earlier alarms of its unit, or has grown since."""
    growth = 1 if alarm.pattern == "ramp" else _GROWN
    costs = [each.cost_uas or 0.0 for each in earlier if each.is_near(alarm.time)]
    return not costs or (alarm.cost_uas or 0.0) > growth * max(costs)


def _repeats(
    meter: passes.ResidualMeter, purpose: str, given: InputDigests, had: list[set[str]]
) -> dict[Block, list[TimeRange]]:
    """What to leave out. A period whose windows come again with more to tell is measured afresh."""
    bank = meter.bank.snapshot
    of_unit = grouped(bank.intervals, lambda interval: interval.unit)
    relatives = {n: [i.series for i in of_unit[each.unit]] for n, each in enumerate(bank.intervals)}
    known = ingested.known_blocks(bank.store, purpose, given.keys, relatives)
    for source, key in given.repeats(known):
        index, slot = span_and_slot(key)
        if any(old.smallest and (had[source] - old.had) & _TELLING for old in known.get(key, ())):
            del known[key]
            for series in relatives[index]:
                ingested.forget_blocks(bank.store, purpose, series, slot)
                bank.monitor_log.remove_period(
                    series, meter.period_ns // SECOND, iso(slot * meter.period_ns)
                )
    return {block: ranges for block, ranges in given.repeats(known).items() if block[1] >= 0}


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
