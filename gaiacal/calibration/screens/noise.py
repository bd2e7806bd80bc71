"""Learning what the noise model lacks, from a sample of the windows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array, rms, robust_scatter
from gaiacal.calibration.screens.screening import MEDIAN_SQUARE, WorkingProfile
from gaiacal.calibration.screens.thresholds import expected_chi2_of
from gaiacal.kernels.line.fit import Fit, fit_with_shapes
from gaiacal.kernels.line.prediction import expected_samples
from gaiacal.profiles.family import Support
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.responses import position_responses
from gaiacal.tables.inspection import is_far_from_one
from gaiacal.windows.batch import WindowBatch

_ENOUGH = 4000  # windows for a robust variance
_MIN_STARS = 60
_NOISE_FREE = 0.02  # windows with a lower chi-square are simulated, and keep their photons' errors
# A read variance must differ from the stated one by so many σ, and by this share.
_SIGMAS, _NOTABLE = 4.5, 0.2
_MOSTLY = 0.8  # if a smaller share of the windows lack a background, the others fix the wings
_WING = 0.3  # a profile's edge over its fall from 0.6 of the way out, for a wing like 1 / x³


def learned_sky(
    working: WorkingProfile, batch: WindowBatch, fitted: Fit
) -> tuple[float, float] | None:
    """The mean and scatter of the true backgrounds, if they are fitted in these good windows.

    Within one window, a constant δ under the profile cannot be told from the background. Between
    windows it can: the fitted level is sky + δ × flux, and the sky does not grow with a star's
    flux. Where all stars are equally bright, δ comes from the fall of the wings instead.
    """
    free = np.isnan(batch.background)
    if not len(free) or free.mean() < _MOSTLY:
        return None
    if free.sum() < _MIN_STARS and working.sky:
        return working.sky
    level, flux, colour = fitted.background[free], fitted.flux[free], batch.colour[free]
    read_variance = batch.read_noise[free] ** 2 + working.excess.variance
    noise = (max(np.median(level), 0) + read_variance + 0.02 * flux + 1) / 3
    by_colour = flux[:, None] * np.vander(colour - colour.mean(), 3, True)
    design = np.column_stack([np.ones(len(flux)), by_colour])
    expected, uncertainty = _from_the_wings(working)
    prior = np.diag([0, uncertainty**-2, 1e4, 1e4])
    if np.std(np.log(flux)) < 20 * np.median(fitted.flux_error[free] / flux):
        prior[1, 1] *= 1e8  # the fluxes differ by their noise, which the levels share
    kept, spread = np.ones(len(flux), bool), robust_scatter(level) ** 2
    for _ in range(4):
        weighted = design.T * (kept / (noise + spread))
        normal = weighted @ design + prior
        solution = np.linalg.solve(normal, weighted @ level + prior[:, 1] * expected)
        squares = (level - design @ solution) ** 2
        kept = squares < 36 * (noise + max(np.median(squares / MEDIAN_SQUARE - noise), 0))
        spread = max(np.average((squares - noise)[kept], weights=(noise + spread)[kept] ** -2), 0)
    return float(solution[0]), float(2 * np.sqrt(spread + np.median(noise)))


def _from_the_wings(working: WorkingProfile) -> tuple[float, float]:
    """The constant that the profile seems to lack, and the error of that guess."""
    family = working.family
    at_nodes = Support.of(family).at_nodes
    profile = family.typical[at_nodes]
    peak = int(profile.argmax())
    sides = [side for side in (profile[peak:], profile[peak::-1]) if len(side) > 5]
    wings = [max(_WING * (side[int(0.6 * len(side))] - side[-2]), 0) for side in sides]
    lacking = [wing - side[-2] for wing, side in zip(wings, sides, strict=True)]
    return float(np.mean(lacking or 0)), float(np.mean(wings or 0) + 1e-3 * profile.max())


def _at_the_ends(working: WorkingProfile, batch: WindowBatch, fitted: Fit) -> tuple[Array, Array]:
    """Each window's first residual less its last, over √2; and the variance that is stated."""
    present = np.isfinite(batch.samples)
    ends = np.array([present.argmax(axis=0), len(present) - 1 - present[::-1].argmax(axis=0)])
    packed, rows = working.packed, np.arange(len(batch))
    model = expected_samples(batch, packed, 0, fitted.position, fitted.flux)[0][ends, rows]
    variances = np.maximum(model.mean(axis=0) + fitted.background + batch.read_noise**2, 1.0)
    return np.diff(batch.samples[ends, rows] - model, axis=0)[0] / 2**0.5, variances


class Wings(NamedTuple):
    """What one unit's windows show of their read noise."""

    differences: Array  # see `_at_the_ends`
    variances: Array
    read_noise: Array  # as stated
    core: Array  # the brighter stars' squared odd residuals: 1 on average if the gain is right


def wing_residuals(working: WorkingProfile, batch: WindowBatch, fitted: Fit | None = None) -> Wings:
    """The residuals that show the read noise, from the windows that pass the screens.

    Pass the windows' fits if they are at hand.
    """
    batch = batch.take(working.accepts(batch, fitted))
    batch = batch.take(np.arange(0, len(batch), len(batch) // _ENOUGH + 1))
    fitted, shapes = fit_with_shapes(batch, working.packed)
    bright = np.argsort(fitted.flux)[len(batch) // 2 :]
    core = shapes.amounts[1, bright] ** 2 * shapes.weights[1, bright]
    return Wings(*_at_the_ends(working, batch, fitted), batch.read_noise, core)


def extra_variance(wings: Wings, known: float = 0.0) -> float:
    """The variance in electrons² that samples have beyond the stated one; 0 unless that is clear.

    A wrong read noise or a subtracted sky adds the same to every sample. A wrong gain adds as much
    of a share to the cores as to the wings, and then the result is 0 too. A variance that is
    already `known` stays until the windows can tell it from none.
    """
    if len(wings.variances) < _MIN_STARS:
        return known
    extra, error = _extra(wings)
    stated = np.median(wings.read_noise) ** 2
    of_wings = np.log1p(extra / np.quantile(wings.variances, 0.25))
    of_core = np.log(np.median(wings.core) / MEDIAN_SQUARE + 1e-30)
    clear = abs(extra) > max(_SIGMAS * error, _NOTABLE * stated) and abs(of_wings) > _NOTABLE / 2
    if clear and abs(of_core) <= abs(of_wings) / 2 and stated + extra > 0:
        return extra
    return known if max(abs(extra), abs(extra - known)) < _SIGMAS * error else 0.0


def strip_variance(units: Mapping[int, Wings]) -> dict[int, tuple[float, float]]:
    """Each unit's stated and measured read noise, in electrons, from a whole strip's windows.

    It is empty unless they show an `extra_variance` together.
    """
    together = Wings(*map(np.concatenate, zip(*units.values(), strict=True)))
    if not (extra := extra_variance(together)):
        return {}
    stated, found = float(np.median(together.read_noise)), {}
    for key, unit in units.items():
        theirs, uncertainty = _extra(unit) if len(unit.core) else (extra, 0.0)
        variance = theirs if abs(theirs - extra) > _SIGMAS * uncertainty else extra
        found[key] = stated, max(stated**2 + variance, 0.0) ** 0.5
    return found


def _extra(wings: Wings) -> tuple[float, float]:
    """The likeliest variance to add to those that are stated, and its error."""
    squares, lowest = wings.differences**2, -0.9 * float(wings.variances.min())
    extra = max(float(np.median(squares / MEDIAN_SQUARE - wings.variances)), lowest)
    for _ in range(4):
        total = wings.variances + extra
        weights = (squares < _SIGMAS**2 * total) / total**2 + 1e-30
        extra = max(float(np.average(squares - wings.variances, weights=weights)), lowest)
    return extra, float(2 / weights.sum()) ** 0.5


def excess_noise(working: WorkingProfile, batch: WindowBatch, chi2: float) -> ExcessNoise:
    """The excess noise that error bars need, if the typical `chi2` of these good windows is not 1.

    Noise moves a position as it moves the third derivative's score, since both are odd. A width
    that differs from star to star raises chi-square much more, and moves positions only as far
    as the profile is lopsided or undersampled.
    """
    quiet = _NOISE_FREE < chi2 < 1 and is_far_from_one(chi2, len(batch))
    if working.expected_chi2 == ExpectedChi2() and not quiet:
        return ExcessNoise(working.excess.variance)
    fitted, shapes = fit_with_shapes(batch, working.packed)
    rows = np.flatnonzero(fitted.located & (fitted.dof > 1))
    if len(rows) < _MIN_STARS / 3:
        return working.excess
    rows = rows[np.argsort(fitted.flux[rows])]
    flux, variance = fitted.flux[rows], fitted.position_error[rows] ** 2
    amounts, weights = shapes.amounts[:, rows], shapes.weights[:, rows]
    squares = amounts[1] ** 2 * weights[1] / MEDIAN_SQUARE
    if quiet:  # the gain is too low, or the read noise too high
        return ExcessNoise(working.excess.variance, min(float(np.median(squares)), 1))
    odd = expected_chi2_of(flux, squares, dof=0.6)
    bright, family = slice(len(rows) // 2, None), working.family
    widths = _beyond_noise(amounts[0, bright], weights[0, bright] / odd(flux[bright]))
    stretch = family.x * np.gradient(family.typical, family.x)
    by_stretch = rms(position_responses(family) @ stretch)
    scatter = odd.slope * np.median((flux * variance)[bright]) + widths * by_stretch**2
    return ExcessNoise(working.excess.variance, odd.floor, float(np.sqrt(scatter)))


def _beyond_noise(values: Array, weights: Array) -> float:
    return max(float(np.median(values**2 / MEDIAN_SQUARE - 1 / weights)), 0.0)
