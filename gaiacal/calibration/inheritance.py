"""What a run starts from: each interval's sample, and what the bank has of it and of others."""

from collections.abc import Iterator

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration import checkpoint
from gaiacal.calibration.first_profile import resumed, started
from gaiacal.calibration.inputs.intake import Intake
from gaiacal.calibration.inputs.modelled import Modelled
from gaiacal.calibration.pixels.profiles import PixelWindows
from gaiacal.calibration.stand_ins import from_older_format
from gaiacal.calibration.unit_fit import SELF_RELIANT, FitSettings, Task, UnitFit
from gaiacal.instrument.clock import DAY, FOREVER, NO_TIME
from gaiacal.instrument.timeline import Interval
from gaiacal.model.counts import WindowCounts
from gaiacal.profiles.signals import UnitSignals
from gaiacal.storage.snapshot import Snapshot
from gaiacal.windows.batch import BatchRows, WindowBatch

_ERA = 8  # so many of a unit's intervals are solved together


class Inheritance:
    """Each interval's sample, and the fit, windows and pixels that the bank has kept of it.

    Intervals that get no windows may join the fit to inform those that do, and are not changed.
    """

    def __init__(
        self, bank: Snapshot, intake: Intake, settings: FitSettings, modelled: Modelled
    ) -> None:
        self.intake, self._bank, self._plan = intake, bank, intake.plan
        self._settings, self._modelled = settings, modelled
        self.samples = samples = intake.samples  # the bank's windows join them, in place
        self._rows = BatchRows(intake.router.reader.variables, intake.router.reader.keys)
        self._homes = {n: home for n, home in self._plan.homes.items() if n in samples}
        self._homes |= self._lenders()
        self.earlier: dict[int, tuple[UnitFit, WindowCounts]] = {}  # as stored, without the sums
        self.windows: dict[int, checkpoint.KeptWindows] = {}
        self.pixels: dict[int, PixelWindows] = {}
        whole = bank.kept_fingerprints().keys()
        for interval, home in self._homes.items():
            any_sample = next(iter(samples.values()))
            parts = [samples.get(interval, any_sample.take(np.zeros(0, int)))]
            if home.series in whole:
                kept = checkpoint.kept_windows(self._checkpoint(interval))
                known = [*kept.rows.variables, *kept.rows.keys]
                if interval in samples:
                    modelled.refuse_additions(known, str(bank.instrument.units[home.unit]))
                elif modelled.additions_to(known):
                    continue
                self.windows[interval] = kept.in_rows(self._rows)
                parts.append(self.windows[interval].windows.batch)
            samples[interval] = WindowBatch.concatenate(parts)

    def _checkpoint(self, interval: int) -> dict[str, Array]:
        """The arrays that the bank keeps of an interval. Two-dimensional windows go to `pixels`."""
        arrays = self._bank.checkpoint(self._homes[interval])
        if pixels := PixelWindows.from_arrays(arrays, self._rows):
            self.pixels[interval] = pixels
        return arrays

    def signals(self, interval: int) -> UnitSignals | None:
        """The signals that the bank has for an interval, unless the run replaces them."""
        return self._bank.model(home).signals if (home := self._homes.get(interval)) else None

    def _lenders(self) -> Iterator[tuple[int, Interval]]:
        """The stored intervals with no new windows that are to inform those with few windows.

        They are every unit's intervals at the time of those few windows, and the intervals just
        before and after an interval with few.
        """
        intervals, bank, new = self._plan.intervals, self._bank, self.intake.windows
        gone = self._plan.replaced(new)

        def windows(n: int) -> int:
            home = intervals[n].home_of
            stored = home and home not in gone and bank.model(home).signals
            return new[n] + (stored.sample.windows if stored else 0)

        poor = {n for n in new if windows(n) < SELF_RELIANT}
        days = [day for n in poor for day in self.intake.days[n]]
        first, last = (min(days) * DAY, (max(days) + 1) * DAY) if days else (FOREVER - 1, FOREVER)
        for n, interval in enumerate(intervals if poor else ()):
            beside = any(m in poor and intervals[m].unit == interval.unit for m in (n - 1, n + 1))
            home, overlaps = interval.home_of, interval.start < last and first < interval.end
            wanted = n not in new and (beside or overlaps)
            if wanted and home and home not in gone and home.series in bank.checkpoint_rows:
                yield n, home

    def first_fit(self, interval: int) -> UnitFit:
        """The fit that an interval starts from: a first profile, or the one that the bank stored.

        Raises `CalibrationError` if the interval's windows cannot give a profile.
        """
        task, sample, home = self._task(interval), self.samples[interval], self._homes.get(interval)
        if home is None or interval in self.windows:
            return started(task, sample)
        arrays, signals = self._checkpoint(interval), self._bank.model(home).signals
        if interval in self.intake.windows:
            layout = signals.effects.layout
            self._modelled.refuse_additions([*layout.names, *layout.keys], str(task.name))
        if home.series in self._bank.checkpoint_rows:
            fit = checkpoint.kept_sums(arrays, task)
        else:
            fit = from_older_format(signals, arrays, task)
        assert fit.earlier is not None
        self.earlier[interval] = attrs.evolve(fit, earlier=None), fit.earlier.counts
        return resumed(fit, sample)

    def _task(self, interval: int) -> Task:
        bank, intake, planned = self._bank, self.intake, self._plan.intervals[interval]
        earlier = sum(each.unit == planned.unit for each in self._plan.intervals[:interval])
        # A new interval must not move a unit's positions to another origin unasked.
        is_new = interval not in self._homes and not self._plan.replaces
        recalibrates = intake.router.wanted is not None
        keeps_origin = recalibrates or (is_new and self._settings.use_references)
        newest = bank.newest_intervals.get(planned.unit) if keeps_origin else None
        kept = self.windows.get(interval)
        time = kept.windows.batch.time if kept else np.zeros(0, np.int64)
        return Task(
            bank.instrument,
            bank.colour_scale,
            planned.unit,
            intake.windows.get(interval, 0) + len(time),
            self._settings,
            self._rows,
            {**kept.labels, **intake.labels} if kept else intake.labels,
            {*intake.days.get(interval, ()), *np.unique(time[time != NO_TIME] // DAY).tolist()},
            (planned.start, planned.end),
            earlier // _ERA,
            bank.model(newest).signals.origin if newest and interval in intake.windows else None,
            kept.extent if kept else None,
            self._modelled.components,
        )
