"""A unit's first profile, from a sample of its windows alone."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, robust_scatter
from gaiacal.calibration.adapting import FIRST_UNCERTAINTY, sample_statistics, screened
from gaiacal.calibration.screens import coverage
from gaiacal.calibration.screens.screening import WorkingProfile, barred
from gaiacal.calibration.screens.thresholds import clipping_level
from gaiacal.calibration.solving import has_settled, solved, with_best_band
from gaiacal.calibration.steps import step_before
from gaiacal.calibration.unit_fit import Statistics, Task, UnitFit
from gaiacal.errors import CalibrationError, ConflictError
from gaiacal.inference import loop
from gaiacal.kernels.line.fit import fit
from gaiacal.model.layout import Layout
from gaiacal.model.planning import across_range, feature_shape_counts
from gaiacal.model.profile import family_of
from gaiacal.model.shapes import CORE_FLUX, SAFE_LIMIT, Band, Extent, FineShapes, moffat_profile
from gaiacal.profiles.family import NODES_PER_PIXEL, SignalFamily, Support
from gaiacal.profiles.regressors import BASE_PRODUCTS, FEATURES, RegressorLayout
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import Flag
from gaiacal.windows.reasons import Reason, named_rejections

_MAX_REFERENCE_OFFSET = 3.0  # pixels
_MAX_REACH = 17 * NODES_PER_PIXEL
# Round by round, the highest order in colour for each order across scan.
_WARM_UP, _FEATURES = ((1, -1, -1), (2, 0, -1)), (4, 1, 0)
_FIRST_INFORMATION = 1e5  # the information that is assumed of a window, in pixels⁻²
_CAUTIOUS = {"mean (fine) @ interval": 0.1}  # first scales, where a bold step could warp a profile
# A step is tried on about `_PROBE` windows, and halved while their chi-square is `_WORSE` times
# what it was.
_PROBE, _WORSE, _HALVINGS = 400, 1.5, 4
BAND_WINDOWS = 5000  # stars that are enough for a first profile, and for its band
_ROOM = 2  # the steps by which the shapes let the band widen, while it is not yet known


@attrs.frozen(eq=False)
class FirstLook:
    """Centroids and widths of the windows that clearly hold a star."""

    rows: Array
    centroid: Array  # in pixels from the first sample
    fwhm: float
    shapes: Array  # [sample, window] over each window's sum; NaN where there is no sample

    @classmethod
    def at(cls, batch: WindowBatch) -> Self:
        present = np.isfinite(batch.samples)
        samples = np.where(present, batch.samples, np.nan)
        level = attrs.evolve(batch, samples=samples).sky_guess
        with np.errstate(invalid="ignore", over="ignore"):
            star = np.where(present, samples - level, 0)
            peak = star.max(axis=0)
            noise = np.sqrt(np.maximum(peak + level, 0) + batch.read_noise**2 + 1)
            clear = (peak > 4 * noise) & (present.sum(axis=0) > 2) & np.isfinite(batch.window_start)
        clear &= star.min(axis=0) > -peak - 5 * noise  # no absurd value
        rows = np.flatnonzero(clear & (batch.read_noise >= 0))
        core = np.maximum(star[:, rows] / peak[rows] - 0.25, 0)
        centroid = np.arange(len(core)) @ core / core.sum(axis=0)
        widths = np.minimum(core / 0.5, 1).sum(axis=0)
        fwhm = max(float(np.median(widths)), 1.0) if len(rows) else np.nan
        shapes = np.where(present, star, np.nan)[:, rows] / np.maximum(star[:, rows], 0).sum(axis=0)
        return cls(rows, centroid, fwhm, shapes)

    def reference_offset(self, batch: WindowBatch) -> float:
        """The typical offset of the peak from the reference position, in pixels."""
        offsets = self.centroid + (batch.window_start - batch.reference_position)[self.rows]
        offsets = offsets[np.isfinite(offsets)]
        offset, scatter = float(np.median(offsets)), robust_scatter(offsets)
        if abs(offset) > _MAX_REFERENCE_OFFSET or scatter > 0.6:
            raise CalibrationError(
                f"its stars are {offset:.1f} ± {scatter:.1f} pixels from their reference_position; "
                "give that in the coordinate of window_start, or use --ignore-references"
            )
        return offset

    def profile(self, support: Support, extent: Extent, peak_x: float) -> Array:
        """The windows stacked on their centroids and smoothed, on the support's grid."""
        x = support.x
        offsets = np.arange(len(self.shapes))[:, None] - self.centroid + peak_x
        steps = np.rint((offsets - x[0]) * STEPS_PER_PIXEL)
        inside = np.isfinite(self.shapes) & (steps >= 0) & (steps < len(x))
        places = steps[inside].astype(int)
        smoothing = np.exp(-0.5 * ((x[:, None] - x) / max(0.3, 0.12 * self.fwhm)) ** 2)
        stacked = smoothing @ np.bincount(places, self.shapes[inside], len(x))
        stacked /= smoothing @ np.bincount(places, minlength=len(x)) + 1e-3
        # A little of a Moffat profile keeps the wings positive, and so the first weights sane.
        moffat = moffat_profile(x - peak_x, self.fwhm)
        shape = np.maximum(stacked, 0) + 0.1 * stacked.max() * moffat
        return shape * CORE_FLUX / (shape @ extent.gauge(x)[0])


def reach(samples: Array, first_x: Array) -> Support:
    """The offsets that more than a few windows cover, given each one's offset of sample 0."""
    present, few = np.isfinite(samples), min(max(len(first_x) // 50, 1), 30, len(first_x) - 1)
    first = np.partition(first_x + present.argmax(axis=0), few)[few]
    last = -np.partition(present[::-1].argmax(axis=0) - first_x - len(samples) + 1, few)[few]
    low, high = round(first * NODES_PER_PIXEL - 0.2), round(last * NODES_PER_PIXEL + 0.2)
    return Support(max(low, -_MAX_REACH), min(high, _MAX_REACH))


def started(task: Task, sample: WindowBatch) -> UnitFit:
    """Find a first profile by colour and place. Raises `CalibrationError` if there is none."""
    state = _first_look(task, sample)
    stars = _enough_of(sample, state)
    state = loop.fit(state, [_FirstProfile(stars, orders) for orders in _WARM_UP], 1)
    state = on_final_support(screened(state, stars)[0], sample)
    last = _FirstProfile(stars, _FEATURES, chooses_band=True)
    return loop.fit(state, [last], task.settings.iterations)


def _enough_of(sample: WindowBatch, state: UnitFit) -> WindowBatch:
    """The part of the sample from which to find a first profile.

    With references a part will do, since the main fit goes on with all of the sample.
    """
    if len(sample) < BAND_WINDOWS or not state.working.use_references:
        return sample
    stars = state.working.candidates(sample, fit(sample, state.working.packed)).sum()
    return sample.take(np.arange(0, len(sample), stars // BAND_WINDOWS + 1))


@attrs.define
class _FirstProfile(loop.Data[UnitFit, Statistics]):
    """What the loop does with one unit's stars, while the model has only these orders."""

    _stars: WindowBatch
    _orders: tuple[int, ...]
    _chooses_band: bool = False
    _rounds: int = 0

    def screened(self, state: UnitFit) -> UnitFit:
        state = screened(state, self._stars, with_noise=len(state.coefficients) > 0)[0]
        suits = state.layout.fine.holds(Support.of(state.working.family), state.band)
        if self._rounds and suits:
            return state
        return _in_first_layout(state, self._orders, len(self._stars))

    def sums(self, state: UnitFit) -> Statistics:
        total, working = sample_statistics(state, self._stars, self._chooses_band), state.working
        if self._rounds and total.counts.used:
            flux = total.counts.typical_flux
            coverage.require_common_profile(working.family, working.expected_chi2, flux)
        coverage.require_coverage(total.counts, state.task.settings.min_stars)
        return total

    def solved(self, state: UnitFit, total: Statistics) -> tuple[UnitFit, bool]:
        if self._chooses_band and not self._rounds:
            state = with_best_band(state, total, rounds=2)
        (after,), self._rounds = solved([state], [total]), self._rounds + 1
        return self._no_worse(state, after), has_settled(state, after, total)

    def _no_worse(self, before: UnitFit, after: UnitFit) -> UnitFit:
        """Halve a step while it spoils the fits. A step that warps a profile is far from linear."""
        probe = self._stars.take(np.arange(0, len(self._stars), len(self._stars) // _PROBE + 1))

        def misfit(state: UnitFit) -> float:
            chi2 = fit(probe, state.working.packed).chi2
            return float(np.median(np.nan_to_num(chi2, nan=np.inf)))

        limit, family = _WORSE * misfit(before), after.working.family
        for _ in range(_HALVINGS):
            if not misfit(after) > limit:
                break
            middle = (before.coefficients + after.coefficients) / 2
            family = family_of(after.layout, middle, Support.of(family), family.typical_colour)
            after = attrs.evolve(after.with_working(family=family), coefficients=middle)
        return after


def on_final_support(state: UnitFit, sample: WindowBatch) -> UnitFit:
    """The state with a profile that reaches as far as the good windows do.

    Cosmic rays may have misled the first look. The layout has to be planned anew afterwards.
    """
    working, fitted = state.working, fit(sample, state.working.packed)
    if (used := working.accepts(sample, fitted)).sum() < state.task.settings.min_stars:
        return state
    support = reach(sample.samples[:, used], (sample.window_start - fitted.position)[used])
    support |= Support.of(working.family) if state.earlier else support
    return attrs.evolve(state, working=working.on(support.x))


def _in_first_layout(state: UnitFit, highest: tuple[int, ...], windows: int) -> UnitFit:
    """The state in a layout that has only features, with as nearly the same profile as it can.

    `highest` has the highest order in colour for each order across scan.
    """
    family, old, band = state.working.family, state.layout, state.band
    fine = FineShapes.of(Support.of(family), old.extent, band.widened(_ROOM))
    information, colours = _FIRST_INFORMATION * windows, state.task.instrument.bins.count > 1
    counts = feature_shape_counts(
        fine, information, state.task.windows, colours, bool(old.ac_range)
    )
    counts *= FEATURES[:, 0] <= np.take(highest, FEATURES[:, 1])
    counts, slope = np.append(counts, [0] * len(BASE_PRODUCTS)), fine.slope_of(family)
    layout = attrs.evolve(old, fine=fine, smooth=fine.values[:0], slope=slope, shape_counts=counts)
    table = np.zeros(layout.unknowns.present.shape)
    table[: len(FEATURES)] = layout.of_fine(fine.amounts(family.all_shapes))
    coefficients = table[layout.unknowns.present]
    family = family_of(layout, coefficients, fine.support, family.typical_colour)
    return attrs.evolve(state.with_working(family=family), layout=layout, coefficients=coefficients)


def _first_look(task: Task, sample: WindowBatch) -> UnitFit:
    settings, ccd = task.settings, task.instrument.ccd_of(task.unit)
    reasons = barred(sample, sample.flag)
    batch = sample.take(reasons == Reason.USED)
    coloured = batch.flag & Flag.DEFAULT_COLOUR.value == 0
    needs_colour = bool(coloured.sum() >= min(settings.min_stars, len(batch) / 2))
    batch = batch.take(coloured) if needs_colour else batch
    look = FirstLook.at(batch)
    lost = named_rejections(np.bincount(reasons))
    lost["too faint, or with unusable noise or samples"] = len(batch) - len(look.rows)
    coverage.require_stars(len(look.rows), settings.min_stars, lost)
    referenced = _referenced(task, batch, look, task.extent)
    if task.origin == "reference" and not referenced:
        raise CalibrationError(
            "its origin is that of the reference positions, and these windows have none, so a "
            "new interval would move it; give a reference_position, or use --ignore-references"
        )
    peak_x = look.reference_offset(batch) if referenced else 0.0
    support = reach(batch.samples[:, look.rows], peak_x - look.centroid)
    extent = Extent.near(peak_x, look.fwhm, referenced)
    if task.extent and not (referenced or task.extent.referenced):
        extent = task.extent  # the earlier extent's taper defines the origin
    coverage.require_room(look.fwhm, support, peak_x)
    ac_range, band = ccd.ac_range or across_range((), batch.ac_position), Band.expected(extent.fwhm)
    if not referenced:  # more detail would let the first steps warp it; the evidence adds it later
        band = min(band, Band(SAFE_LIMIT + 1))
    stacked = look.profile(support, extent, peak_x)
    family = SignalFamily(support.first_step, stacked[None], ac_range=ac_range or (-1, 1))
    saturation = ccd.saturation or clipping_level(batch.samples)
    working = WorkingProfile(family, referenced, needs_colour, saturation, rows=task.rows)
    least = settings.min_signal_to_noise
    working = attrs.evolve(working, uncertainty=FIRST_UNCERTAINTY, min_signal_to_noise=least)
    nothing, fine = np.zeros(0), FineShapes.of(support, extent, band.widened(_ROOM))
    layout = Layout(RegressorLayout(()), ac_range, fine, nothing, nothing, nothing)
    return UnitFit(task, layout, band, nothing, working, {} if referenced else _CAUTIOUS)


def resumed(state: UnitFit, sample: WindowBatch) -> UnitFit:
    """The fit that the bank stored, with its screens and support adapted to this new sample."""
    assert state.earlier is not None
    task, last_time = state.task, state.earlier.counts.time_range[1]
    batch = sample.take(barred(sample, sample.flag, state.working.needs_colour) == Reason.USED)
    look = FirstLook.at(batch)
    if _referenced(task, batch, look, state.layout.extent):
        look.reference_offset(batch)
    saturation = state.working.saturation or clipping_level(batch.samples)
    least = task.settings.min_signal_to_noise
    state = state.with_working(saturation=saturation, rows=task.rows, min_signal_to_noise=least)
    step = step_before(sample, state.working, last_time)
    state = screened(attrs.evolve(state, steps=(step,) if step else ()), sample)[0]
    return on_final_support(state, sample)


def _referenced(task: Task, batch: WindowBatch, look: FirstLook, earlier: Extent | None) -> bool:
    given = np.isfinite(batch.reference_position[look.rows]).sum() >= task.settings.min_stars
    referenced = bool(given) and task.origin != "profile"
    if referenced and earlier and not earlier.referenced:
        raise ConflictError(
            f"{task.name} was calibrated without reference positions, so its origin is its own, "
            "and these windows have them; use --ignore-references, or give all with --replace"
        )
    return referenced
