"""Whether a unit's windows can give templates, and what is missing if not."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import CalibrationError
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.model.counts import PHASE_BINS, WindowCounts
from gaiacal.profiles.family import NODES_PER_PIXEL, SignalFamily, Support
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.signals import UnitSignals
from gaiacal.windows.reasons import named_rejections

_MAX_PHASE_GAP = 0.5  # pixels
_MAX_UNCERTAINTY = 0.05  # pixels
# A gap needs so many offsets, with less than this share within 0.3σ of zero. Noise puts 0.24 there.
_FOR_A_GAP, _IN_THE_GAP = 100, 0.05
_MAX_MISFIT = 0.3  # the RMS misfit of a typical star, as a share of the profile


def require_stars(usable: int, wanted: int, rejected: dict[str, int]) -> None:
    if usable < wanted:
        lost = ", ".join(f"{count:,} {reason}" for reason, count in rejected.items() if count)
        raise CalibrationError(
            f"too few stars: {usable} usable{f' (rejected: {lost})' if lost else ''}; give at "
            f"least {wanted} together"
        )


def require_room(fwhm: float, support: Support, peak_x: float) -> None:
    first, last = support.first / NODES_PER_PIXEL, support.last / NODES_PER_PIXEL
    room = 2 * min(last - peak_x, peak_x - first)
    if fwhm > 0.75 * room:
        raise CalibrationError(
            f"the windows are too short: they reach {max(room, 0) / 2:.1f} pixels from a star that "
            f"is {fwhm:.1f} wide; give longer windows centred on the stars, and check background"
        )


def require_coverage(counts: WindowCounts, min_stars: int) -> None:
    require_stars(counts.used, min_stars, named_rejections(counts.reasons))
    filled = np.flatnonzero(counts.phases > min(0.002 * counts.used, 20))
    gap = np.diff(filled, append=filled[0] + PHASE_BINS).max() / PHASE_BINS
    if gap > _MAX_PHASE_GAP:
        raise CalibrationError(
            f"no star was used in {gap - 1 / PHASE_BINS:.1f} of the pixel. Perhaps these pixel "
            "phases are missing, so give stars at all sub-pixel positions; or a dead column or "
            "sample misleads the fits, so leave its cells empty"
        )


def require_common_profile(family: SignalFamily, chi2: ExpectedChi2, flux: float) -> None:
    """Raise `CalibrationError` if the stars seem to share no profile.

    `chi2` is what stars reach with this profile, and `flux` is that of a typical star.
    """
    excess = (chi2(np.array(flux)) - 1) * len(family.x) / STEPS_PER_PIXEL / flux
    if excess > _MAX_MISFIT**2 or family.typical.min() < -0.2 * family.typical.max():
        raise CalibrationError(
            "its windows seem to share no common profile; check for a dead sample, and that they "
            "hold single stars, in electrons, with the right background and read_noise"
        )


def require_one_frame(offsets: Array, scatter: float) -> None:
    """Refuse offsets from the references, in pixels, that lie on either side of 0 but not near it.

    The fit would put every star midway, and take the distance for the references' `scatter`.
    """
    if len(offsets) < _FOR_A_GAP or scatter < np.median(np.abs(offsets)):
        return
    if (np.abs(offsets) < 0.3 * scatter).mean() < _IN_THE_GAP and np.ptp(np.sign(offsets)) == 2:
        apart = np.median(offsets[offsets > 0]) - np.median(offsets[offsets < 0])
        raise CalibrationError(
            f"its reference positions fall in two sets that are {apart:.2g} pixel apart; give all "
            "of them in one frame, or name the column that tells the sets apart with --split"
        )


def require_quality(signals: UnitSignals) -> None:
    """Raise `CalibrationError` if the signals are unusable: the last check before the bank."""
    family = signals.family
    require_room(family.fwhm, Support.of(family), float(family.x[family.typical.argmax()]))
    require_common_profile(family, signals.expected_chi2, signals.sample.typical_flux)
    if signals.uncertainty.min() > _MAX_UNCERTAINTY:
        raise CalibrationError(
            f"its profile is uncertain by {signals.uncertainty.min():.2f} pixel; "
            "give more stars, or brighter ones"
        )


def shortfalls(signals: UnitSignals, bins: TemperatureBins) -> list[str]:
    """What a usable calibration still lacks."""
    notes = []
    usable = np.flatnonzero(signals.supports(bins.coordinate(bins.centres)))
    if len(usable) < bins.count:
        colours = np.linspace(-1, 1, len(signals.uncertainty))
        kelvin = bins.temperature(colours[signals.supports(colours)])
        notes.append(
            f"colours: {bins.count - len(usable)} of {bins.count} bins have too few stars near "
            f"them (templates hold from {kelvin.min():,.0f} to {kelvin.max():,.0f} K)"
        )
    reach = Support.of(signals.family).nodes / NODES_PER_PIXEL / 2
    if reach < 1.75 * signals.family.fwhm:
        notes.append(
            f"window length: the profile is known only to ±{reach:.0f} pixels, so locate "
            "uses no sample beyond that and extrapolates the flux"
        )
    return notes
