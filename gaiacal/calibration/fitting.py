"""What the loop does with one-dimensional windows: first with a sample, and then with all.

A span is one unit in one validity interval, and each window belongs to one. In a round of the loop,
a window's own flux and position are fitted with its span's present profile, and the screens accept
or reject it. If it is accepted, it adds to the span's sums. `Gatherer.pull` does all that,
for the sample here and for all windows in `passes.py`. The sums of like spans are then solved
together, which gives each a better profile. A window whose source is held out adds nothing until
the end, when it first tests the model and then joins the last solution.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TypeVar

import attrs

from gaiacal.arrays import grouped
from gaiacal.calibration import adapting
from gaiacal.calibration.adapting import sample_statistics
from gaiacal.calibration.checks.validation import Validation, trends_among
from gaiacal.calibration.first_profile import BAND_WINDOWS
from gaiacal.calibration.meter import FIRST_PROFILE, SOLUTION, SUMMING, Meter
from gaiacal.calibration.passes import Accumulation, Gathered
from gaiacal.calibration.results.outcome import held_out_stars
from gaiacal.calibration.screens import coverage
from gaiacal.calibration.screens.noise import strip_variance
from gaiacal.calibration.solving import SETTLED, has_settled, movement, solved, with_best_band
from gaiacal.calibration.statistics import Statistics
from gaiacal.calibration.steps import Series, steps_among
from gaiacal.calibration.unit_fit import UnitFit
from gaiacal.calibration.unit_groups import alike_groups, planned, telescope_of
from gaiacal.errors import CalibrationError
from gaiacal.inference import loop
from gaiacal.memory import release_unused
from gaiacal.threads import stream_map
from gaiacal.windows.batch import WindowBatch

Result = TypeVar("Result")
Fits = dict[int, UnitFit]  # by span
Totals = dict[int, Statistics]
# A span's last fit, and its last pass. The fit's `earlier` has all the sums, for the next run.
Finished = tuple[UnitFit, Gathered]

_SWEEPS = 2  # times that the evidence chooses the priors' scales anew, in each round
_MANY_SPANS = 64  # with fewer spans, a new model can afford one sweep more
# The limit on a sample's last update is this share of the usual one, so that one round on all
# windows will do.
_OF_A_SAMPLE = 0.1
# The limit on a last update doubles with each round, up to this factor. An update that is still so
# small by then comes from a window or two that the screens take and drop in turn.
_MOST_LEEWAY = 8.0
_NOT_CONVERGED = (
    "its fit did not converge; check that the windows hold single stars of one detector, or allow "
    "more --iterations"
)


@attrs.define
class Fitting:
    """Fits all spans of a run. One that fails is noted in `problems`, and does not stop the others.

    Args:
        samples: A sample of each span's windows; empty where the span has only the bank's sums.
        accumulation: The pass over all windows.
        meter: Reports the progress.
    """

    samples: Mapping[int, WindowBatch]
    accumulation: Accumulation
    meter: Meter
    problems: dict[int, str] = attrs.field(factory=dict)

    def fit_all(self, first_fit: Callable[[int], UnitFit], iterations: int) -> dict[int, Finished]:
        """Find each span's first profile, and then fit each group of like spans together."""
        fits, done = self.each(self.samples, first_fit, FIRST_PROFILE), dict[int, Finished]()
        for group in alike_groups(dict(sorted(fits.items()))):
            model, whole = self.planned({span: fits.pop(span) for span in group}), _AllWindows(self)
            done |= whole.conclude(loop.fit(model, (_Sample(self), whole), iterations))
        return dict(sorted(done.items()))

    def each(
        self, spans: Collection[int], work: Callable[[int], Result], cost: float = 0.0
    ) -> dict[int, Result]:
        """The result of `work` for each span. A span where it fails goes to `problems` instead.

        Each span moves the progress meter on by `cost`.
        """

        def attempt(span: int) -> dict[int, Result]:
            try:
                return {span: work(span)}
            except CalibrationError as error:
                self.problems[span] = str(error)
                return {}

        results: dict[int, Result] = {}
        for found in stream_map(attempt, spans):
            results |= found
            self.meter.advance(cost)
        return results

    def planned(self, model: Fits) -> Fits:
        """The same profiles, with unknowns for all that the samples and the steps call for."""
        fits = planned(list(model.values()), [self.samples[span] for span in model])
        return dict(zip(model, fits, strict=True))

    def solved(self, model: Fits, totals: Totals, sweeps: int = _SWEEPS) -> Fits:
        """Solve the spans that have sums together or, if that fails, each alone.

        With no `sweeps` the priors stay, and the solution is the final one.
        """
        # A fit has no `own_course` until it is solved with its present unknowns and priors.
        is_new = any(fit.own_course is None for fit in model.values())
        final = not sweeps
        sweeps += is_new and not final and len(totals) < _MANY_SPANS

        def together(spans: Collection[int]) -> list[UnitFit]:
            fits, sums = [model[span] for span in spans], [totals[span] for span in spans]
            tick = partial(self.meter.advance, len(spans) * SOLUTION)
            return solved(fits, sums, sweeps, final, tick)

        release_unused()
        try:
            return dict(zip(totals, together(totals), strict=True)) if totals else {}
        except CalibrationError:
            return self.each(totals, lambda span: together([span])[0])
        finally:
            release_unused()

    def with_steps(self, model: Fits, windows: Mapping[int, WindowBatch]) -> Fits | None:
        """The model with the clearest new step in time of each telescope or unit, if any."""
        timed = [span for span, fit in model.items() if fit.layout.regressors.knots]
        series, stepped = self.each(timed, lambda span: Series.of(windows[span], model[span])), {}
        for spans in grouped(series, lambda span: telescope_of(model[span])).values():
            for span, step in zip(spans, steps_among([series[n] for n in spans]), strict=True):
                old = model[span].steps
                if step and not any(step.start <= o.end and o.start <= step.end for o in old):
                    stepped[span] = attrs.evolve(model[span], steps=(*old, step))
        return self.planned(model | stepped) if stepped else None


@attrs.define
class _Sample:
    """The loop's first stage, on a sample of each span's windows that is in memory.

    It brings the model close to the final solution.
    """

    _run: Fitting

    def screened(self, model: Fits) -> Fits:
        return self._run.each(model, lambda n: adapting.screened(model[n], self._run.samples[n])[0])

    def sums(self, model: Fits) -> Totals:
        def of_span(span: int) -> Statistics:
            sample = self._run.samples[span]
            total = sample_statistics(adapting.accepting_every_epoch(model[span], sample), sample)
            coverage.require_coverage(total.counts, model[span].task.settings.min_stars)
            return total

        windows = sum(len(self._run.samples[span]) for span in model)
        self._run.meter.begin_round(len(model), windows)
        return self._run.each(model, of_span, SUMMING * windows / max(len(model), 1))

    def solved(self, model: Fits, sums: Totals) -> tuple[Fits, bool]:
        run = self._run
        after = run.solved(model, sums)
        # Where the sample is most of the windows, a round on all of them costs no more.
        sampled = [n for n, fit in after.items() if 2 * len(run.samples[n]) < fit.task.windows]
        return after, all(has_settled(model[n], after[n], sums[n], _OF_A_SAMPLE) for n in sampled)

    def with_time_steps(self, model: Fits) -> None:
        """Steps in time are looked for once all windows have been fitted."""


@attrs.define
class _AllWindows:
    """The loop's second stage, on every window. Some sources are held out until the end.

    A span's windows are read again while its model moves too far for its sums to hold, and after
    a step in time. If the iterations run out, a span fails only if its last update was large.
    """

    _run: Fitting
    _gathered: dict[int, Gathered] = attrs.field(factory=dict)
    _settled: list[int] = attrs.field(factory=list)  # the spans whose sums still hold
    _far: list[int] = attrs.field(factory=list)  # those whose last update was too large
    _leeway: float = 1.0

    def screened(self, model: Fits) -> Fits:
        """The sample sets the screens, which the pass then applies to every window."""
        run = self._run
        model = run.each(model, lambda n: adapting.with_source_errors(model[n], run.samples[n]))
        # A strip's CCDs are read alike, so together they show their read noise.
        for spans in grouped(model, lambda span: model[span].task.name.strip).values():
            if len(model[spans[0]].task.instrument.units) > 1:
                wings = [adapting.wings_of(model[span], run.samples[span]) for span in spans]
                for span, found in zip(spans, strip_variance(wings), strict=True):
                    model[span] = adapting.with_read_noise(model[span], found)
        return model

    def sums(self, model: Fits) -> Totals:
        def of_span(span: int) -> Statistics:
            gathered, least = self._gathered[span], model[span].task.settings.min_stars
            if model[span].completed(gathered.total).counts.used < least:
                gathered.add_held_out()
            coverage.require_coverage(gathered.total.counts, least)
            return gathered.total

        self._gathered = {span: self._gathered[span] for span in self._settled if span in model}
        run, totals = self._run, {span: each.total for span, each in self._gathered.items()}
        again = [span for span in model if span not in totals]
        run.meter.begin_round(len(model), sum(len(run.samples[span]) for span in again))
        samples = run.samples
        lenient = run.each(again, lambda n: adapting.accepting_every_epoch(model[n], samples[n]))
        self._gathered |= run.accumulation.run(lenient)
        return dict(sorted((totals | run.each(lenient, of_span)).items()))

    def solved(self, model: Fits, sums: Totals) -> tuple[Fits, bool]:
        run, windows = self._run, {span: model[span].task.windows for span in sums}
        # Many more windows than the first profile had may show finer detail: a wider band limit.
        rich = [n for n in sums if windows[n] > 2 * max(len(run.samples[n]), BAND_WINDOWS)]
        banded = run.each(rich, lambda span: with_best_band(model[span], sums[span], rounds=3))
        sweeps = 1 if 2 * len(self._settled) > len(sums) else _SWEEPS  # most sums are as they were
        after, self._far, self._settled = run.solved(model | banded, sums, sweeps), [], []
        for span, fit in after.items():
            gathered = self._gathered[span]
            update = gathered.fit, fit, gathered.total
            in_matrix = self._leeway * gathered.division.in_matrix
            if not windows[span] or has_settled(*update, in_matrix):
                self._settled.append(span)
            elif movement(*update) > SETTLED:
                self._far.append(span)
        self._leeway = min(2 * self._leeway, _MOST_LEEWAY)
        return after, len(self._settled) == len(after)

    def with_time_steps(self, model: Fits) -> Fits | None:
        """Look for steps in the largest set of each span's windows that is in memory."""
        windows = {
            span: max(self._run.samples[span], (new.kept or new.held_out).batch, key=len)
            for span, new in self._gathered.items()
        }
        self._settled, self._leeway = [], 1.0
        return self._run.with_steps(model, windows)

    def conclude(self, model: Fits) -> dict[int, Finished]:
        """Validate the model on the held-out sources, then add those and find the uncertainties."""
        run, gathered = self._run, self._gathered
        run.problems |= dict.fromkeys(self._far, _NOT_CONVERGED)
        model = {span: fit for span, fit in model.items() if span not in self._far}
        model |= self._validated(model)
        totals = run.each(model, lambda span: gathered[span].add_held_out())
        final = run.solved(model, totals, sweeps=0)
        final = run.each(final, lambda n: adapting.with_error_bars(final[n], run.samples[n]))
        return {n: (attrs.evolve(fit, earlier=totals[n]), gathered[n]) for n, fit in final.items()}

    def _validated(self, model: Fits) -> Fits:
        """The model with each span's validation on its held-out stars, and the trends of all."""
        each = self._run.each
        stars = each(model, lambda n: held_out_stars(model[n], self._gathered[n].held_out))
        tested = [found for found in stars.values() if found]
        common = trends_among(tested) if len(tested) > 1 else {}
        common = {column: trend for column, trend in common.items() if trend.clear}

        def validated(span: int) -> UnitFit:
            fit, own = model[span], stars[span]
            new = own.validation(fit.task.instrument, common) if own else Validation({}, common)
            return attrs.evolve(fit, validation=new.after(fit.validation))

        return each(stars, validated)
