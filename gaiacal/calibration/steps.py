"""Looking for a sudden step in time, which a smooth model of the drift would blur.

A step is tried at the edge of every bin of time, beside smooth functions. It counts only if it
explains more than finer smooth functions would. A telescope's units are searched together, and then
each alone. A step must stand without the few sources that speak most for it: a source has errors of
its own, and the scanning law brings many of its transits within days.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander

from gaiacal.arrays import Array, rms
from gaiacal.calibration.checks.changes import ChangeTests
from gaiacal.calibration.checks.residuals import ResidualChannels, Residuals, source_numbers
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.calibration.unit_fit import Step, UnitFit
from gaiacal.instrument.clock import DAY, NO_TIME, SECOND
from gaiacal.model.selections import Setting
from gaiacal.model.time_modes import MIN_UNITS
from gaiacal.windows.batch import WindowBatch

_BINS, _PER_BIN = 240, 8
_SETTLING = 40  # windows on either side of a jump: fewer cannot show a further step
_SMOOTH, _SUPPLE = 2, 7  # the orders of the polynomial beside a step, and of the one it must beat
_CLEAR = 50.0  # the chi-square that a step must explain, given all the times that are tried
_CLEAR_SIGMAS = 8.0  # by which the chi-square of many units must exceed that of noise
_ONE_UNITS_SAY = 20.0  # the most chi-square that one unit adds to that of many
_ADVOCATES = 2  # a step must stand without so many of the sources that favour it most
_SMALLEST = 2.5e-4  # pixels: a run that starts this far from the bank may just have drifted
_OUTLIER = 5.0  # a window so many σ from the median of its bin of time is left out
_DATED = (0.12, 0.88)  # quantiles of a step's likely time: a ramp between them errs least


class Series(NamedTuple):
    """One unit's residuals in the order of time, against its profile less its own drift."""

    time: Array
    residuals: ResidualChannels
    setting: Setting

    @classmethod
    def of(cls, batch: WindowBatch, fit: UnitFit) -> "Series":
        assert fit.setting is not None and fit.own_drift is not None
        effects = fit.working.effects
        coefficients, first = effects.coefficients.copy(), effects.layout.first_knot
        coefficients[first:] -= fit.own_drift[first:]
        still = attrs.evolve(fit.working, effects=attrs.evolve(effects, coefficients=coefficients))
        time, residuals = _in_time(batch, still)
        place = np.arange(len(time)) // max(2 * _PER_BIN, len(time) // _BINS)
        return cls(time, _robust(residuals, place), fit.setting)

    def without(self, left_out: Array) -> "Series":
        """The series with no weight for these windows."""
        weights = self.residuals.weights * ~left_out
        return self._replace(residuals=self.residuals._replace(weights=weights))


class _StepSearch:
    """The search for a step in one series, in bins of time that begin at `edges`."""

    def __init__(self, series: Series, edges: Array, locally: bool) -> None:
        self._series, self._edges, self._locally = series, edges, locally
        place = np.searchsorted(edges, series.time, "right") - 1
        self._place, self._binned = place, series.residuals.binned(place, len(edges))
        counts = np.bincount(place, minlength=len(edges))
        since = np.bincount(place, series.time - edges[place], len(edges))
        self._times = edges + since / counts.clip(1)
        self._smooth = self._functions(self._times)
        weights, values = self._binned.weights, self._binned.values
        priors = np.zeros((len(values), self._smooth.shape[1]))
        # For a step at each edge: the chi-square that it explains beyond the smooth functions.
        self.gains = ChangeTests(weights, values, self._smooth, priors).steps().gains.sum(axis=0)
        self.gains[np.minimum(counts.cumsum() - counts, counts[::-1].cumsum()[::-1]) < _PER_BIN] = 0
        if not locally:  # what follows a listed event for a short while is part of its settling
            ends = np.searchsorted(series.time, [jump.end for jump in series.setting.layout.jumps])
            apart = np.subtract.outer(counts.cumsum() - counts, ends)
            self.gains[(np.abs(apart) < _SETTLING).any(axis=1)] = 0
        self.channels = int(weights.any(axis=1).sum())

    def _functions(self, time: Array, order: int = _SMOOTH) -> Array:
        """The smooth functions [time, function] that are fitted beside a step.

        A local search uses the model's own piecewise-linear functions. Otherwise they are a few
        that cover the whole time: polynomials, the settling after jumps, and the time modes.
        """
        setting = self._series.setting
        assert setting.timing is not None
        hats, knots = setting.timing.hats(time), setting.timing.knots
        if self._locally:
            return hats.T
        # Beside other units, these residuals lack the common time mode already.
        order = 0 if setting.common and order == _SMOOTH else order
        at_knots = [np.zeros((0, len(knots))), *map(setting.timing.settling, setting.layout.jumps)]
        if setting.common and len(setting.time_modes):
            at_knots.append(setting.time_modes @ setting.common.hats(knots))
        t = np.interp(time, self._series.time[[0, -1]], (-1, 1))
        return np.hstack([legvander(t, order), (np.vstack(at_knots) @ hats).T])

    def rival(self, edge: int) -> float:
        """The chi-square beyond noise that finer smooth functions explain, near this edge."""
        finer = self._functions(self._times, _SUPPLE)
        if self._locally and (timing := self._series.setting.timing):
            at = np.searchsorted(timing.knots, self._edges[edge], "right")
            near = timing.knots[max(at - 2, 0) : at + 2]
            bends = np.interp(np.arange(3 * len(near) - 2) / 3, range(len(near)), near)
            finer = np.hstack([finer, attrs.evolve(timing, knots=bends).hats(self._times).T])
        both, filled = (finer, self._smooth), self._binned.weights.any(axis=0)
        gain = np.subtract(*(self._binned.explained(each)[0].sum() for each in both))
        ranks = [np.linalg.matrix_rank(each[filled]) for each in both]
        return float(gain - self.channels * (ranks[0] - ranks[1]))

    def votes(self, edge: int) -> tuple[Array, Array, float]:
        """What each window says of a step at this edge, and the step's size in pixels.

        The first array has the chi-square that a window would gain by being after the step, and
        the second that by which it fits better with the step than with the smooth functions alone.
        """
        after, residuals = np.arange(len(self._edges)) >= edge, self._series.residuals
        amounts = self._binned.explained(np.column_stack([self._smooth, after]))[1]
        sizes, smooth = amounts[:, -1:], self._smooth[self._place].T
        left = residuals.values - amounts[:, :-1] @ smooth
        unstepped = residuals.values - self._binned.explained(self._smooth)[1] @ smooth
        stepped = left - sizes * after[self._place]
        if_after = (residuals.weights * sizes * (2 * left - sizes)).sum(axis=0)
        support = (residuals.weights * (unstepped**2 - stepped**2)).sum(axis=0)
        return if_after, support, _cost(sizes[:, 0], residuals)


def steps_among(units: Sequence[Series]) -> list[Step | None]:
    """For each of one telescope's units: the clearest step that its model lacks, if any."""
    found: list[Step | None] = [None] * len(units)
    numbers = [n for n, u in enumerate(units) if len(u.time) >= 4 * _PER_BIN and u.setting.timing]
    if len(numbers) >= MIN_UNITS and (step := _step_in([units[n] for n in numbers], locally=True)):
        return [step] * len(units)
    for n in numbers:
        if len(units[n].time) >= 4 * _SUPPLE * _PER_BIN:
            found[n] = _step_in([units[n]], locally=False) or _step_in([units[n]], locally=True)
    return found


def _step_in(units: Sequence[Series], locally: bool) -> Step | None:
    time = np.sort(np.concatenate([each.time for each in units]))
    knots = np.concatenate([each.setting.layout.knots for each in units])
    per_bin = max(len(time) // (_BINS * min(len(units), 2)), _PER_BIN)
    edges = np.union1d(time[::per_bin], knots[knots > time[0]])
    searches = [_StepSearch(each, edges, locally) for each in units]
    if not (gains := _clear_gains(searches)).any():
        return None
    edge = int(gains.argmax())
    channels = sum(each.channels for each in searches)
    if gains[edge] - channels < sum(each.rival(edge) for each in searches):
        return None
    votes, support, sizes = zip(*(each.votes(edge) for each in searches), strict=True)
    others = _without_its_advocates(units, np.concatenate(support))
    if not _clear_gains([_StepSearch(each, edges, locally) for each in others])[edge]:
        return _step_in(others, locally)
    order = np.argsort(np.concatenate([each.time for each in units]), kind="stable")
    # The likelihood of a step just after each window, within a few bins of the edge.
    near = edges[np.clip([edge - 6, edge + 6], 0, len(edges) - 1)]
    first, last = np.searchsorted(time, near).clip(0, len(time) - 1)
    evidence = -np.concatenate(votes)[order][first:last].cumsum() / 2
    chance = np.cumsum(np.exp(evidence - evidence.max()) * (np.diff(time[first : last + 1]) + 1))
    before, after = first + np.searchsorted(chance, np.multiply(_DATED, chance[-1]))
    start, end = int(time[before]), int(time[after + 1])
    return Step(start, max(end, start + SECOND // 1000), rms(sizes), len(units) > 1)


def _clear_gains(searches: Sequence[_StepSearch]) -> Array:
    """The chi-square that a step at each edge explains in these units; 0 unless that is clear."""
    gains, needed = np.array([each.gains for each in searches]), _CLEAR
    if len(searches) > 1:
        channels = sum(each.channels for each in searches)
        needed = max(channels + _CLEAR_SIGMAS * (2 * channels) ** 0.5, _CLEAR)
        # No one unit may speak for all; where they are few, most of them must agree.
        say = max(_ONE_UNITS_SAY, 1.5 * needed / len(searches))
        gains = np.where(np.minimum(gains, say).sum(axis=0) > needed, gains, 0)
    return np.asarray(gains.sum(axis=0) * (gains.sum(axis=0) >= needed))


def _without_its_advocates(units: Sequence[Series], of_windows: Array) -> list[Series]:
    """The series without the sources whose windows gain the most chi-square from a step."""
    source = source_numbers(np.concatenate([each.residuals.source for each in units]))
    support = np.bincount(source, of_windows)
    left_out = np.isin(source, np.argsort(np.where(support, -support, np.inf))[:_ADVOCATES])
    ends = np.cumsum([len(each.time) for each in units])[:-1]
    return list(map(Series.without, units, np.split(left_out, ends)))


def step_before(batch: WindowBatch, earlier: WorkingProfile, last_time: int) -> Step | None:
    """The step between the bank's windows and the first day of these, or None.

    The bank's windows gave the `earlier` profile, and end at `last_time`.
    """
    if last_time == NO_TIME:
        return None
    effects = earlier.effects
    time, later = _in_time(batch.take(batch.time > last_time), earlier)
    if not len(time) or (count := np.searchsorted(time, time[0] + DAY)) < 10 * _PER_BIN:
        return None
    first, place = int(time[0]), np.zeros(count, int)
    values, weights = later.values[:, :count], later.weights[:, :count]
    of_a_day = ResidualChannels(values, weights, source=later.source[:count])
    mean = _robust(of_a_day, place).binned(place, 1)
    size = _cost(mean.values[:, 0], mean)
    leeway = _SMALLEST + 4 * float(np.median(earlier.uncertainty))
    if effects.drifts:
        drift = np.abs(effects.coefficients[effects.layout.first_knot :]).max()
        rate = drift / np.ptp(effects.layout.knots)
        leeway += 3 * rate * (first + DAY - last_time)
    if (mean.values**2 * mean.weights).sum() < 2 * _CLEAR or size < leeway:
        return None
    start = min(effects.layout.knots[-1], first) if effects.layout.knots else last_time
    return Step(start, max(first, start + SECOND // 1000), size)


def _robust(residuals: ResidualChannels, place: Array) -> ResidualChannels:
    """The residuals with no weight for windows far from the median of their bin of time."""
    if not len(place):
        return residuals
    # The second channel follows the first, and has tails of its own.
    values, weights = (np.delete(each, 1, axis=0) for each in (residuals.values, residuals.weights))
    frame = pd.DataFrame(np.where(weights > 0, values, np.nan).T)
    pulls = np.abs(np.nan_to_num(values - frame.groupby(place).transform("median").to_numpy().T))
    pulls *= np.sqrt(weights)
    typical = np.maximum(1.5 * np.median(pulls, axis=1, keepdims=True), 1)
    return residuals._replace(weights=residuals.weights * (pulls < _OUTLIER * typical).all(axis=0))


def _cost(sizes: Array, residuals: ResidualChannels) -> float:
    """How far a step with these `sizes` in the channels moves positions, in pixels.

    It is measured from the references where there are any, and else from the shapes.
    """
    return float(np.linalg.norm(sizes[:2] if residuals.weights[0].any() else sizes[2:]))


def _in_time(batch: WindowBatch, working: WorkingProfile) -> tuple[Array, ResidualChannels]:
    """The times and residuals of the windows that hold a clear, clean star, in order of time.

    A star that fits poorly is included too.
    """
    found = Residuals.against(batch, working)
    rows = np.flatnonzero(working.candidates(batch, found.fit) & (batch.time != NO_TIME))
    rows = rows[np.argsort(batch.time[rows], kind="stable")]
    return batch.time[rows], ResidualChannels.of(found, batch, rows, working.family)
