"""Adapting a fit's screens and noise model to a sample of its windows."""

import attrs
import numpy as np

from gaiacal.arrays import group_rows
from gaiacal.calibration.checks.residuals import source_numbers
from gaiacal.calibration.screens import coverage, noise
from gaiacal.calibration.screens.thresholds import adapted, source_errors
from gaiacal.calibration.statistics import matrix_shares, mean_peak, statistics_of
from gaiacal.calibration.unit_fit import Statistics, UnitFit
from gaiacal.instrument.clock import NO_TIME
from gaiacal.kernels.line.fit import Fit, chi2_quantile, fit
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.reasons import Reason

FIRST_UNCERTAINTY = 0.02  # pixels
_IN_MATRIX = (500, 2000)  # a sample's windows in the matrix: two an unknown, within these limits
_MANY_POOR = 0.3  # if more of an epoch's sources fit poorly, the profile is at fault


def screened(state: UnitFit, sample: WindowBatch, with_noise: bool = True) -> tuple[UnitFit, Fit]:
    """The state with screens adapted to the sample, and the fits of the sample's windows.

    `with_noise` also learns the sky, if that is fitted, and any variance that the noise model
    lacks.
    """
    settings, fitted = state.task.settings, fit(sample, state.working.packed)
    working = adapted(state.working, sample, fitted, settings.rejection_sigma)
    state = attrs.evolve(state, working=working)
    if not with_noise or (working.is_as_expected and not np.isnan(sample.background).any()):
        return state, fitted
    used = working.accepts(sample, fitted)
    good, excess = (sample.take(used), fitted[used]), working.excess
    if not state.read_noise and not working.is_as_expected:
        variance = noise.extra_variance(noise.wing_residuals(working, *good), excess.variance)
        excess = attrs.evolve(excess, variance=max(variance, 0.0))
    state = state.with_working(excess=excess, sky=noise.learned_sky(working, *good))
    return (state, fitted) if excess == working.excess else screened(state, sample, False)


def with_source_errors(state: UnitFit, sample: WindowBatch) -> UnitFit:
    """The state with screens that suit the sample, and with the errors that sources repeat."""
    state, fitted = screened(state, sample)
    used, share = state.working.accepts(sample, fitted), len(sample) / max(state.task.windows, 1)
    errors = source_errors(state.working, sample.take(used), fitted[used], share)
    return state.with_working(source_errors=errors)


def with_read_noise(state: UnitFit, found: tuple[float, float]) -> UnitFit:
    """The state with its strip's read noise. `found` is (stated, true) in electrons."""
    excess = attrs.evolve(state.working.excess, variance=found[1] ** 2 - found[0] ** 2)
    return attrs.evolve(state.with_working(excess=excess), read_noise=found)


def with_error_bars(state: UnitFit, sample: WindowBatch) -> UnitFit:
    """The state with its final screens, and the excess noise that error bars must allow for."""
    state, fitted = screened(state, sample, with_noise=bool(state.working.excess.variance))
    if not (used := state.working.accepts(sample, fitted)).any():
        return state
    offsets = (fitted.position - sample.reference_position)[used]
    coverage.require_one_frame(offsets[np.isfinite(offsets)], state.working.reference_scatter)
    chi2 = float(np.median((fitted.chi2 / chi2_quantile(0.0, fitted.dof))[used]))
    excess = noise.excess_noise(state.working, sample.take(used), chi2)
    return attrs.evolve(state.with_working(excess=excess), typical_chi2=chi2)


def accepting_every_epoch(state: UnitFit, sample: WindowBatch) -> UnitFit:
    """The state with so much uncertainty that the screens reject no epoch whole.

    Over months, a profile may change by much more than a model with no drift allows. Later,
    where many sources between two knots fit poorly, the profile is at fault and not the stars.
    """
    if not state.setting and not state.earlier and state.layout.regressors.axes[-1].varies:
        widened = np.maximum(state.working.uncertainty, FIRST_UNCERTAINTY)
        state = state.with_working(uncertainty=widened, expected_chi2=ExpectedChi2())
    knots, working = state.layout.regressors.knots, state.working
    fitted, errors = fit(sample, working.packed), np.array(working.effects.knot_errors)
    source = source_numbers(sample.source)
    poor = working.judge(sample, fitted) == Reason.POOR_FIT
    excess = fitted.position_error**2 * (fitted.chi2 - working.expected_chi2(fitted.flux))
    rows = np.flatnonzero(fitted.located & (sample.time != NO_TIME) & (len(knots) > 2))
    for after, epoch in group_rows(np.searchsorted(knots[1:-1], sample.time[rows])).items():
        within = rows[epoch]
        sources = len(set(source[within]))
        if len(set(source[within][poor[within]])) > max(_MANY_POOR * sources, 2):
            error = np.sqrt(max(np.median(excess[within] * fitted.dof[within]), 0))
            errors[after : after + 2] = errors[after : after + 2].clip(error)
    return state.with_working(effects=attrs.evolve(working.effects, knot_errors=errors))


def sample_statistics(fit: UnitFit, sample: WindowBatch, whole: bool = False) -> Statistics:
    """The statistics of a sample, added to any that the bank has.

    A weighted subset of the windows stands for all in the matrix, unless it must be `whole`. The
    choice of a band needs that, since the evidence would take the subset's noise for detail.
    """
    # Without references, a step goes astray along the pixel phases unless its matrix is exact.
    # And a thinned sample would leave some knots no windows.
    whole |= not fit.working.use_references or len(fit.layout.regressors.knots) > 2
    wanted = len(sample) if whole else np.clip(2 * len(fit.layout.unknowns), *_IN_MATRIX)
    shares = matrix_shares(sample, wanted / max(len(sample), 1), mean_peak(sample))
    weights = (np.diff(np.floor(shares.cumsum() + 0.5), prepend=0) > 0) / shares
    return fit.completed(statistics_of(fit, sample, weights))
