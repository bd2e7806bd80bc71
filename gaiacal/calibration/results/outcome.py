"""Turning a finished fit into the signals that the bank stores."""

from collections.abc import Collection

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration.checks.validation import HeldOutStars
from gaiacal.calibration.screens import coverage
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.calibration.unit_fit import UnitFit
from gaiacal.errors import CalibrationError
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.instrument.focal_plane import Unit
from gaiacal.model.counts import WindowCounts
from gaiacal.model.flux import across_factor, flux_factor, normalised, total_flux
from gaiacal.model.profile import for_the_bank
from gaiacal.model.shapes import LIMITS
from gaiacal.profiles.effects import Conditions
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.profiles.regressors import label_code
from gaiacal.profiles.signals import CalibrationSample, Seen, UnitSignals
from gaiacal.profiles.variables import BRIGHTNESS, INJECTION, KEY_DEFAULTS
from gaiacal.windows.batch import WindowBatch, Windows
from gaiacal.windows.reasons import named_rejections

_LEAST_FLUX = 0.1  # the least total flux of a working profile, whose core has `CORE_FLUX`
_HIDDEN_CHI2 = 40.0  # so much chi-square, spread over the traps' many regressors, may go undetected
_EVEN = 1.8  # standard deviations from its mean, to just beyond the ends of an even distribution


@attrs.frozen(eq=False)
class Outcome:
    """The result of calibrating one unit in one interval."""

    fit: UnitFit  # with the screens of all runs, and as `earlier` any sums that are to be kept
    signals: UnitSignals
    reasons: Array  # what became of this run's windows, as in `WindowCounts`
    unseen_traps: float  # see the function of that name
    kept: Windows | None  # all its windows, if the bank is to keep them in place of the sums

    @property
    def unit(self) -> Unit:
        return self.fit.task.name


def _total_flux(fit: UnitFit) -> float:
    family = fit.working.family
    return float(total_flux(family, np.array(family.typical_colour), fit.task.diffraction))


def held_out_stars(fit: UnitFit, windows: Windows) -> HeldOutStars | None:
    """The held-out stars that pass the screens, or None."""
    stars = windows.take(fit.working.accepts(windows.batch))
    if not len(stars.batch):
        return None
    return HeldOutStars.of(stars, fit.working, fit.task.instrument, _total_flux(fit))


def unseen_traps(working: WorkingProfile, information: float) -> float:
    """How far traps may move stars in a way that the model does not have, in pixels RMS.

    A CCD has charge injections because it has traps. If the distance from those shows no effect,
    it may be too faint for this `information`. If that distance is not given, its effect is taken
    to be as large as that of brightness, which the same traps cause.
    """
    effects = working.effects
    if INJECTION.name in effects.variables:
        return 0.0
    axes = {axis.name: axis for axis in effects.layout.axes if axis.varies}
    if INJECTION.name in axes:
        return float(np.sqrt(_HIDDEN_CHI2 / information))
    if not (working.use_references and BRIGHTNESS.name in axes.keys() & effects.variables):
        return 0.0
    brightness = axes[BRIGHTNESS.name]
    fluxes = np.geomspace(max(brightness.low, 1), brightness.high, 20)
    return float(np.std(effects.shift(working.family, Conditions({BRIGHTNESS.name: fluxes}))))


def seen_by(
    fit: UnitFit,
    counts: WindowCounts,
    sample: WindowBatch,
    days: Collection[int],
    stored: UnitSignals | None,
) -> Seen:
    """The days, the range across scan and the lowest gated peak of the windows behind a fit.

    They come from these `days`, the `counts`, this `sample` and any `stored` signals.
    """
    old, (middle, scatter) = stored.sample.seen if stored else Seen(), counts.across
    known = {*days, *(day for first, end in old.days for day in range(int(first), int(end)))}
    if stored and not old.days and (last := stored.sample.last_time) != NO_TIME:
        known |= {*range(stored.sample.first_time // DAY, last // DAY + 1)}
    starts = sorted(day for day in known if day - 1 not in known)
    ends = sorted(day + 1 for day in known if day + 1 not in known)
    across = np.clip([middle - _EVEN * scatter, middle + _EVEN * scatter], -1, 1).tolist()
    peaks = [old.gated_peak or np.inf]
    if "gate" in (keys := fit.task.rows.keys):
        gated = sample.keys[keys.index("gate")] != label_code("gate", KEY_DEFAULTS["gate"])
        gated &= fit.working.accepts(sample)
        peaks += np.fmax.reduce(sample.samples[:, gated]).tolist()
    stretches, peak = list(zip(starts, ends, strict=True)), min(peaks)
    return Seen(stretches, across if middle or scatter else (), peak if peak < np.inf else None)


def signals_of(fit: UnitFit, counts: WindowCounts, traps: float, seen: Seen) -> UnitSignals:
    """The signals of a final solution, whose uncertainty allows for these `unseen_traps`.

    Raises `CalibrationError` if they cannot be used.
    """
    assert fit.signal_uncertainty is not None
    working, scale = fit.working, _total_flux(fit)
    if not scale > _LEAST_FLUX:
        raise CalibrationError(
            "its profile has no flux; check the windows' background, or give them all in one run "
            "with --replace"
        )
    uncertainty = np.asarray(working.uncertainty, np.float32)
    # A template is usable while it adds less error than a typical calibration star has.
    limit = max((counts.used / counts.information) ** 0.5, 3 * float(uncertainty.min()))
    sample = CalibrationSample(
        counts.used,
        counts.bins.tolist(),
        named_rejections(counts.reasons),
        counts.information,
        counts.typical_flux * scale,
        float(LIMITS[fit.band.limit]),
        working.reference_scatter,
        working.sigmas,
        *counts.time_range,
        fit.validation.bins,
        seen,
    )
    in_colour = flux_factor(working.family, fit.task.diffraction)
    in_place = across_factor(working.family, fit.task.diffraction)
    effects = for_the_bank(
        working.effects, working.family, counts.colours(fit.task.instrument.bins)
    )
    signals = UnitSignals(
        normalised(working.family, in_colour, in_place).in_single_precision(),
        "reference" if working.use_references else "profile",
        ExpectedChi2(working.expected_chi2.floor, working.expected_chi2.slope / scale),
        working.saturation,
        sample,
        limit,
        uncertainty,
        (fit.signal_uncertainty / scale).astype(np.float32),
        attrs.evolve(
            effects, flux_factor=in_colour.coef.tolist(), across_factor=in_place.coef.tolist()
        ),
        working.excess,
        float(np.hypot(traps, max([0, *(t.size for t in fit.validation.clear_trends.values())]))),
    )
    coverage.require_quality(signals)
    return signals
