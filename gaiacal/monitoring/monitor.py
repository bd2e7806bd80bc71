"""The `Monitor`, which checks new windows against a bank and raises alarms."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, among, group_rows, grouped, optional_positive, requires
from gaiacal.bank.bank import TemplateBank, bank_path
from gaiacal.bank.frames import measurement_frame
from gaiacal.bank.health.alarms import Alarm, Event, stored_alarms, telescope_events
from gaiacal.bank.health.verdict import Health
from gaiacal.bank.reading import reader_for
from gaiacal.errors import SettingError, TableError
from gaiacal.instrument.clock import DAY, SECOND, iso, period_length, time_of
from gaiacal.monitoring import passes
from gaiacal.monitoring.detection import threshold
from gaiacal.monitoring.record import MonitorRecord
from gaiacal.monitoring.series import MeasurementSeries
from gaiacal.storage import ingested
from gaiacal.storage.schema import MEASURES
from gaiacal.storage.snapshot import WAIT_S, changing
from gaiacal.tables.catalogs import CatalogLike, given_catalog
from gaiacal.tables.inspection import CATALOG, diagnose_input, input_facts
from gaiacal.tables.passes.digests import InputDigests
from gaiacal.tables.passes.inputs import InputTables, Progress, WindowsLike
from gaiacal.tables.passes.repeats import Repeats
from gaiacal.tables.reader import Digitisation, given_digitisation
from gaiacal.windows.digest import Digest, interval_and_slot

# These two measures are not normal far out in their tails, and small changes in them do no harm.
_SMALLEST = {"chi2": 0.02, "rejected": 0.01}
_TELLING = {"reference_position", "colour", CATALOG}
_MOST_KNOWN = 256  # the bank keeps every fingerprint of a period with up to this many windows
_REMEDIES = {
    "no time": "give a time column (or mjd, obmt_rev or transit_id)",
    "no template": "calibrate those units and times first",
}


@attrs.frozen
class Monitor:
    """Detects changes of the instrument, by comparing new windows with a bank's profiles.

    It stores its measurements and alarms in the bank, and never changes a template.

    Args:
        bank: An open bank, or its path.
        period: The time over which windows are averaged into one measurement, such as "1d" or "6h".
        smallest: The least change that raises an alarm, by measure, such as `{"position": 5}`.
            Position is in µas and width in ppm; docs/monitoring.md lists the others.
        sigma: The alarm threshold, in σ. By default it follows from the number of tests.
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
            settings = given_catalog(catalog), given_digitisation(digitisation)
            reader = reader_for(bank, *settings, with_source=True)
            meter = passes.ResidualMeter(TemplateBank(bank), reader, period_length(self.period))
            return self._check(inputs, meter)

    def series(self) -> pd.DataFrame:
        """A row for each stored period of each unit, with every measure and its error."""
        with TemplateBank.open(self.bank, wait_s=self.wait_s) as bank:
            return measurement_frame(bank.snapshot)

    def alarms(self) -> list[Alarm]:
        """Every alarm that the bank holds, resolved or not."""
        with TemplateBank.open(self.bank, wait_s=self.wait_s) as bank:
            return stored_alarms(bank.snapshot)

    def health(self) -> Health:
        """Whether each unit is healthy, drifting, unchecked or without a template."""
        with TemplateBank.open(self.bank, wait_s=self.wait_s) as bank:
            return Health.of(bank.snapshot)

    def dismiss(self, alarm: Alarm | Event, reason: str) -> None:
        """Set an alarm aside, so that it no longer stands or widens error bars.

        The bank keeps the reason. The alarm stands again if its cost grows by half.

        Args:
            alarm: One of `alarms`, or an event with all its alarms.
            reason: Why it is no fault of the instrument.
        """
        if not isinstance(reason, str) or not reason.strip():
            raise SettingError("give a reason for the dismissal")
        rows = [
            each.unit.cells | {"began": each.time, "cost_uas": each.cost_uas, "reason": reason}
            for each in (alarm.alarms if isinstance(alarm, Event) else [alarm])
        ]
        with changing(self.bank, self.wait_s) as bank:
            bank.monitor_log.dismiss(rows)

    def _check(self, inputs: InputTables, meter: passes.ResidualMeter) -> MonitorRecord:
        bank, period_ns = meter.bank.snapshot, meter.period_ns
        purpose, heads = f"monitor {period_ns // SECOND}", inputs.heads
        joined = [CATALOG] * (meter.reader.catalog is not None)
        had = [{*input_facts(head, meter.reader).used, *joined} for head in heads]
        survey = passes.survey(meter, inputs, "Surveying")
        repeats = _repeats(meter, purpose, survey.given, had)
        blocks = list(map(interval_and_slot, survey.given.keys))
        smallest = {**_SMALLEST, **self.smallest}
        covered = {
            (bank.instrument.units[bank.intervals[n].unit], slot)
            for n, slot in blocks
            if n >= 0 and repeats.plausible[0] <= slot * period_ns <= repeats.plausible[1]
        }
        windows = sum(survey.given.counts.values())
        _refuse_unusable(inputs, survey.tallies, len(covered) * (survey.tallies.total() < windows))
        before = grouped(stored_alarms(bank), lambda alarm: (alarm.unit, alarm.period_s))
        if repeats:
            meter = attrs.evolve(meter, repeats=repeats)
            survey = passes.survey(meter, inputs, "Surveying what is new")
        tested = len(bank.instrument.units) * len(MEASURES)
        sigmas = self.sigma or threshold(tested, period_ns / DAY)
        if measured := windows - survey.tallies.total():
            typical = passes.centres(meter, *survey.reservoir.sample(), survey.given.counts)
            _store(meter, typical.index.to_numpy(), passes.measure(meter, inputs, typical))
            series = {index: interval.series for index, interval in enumerate(bank.intervals)}
            digests = survey.given.digests(had, _MOST_KNOWN)
            ingested.remember_blocks(bank.store, purpose, digests, series)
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
        monitored, told = bank.monitor_log.monitored_units(), diagnose_input(heads, meter.reader)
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
            Health.of(bank),
            attrs.evolve(told, warnings=(*told.warnings, *repeats.warnings)),
        )


def _store(meter: passes.ResidualMeter, keys: Array, totals: passes.Totals) -> None:
    bank, parts = meter.bank.snapshot, passes.centred(totals)
    indices, slots = np.array([interval_and_slot(key) for key in keys.tolist()]).T
    for index, rows in group_rows(indices).items():
        series = MeasurementSeries.load(bank, bank.intervals[index], meter.period_ns)
        series.add(slots[rows], totals.sums[rows], parts[rows])


def _is_news(alarm: Alarm, earlier: list[Alarm]) -> bool:
    """Whether an alarm is none of its unit's earlier alarms, or has grown since."""
    return not any(alarm.was_known_as(each.time, each.cost_uas) for each in earlier)


def _repeats(
    meter: passes.ResidualMeter, purpose: str, given: InputDigests, had: list[set[str]]
) -> Repeats:
    """Find the windows that were measured before, so that they can be left out.

    If a period's windows come again with more information, its stored measurement is deleted
    instead, and the period is measured afresh.
    """
    bank, period_ns = meter.bank.snapshot, meter.period_ns
    of_unit = grouped(bank.intervals, lambda interval: interval.unit)
    relatives = {n: [i.series for i in of_unit[each.unit]] for n, each in enumerate(bank.intervals)}
    known = ingested.known_blocks(bank.store, purpose, given.keys, relatives)
    blocks = grouped((block for block in given.rows if block[1] in known), lambda block: block[1])
    prints = given.prints()
    for key, ours in blocks.items():
        news = [given[block]._replace(had=frozenset(had[block[0]])) for block in ours]
        olds = np.concatenate([old.smallest for old in known[key]])
        if len(olds) and among(olds, prints).all() and _tell_more(news, known[key]):
            index, slot = interval_and_slot(key)
            del known[key]
            for series in relatives[index]:
                ingested.forget_blocks(bank.store, purpose, series, slot)
                bank.monitor_log.remove_period(series, period_ns // SECOND, iso(slot * period_ns))
    return Repeats.of(given, period_ns, known)


def _tell_more(news: Sequence[Digest], olds: Sequence[Digest]) -> bool:
    """Whether the blocks of a period hold more windows than its old ones, other references, or a
    column that those lacked.
    """
    count, old_count = (sum(each.windows for each in side) for side in (news, olds))
    references, old_references = (sum(each.references for each in side) for side in (news, olds))
    gained = _TELLING & {name for new in news for old in olds for name in new.had - old.had}
    corrected = references and old_references and references != old_references
    return count > old_count or (count == old_count and bool(gained or corrected))


def _refuse_unusable(inputs: InputTables, skipped: Counter[str], periods: int) -> None:
    passes.require_few_periods(inputs.label, periods)
    if not periods:
        reason = skipped.most_common(1)[0][0] if skipped else "the table is empty"
        raise TableError(
            f"{inputs.label}: no window can be measured ({reason}); "
            f"{_REMEDIES.get(reason, 'give windows like those of the calibration')}"
        )
