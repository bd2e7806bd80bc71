"""A unit's first profile, from a sample of its windows alone."""

import attrs
import numpy as np

from gaiacal.errors import CalibrationError, ConflictError
from gaiacal.estimation.checks.steps import step_before
from gaiacal.estimation.model.layout import Layout
from gaiacal.estimation.model.planning import across_range, feature_depths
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
from gaiacal.estimation.statistics import Statistics
from gaiacal.inference import loop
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
_PROBE, _WORSE, _HALVINGS = 400, 1.5, 4  # windows, and a ratio of their chi-squares
BAND_WINDOWS = 5000  # stars that are enough for a first profile, and for its band
_ROOM = 2  # steps of the band, while that is not yet known


def started(task: Task, sample: WindowBatch) -> SpanFit:
    """Find a first profile by colour and place. Raises `CalibrationError` if there is none."""
    state = _first_look(task, sample)
    stars = _enough_of(sample, state)
    state = loop.fit(state, [_FirstProfile(stars, orders) for orders in _WARM_UP], 1)
    state = on_final_support(screened(state, stars)[0], sample)
    last = _FirstProfile(stars, _FEATURES, chooses_band=True)
    return loop.fit(state, [last], task.settings.iterations)


def _enough_of(sample: WindowBatch, state: SpanFit) -> WindowBatch:
    """With references a part of the sample will do, since the main fit goes on with all."""
    if len(sample) < BAND_WINDOWS or not state.working.use_references:
        return sample
    stars = bright_stars(state, sample, fit(sample, state.working.packed)).sum()
    return sample.take(np.arange(0, len(sample), stars // BAND_WINDOWS + 1))


@attrs.define
class _FirstProfile:
    """What the loop does with one unit's stars, while the model has only these orders."""

    _stars: WindowBatch
    _orders: tuple[int, ...]
    _chooses_band: bool = False
    _rounds: int = 0

    def screened(self, state: SpanFit) -> SpanFit:
        state = screened(state, self._stars, with_noise=len(state.coefficients) > 0)[0]
        suits = state.layout.fine.holds(Support.of(state.working.family), state.band)
        if self._rounds and suits:
            return state
        return _in_first_layout(state, self._orders, len(self._stars))

    def sums(self, state: SpanFit) -> Statistics:
        total, working = sample_statistics(state, self._stars, self._chooses_band), state.working
        if self._rounds and total.counts.used:
            flux = total.counts.typical_flux
            coverage.require_common_profile(working.family, working.expected_chi2, flux)
        coverage.require_coverage(total.counts, state.task.settings.min_stars)
        return total

    def solved(self, state: SpanFit, total: Statistics) -> tuple[SpanFit, bool]:
        if self._chooses_band and not self._rounds:
            state = with_best_band(state, total, rounds=2)
        (after,), self._rounds = solved([state], [total]), self._rounds + 1
        return self._no_worse(state, after), has_settled(state, after, total)

    def extended(self, state: SpanFit) -> None:
        """A first profile has no course in time."""

    def _no_worse(self, before: SpanFit, after: SpanFit) -> SpanFit:
        """Halve a step while it spoils the fits. One that warps a profile is far from linear."""
        probe = self._stars.take(np.arange(0, len(self._stars), len(self._stars) // _PROBE + 1))

        def misfit(state: SpanFit) -> float:
            chi2 = fit(probe, state.working.packed).chi2
            return float(np.median(np.nan_to_num(chi2, nan=np.inf)))

        limit, family = _WORSE * misfit(before), after.working.family
        for _ in range(_HALVINGS):
            if not misfit(after) > limit:
                break
            middle = (before.coefficients + after.coefficients) / 2
            family = family_of(after.layout, middle, Support.of(family), family.typical_colour)
            after = attrs.evolve(after.screened(family=family), coefficients=middle)
        return after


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
    if not referenced:  # more detail would let the first steps warp it; the evidence adds it later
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
