"""One calibration run, inside the bank's transaction."""

from collections.abc import Collection, Mapping
from itertools import count
from typing import Any

import attrs
import numpy as np

from gaiacal.bank.reading import reader_for
from gaiacal.calibration.checkpoint import KeptWindows, sums_to_arrays
from gaiacal.calibration.fitting import Fitting
from gaiacal.calibration.inheritance import Inheritance
from gaiacal.calibration.inputs import routing
from gaiacal.calibration.inputs.intake import Intake
from gaiacal.calibration.inputs.modelled import Modelled
from gaiacal.calibration.inputs.planning import Cuts, Plan, cuts_by_unit
from gaiacal.calibration.meter import PIXELS, Meter
from gaiacal.calibration.pixels.profiles import has_stamps, sampled_pixels, stamp_profiles
from gaiacal.calibration.pixels.saturation import saturation_levels
from gaiacal.calibration.results.diagnosis import diagnose
from gaiacal.calibration.results.expansion import write_models
from gaiacal.calibration.results.outcome import Outcome, seen_by, signals_of, unseen_traps
from gaiacal.calibration.results.record import CalibrationRecord, UnitRecord
from gaiacal.calibration.screens import coverage
from gaiacal.calibration.statistics import gather
from gaiacal.calibration.unit_fit import FitSettings
from gaiacal.calibration.unit_groups import days_seen, telescope_of
from gaiacal.instrument.clock import DAY, iso
from gaiacal.instrument.timeline import Timeline
from gaiacal.memory import release_unused
from gaiacal.profiles.signals import UnitSignals
from gaiacal.storage import ingested
from gaiacal.storage.revision import Revision
from gaiacal.storage.rows import checkpoint_row
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.catalogs import Catalog, given_catalog
from gaiacal.tables.passes.digests import InputDigests, fingerprints
from gaiacal.tables.passes.inputs import InputTables
from gaiacal.tables.reader import Digitisation, given_digitisation
from gaiacal.threads import stream_map
from gaiacal.windows.diagnosis import Diagnosis
from gaiacal.windows.digest import block_keys
from gaiacal.windows.reasons import Reason, named_rejections

# A stored stamp profile stays if it rests on `_MORE` times as many windows, which screens alone
# cannot explain. It counts for `_ENOUGH` windows at most, which a full sample of pixels outweighs.
_MORE, _ENOUGH = 1.1, 5000
_MOST_KNOWN = 100_000  # up to so many windows of a unit and day, the bank keeps every fingerprint


@attrs.frozen(eq=False)
class Request:
    """What a run is asked to do with its windows. `CalibrationManager.calibrate` explains it."""

    settings: FitSettings
    modelled: Modelled
    catalog: Catalog | None = attrs.field(converter=given_catalog)
    digitisation: Digitisation = attrs.field(converter=given_digitisation)
    note: str
    cuts: Cuts
    wanted: Timeline | None = None  # in a recalibration: the times whose windows are to be used
    replace: bool = False

    def recorded(self, bank: Snapshot, cuts: Collection[int]) -> dict[str, Any]:
        """The settings that the revision keeps."""
        parts = (bank.settings, self.settings, self.digitisation, self.modelled)
        catalog = self.catalog and {"name": self.catalog.name, "removed": self.catalog.removed}
        settings = {name: value for part in parts for name, value in attrs.asdict(part).items()}
        more = {"new_intervals": list(map(iso, cuts)), "replace": self.replace, "catalog": catalog}
        return settings | more


class Run:
    """Surveys the windows, fits each interval that has any, and writes one revision."""

    def __init__(self, bank: Snapshot, inputs: InputTables, request: Request) -> None:
        request = attrs.evolve(request, modelled=request.modelled.with_those_of(bank))
        self._bank, self._request = bank, request
        self._cuts = cuts_by_unit(bank.instrument, request.cuts)
        self._plan = Plan.of(bank, self._cuts, request.replace)
        reader = reader_for(
            bank,
            request.catalog,
            request.digitisation,
            with_reference=request.settings.use_references,
            with_source=True,
            **request.modelled.rows(bank, inputs)._asdict(),
        )
        if has_pixels := has_stamps(inputs):
            learned = {} if request.replace else bank.stamp_levels
            levels = saturation_levels(reader, inputs, learned)
            reader = attrs.evolve(reader, saturation_levels=levels)
        router = routing.Router(reader, self._plan.timeline, request.wanted)
        self._intake = intake = Intake(bank, inputs, self._plan, router)
        self._inherited = inherited = Inheritance(bank, intake, request.settings, request.modelled)
        self._pixels = sampled_pixels(inputs, intake.router, inherited.pixels) if has_pixels else {}
        sampled, windows = sum(map(len, inherited.samples.values())), intake.windows.values()
        pixels = sum(len(each.batch) for each in self._pixels.values())
        meter = Meter(inputs.progress, len(inherited.samples), sum(windows), sampled, pixels)
        self._fitting = Fitting(inherited, meter)

    def execute(self) -> CalibrationRecord:
        outcomes, diagnosis = self._outcomes(), self._intake.diagnosis
        release_unused()
        if not outcomes:
            return self._record(outcomes, None, diagnosis)
        outcomes = self._with_stamps(outcomes)
        variables = self._intake.router.reader.variables
        diagnosis = diagnose(diagnosis, list(outcomes.values()), self._bank, variables)
        return self._record(outcomes, self._write(outcomes, diagnosis), diagnosis)

    def _outcomes(self) -> dict[int, Outcome]:
        """Fit all intervals, and return the outcomes of those that got windows."""
        inherited = self._inherited
        finished = self._fitting.fit_all(self._request.settings.iterations)
        information = sum(gathered.total.counts.information for _, gathered in finished.values())
        days = days_seen([fit for fit, _ in finished.values()])

        def outcome(interval: int) -> Outcome:
            fit, gathered = finished[interval]
            counts = gathered.total.counts
            reasons = counts.reasons.copy()
            if interval in inherited.earlier:
                before, earlier_counts = inherited.earlier[interval]
                reasons -= earlier_counts.reasons
                share = reasons[Reason.USED] / counts.used
                chi2 = share * fit.typical_chi2 + (1 - share) * before.typical_chi2
                working = fit.working.blended(before.working, share)
                fit = attrs.evolve(fit, working=working, typical_chi2=chi2)
            if old := inherited.windows.get(interval):
                reasons -= gather(gathered.fit, old.windows.batch).counts.reasons
            coverage.require_stars(int(reasons[Reason.USED]), 1, named_rejections(reasons))
            traps = unseen_traps(fit.working, information)
            if kept := gathered.kept:  # in place of the sums, whose memory can go
                fit = attrs.evolve(fit, earlier=None)
            sample, stored = inherited.samples[interval], inherited.signals(interval)
            own = days.get(telescope_of(fit), fit.task.days)
            signals = signals_of(fit, counts, traps, seen_by(fit, counts, sample, own, stored))
            return Outcome(fit, signals, reasons, traps, kept)

        return self._fitting.each([n for n in finished if n in self._intake.windows], outcome)

    def _with_stamps(self, outcomes: dict[int, Outcome]) -> dict[int, Outcome]:
        """Fit the two-dimensional profiles again, if these windows add to their samples."""
        inherited, router, found = self._inherited, self._intake.router, {}
        if sampled := self._pixels:
            signals = {n: each for n in sampled if (each := inherited.signals(n))}
            signals |= {interval: each.signals for interval, each in outcomes.items()}
            meter, cost = self._fitting.meter, PIXELS * sum(len(n.batch) for n in sampled.values())
            iterations = self._request.settings.iterations
            found = stamp_profiles(
                sampled, signals, router.reader, iterations, lambda part: meter.advance(part * cost)
            )
            inherited.pixels |= sampled

        def with_stamp(interval: int, signals: UnitSignals) -> UnitSignals:
            new, old = found.get(interval), (stored := inherited.signals(interval)) and stored.stamp
            # A bank of format 3 may have a profile without the windows that it rests on.
            if old and (not new or min(old.windows, _ENOUGH) > _MORE * new.windows):
                new = old
            level = float(router.reader.saturation_levels[self._plan.intervals[interval].unit])
            stamp = new and attrs.evolve(new, saturation=level if np.isfinite(level) else None)
            return attrs.evolve(signals, stamp=stamp)

        return {n: attrs.evolve(o, signals=with_stamp(n, o.signals)) for n, o in outcomes.items()}

    def _write(self, outcomes: dict[int, Outcome], diagnosis: Diagnosis) -> int:
        bank, plan = self._bank, self._plan
        unused, homes = count(bank.unused_series()), plan.homes
        series = {n: homes[n].series if n in homes else next(unused) for n in outcomes}
        intervals = plan.bank_intervals(bank.intervals, series)
        inputs = list(self._intake.recorded())
        settings = self._request.recorded(bank, sorted(set().union(*self._cuts.values())))
        settings["open_cuts"] = plan.open_cuts(intervals)
        revision = Revision(bank, "calibrate", settings, inputs, self._request.note)
        revision.keep_diagnosis(attrs.asdict(diagnosis))
        write_models(bank, revision, intervals, {series[n]: o.signals for n, o in outcomes.items()})
        for gone in plan.replaced(outcomes):
            revision.forget(gone.series)
        had = frozenset().union(*self._intake.had)

        def checkpoint(interval: int) -> dict[str, Any]:
            fit, parts = outcomes[interval].fit, outcomes[interval].kept
            old = self._inherited.windows.get(interval)
            pixels = self._inherited.pixels.get(interval)
            more = pixels.to_arrays(fit.task.rows) if pixels else {}
            if parts is None:
                return checkpoint_row(sums_to_arrays(fit) | more)
            windows = parts.take(np.argsort(prints := fingerprints(parts.batch), kind="stable"))
            columns = had | (old.had if old else had)
            whole = KeptWindows(windows, fit.task.rows, fit.task.labels, columns, fit.layout.extent)
            return checkpoint_row(whole.to_arrays() | more, np.sort(prints), whole.had)

        for interval, packed in zip(outcomes, stream_map(checkpoint, outcomes), strict=True):
            revision.keep_checkpoint(series[interval], packed)
        self._remember({n: number for n, number in series.items() if not outcomes[n].kept})
        return revision.number

    def _remember(self, series: Mapping[int, int]) -> None:
        """Record digests of the windows of the intervals that keep sums, to recognise them later.

        This includes any windows that the bank had kept whole for those intervals until now.
        """
        blocks = [self._intake.given.digests(self._intake.had, _MOST_KNOWN)] * bool(series)
        for interval, old in self._inherited.windows.items():
            if interval in series:
                batch, given = old.windows.batch, InputDigests()
                keys = block_keys(np.full(len(batch), interval), batch.time, DAY)
                given.add(0, 0, keys, fingerprints(batch), batch)
                blocks.append(given.digests([old.had], _MOST_KNOWN))
        for each in blocks:
            ingested.remember_blocks(self._bank.store, "calibrate", each, series)

    def _record(
        self, outcomes: dict[int, Outcome], revision: int | None, diagnosis: Diagnosis
    ) -> CalibrationRecord:
        instrument, units = self._bank.instrument, []
        for index, windows in self._intake.windows.items():
            interval = self._plan.intervals[index]
            record = UnitRecord(instrument.units[interval.unit], iso(interval.start), windows)
            if outcome := outcomes.get(index):
                signals = outcome.signals
                kelvin = list(signals.bin_temperatures(instrument.bins).values())
                uncertainty = np.median(signals.uncertainty_at(instrument.bins.coordinate(kelvin)))
                record = attrs.evolve(
                    record,
                    used=int(outcome.reasons[Reason.USED]),
                    rejected=named_rejections(outcome.reasons),
                    templates=len(kelvin),
                    uncertainty_uas=float(uncertainty) * instrument.uas_per_pixel,
                    origin=signals.origin,
                    notes=tuple(coverage.shortfalls(signals, instrument.bins)),
                )
            else:
                rejected, problem = {"unit not calibrated": windows}, self._fitting.problems[index]
                record = attrs.evolve(record, rejected=rejected, problem=problem)
            units.append(record)
        notes = tuple(
            f"No interval starts at {iso(cut)} or later: no windows after it were calibrated. "
            "Until some are, locate flags such windows as UNSEEN."
            for cut in self._plan.unmade_cuts(outcomes.keys() or self._intake.windows.keys())[:1]
        )
        read = sum(self._intake.given.counts.values())
        unassigned = dict(self._intake.unassigned)
        return CalibrationRecord(revision, read, units, unassigned, notes, diagnosis)
