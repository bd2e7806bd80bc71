"""A unit's first profile, from a sample of its windows alone; and the screens that suit it."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from gaiacal.arrays import Array, group_rows
from gaiacal.errors import CalibrationError, ConflictError
from gaiacal.estimation.checks.steps import step_before
from gaiacal.estimation.first_look import FirstLook, reach
from gaiacal.estimation.model.layout import Layout
from gaiacal.estimation.model.planning import across_range, alike, feature_depths
from gaiacal.estimation.model.profile import family_of
from gaiacal.estimation.model.shapes import SAFE_LIMIT, Band, Extent, FineShapes
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.counts import Reason
from gaiacal.estimation.screens.noise import excess_noise, extra_variance, learned_sky
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.estimation.screens.thresholds import adapted, clipping_level
from gaiacal.estimation.solving import solved, with_best_band
from gaiacal.estimation.span import SpanFit, Task
from gaiacal.estimation.statistics import Statistics, matrix_shares, mean_peak
from gaiacal.instrument.clock import NO_TIME
from gaiacal.kernels.line.fit import Fit, chi2_quantile, fit
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.profiles.regressors import BASE_PRODUCTS, RegressorLayout
from gaiacal.profiles.support import Support
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag

# Round by round, the highest order in colour for each order across scan.
_WARM_UP, _FEATURES = ((1, -1, -1), (2, 0, -1)), (4, 1, 0)
_SETTLED = 0.1  # the mean chi-square by which a round may still move a window
# Times that, for a sample that is most of the data: with references one more step ends it.
_WITH_REFERENCES, _WITHOUT = 6.0, 0.05
_FIRST_DOUBT = 0.02  # pixels
_FIRST_INFORMATION = 1e5  # of a window, in pixels⁻²
_IN_MATRIX = (500, 2000)  # windows of a sample: two for each unknown, within these limits
_SAME_INFORMATION = 0.12  # as a share
_CAUTIOUS = {"mean (fine) @ interval": 0.1}  # first scales, where a bold step could warp a profile
_AS_WELL, _TYPICAL_FLUX = 3.0, 1e5  # a ratio of chi-squares, at so many electrons
_PROBE, _WORSE, _HALVINGS = 400, 1.5, 4  # windows, and a ratio of their chi-squares
_MANY_POOR = 0.3  # as a share of the windows
_ROOM = 2  # steps of the band, while that is not yet known


def started(task: Task, sample: WindowBatch, scouts: Sequence[SpanFit] = ()) -> SpanFit:
    """With a profile by colour and place. Raises `CalibrationError` if there is none.

    With references, it takes its band from any `scouts` that are like it, and leaves the last
    steps to the fit of its kin.
    """
    state, settings, tuned = _first_look(task, sample), task.settings, False
    guides = [each for each in scouts if alike(each.layout.extent, state.layout.extent)]
    if guided := state.working.use_references and 2 * len(guides) > len(scouts):
        band = sorted((each.band for each in guides), key=lambda band: band[::-1])[len(guides) // 2]
    total, before, misfit = None, state, np.inf
    for number, features in enumerate([*_WARM_UP, *[_FEATURES] * settings.iterations]):
        state, misfit = _no_worse(before, state, sample, misfit)
        state, fitted = screened(state, sample, with_noise=number > 0)
        if number == len(_WARM_UP):
            state, fitted = on_final_support(state, sample, fitted)
            state = attrs.evolve(state, band=band) if guided else state
        if number <= len(_WARM_UP) or not state.layout.fine.holds(
            Support.of(state.working.family), state.band
        ):
            state = _in_first_layout(state, features, len(sample))
        total = sample_statistics(state, sample, fitted, total, whole=features is _FEATURES)
        if number > len(_WARM_UP) and total.counts.used:
            working, flux = state.working, total.counts.typical_flux
            coverage.require_common_profile(working.family, working.expected_chi2, flux)
        coverage.require_coverage(total.counts, settings.min_stars)
        before, final = state, features is _FEATURES
        if final and not (tuned or guided):
            state = with_best_band(state, total, rounds=2)
        (state,) = solved([state], [total])
        if guided and number == len(_WARM_UP) and _fits_as_well(state, guides):
            break
        if tuned and has_settled(before, state, total, len(sample)):
            break
        tuned |= final
    return state


def _no_worse(
    before: SpanFit, after: SpanFit, sample: WindowBatch, misfit: float
) -> tuple[SpanFit, float]:
    """The step between them, halved while it spoils the fits; and their median chi-square.

    A step that warps an undersampled profile is far from linear.
    """
    probe, family = (
        sample.take(np.arange(0, len(sample), len(sample) // _PROBE + 1)),
        after.working.family,
    )
    for _ in range(_HALVINGS):
        chi2 = fit(probe, after.working.packed).chi2
        now = float(np.median(np.nan_to_num(chi2, nan=np.inf)))
        if not now > _WORSE * misfit:
            break
        middle = (before.coefficients + after.coefficients) / 2
        family = family_of(after.layout, middle, Support.of(family), family.typical_colour)
        after = attrs.evolve(after.screened(family=family), coefficients=middle)
    return after, now


def _fits_as_well(state: SpanFit, guides: Sequence[SpanFit]) -> bool:
    """Whether its stars agree with one profile about as well as those of the others do."""
    worst, ours = (
        max(fit.working.expected_chi2(np.array(_TYPICAL_FLUX)) for fit in fits)
        for fits in (guides, [state])
    )
    return bool(ours < _AS_WELL * worst)


def has_settled(before: SpanFit, after: SpanFit, total: Statistics, sample: int) -> bool:
    """Whether a step on a sample of this size was small enough for what is to follow."""
    slack = 1.0
    if 2 * sample > after.task.windows:
        slack = _WITH_REFERENCES if after.working.use_references else _WITHOUT
    used = total.counts.used - (before.earlier.counts.used if before.earlier else 0)
    moved = total.sums.chi2_of(after.coefficients - before.coefficients) * used / total.counts.used
    return moved < max(_SETTLED * used * slack, 1)


def sample_statistics(
    state: SpanFit,
    sample: WindowBatch,
    fitted: Fit,
    last: Statistics | None = None,
    whole: bool = False,
) -> Statistics:
    """With the bank's sums. Of a large sample, some windows stand for the others in the matrix,
    unless it must be `whole`: the evidence for a band would take that noise for detail. That of
    the `last` round serves again if the weights are much the same, and gains any windows that it
    lacks: even one of those could make a step diverge.
    """
    # Without references, a step goes astray along the pixel phases unless its matrix is exact.
    whole, last = (whole, last) if state.working.use_references else (True, None)
    whole |= len(state.layout.regressors.knots) > 2  # a thinned one leaves some knots no windows
    seen, scatter = state.accepts(sample, fitted), state.working.reference_scatter
    if (
        last is not None
        and last.seen is not None
        and last.sums.unknowns is state.layout.unknowns
        and not state.earlier
        and math.isclose(scatter**2, last.seen[1] ** 2, rel_tol=_SAME_INFORMATION)
    ):
        lacking = (last.sums, (seen & ~last.seen[0]).astype(float))
        gradient, counts = state.gatherer.pull(sample, fitted, lacking)
        if abs(counts.information / last.counts.information - 1) < _SAME_INFORMATION:
            sums = attrs.evolve(last.sums, anchor=state.coefficients, gradient=gradient)
            return state.completed(
                Statistics(sums, counts, seen=(seen | last.seen[0], last.seen[1]))
            )
    wanted = len(sample) if whole else np.clip(2 * len(state.layout.unknowns), *_IN_MATRIX)
    shares = matrix_shares(sample, wanted / max(len(sample), 1), mean_peak(sample))
    weights = (np.diff(np.floor(shares.cumsum() + 0.5), prepend=0) > 0) / shares
    total = state.gatherer.statistics(sample, weights, fitted)
    return state.completed(attrs.evolve(total, seen=(seen, scatter)))


def before_any_course(state: SpanFit) -> SpanFit:
    """Over months a profile may change so much that the screens would shut out whole epochs."""
    if state.earlier or not state.layout.regressors.axes[-1].varies:
        return state
    doubt = np.maximum(state.working.uncertainty, _FIRST_DOUBT)
    return state.screened(uncertainty=doubt, expected_chi2=ExpectedChi2())


def with_whole_epochs(state: SpanFit, sample: WindowBatch, fitted: Fit) -> Fit:
    """Where many windows between two knots fit poorly, the profile is at fault and not the stars.
    Their fits then get the doubt that lets them past the screens.
    """
    knots, working = state.layout.regressors.knots, state.working
    if len(knots) <= 2 or not (poor := state.reasons(sample, fitted) == Reason.POOR_FIT).any():
        return fitted
    excess = fitted.position_error**2 * (fitted.chi2 - working.expected_chi2(fitted.flux))
    doubt, rows = np.zeros(len(sample)), np.flatnonzero(fitted.located & (sample.time != NO_TIME))
    for epoch in group_rows(np.searchsorted(knots, sample.time[rows])).values():
        if poor[own := rows[epoch]].sum() > max(_MANY_POOR * len(own), 2):
            doubt[own] = max(np.median(excess[own]), 0) * fitted.dof[own]
    return fitted.doubted(doubt)


def screened(state: SpanFit, sample: WindowBatch, with_noise: bool = True) -> tuple[SpanFit, Fit]:
    """With screens that suit the sample, and its fits. `with_noise` learns the sky, if that is
    fitted, and any variance that the noise model lacks.
    """
    settings, fitted = state.task.settings, fit(sample, state.working.packed)
    candidates = _candidates(state.working, sample) & (
        fitted.flux > settings.min_signal_to_noise * fitted.flux_error
    )
    working = adapted(state.working, sample, fitted, candidates, settings.rejection_sigma)
    state = attrs.evolve(state, working=working)
    as_expected = working.expected_chi2 == ExpectedChi2() and not working.excess.variance
    if not with_noise or (as_expected and not np.isnan(sample.background).any()):
        return state, fitted
    used = state.accepts(sample, fitted)
    good, excess = (sample.take(used), fitted[used]), working.excess
    if not state.read_noise:
        excess = attrs.evolve(excess, variance=extra_variance(working, *good))
    state = state.screened(excess=excess, sky=learned_sky(working, *good))
    return (state, fitted) if excess == working.excess else screened(state, sample, False)


def with_error_bars(state: SpanFit, sample: WindowBatch) -> SpanFit:
    """With its last screens, and the noise that those must allow for."""
    state, fitted = screened(state, sample, with_noise=bool(state.working.excess.variance))
    if not (used := state.accepts(sample, fitted)).any():
        return state
    chi2 = float(np.median((fitted.chi2 / chi2_quantile(0.0, fitted.dof))[used]))
    return attrs.evolve(
        state.screened(excess=excess_noise(state.working, sample.take(used))), typical_chi2=chi2
    )


def on_final_support(state: SpanFit, sample: WindowBatch, fitted: Fit) -> tuple[SpanFit, Fit]:
    """As far as the good windows reach; cosmic rays may have misled the first look.

    Its layout then has to be planned anew.
    """
    working, used = state.working, state.accepts(sample, fitted)
    if used.sum() < state.task.settings.min_stars:
        return state, fitted
    old = Support.of(working.family)
    support = reach(sample.samples[:, used], (sample.window_start - fitted.position)[used])
    support |= old if state.earlier else support
    if support == old:
        return state, fitted
    return screened(attrs.evolve(state, working=working.on(support.x)), sample, False)


def _in_first_layout(state: SpanFit, highest: tuple[int, ...], windows: int) -> SpanFit:
    """With these features alone, and as near its present profile as they come."""
    family, old, band = state.working.family, state.layout, state.band
    fine = FineShapes.of(Support.of(family), old.extent, band.widened(_ROOM))
    depths = feature_depths(
        fine,
        _FIRST_INFORMATION * windows,
        state.task.windows,
        state.task.instrument.bins.count > 1,
        bool(old.ac_range),
    )
    depths *= FEATURES[:, 0] <= np.take(highest, FEATURES[:, 1])
    slope = fine.slope_of(family)
    layout = attrs.evolve(
        old,
        fine=fine,
        smooth=fine.values[:0],
        slope=slope,
        depths=np.append(depths, [0] * len(BASE_PRODUCTS)),
    )
    table = np.zeros(layout.unknowns.present.shape)
    table[: len(FEATURES)] = layout.of_fine(fine.amounts(family.all_shapes))
    coefficients = table[layout.unknowns.present]
    state = state.screened(
        family=family_of(layout, coefficients, fine.support, family.typical_colour)
    )
    return attrs.evolve(state, layout=layout, coefficients=coefficients)


def _candidates(working: WorkingProfile | None, sample: WindowBatch) -> Array:
    barring = FAILED | Flag.COLOUR_CLAMPED | Flag.SATURATED
    barring |= Flag.DEFAULT_COLOUR if working and working.needs_colour else 0
    return (sample.flag & int(barring) == 0) & (sample.excluded == 0)


def _first_look(task: Task, sample: WindowBatch) -> SpanFit:
    settings, ccd = task.settings, task.instrument.ccd_of(task.unit)
    batch = sample.take(_candidates(None, sample))
    coloured = batch.flag & Flag.DEFAULT_COLOUR.value == 0
    needs_colour = bool(coloured.sum() >= min(settings.min_stars, len(batch) / 2))
    batch = batch.take(coloured) if needs_colour else batch
    look = FirstLook.at(batch)
    coverage.require_stars(len(look.rows), settings.min_stars, _losses(sample, batch, look))
    referenced = _referenced(task, batch, look, task.extent)
    if task.origin == "reference" and not referenced:
        raise CalibrationError(
            "its origin is that of the reference positions, and these windows have none, so a new "
            "interval would move it; give windows with a reference_position"
        )
    peak_x = look.reference_offset(batch) if referenced else 0.0
    support = reach(batch.samples[:, look.rows], peak_x - look.centroid)
    extent = Extent.near(peak_x, look.fwhm, referenced)
    if task.extent and not (referenced or task.extent.referenced):
        extent = task.extent  # its taper is the origin
    coverage.require_room(look.fwhm, support, peak_x)
    ac_range, band = ccd.ac_range or across_range((), batch.ac_position), Band.expected(extent.fwhm)
    if (
        not referenced
    ):  # with more detail the first steps would warp it; the evidence adds that later
        band = min(band, Band(SAFE_LIMIT + 1))
    family = SignalFamily(
        support.first_step,
        look.profile(support, extent, peak_x)[None],
        ac_range=ac_range or (-1, 1),
    )
    saturation = ccd.saturation or clipping_level(batch.samples)
    working = WorkingProfile(
        family, referenced, needs_colour, saturation, uncertainty=_FIRST_DOUBT, rows=task.rows
    )
    nothing, fine = np.zeros(0), FineShapes.of(support, extent, band.widened(_ROOM))
    return SpanFit(
        task,
        Layout(RegressorLayout(()), ac_range, fine, nothing, nothing, nothing),
        band,
        nothing,
        working,
        {} if referenced else _CAUTIOUS,
    )


def resumed(state: SpanFit, sample: WindowBatch) -> SpanFit:
    """The bank's fit, ready for these windows."""
    assert state.earlier is not None
    last_time = state.earlier.counts.span[1]
    task, batch = state.task, sample.take(_candidates(state.working, sample))
    look = FirstLook.at(batch)
    if _referenced(task, batch, look, state.layout.extent):
        look.reference_offset(batch)
    state = state.screened(
        saturation=state.working.saturation or clipping_level(batch.samples), rows=task.rows
    )
    step = step_before(sample, state.working, task.settings, last_time)
    state, fitted = screened(attrs.evolve(state, steps=(step,) if step else ()), sample)
    return on_final_support(state, sample, fitted)[0]


def _referenced(task: Task, batch: WindowBatch, look: FirstLook, earlier: Extent | None) -> bool:
    given = np.isfinite(batch.reference_position[look.rows]).sum() >= task.settings.min_stars
    referenced = bool(given) and task.origin != "profile"
    if referenced and earlier and not earlier.referenced:
        raise ConflictError(
            f"{task.name} was calibrated without reference positions, so its origin is its own, "
            "and these windows have them; use --ignore-references, --new-interval, or --replace "
            "with all its windows"
        )
    return referenced


def _losses(sample: WindowBatch, batch: WindowBatch, look: FirstLook) -> dict[str, int]:
    losses = {
        "not clean in the catalog": int((sample.excluded > 0).sum()),
        "bad value": int((sample.flag & FAILED > 0).sum()),
        "saturated": int((sample.flag & Flag.SATURATED.value > 0).sum()),
        "colour out of range": int((sample.flag & Flag.COLOUR_CLAMPED.value > 0).sum()),
        "too faint, or with unusable noise or samples": len(batch) - len(look.rows),
    }
    return {reason: count for reason, count in losses.items() if count}
