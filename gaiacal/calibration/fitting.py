"""What the loop does with one-dimensional windows: first with a sample, and then with all.

Each window belongs to one validity interval of one unit, here called its interval. A round of the
loop sets each interval's screens, sums the windows that pass them, and solves for better profiles.
What is done to each window is in `statistics.py`. Intervals whose profiles have the same shapes and
regressors, as all of Gaia's usually do, are solved together, so that they share components.

A window whose source is held out adds nothing until the end, when it first tests the model and then
joins the last solution. It joins sooner if its interval would otherwise have too few windows.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import TypeVar

import attrs
from numpy.linalg import LinAlgError

from gaiacal.arrays import grouped
from gaiacal.calibration import adapting
from gaiacal.calibration.adapting import sample_statistics
from gaiacal.calibration.checks.validation import Validation, trends_among
from gaiacal.calibration.first_profile import BAND_WINDOWS
from gaiacal.calibration.inheritance import Inheritance
from gaiacal.calibration.meter import FIRST_PROFILE, SOLUTION, SUMMING, Meter
from gaiacal.calibration.passes import Gathered, accumulated
from gaiacal.calibration.results.outcome import held_out_stars
from gaiacal.calibration.screens import coverage
from gaiacal.calibration.screens.noise import strip_variance, wing_residuals
from gaiacal.calibration.solving import SETTLED, has_settled, movement, solved, with_best_band
from gaiacal.calibration.steps import Series, steps_among
from gaiacal.calibration.unit_fit import Statistics, UnitFit
from gaiacal.calibration.unit_groups import alike_groups, planned, telescope_of
from gaiacal.errors import CalibrationError
from gaiacal.inference import loop
from gaiacal.memory import release_unused
from gaiacal.threads import stream_map

Result = TypeVar("Result")
Fits = dict[int, UnitFit]  # by interval
Totals = dict[int, Statistics]
# An interval's last fit, and its last pass. The fit's `earlier` has all the sums, for the next run.
Finished = tuple[UnitFit, Gathered]

_SWEEPS = 2  # times that the evidence chooses the priors' scales anew, in each round
_MANY_INTERVALS = 64  # with fewer intervals, a new model can afford one sweep more
# A fit to the sample has converged once its update is below this share of the usual limit. It is
# then so close that one round on all windows will do.
_OF_A_SAMPLE = 0.1
# The limit on a last update doubles with each round, up to this factor. An update that is still so
# small by then comes from a window or two that the screens take and drop in turn.
_MOST_LEEWAY = 8.0
_NO_SOLUTION = "its equations have no solution; check the windows' background and read_noise"
_NOT_CONVERGED = (
    "its fit did not converge; check that the windows hold single stars of one detector, or allow "
    "more --iterations"
)


class Fitting:
    """Fits all intervals of a run. One that fails is noted in `problems`, and stops no other."""

    def __init__(self, inherited: Inheritance, meter: Meter) -> None:
        self.inherited, self.meter = inherited, meter
        self.samples = inherited.samples  # empty for an interval that has only the bank's sums
        self.problems: dict[int, str] = {}

    def fit_all(self, iterations: int) -> dict[int, Finished]:
        """Find each interval's first profile, and then fit each group of like ones together."""
        fits = self.each(self.samples, self.inherited.first_fit, FIRST_PROFILE)
        done: dict[int, Finished] = {}
        for group in alike_groups(dict(sorted(fits.items()))):
            model, whole = self.planned({n: fits.pop(n) for n in group}), _AllWindows(self)
            done |= whole.conclude(loop.fit(model, (_Sample(self), whole), iterations))
        return dict(sorted(done.items()))

    def each(
        self, intervals: Collection[int], work: Callable[[int], Result], cost: float = 0.0
    ) -> dict[int, Result]:
        """The result of `work` for each interval. One where it fails goes to `problems` instead.

        Each interval moves the progress meter on by `cost`.
        """

        def attempt(interval: int) -> dict[int, Result]:
            try:
                return {interval: work(interval)}
            except CalibrationError as error:
                self.problems[interval] = str(error)
            except LinAlgError:
                self.problems[interval] = _NO_SOLUTION
            return {}

        results: dict[int, Result] = {}
        for found in stream_map(attempt, intervals):
            results |= found
            self.meter.advance(cost)
        return results

    def planned(self, model: Fits) -> Fits:
        """The fits with new layouts, which cover their samples' conditions and steps in time."""
        fits = planned(list(model.values()), [self.samples[interval] for interval in model])
        return dict(zip(model, fits, strict=True))

    def solved(self, model: Fits, totals: Totals, sweeps: int = _SWEEPS) -> Fits:
        """Solve the intervals that have sums together or, if that fails, each alone.

        With no `sweeps` the priors stay, and the solution is the final one.
        """
        # A fit has no `own_drift` until it is solved with its present unknowns and priors.
        is_new = any(fit.own_drift is None for fit in model.values())
        final = not sweeps
        sweeps += is_new and not final and len(totals) < _MANY_INTERVALS

        def together(intervals: Collection[int]) -> list[UnitFit]:
            fits, sums = [model[n] for n in intervals], [totals[n] for n in intervals]
            tick = partial(self.meter.advance, len(intervals) * SOLUTION)
            return solved(fits, sums, sweeps, final, tick)

        release_unused()
        try:
            return dict(zip(totals, together(totals), strict=True)) if totals else {}
        except (CalibrationError, LinAlgError):
            return self.each(totals, lambda interval: together([interval])[0])
        finally:
            release_unused()


@attrs.define
class _Sample(loop.Data[Fits, Totals]):
    """The loop's first stage, on a sample of each interval's windows that is in memory.

    It brings the model close to the final solution.
    """

    _run: Fitting

    def screened(self, model: Fits) -> Fits:
        """The model with its screens and its noise adapted to each interval's sample."""
        return self._run.each(model, lambda n: adapting.screened(model[n], self._run.samples[n])[0])

    def sums(self, model: Fits) -> Totals:
        """The normal equations and the counts of each sample's accepted windows."""

        def of_interval(interval: int) -> Statistics:
            sample = self._run.samples[interval]
            lenient = adapting.accepting_every_epoch(model[interval], sample)
            total = sample_statistics(lenient, sample)
            coverage.require_coverage(total.counts, model[interval].task.settings.min_stars)
            return total

        windows = sum(len(self._run.samples[interval]) for interval in model)
        self._run.meter.begin_round(len(model), windows)
        return self._run.each(model, of_interval, SUMMING * windows / max(len(model), 1))

    def solved(self, model: Fits, sums: Totals) -> tuple[Fits, bool]:
        """The updated model, and whether the update was small."""
        run = self._run
        after = run.solved(model, sums)
        # Where the sample is most of the windows, a round on all of them costs no more.
        sampled = [n for n, fit in after.items() if 2 * len(run.samples[n]) < fit.task.windows]
        return after, all(has_settled(model[n], after[n], sums[n], _OF_A_SAMPLE) for n in sampled)


@attrs.define
class _AllWindows(loop.Data[Fits, Totals]):
    """The loop's second stage, on every window. Some sources are held out until the end.

    An interval's windows are read again while its model moves too far for its sums to hold, and
    after a step in time. If the iterations run out, it fails only if its last update was large.
    """

    _run: Fitting
    _gathered: dict[int, Gathered] = attrs.field(factory=dict)
    _settled: list[int] = attrs.field(factory=list)  # the intervals whose sums still hold
    _far: list[int] = attrs.field(factory=list)  # those whose last update was too large
    _leeway: float = 1.0

    def screened(self, model: Fits) -> Fits:
        """The sample sets the screens, which the pass then applies to every window."""
        run = self._run
        model = run.each(model, lambda n: adapting.with_source_errors(model[n], run.samples[n]))
        # A strip's CCDs are read alike, so together they show their read noise.
        for intervals in grouped(model, lambda interval: model[interval].task.name.strip).values():
            if len(model[intervals[0]].task.instrument.units) > 1:
                wings = {n: wing_residuals(model[n].working, run.samples[n]) for n in intervals}
                for interval, found in strip_variance(wings).items():
                    model[interval] = adapting.with_read_noise(model[interval], found)
        return model

    def sums(self, model: Fits) -> Totals:
        """Pass over the windows of the intervals that have not settled, and return all the sums."""

        def of_interval(interval: int) -> Statistics:
            gathered, least = self._gathered[interval], model[interval].task.settings.min_stars
            if model[interval].completed(gathered.total).counts.used < least:
                gathered.add_held_out()
            coverage.require_coverage(gathered.total.counts, least)
            return gathered.total

        self._gathered = {n: self._gathered[n] for n in self._settled if n in model}
        run, totals = self._run, {interval: each.total for interval, each in self._gathered.items()}
        again = [interval for interval in model if interval not in totals]
        run.meter.begin_round(len(model), sum(len(run.samples[interval]) for interval in again))
        samples = run.samples
        lenient = run.each(again, lambda n: adapting.accepting_every_epoch(model[n], samples[n]))
        self._gathered |= accumulated(lenient, run.inherited, run.meter)
        return dict(sorted((totals | run.each(lenient, of_interval)).items()))

    def solved(self, model: Fits, sums: Totals) -> tuple[Fits, bool]:
        """The updated model, and whether every interval has settled."""
        run, windows = self._run, {interval: model[interval].task.windows for interval in sums}
        # Many more windows than the first profile had may show finer detail: a wider band limit.
        rich = [n for n in sums if windows[n] > 2 * max(len(run.samples[n]), BAND_WINDOWS)]
        banded = run.each(rich, lambda n: with_best_band(model[n], sums[n], rounds=3))
        sweeps = 1 if 2 * len(self._settled) > len(sums) else _SWEEPS  # most sums are as they were
        after, self._far, self._settled = run.solved(model | banded, sums, sweeps), [], []
        for interval, fit in after.items():
            gathered = self._gathered[interval]
            update = gathered.fit, fit, gathered.total
            in_matrix = self._leeway * gathered.division.in_matrix
            if not windows[interval] or has_settled(*update, in_matrix):
                self._settled.append(interval)
            elif movement(*update) > SETTLED:
                self._far.append(interval)
        self._leeway = min(2 * self._leeway, _MOST_LEEWAY)
        return after, len(self._settled) == len(after)

    def with_time_steps(self, model: Fits) -> Fits | None:
        """The model with the clearest new step in time of each telescope or unit, if any."""

        def series_of(n: int) -> Series:
            """From the largest set of the interval's windows that is in memory."""
            new, sample = self._gathered[n], self._run.samples[n]
            return Series.of(max(sample, (new.kept or new.held_out).batch, key=len), model[n])

        self._settled, self._leeway = [], 1.0
        timed = [interval for interval, fit in model.items() if fit.layout.regressors.knots]
        series, stepped = self._run.each(timed, series_of), {}
        for intervals in grouped(series, lambda interval: telescope_of(model[interval])).values():
            steps = steps_among([series[n] for n in intervals])
            for interval, step in zip(intervals, steps, strict=True):
                old = model[interval].steps
                if step and not any(step.start <= o.end and o.start <= step.end for o in old):
                    stepped[interval] = attrs.evolve(model[interval], steps=(*old, step))
        return self._run.planned(model | stepped) if stepped else None

    def conclude(self, model: Fits) -> dict[int, Finished]:
        """Validate the model on the held-out sources, then add those and find the uncertainties."""
        run, gathered = self._run, self._gathered
        run.problems |= dict.fromkeys(self._far, _NOT_CONVERGED)
        model = {interval: fit for interval, fit in model.items() if interval not in self._far}
        model |= self._validated(model)
        totals = run.each(model, lambda interval: gathered[interval].add_held_out())
        final = run.solved(model, totals, sweeps=0)
        final = run.each(final, lambda n: adapting.with_error_bars(final[n], run.samples[n]))
        return {n: (attrs.evolve(fit, earlier=totals[n]), gathered[n]) for n, fit in final.items()}

    def _validated(self, model: Fits) -> Fits:
        """The model with each interval's validation on held-out stars, and the trends of all."""
        each = self._run.each
        stars = each(model, lambda n: held_out_stars(model[n], self._gathered[n].held_out))
        tested = [found for found in stars.values() if found]
        common = trends_among(tested) if len(tested) > 1 else {}
        common = {column: trend for column, trend in common.items() if trend.clear}

        def validated(interval: int) -> UnitFit:
            fit, own = model[interval], stars[interval]
            new = own.validation(fit.task.instrument, common) if own else Validation({}, common)
            return attrs.evolve(fit, validation=new.after(fit.validation))

        return each(stars, validated)
