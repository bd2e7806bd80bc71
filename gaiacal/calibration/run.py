"""One calibration run, inside the bank's transaction."""

from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration.diagnosis import diagnose
from gaiacal.calibration.expansion import expand
from gaiacal.calibration.fitting import Finished, Fitting
from gaiacal.calibration.inheritance import Inheritance
from gaiacal.calibration.inputs import routing
from gaiacal.calibration.inputs.intake import Intake
from gaiacal.calibration.inputs.modelled import Modelled
from gaiacal.calibration.inputs.planning import Plan
from gaiacal.calibration.meter import Meter
from gaiacal.calibration.passes import Accumulation
from gaiacal.calibration.record import CalibrationRecord, UnitRecord
from gaiacal.calibration.stamps import has_stamps, stamp_profiles
from gaiacal.estimation.checkpoint import KeptSums, KeptWindows
from gaiacal.estimation.outcome import Outcome, signals_of
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.counts import Reason, named_rejections
from gaiacal.estimation.settings import FitSettings
from gaiacal.instrument.clock import DAY, iso
from gaiacal.memory import put_back
from gaiacal.passes.digests import InputDigests
from gaiacal.passes.fingerprints import fingerprints
from gaiacal.passes.inputs import InputTables
from gaiacal.profiles.stamp import StampProfile
from gaiacal.storage import ingested
from gaiacal.storage.revision import Revision
from gaiacal.storage.rows import Checkpoint
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.reader import WindowReader
from gaiacal.threads import stream_map
from gaiacal.windows.diagnosis import Diagnosis
from gaiacal.windows.digest import block_keys
from gaiacal.windows.shelved import ShelvedWindows


@attrs.frozen(eq=False)
class Request:
    """What a run is asked to do, beyond reading its windows."""

    settings: FitSettings
    modelled: Modelled
    cuts: Mapping[int, Collection[int]]  # by unit: where new intervals start
    since: Array | None  # by unit, in a recalibration: earlier windows are not wanted
    recorded_settings: dict[str, Any]
    note: str
    replace: bool


class Run:
    """Surveys the windows, fits each span that has any, and writes one revision."""

    def __init__(
        self, bank: Snapshot, inputs: InputTables, reader: WindowReader, request: Request
    ) -> None:
        self._bank, self._tables, self._request = bank, inputs, request
        self._plan = Plan.of(bank, request.cuts, request.replace)
        router = routing.Router(reader, self._plan.timeline, request.since)
        self._intake, samples = Intake.survey(bank, inputs, self._plan, router)
        self._inherited = inherited = Inheritance(
            bank,
            self._plan,
            self._intake,
            samples,
            request.settings,
            request.modelled,
            request.since is not None,
        )
        meter = Meter.of(
            inputs.progress, len(inherited.samples), sum(self._intake.windows.values())
        )
        kept = {span: each.windows for span, each in inherited.windows.items()}
        accumulation = Accumulation(
            inputs, self._intake.router, meter, inherited.samples, self._intake.sampled, kept
        )
        self._fitting = Fitting(inherited.samples, accumulation, meter)

    def execute(self) -> CalibrationRecord:
        fitting, inherited = self._fitting, self._inherited
        finished = fitting.finished(fitting.started(inherited.first_fit))
        ours = [span for span in finished if span in self._intake.windows]
        outcomes = fitting.each(ours, lambda span: self._outcome(span, finished[span]))
        kept = {span: finished[span].gathered.kept for span in outcomes}
        finished.clear()
        outcomes = self._with_stamps(outcomes)
        variables = self._intake.router.reader.variables
        diagnosis = diagnose(self._intake.diagnosis, list(outcomes.values()), self._bank, variables)
        revision = self._write(outcomes, kept, diagnosis) if outcomes else None
        return attrs.evolve(self._record(outcomes, revision), diagnosis=diagnosis)

    def _outcome(self, span: int, finished: Finished) -> Outcome:
        fit, validation = finished.fit, finished.validation
        assert fit.earlier is not None
        counts, reasons = fit.earlier.counts, fit.earlier.counts.reasons.copy()
        if before := self._inherited.sums.get(span):
            reasons -= before.counts.reasons
            share = reasons[Reason.USED] / counts.used
            chi2 = share * fit.typical_chi2 + (1 - share) * before.typical_chi2
            fit = attrs.evolve(
                fit, working=fit.working.blended(before.working, share), typical_chi2=chi2
            )
            validation = validation.after(before.validation)
        if old := self._inherited.windows.get(span):
            reasons -= finished.gathered.gatherer.pull(old.windows.batch).counts.reasons
        coverage.require_stars(int(reasons[Reason.USED]), 1, named_rejections(reasons))
        signals = signals_of(fit, counts, validation)
        if finished.gathered.kept is not None:  # in place of the sums, whose memory can go
            fit = attrs.evolve(fit, earlier=None)
        return Outcome(fit, signals, validation, reasons, before is None or before.sound)

    def _with_stamps(self, outcomes: dict[int, Outcome]) -> dict[int, Outcome]:
        """An interval keeps the two-dimensional profile that rests on the more windows."""
        signals, found = {span: each.signals for span, each in outcomes.items()}, {}
        if outcomes and has_stamps(self._tables):
            found = stamp_profiles(self._tables, self._intake.router, signals)

        def best(span: int) -> StampProfile | None:
            home = None if self._plan.replaces else self._plan.spans[span].home_of
            both = found.get(span), self._bank.model(home).signals.stamp if home else None
            return max(filter(None, both), key=lambda each: each.windows, default=None)

        return {
            span: attrs.evolve(each, signals=attrs.evolve(each.signals, stamp=best(span)))
            for span, each in outcomes.items()
        }

    def _write(
        self,
        outcomes: dict[int, Outcome],
        kept: Mapping[int, ShelvedWindows | None],
        diagnosis: Diagnosis,
    ) -> int:
        bank, plan, series = self._bank, self._plan, {}
        unused = bank.unused_series()
        for span in outcomes:
            home = None if plan.replaces else plan.spans[span].home_of
            series[span], unused = (home.series, unused) if home else (unused, unused + 1)
        intervals = plan.intervals(bank.intervals, series)
        calibrations = expand(bank, intervals, {series[n]: o.signals for n, o in outcomes.items()})
        inputs = list(self._intake.inputs(self._tables.names))
        revision = Revision(
            bank, "calibrate", self._request.recorded_settings, inputs, self._request.note
        )
        revision.keep_diagnosis(attrs.asdict(diagnosis))
        stored = revision.add_calibrations(list(calibrations.values()))
        ids = dict(zip(calibrations, stored, strict=True))
        revision.set_intervals(
            [
                attrs.evolve(each, calibration=ids.get(each.series, each.calibration))
                for each in intervals
            ]
        )
        for interval in plan.replaced(outcomes):
            revision.forget(interval.series)
        had = frozenset().union(*self._intake.had)

        def checkpoint(span: int) -> Checkpoint:
            outcome, parts, old = outcomes[span], kept[span], self._inherited.windows.get(span)
            fit = outcome.fit
            if parts is None:
                arrays = KeptSums(fit, outcome.validation, outcome.sound).to_arrays()
                packed = Checkpoint.of(arrays)
                put_back(*arrays.values())
                return packed
            windows = parts.whole()
            windows = windows.take(np.argsort(prints := fingerprints(windows.batch), kind="stable"))
            whole = KeptWindows(
                windows,
                fit.task.rows,
                fit.task.labels,
                had | (old.had if old else had),
                fit.layout.extent,
            )
            return Checkpoint.of(whole.to_arrays(), np.sort(prints), whole.had)

        for span, packed in zip(outcomes, stream_map(checkpoint, outcomes), strict=True):
            revision.keep_checkpoint(series[span], packed)
        self._remember({span: number for span, number in series.items() if kept[span] is None})
        return revision.number

    def _remember(self, series: Mapping[int, int]) -> None:
        """The blocks of the spans that keep sums, and with them those that they had kept whole."""
        blocks = [self._intake.given.digests(self._intake.had)] * bool(series)
        for span, old in self._inherited.windows.items():
            if span in series:
                batch, given = old.windows.batch, InputDigests()
                given.add(
                    0,
                    block_keys(np.full(len(batch), span), batch.time, DAY),
                    fingerprints(batch),
                    batch.time,
                )
                blocks.append(given.digests([old.had]))
        for each in blocks:
            ingested.remember_blocks(self._bank.store, "calibrate", each, series)

    def _record(self, outcomes: dict[int, Outcome], revision: int | None) -> CalibrationRecord:
        instrument, units = self._bank.instrument, []
        for index, windows in self._intake.windows.items():
            span = self._plan.spans[index]
            record = UnitRecord(instrument.units[span.unit], iso(span.start), windows)
            if outcome := outcomes.get(index):
                signals = outcome.signals
                kelvin = list(signals.bin_temperatures(instrument.bins).values())
                uncertainty = np.median(signals.uncertainty_at(instrument.bins.coordinate(kelvin)))
                units.append(
                    attrs.evolve(
                        record,
                        used=int(outcome.reasons[Reason.USED]),
                        rejected=named_rejections(outcome.reasons),
                        templates=len(kelvin),
                        uncertainty_uas=float(uncertainty) * instrument.uas_per_pixel,
                        origin=signals.origin,
                        notes=tuple(coverage.shortfalls(signals, instrument.bins)),
                    )
                )
            else:
                rejected = {"unit not calibrated": windows}
                units.append(
                    attrs.evolve(record, rejected=rejected, problem=self._fitting.problems[index])
                )
        notes = tuple(
            f"No interval starts at {iso(cut)} or later: no windows after it were calibrated."
            for cut in self._plan.unmade_cuts(outcomes.keys() or self._intake.windows.keys())[:1]
        )
        return CalibrationRecord(
            revision, sum(self._intake.given.counts.values()), units, self._intake.unassigned, notes
        )
