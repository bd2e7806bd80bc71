"""One calibration run, inside the bank's transaction."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeVar

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.calibration import passes
from gaiacal.calibration.diagnosis import Fitted, diagnose
from gaiacal.calibration.expansion import expand
from gaiacal.calibration.intake import Intake
from gaiacal.calibration.modelled import Modelled
from gaiacal.calibration.planning import Plan
from gaiacal.calibration.record import CalibrationRecord, UnitRecord
from gaiacal.errors import CalibrationError
from gaiacal.estimation.checkpoint import FitCheckpoint
from gaiacal.estimation.pilot import run_pilot
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.counts import named_rejections
from gaiacal.estimation.screens.screening import WorkingProfiles
from gaiacal.estimation.settings import FitSettings
from gaiacal.estimation.unit_fit import Outcome, Task, UnitFit
from gaiacal.instrument.clock import iso
from gaiacal.passes.inputs import InputTables
from gaiacal.storage import ingested
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.reader import WindowReader
from gaiacal.threads import stream_map
from gaiacal.windows.batch import BatchRows, WindowBatch
from gaiacal.windows.diagnosis import Diagnosis

Result = TypeVar("Result")


_MAX_HELD_OUT = 200_000  # windows, which wait in memory
_MIN_TO_HOLD_OUT = 100
_MAX_PASSES = 5
_SETTLED = 0.5  # the mean chi-square by which the last step may move a window


@attrs.frozen(eq=False)
class Request:
    """What a run is asked to do, beyond reading its windows."""

    settings: FitSettings
    modelled: Modelled
    cuts: Mapping[int, Collection[int]]  # by unit: where new intervals start
    since: Array | None  # by unit, in a recalibration: earlier windows are not wanted
    recorded_settings: dict[str, Any]
    note: str


class Run:
    """Surveys the windows, fits each span that has any, and writes one revision."""

    def __init__(
        self, bank: Snapshot, inputs: InputTables, reader: WindowReader, request: Request
    ) -> None:
        self._bank, self._tables, self._request, self._settings = (
            bank,
            inputs,
            request,
            request.settings,
        )
        self._plan, self._rows = (
            Plan.of(bank, request.cuts),
            BatchRows(reader.variables, reader.keys),
        )
        router = passes.Router(reader, self._plan.timeline, request.since)
        self._intake, self._samples = Intake.survey(bank, inputs, self._plan, router)
        self._windows = self._intake.windows
        self._problems: dict[int, str] = {}

    def execute(self) -> CalibrationRecord:
        states = self._for_each("Finding profiles", self._samples, self._pilot)
        self._samples.clear()
        outcomes, units = self._converge(states), self._bank.instrument.units
        fits = [Fitted(units[self._plan.spans[span].unit], own) for span, own in outcomes.items()]
        diagnosis = diagnose(self._intake.diagnosis, fits, self._bank, self._rows.variables)
        revision = self._write(outcomes, diagnosis) if outcomes else None
        return attrs.evolve(self._record(outcomes, revision), diagnosis=diagnosis)

    def _origin_to_keep(self, unit: int) -> str | None:
        """A recalibration must not move a unit's positions to another origin."""
        if self._request.since is None or unit not in self._bank.newest_intervals:
            return None
        return self._bank.model(self._bank.newest_intervals[unit]).signals.origin

    def _pilot(self, span: int, sample: WindowBatch) -> UnitFit:
        home, checkpoint = self._plan.spans[span].home_of, None
        if home:
            checkpoint = FitCheckpoint.from_arrays(self._bank.checkpoint(home))
            terms, unit = checkpoint.statistics.terms, self._bank.instrument.units[home.unit]
            self._request.modelled.refuse_additions(terms.layout if terms else None, str(unit))
        task = Task(
            self._bank.instrument,
            self._bank.colour_scale,
            self._plan.spans[span].unit,
            self._windows[span],
            self._settings,
            self._rows,
            self._intake.labels,
            self._intake.days[span],
            self._origin_to_keep(self._plan.spans[span].unit),
        )
        return run_pilot(task, sample, checkpoint)

    def _converge(self, states: dict[int, UnitFit]) -> dict[int, Outcome]:
        """Pass over all windows; again, for any span that the pilot had left too far off."""
        outcomes: dict[int, Outcome] = {}
        for left in range(_MAX_PASSES - 1, -1, -1):
            if not states:
                break
            finished = self._pass(states)
            outcomes |= {
                span: o
                for span, o in finished.items()
                if o.moved <= _SETTLED and not (o.warped and left)
            }
            states = {
                span: attrs.evolve(
                    states[span],
                    working=o.checkpoint.working,
                    hyperparameters=o.checkpoint.hyperparameters,
                )
                for span, o in finished.items()
                if span not in outcomes
            }
        for span in states:
            self._problems[span] = (
                "its fit did not converge; check that the windows hold single "
                "stars of one detector, or allow more --iterations"
            )
        return dict(sorted(outcomes.items()))

    def _pass(self, states: dict[int, UnitFit]) -> dict[int, Outcome]:
        spans = list(states)
        profile_of_span = np.full(len(self._plan.spans) + len(passes.UNASSIGNED), -1, np.int32)
        profile_of_span[spans] = np.arange(len(spans))
        counts = np.array([*(self._windows[span] for span in spans), 1])
        shares = np.minimum(self._settings.held_out, _MAX_HELD_OUT / len(spans) / counts)
        working_profiles = WorkingProfiles(
            [state.working for state in states.values()], self._settings
        )
        gathered = self._tables.fold(
            "Accumulating",
            partial(
                passes.accumulate,
                self._intake.router,
                working_profiles,
                profile_of_span,
                shares * (counts >= _MIN_TO_HOLD_OUT),
            ),
        )
        held_out = passes.HeldOut.joined(gathered.held_out)
        held_rows = group_rows(held_out.profile)

        def finish(span: int, state: UnitFit) -> Outcome:
            index = int(profile_of_span[span])
            statistics = gathered.accumulator.statistics.pop(index, None)
            if (rows := held_rows.get(index)) is None:
                return state.finish(statistics, None, {})
            others = {name: values[rows] for name, values in held_out.others.items()}
            return state.finish(statistics, held_out.batch.take(rows), others)

        return self._for_each("Solving", states, finish)

    def _for_each(
        self, stage: str, items: Mapping[int, Any], work: Callable[[int, Any], Result]
    ) -> dict[int, Result]:
        """A span that fails is noted, and does not stop the others."""

        def attempt(span: int) -> Result | None:
            try:
                return work(span, items[span])
            except CalibrationError as error:
                self._problems[span] = str(error)
                return None

        results = {}
        for done, (span, result) in enumerate(
            zip(items, stream_map(attempt, items), strict=True), 1
        ):
            self._tables.progress(stage, done, len(items))
            if result is not None:
                results[span] = result
        return results

    def _write(self, outcomes: dict[int, Outcome], diagnosis: Diagnosis) -> int:
        bank, store, series = self._bank, self._bank.store, {}
        unused = bank.unused_series()
        for span in outcomes:
            home = self._plan.spans[span].home_of
            series[span], unused = (home.series, unused) if home else (unused, unused + 1)
        intervals = self._plan.intervals(bank.intervals, series)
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
        for span, outcome in outcomes.items():
            revision.keep_checkpoint(series[span], outcome.checkpoint.to_arrays())
        ingested.remember_blocks(
            store, "calibrate", self._intake.given.digests(self._intake.had), series
        )
        return revision.number

    def _record(self, outcomes: dict[int, Outcome], revision: int | None) -> CalibrationRecord:
        instrument, units = self._bank.instrument, []
        for index, windows in sorted(self._windows.items()):
            span = self._plan.spans[index]
            record = UnitRecord(instrument.units[span.unit], iso(span.start), windows)
            if outcome := outcomes.get(index):
                signals = outcome.signals
                kelvin = list(signals.bin_temperatures(instrument.bins).values())
                uncertainty = np.median(signals.uncertainty_at(instrument.bins.coordinate(kelvin)))
                units.append(
                    attrs.evolve(
                        record,
                        used=outcome.counts.used,
                        rejected=named_rejections(outcome.counts.reasons),
                        templates=len(kelvin),
                        uncertainty_uas=float(uncertainty) * instrument.uas_per_pixel,
                        origin=signals.origin,
                        notes=tuple(coverage.shortfalls(signals, instrument.bins)),
                    )
                )
            else:
                rejected = {"unit not calibrated": windows}
                units.append(attrs.evolve(record, rejected=rejected, problem=self._problems[index]))
        notes = tuple(
            f"No interval starts at {iso(cut)} or later: no windows after it were calibrated."
            for cut in self._plan.unmade_cuts(outcomes.keys() or self._windows.keys())[:1]
        )
        return CalibrationRecord(
            revision, sum(self._intake.given.counts.values()), units, self._intake.unassigned, notes
        )
