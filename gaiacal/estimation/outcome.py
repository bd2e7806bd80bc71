"""A finished fit, as the bank is to have it."""

from collections.abc import Mapping

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import CalibrationError
from gaiacal.estimation.checks.residuals import Residuals
from gaiacal.estimation.checks.validation import HeldOutStars, Validation
from gaiacal.estimation.model.optics.wings import flux_factor, normalised, total_flux
from gaiacal.estimation.model.profile import for_the_bank
from gaiacal.estimation.model.shapes import LIMITS
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.counts import WindowCounts, named_rejections
from gaiacal.estimation.span import SpanFit
from gaiacal.instrument.focal_plane import Unit
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.profiles.signals import CalibrationSample, UnitSignals
from gaiacal.windows.batch import WindowBatch

_LEAST_FLUX = 0.1  # of a working profile, whose core has `CORE_FLUX`


@attrs.frozen(eq=False)
class Outcome:
    """Of one unit and interval."""

    fit: SpanFit  # with the screens of all runs, and as `earlier` any sums that are to be kept
    signals: UnitSignals
    validation: Validation
    reasons: Array  # what became of this run's windows, as in `WindowCounts`
    sound: bool  # whether the sums of earlier runs are

    @property
    def unit(self) -> Unit:
        return self.fit.task.name


def _total_flux(fit: SpanFit) -> float:
    family = fit.working.family
    return float(total_flux(family, np.array(family.typical_colour), fit.task.diffraction))


def held_out_stars(
    fit: SpanFit, batch: WindowBatch, others: Mapping[str, Array]
) -> HeldOutStars | None:
    """Those that pass the screens, if any do. `others` are the windows' other columns."""
    found = Residuals.against(batch, fit.working)
    if not len(rows := np.flatnonzero(fit.accepts(batch, found.fit))):
        return None
    return HeldOutStars.of(
        batch, others, found, rows, fit.working, fit.task.instrument, _total_flux(fit)
    )


def signals_of(fit: SpanFit, counts: WindowCounts, validation: Validation) -> UnitSignals:
    """Of a final solution. Raises `CalibrationError` if they cannot be used."""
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
        *counts.span,
        validation.bins,
    )
    factor = flux_factor(working.family, fit.task.diffraction)
    colours = counts.colours(fit.task.instrument.bins)
    signals = UnitSignals(
        normalised(working.family, factor).in_single_precision(),
        "reference" if working.use_references else "profile",
        ExpectedChi2(working.expected_chi2.floor, working.expected_chi2.slope / scale),
        working.saturation,
        sample,
        limit,
        uncertainty,
        (fit.signal_uncertainty / scale).astype(np.float32),
        working.effects and for_the_bank(working.effects, working.family, factor.coef, colours),
        working.excess,
        max((trend.size for trend in validation.clear_trends.values()), default=0.0),
    )
    coverage.require_quality(signals)
    return signals
