"""A unit's first profile, from a sample of its windows alone."""

from collections.abc import Sequence

import attrs
import numpy as np

from gaiacal.errors import CalibrationError, ConflictError
from gaiacal.estimation.checks.steps import step_before
from gaiacal.estimation.model.layout import Layout
from gaiacal.estimation.model.planning import across_range, alike, feature_depths
from gaiacal.estimation.model.profile import family_of
from gaiacal.estimation.model.shapes import SAFE_LIMIT, Band, Extent, FineShapes
from gaiacal.estimation.pilot.adapting import (
    FIRST_DOUBT,
    bright_stars,
    candidates,
    on_final_support,
    screened,
)
from gaiacal.estimation.pilot.first_look import FirstLook, reach
from gaiacal.estimation.pilot.rounds import has_settled, sample_statistics
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.estimation.screens.thresholds import clipping_level
from gaiacal.estimation.solving import solved, with_best_band
from gaiacal.estimation.span import SpanFit, Task
from gaiacal.kernels.line.fit import fit
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.model.features import FEATURES
from gaiacal.profiles.model.regressors import BASE_PRODUCTS, RegressorLayout
from gaiacal.profiles.support import Support
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag

# Round by round, the highest order in colour for each order across scan.
_WARM_UP, _FEATURES = ((1, -1, -1), (2, 0, -1)), (4, 1, 0)
_FIRST_INFORMATION = 1e5  # of a window, in pixels⁻²
_CAUTIOUS = {"mean (fine) @ interval": 0.1}  # first scales, where a bold step could warp a profile
_AS_WELL, _TYPICAL_FLUX = 3.0, 1e5  # a ratio of chi-squares, at so many electrons
_PROBE, _WORSE, _HALVINGS = 400, 1.5, 4  # windows, and a ratio of their chi-squares
BAND_WINDOWS = 5000  # stars that are enough for a first profile, and for its band
_ROOM = 2  # steps of the band, while that is not yet known


def started(task: Task, sample: WindowBatch, seeds: Sequence[SpanFit] = ()) -> SpanFit:
    """With a profile by colour and place. Raises `CalibrationError` if there is none.

    With references, it takes its band from any `seeds` that are like it, and leaves the last
    steps to the fit of its kin.
    """
    state, settings, tuned = _first_look(task, sample), task.settings, False
    guides = [each for each in seeds if alike(each.layout.extent, state.layout.extent)]
    if guided := state.working.use_references and 2 * len(guides) > len(seeds):
        band = sorted((each.band for each in guides), key=lambda band: band[::-1])[len(guides) // 2]
    total, before, misfit, whole = None, state, np.inf, sample
    sample = _enough_of(whole, state)
    for number, features in enumerate([*_WARM_UP, *[_FEATURES] * settings.iterations]):
        state, misfit = _no_worse(before, state, sample, misfit)
        state, fitted = screened(state, sample, with_noise=number > 0)
        if number == len(_WARM_UP):
            state = on_final_support(state, whole)
            state, fitted = screened(state, sample, with_noise=False)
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


def _enough_of(sample: WindowBatch, state: SpanFit) -> WindowBatch:
    """With references a part will do, since the fit of its kin goes on with all."""
    if len(sample) < BAND_WINDOWS or not state.working.use_references:
        return sample
    stars = bright_stars(state, sample, fit(sample, state.working.packed)).sum()
    return sample.take(np.arange(0, len(sample), stars // BAND_WINDOWS + 1))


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


def _first_look(task: Task, sample: WindowBatch) -> SpanFit:
    settings, ccd = task.settings, task.instrument.ccd_of(task.unit)
    batch = sample.take(candidates(None, sample))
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
        family, referenced, needs_colour, saturation, uncertainty=FIRST_DOUBT, rows=task.rows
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
    task, batch = state.task, sample.take(candidates(state.working, sample))
    look = FirstLook.at(batch)
    if _referenced(task, batch, look, state.layout.extent):
        look.reference_offset(batch)
    state = state.screened(
        saturation=state.working.saturation or clipping_level(batch.samples), rows=task.rows
    )
    step = step_before(sample, state.working, task.settings, last_time)
    state = screened(attrs.evolve(state, steps=(step,) if step else ()), sample)[0]
    return on_final_support(state, sample)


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
