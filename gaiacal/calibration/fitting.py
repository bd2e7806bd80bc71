"""From samples and passes over the windows to finished fits."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TypeVar

import attrs

from gaiacal.calibration.meter import Meter
from gaiacal.calibration.passes import Accumulation, Gathered
from gaiacal.errors import CalibrationError
from gaiacal.estimation.checks.steps import Series, steps_among
from gaiacal.estimation.checks.validation import Validation, trends_among
from gaiacal.estimation.kin import kin_among, planned, telescope_of
from gaiacal.estimation.outcome import held_out_stars
from gaiacal.estimation.phases import has_warped
from gaiacal.estimation.pilot import adapting
from gaiacal.estimation.pilot.rounds import Schedule, has_settled, sample_statistics
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.noise import strip_variance, wing_residuals
from gaiacal.estimation.solving import solved, with_best_band, with_wavefronts
from gaiacal.estimation.span import SELF_RELIANT, SpanFit
from gaiacal.estimation.statistics import Statistics
from gaiacal.memory import MANY_UNITS, release_unused
from gaiacal.threads import stream_map
from gaiacal.windows.batch import WindowBatch

Result = TypeVar("Result")
Fits = dict[int, SpanFit]  # by span

_SWEEPS = 3  # of the evidence, on all windows
_SCOUTS = 8  # spans
_MAX_PASSES = 6
_SETTLED = 0.5  # the mean chi-square by which the last step may move a window
_LEFT_OVER = 0.6  # that step's chi-square over the windows in the matrix: it leaves 3% of the noise
_NOT_CONVERGED = (
    "its fit did not converge; check that the windows hold single stars of one detector, or allow "
    "more --iterations"
)


@attrs.frozen(eq=False)
class Finished:
    """A span's last fit, whose `earlier` has all its sums."""

    fit: SpanFit
    validation: Validation
    gathered: Gathered


@attrs.define
class Fitting:
    """A span that fails is noted in `problems`, and does not stop the others.

    Args:
        samples: Of each span's windows; empty where the bank's sums are all that it has.
        accumulation: The pass over all windows.
        meter: For progress.
    """

    samples: Mapping[int, WindowBatch]
    accumulation: Accumulation
    meter: Meter
    problems: dict[int, str] = attrs.field(factory=dict)

    def each(
        self, spans: Collection[int], work: Callable[[int], Result], tick: bool = False
    ) -> dict[int, Result]:
        def attempt(span: int) -> list[Result]:
            try:
                return [work(span)]
            except CalibrationError as error:
                self.problems[span] = str(error)
                return []

        results: dict[int, Result] = {}
        # A lone span leaves the threads to its own work.
        for span, found in zip(
            spans, (stream_map if len(spans) > 1 else map)(attempt, spans), strict=True
        ):
            results |= dict.fromkeys([span] * len(found), *found)
            if tick:
                self.meter.profile_found()
        return results

    def started(self, first_fit: Callable[[int, Sequence[SpanFit]], SpanFit]) -> Fits:
        """Of many spans, a few scouts go first, and the others start from what those found."""
        spans = list(self.samples)
        scouts = spans[:: max(len(spans) // _SCOUTS, 1)]
        fits = self.each(scouts, lambda span: first_fit(span, ()), tick=True)
        known, others = list(fits.values()), [span for span in spans if span not in scouts]
        fits |= self.each(others, lambda span: first_fit(span, known), tick=True)
        return dict(sorted(fits.items()))

    def finished(self, fits: Fits) -> dict[int, Finished]:
        """Pass over all windows; again for kin that had a step, or that were too far off."""
        done: dict[int, Finished] = {}
        waiting = [self._piloted({span: fits[span] for span in kin}) for kin in kin_among(fits)]
        for left in range(_MAX_PASSES - 1, -1, -1):
            if not (waiting := [kin for kin in waiting if kin]):
                break
            if sum(map(len, waiting)) >= MANY_UNITS:
                release_unused()
            gathered = self.accumulation.run(
                {span: fit for kin in waiting for span, fit in kin.items()}
            )
            again = []
            for kin in waiting:
                results, unsettled, series = self._solved_on_all(kin, gathered)
                after = {
                    span: attrs.evolve(each.fit, earlier=kin[span].earlier)
                    for span, each in results.items()
                }
                if left > 1 and (stepped := _with_steps(after, series)):
                    results.clear()
                    again.append(self._piloted(after | stepped, again=True))
                elif left and unsettled:
                    results.clear()
                    again.append(after)
                else:
                    self.problems |= {
                        span: _NOT_CONVERGED for span, far in unsettled.items() if far
                    }
                    done |= {
                        span: each for span, each in results.items() if span not in self.problems
                    }
            waiting = again
            del gathered
        return dict(sorted(done.items()))

    def _piloted(self, kin: Fits, again: bool = False) -> Fits:
        """In one layout, and iterated on the samples until one step on all windows will do."""
        samples = self.samples
        kin = dict(
            zip(kin, planned(list(kin.values()), [samples[span] for span in kin]), strict=True)
        )
        totals: dict[int, Statistics] = {}

        def gathered(span: int) -> tuple[SpanFit, Statistics]:
            fit, fitted = adapting.screened(kin[span], samples[span])
            lenient = fit if fit.setting and fit.setting.timing else adapting.before_any_course(fit)
            fitted = adapting.with_whole_epochs(lenient, samples[span], fitted)
            total = sample_statistics(lenient, samples[span], fitted, totals.pop(span, None))
            coverage.require_coverage(total.counts, fit.task.settings.min_stars)
            totals[span] = total.among(len(kin))
            return fit, total

        schedule = Schedule.of([(fit, len(samples[span])) for span, fit in kin.items()], again)
        for number, sweeps in enumerate(schedule.sweeps):
            found = self.each(kin, gathered)
            kin = self._solved(found, sweeps)
            settled = number > 0 and all(
                has_settled(found[span][0], fit, found[span][1], len(samples[span]))
                for span, fit in kin.items()
            )
            del found
            if number < schedule.wavefronts and kin:
                kin = dict(zip(kin, with_wavefronts(list(kin.values())), strict=True))
                settled &= not any(fit.wavefront for fit in kin.values())
            if settled:
                break
        if not again:
            kin = self._with_read_noise(kin)
        return self.each(kin, lambda span: adapting.with_error_bars(kin[span], samples[span]))

    def _solved(
        self, found: Mapping[int, tuple[SpanFit, Statistics]], sweeps: int, final: bool = False
    ) -> Fits:
        """Together or, if that fails, each alone."""
        if not found:
            return {}
        fits, totals = zip(*found.values(), strict=True)

        def tick() -> None:
            self.meter.solved(len(fits))
            if len(fits) >= MANY_UNITS:
                release_unused()

        try:
            result = solved(fits, totals, sweeps, final, tick)
            tick()
        except CalibrationError:
            return self.each(
                found, lambda span: solved([found[span][0]], [found[span][1]], sweeps, final)[0]
            )
        return dict(zip(found, result, strict=True))

    def _with_read_noise(self, kin: Fits) -> Fits:
        """A strip's CCDs are read alike, so together they show their read noise."""
        for spans in _grouped(kin, lambda fit: fit.task.name.strip):
            if len(kin[spans[0]].task.instrument.units) > 1:
                wings = [wing_residuals(kin[span].working, self.samples[span]) for span in spans]
                for span, found in zip(spans, strip_variance(wings), strict=True):
                    if found:
                        fit = kin[span].screened(
                            excess=attrs.evolve(
                                kin[span].working.excess, variance=found[1] ** 2 - found[0] ** 2
                            )
                        )
                        kin[span] = attrs.evolve(fit, read_noise=found)
        return kin

    def _solved_on_all(
        self, kin: Fits, gathered: Mapping[int, Gathered]
    ) -> tuple[dict[int, Finished], dict[int, bool], dict[int, Series]]:
        """Solve, validate on the held-out windows, then add them and solve again.

        Also returns the spans that another pass would improve, each with whether it must have one;
        and the residuals in time.
        """

        def grew(span: int) -> bool:
            return gathered[span].windows > 2 * len(self.samples[span]) > 0

        def without_held_out(span: int) -> tuple[SpanFit, Statistics]:
            fit, total = kin[span], kin[span].completed(gathered[span].take_statistics())
            if total.counts.used < fit.task.settings.min_stars:
                total.add(gathered[span].take_held_out(fit))
            coverage.require_coverage(total.counts, fit.task.settings.min_stars)
            # Many kin have a common band, and their own would be a guess unless each is rich.
            own_band = grew(span) and (len(kin) < MANY_UNITS or fit.windows >= SELF_RELIANT)
            return with_best_band(fit, total, rounds=3) if own_band else fit, total

        found = self.each(kin, without_held_out)
        first = self._solved(found, _SWEEPS if any(map(grew, found)) else 0)
        validations = self._validated(first, gathered)
        series = self._series(first, gathered)
        totals = self.each(
            first, lambda span: found[span][1].add(gathered[span].take_held_out(kin[span]))
        )
        final = self._solved({span: (first[span], totals[span]) for span in totals}, 0, final=True)
        results, unsettled = {}, {}
        for span, fit in final.items():
            before, total, new = kin[span], totals[span], gathered[span]
            used = total.counts.used - (before.earlier.counts.used if before.earlier else 0)
            moved = (
                total.sums.chi2_of(fit.coefficients - before.coefficients)
                * used
                / total.counts.used
            )
            thinned = new.in_matrix < new.windows and moved > _LEFT_OVER * new.in_matrix
            warped = (
                total.phases is not None
                and used
                and has_warped(
                    total.phases, total.counts, before.working.family, fit.working.family
                )
            )
            if (far := moved > _SETTLED * used) or thinned or warped:
                unsettled[span] = far
            results[span] = Finished(attrs.evolve(fit, earlier=total), validations[span], new)
        return results, unsettled, series

    def _validated(self, kin: Fits, gathered: Mapping[int, Gathered]) -> dict[int, Validation]:
        tested = [span for span in kin if len(gathered[span].held_out.batch)]
        passed = self.each(tested, lambda span: held_out_stars(kin[span], *gathered[span].held_out))
        stars = {span: each for span, each in passed.items() if each}
        common = trends_among(list(stars.values())) if len(stars) > 1 else {}
        common = {column: trend for column, trend in common.items() if trend.clear}
        found = self.each(
            stars, lambda span: stars[span].validation(kin[span].task.instrument, common)
        )
        return {span: found.get(span, Validation({}, dict(common))) for span in kin}

    def _series(self, kin: Fits, gathered: Mapping[int, Gathered]) -> dict[int, Series]:
        """From the most windows that are in memory."""

        def series(span: int) -> Series:
            fit, new = kin[span], gathered[span]
            batches = [new.kept.whole().batch] if new.kept else [new.held_out.batch]
            assert fit.setting is not None and fit.own_course is not None
            return Series.of(
                max(self.samples[span], *batches, key=len),
                fit.working,
                fit.own_course,
                fit.setting,
                fit.task.settings,
            )

        return self.each([span for span, fit in kin.items() if fit.layout.regressors.knots], series)


def _with_steps(kin: Fits, series: Mapping[int, Series]) -> Fits:
    """Those in which a new one is found."""
    found: Fits = {}
    for spans in _grouped({span: fit for span, fit in kin.items() if span in series}, telescope_of):
        for span, step in zip(spans, steps_among([series[span] for span in spans]), strict=True):
            if step and not any(
                step.start <= old.end and old.start <= step.end for old in kin[span].steps
            ):
                found[span] = attrs.evolve(kin[span], steps=(*kin[span].steps, step))
    return found


def _grouped(kin: Fits, key: Callable[[SpanFit], object]) -> Iterator[Sequence[int]]:
    groups: dict[object, list[int]] = {}
    for span, fit in kin.items():
        groups.setdefault(key(fit), []).append(span)
    return iter(groups.values())
