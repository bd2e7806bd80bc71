"""What a run starts from: each span's sample, and what the bank has of it and of its neighbours."""

from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration import checkpoint
from gaiacal.calibration.first_profile import resumed, started
from gaiacal.calibration.inputs.intake import Intake
from gaiacal.calibration.inputs.modelled import Modelled
from gaiacal.calibration.inputs.planning import Plan
from gaiacal.calibration.pixels.profiles import PixelWindows
from gaiacal.calibration.stand_ins import from_older_format
from gaiacal.calibration.unit_fit import SELF_RELIANT, FitSettings, Task, UnitFit
from gaiacal.instrument.clock import DAY, FOREVER, NO_TIME
from gaiacal.model.counts import WindowCounts
from gaiacal.profiles.signals import UnitSignals
from gaiacal.storage.snapshot import Snapshot
from gaiacal.windows.batch import BatchRows, WindowBatch

_ERA = 8  # so many of a unit's intervals are solved together


class Inheritance:
    """Each span's sample, and the fit, windows and pixels that the bank has kept of it.

    Intervals that get no windows may join the fit to inform those that do, and are not changed.
    """

    def __init__(
        self,
        bank: Snapshot,
        plan: Plan,
        intake: Intake,
        samples: Mapping[int, WindowBatch],
        settings: FitSettings,
        modelled: Modelled,
        keeps_origin: bool,
    ) -> None:
        self._bank, self._plan, self._intake = bank, plan, intake
        self._settings, self._modelled, self._keeps_origin = settings, modelled, keeps_origin
        self._rows = BatchRows(intake.router.reader.variables, intake.router.reader.keys)
        self._homes = {n: home for n, home in plan.homes.items() if n in samples}
        self._homes |= {n: home for n in self._lenders() if (home := plan.spans[n].home_of)}
        self.samples = dict(samples)
        self.earlier: dict[int, tuple[UnitFit, WindowCounts]] = {}  # as stored, without the sums
        self.windows: dict[int, checkpoint.KeptWindows] = {}
        self.pixels: dict[int, PixelWindows] = {}
        whole = bank.kept_fingerprints().keys()
        for span, home in self._homes.items():
            any_sample = next(iter(samples.values()))
            parts = [samples.get(span, any_sample.take(np.zeros(0, int)))]
            if home.series in whole:
                kept = checkpoint.kept_windows(self._checkpoint(span))
                known = [*kept.rows.variables, *kept.rows.keys]
                if span in samples:
                    modelled.refuse_additions(known, str(bank.instrument.units[home.unit]))
                elif modelled.additions_to(known):
                    continue
                self.windows[span] = kept.in_rows(self._rows)
                parts.append(self.windows[span].windows.batch)
            self.samples[span] = WindowBatch.concatenate(parts)

    def _checkpoint(self, span: int) -> dict[str, Array]:
        """The arrays that the bank keeps of a span. Any two-dimensional windows go to `pixels`."""
        arrays = self._bank.checkpoint(self._homes[span])
        if pixels := PixelWindows.from_arrays(arrays, self._rows):
            self.pixels[span] = pixels
        return arrays

    def signals(self, span: int) -> UnitSignals | None:
        """The signals that the bank has for a span, unless the run replaces them."""
        return self._bank.model(home).signals if (home := self._homes.get(span)) else None

    def _lenders(self) -> Iterator[int]:
        """The stored spans with no new windows that are to inform the spans with few windows.

        They are every unit's intervals at the time of those few windows, and the intervals just
        before and after a span with few.
        """
        spans, bank, new = self._plan.spans, self._bank, self._intake.windows
        gone, today = self._plan.replaced(new), bank.with_todays_sums()

        def windows(n: int) -> int:
            stored = (home := spans[n].home_of) and home not in gone and bank.model(home).signals
            return new[n] + (stored.sample.windows if stored else 0)

        poor = {n for n in new if windows(n) < SELF_RELIANT}
        days = [day for n in poor for day in self._intake.days[n]]
        first, last = (min(days) * DAY, (max(days) + 1) * DAY) if days else (FOREVER - 1, FOREVER)
        for n, span in enumerate(spans if poor else ()):
            beside = any(m in poor and spans[m].unit == span.unit for m in (n - 1, n + 1))
            usable = span.home_of and span.home_of not in gone and span.home_of.series in today
            if usable and n not in new and (beside or (span.start < last and first < span.end)):
                yield n

    def first_fit(self, span: int) -> UnitFit:
        """The fit that a span starts from: a first profile, or the one that the bank stored.

        Raises `CalibrationError` if the span's windows cannot give a profile.
        """
        task, sample, home = self._task(span), self.samples[span], self._homes.get(span)
        if home is None or span in self.windows:
            return started(task, sample)
        arrays, signals = self._checkpoint(span), self._bank.model(home).signals
        if span in self._intake.windows:
            layout = signals.effects.layout
            self._modelled.refuse_additions([*layout.names, *layout.keys], str(task.name))
        if checkpoint.is_of_this_format(arrays):
            fit = checkpoint.kept_sums(arrays, task)
        else:
            fit = from_older_format(signals, arrays, task)
        assert fit.earlier is not None
        self.earlier[span] = attrs.evolve(fit, earlier=None), fit.earlier.counts
        return resumed(fit, sample)

    def _task(self, span: int) -> Task:
        bank, intake, planned = self._bank, self._intake, self._plan.spans[span]
        earlier = sum(each.unit == planned.unit for each in self._plan.spans[:span])
        # A new interval must not move a unit's positions to another origin unasked.
        is_new = span not in self._homes and not self._plan.replaces
        keeps_origin = self._keeps_origin or (is_new and self._settings.use_references)
        newest = bank.newest_intervals.get(planned.unit) if keeps_origin else None
        task = Task(
            bank.instrument,
            bank.colour_scale,
            planned.unit,
            intake.windows.get(span, 0),
            self._settings,
            self._rows,
            intake.labels,
            intake.days.get(span, set()),
            (planned.start, planned.end),
            earlier // _ERA,
            bank.model(newest).signals.origin if newest and span in intake.windows else None,
            components=self._modelled.components,
        )
        if not (kept := self.windows.get(span)):
            return task
        time = kept.windows.batch.time
        return attrs.evolve(
            task,
            windows=task.windows + len(time),
            labels={**kept.labels, **task.labels},
            days={*task.days, *np.unique(time[time != NO_TIME] // DAY).tolist()},
            extent=kept.extent,
        )
