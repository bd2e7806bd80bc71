"""One calibration run, inside the bank's transaction."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeVar

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.calibration import passes
from gaiacal.calibration.expansion import expand
from gaiacal.calibration.modelled import Modelled
from gaiacal.calibration.planning import Plan
from gaiacal.calibration.record import CalibrationRecord, UnitRecord
from gaiacal.errors import CalibrationError, SettingError, TableError
from gaiacal.estimation import coverage
from gaiacal.estimation.checkpoint import FitCheckpoint
from gaiacal.estimation.counts import named_rejections
from gaiacal.estimation.pilot import run_pilot
from gaiacal.estimation.screening import WorkingProfiles
from gaiacal.estimation.settings import FitSettings
from gaiacal.estimation.unit_fit import Outcome, Task, UnitFit
from gaiacal.instrument.clock import iso
from gaiacal.kernels.packed_effects import BatchRows
from gaiacal.passes.inputs import InputTables
from gaiacal.passes.survey import Survey
from gaiacal.storage import ingested
from gaiacal.storage.revision import Revision
from gaiacal.storage.snapshot import Snapshot
from gaiacal.tables.reader import WindowReader
from gaiacal.threads import stream_map
from gaiacal.windows.batch import WindowBatch

Result = TypeVar("Result")

MAX_SPANS = 13_000  # units × intervals with data in one run
_MAX_HELD_OUT = 200_000  # windows, which wait in memory
_MIN_TO_HOLD_OUT = 100
_MAX_PASSES = 4
_SETTLED = 0.5  # the mean chi-square by which the last step may move a window


class Run:
    """Surveys the windows, fits each span that has any, and writes one revision."""

    def __init__(
        self,
        bank: Snapshot,
        inputs: InputTables,
        reader: WindowReader,
        settings: FitSettings,
        modelled: Modelled,
        cuts: Mapping[int, Collection[int]],
        since: Array | None,
    ) -> None:
        self._bank, self._tables, self._settings = bank, inputs, settings
        self._plan = Plan.of(bank, cuts)
        self._router = passes.Router(reader, self._plan.timeline, since)
        self._modelled, self._rows = modelled, BatchRows(reader.variables, reader.keys)
        self._problems: dict[int, str] = {}
        self._days: dict[int, set[int]] = {}

    def execute(self, recorded_settings: dict[str, Any], note: str) -> CalibrationRecord:
        survey = self._survey()
        samples = self._samples(survey)
        states = self._for_each("Finding profiles", samples, self._pilot)
        del samples, survey
        outcomes = self._converge(states)
        revision = self._write(outcomes, recorded_settings, note) if outcomes else None
        return self._record(outcomes, revision)

    def _survey(self) -> Survey:
        survey = self._tables.fold("Surveying", partial(passes.survey, self._router))
        self._labels = survey.labels
        self._given, spans = survey.given, self._plan.spans
        if not self._given.counts:
            raise TableError(
                f"{self._tables.label}: the table is empty; give one with a row for each window"
            )
        series = {n: [span.home_of.series] for n, span in enumerate(spans) if span.home_of}
        repeated = ingested.repeated_blocks(self._bank.store, "calibrate", self._given, series)
        self._router = attrs.evolve(self._router, repeated=repeated)
        self._windows: Counter[int] = Counter()
        self._unassigned: Counter[str] = Counter()
        units = set()
        for block, count in self._given.counts.items():
            span, day = ingested.span_and_slot(block[1])
            if span < 0:
                self._unassigned["not asked for" if span == passes.SKIPPED else "unknown unit"] += (
                    count
                )
                continue
            units.add(spans[span].unit)
            if block in repeated:
                self._unassigned["given before"] += count
            else:
                self._windows[span] += count
                self._days.setdefault(span, set()).update({day} - {ingested.UNTIMED})
        self._plan.refuse_splits(self._bank, units)
        if len(self._windows) > MAX_SPANS:
            raise SettingError(
                f"these windows fall in {len(self._windows):,} intervals of all units "
                f"together; give at most {MAX_SPANS:,} in one run"
            )
        if self._unassigned["given before"] and self._windows:  # the sample may be all repeats
            return self._tables.fold("Surveying what is new", partial(passes.survey, self._router))
        return survey

    def _samples(self, survey: Survey) -> dict[int, WindowBatch]:
        sample, strata = survey.reservoir.sample()
        groups = group_rows(strata // passes.STRATA_A_SPAN)
        return {span: sample.take(groups[span]) for span in sorted(self._windows)}

    def _pilot(self, span: int, sample: WindowBatch) -> UnitFit:
        home, checkpoint = self._plan.spans[span].home_of, None
        if home:
            checkpoint = FitCheckpoint.from_arrays(self._bank.checkpoint(home))
            terms, unit = checkpoint.statistics.terms, self._bank.instrument.units[home.unit]
            self._modelled.refuse_additions(terms.layout if terms else None, str(unit))
        task = Task(
            self._bank.instrument,
            self._bank.colour_scale,
            self._plan.spans[span].unit,
            self._windows[span],
            self._settings,
            self._rows,
            self._labels,
            self._days[span],
        )
        return run_pilot(task, sample, checkpoint)

    def _converge(self, states: dict[int, UnitFit]) -> dict[int, Outcome]:
        """Pass over all windows; again, for any span that the pilot had left too far off."""
        outcomes: dict[int, Outcome] = {}
        for _ in range(_MAX_PASSES):
            if not states:
                break
            finished = self._pass(states)
            outcomes |= {span: o for span, o in finished.items() if o.moved <= _SETTLED}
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
        profile_of_span = np.full(len(self._plan.spans) + 2, -1, np.int32)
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
                self._router,
                working_profiles,
                profile_of_span,
                shares * (counts >= _MIN_TO_HOLD_OUT),
            ),
        )
        batches, profiles = zip(*gathered.held_out, strict=True)
        held_out, held_rows = WindowBatch.concatenate(batches), group_rows(np.concatenate(profiles))

        def finish(span: int, state: UnitFit) -> Outcome:
            index = int(profile_of_span[span])
            own = held_out.take(held_rows[index]) if index in held_rows else None
            return state.finish(gathered.accumulator.statistics.pop(index, None), own)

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

    def _write(self, outcomes: dict[int, Outcome], settings: dict[str, Any], note: str) -> int:
        bank, store, series = self._bank, self._bank.store, {}
        unused = bank.unused_series()
        for span in outcomes:
            home = self._plan.spans[span].home_of
            series[span], unused = (home.series, unused) if home else (unused, unused + 1)
        intervals = self._plan.intervals(bank.intervals, series)
        calibrations = expand(bank, intervals, {series[n]: o.signals for n, o in outcomes.items()})

        revision = Revision(bank, "calibrate", settings, self._inputs(), note)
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
        ingested.remember_blocks(store, "calibrate", self._given, self._router.repeated, series)
        return revision.number

    def _inputs(self) -> list[dict[str, Any]]:
        counts, digests = Counter[int](), Counter[int]()
        for block, count in self._given.counts.items():
            counts[block[0]] += count
            digests[block[0]] += self._given.digests[block]
        return [
            {"name": name, "windows": counts[source], "digest": f"{digests[source] % 2**64:016x}"}
            for source, name in enumerate(self._tables.names)
        ]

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
            revision, sum(self._given.counts.values()), units, dict(+self._unassigned), notes
        )
