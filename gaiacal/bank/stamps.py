"""Locating and predicting two-dimensional windows, on top of their one-dimensional profiles."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.kernels.line.fit import Fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import expected_samples
from gaiacal.kernels.stamp.fit import StampFit, first_guess, fit_stamps
from gaiacal.kernels.stamp.images import (
    BACKGROUND,
    FLUX,
    OFFSET,
    POSITION,
    Images,
    Shapes,
    images_of,
)
from gaiacal.profiles.effects import Conditions
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.stamp import StampProfile
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag
from gaiacal.windows.stamps import Stamps

ACROSS_COLUMNS = ("ac_offset", "ac_offset_error")
_PARTED = int(Flag.DOUBLE | Flag.UNRESOLVED | Flag.COMPANION_OUTSIDE)
_FOUND_ANEW = int(FAILED | Flag.POOR_FIT | Flag.REPAIRED) & ~int(Flag.BAD_VALUE)
_PARTIAL = int(Flag.SATURATED | Flag.MASKED_SAMPLES)
_A_HIT = 2  # pixels
_PASSES = 5
# A star that has moved or changed its flux by more, in pixels and as a share, gets another pass.
_MOVED, _BRIGHTENED = 1e-3, 5e-4
_MOST_REPAIRED, _OUTLIER = 12, 5.0  # pixels; and σ


def coordinates_of(batch: WindowBatch, flux: Array) -> Array:
    """[window, coordinate], as `IN_A_BANK` has them."""
    days = np.where(batch.time == NO_TIME, np.nan, batch.time / DAY)
    return np.column_stack([batch.colour, batch.ac_position, np.log(np.maximum(flux, 1)), days])


def line_of(
    batch: WindowBatch, packed: PackedProfiles, place: Array | int, stars: Array
) -> tuple[Array, Array]:
    """The one-dimensional profile of each star [window, unknown], as `Shapes` takes it."""
    position, flux = stars[:, POSITION], np.maximum(stars[:, FLUX], 1)
    samples = expected_samples(batch, packed, place, batch.window_start + position, flux)
    return (samples / flux).transpose(2, 0, 1), position


@attrs.frozen(eq=False)
class StampWindows:
    """Those of one interval, with both its profiles."""

    batch: WindowBatch
    stamps: Stamps
    profile: StampProfile
    packed: PackedProfiles
    place: int  # among those

    def take(self, rows: Array) -> "StampWindows":
        return attrs.evolve(self, batch=self.batch.take(rows), stamps=self.stamps.take(rows))

    def images(self, stars: Array) -> Images:
        return images_of(self.shapes(stars), stars, self.stamps.pixels.shape[1:])

    def fit(self, start: Array) -> StampFit:
        """The profile depends on the flux, and is taken as linear in the position within a pass."""
        result, rows = fit_stamps(self.stamps, self.shapes(start), start), np.arange(len(start))
        for _ in range(_PASSES):
            change = np.abs(result.stars[rows] - start)
            errors = result.errors[rows] * (result.chi2[rows, None] > 0.01)
            far = change[:, POSITION] > np.maximum(_MOVED, errors[:, POSITION])
            far |= change[:, FLUX] > np.maximum(_BRIGHTENED * start[:, FLUX], 10 * errors[:, FLUX])
            if not (rows := rows[far & result.located[rows]]).size:
                break
            again, start = self.take(rows), result.stars[rows]
            result.put(rows, fit_stamps(again.stamps, again.shapes(start), start))
        return result

    def repaired(self, fitted: StampFit) -> StampFit:
        """Without the pixels that are far too bright, the worst first, while a fit is poor."""
        windows, fitted = self, fitted.take(np.arange(len(self.stamps)))
        for _ in range(_MOST_REPAIRED):
            stars, stamps = fitted.stars, windows.stamps
            model = stars[:, FLUX, None, None] * windows.images(stars).values.clip(0)
            model += stars[:, BACKGROUND, None, None]
            pulls = (stamps.pixels - model) / np.sqrt(
                np.abs(model) + stamps.read_variance[:, None, None] + 1
            )
            worst = np.fmax.reduce(pulls, axis=(1, 2), keepdims=True)
            poor = fitted.is_poor(self.profile.expected_chi2) & fitted.located
            if not (rows := np.flatnonzero(poor & (worst[:, 0, 0] > _OUTLIER))).size:
                break
            windows = attrs.evolve(
                windows, stamps=stamps.without((pulls == worst) & poor[:, None, None])
            )
            fitted.put(rows, windows.take(rows).fit(stars[rows]))
        return fitted

    def shapes(self, stars: Array) -> Shapes:
        stamps, values = self.stamps, coordinates_of(self.batch, stars[:, FLUX])
        line = line_of(self.batch, self.packed, self.place, stars)
        regressors = self.profile.regressors(values, stamps.gate)
        return Shapes.of(self.profile, regressors, (stamps.smear, stamps.binning), line)


def relocate(
    windows: StampWindows, signals: UnitSignals, summed: Fit, rows: Array, repair: bool
) -> Array:
    """Put these windows' results in place of those of their sums; return the `ACROSS_COLUMNS`.

    A window whose sums were parted or repaired keeps that, unless its pixels can be repaired.
    """
    batch, expected, before = windows.batch, windows.profile.expected_chi2, summed.flag[rows]
    start = first_guess(windows.stamps)
    whole = before & (FAILED | Flag.POOR_FIT | Flag.SATURATED | Flag.MASKED_SAMPLES) == 0
    start[whole, POSITION] = (summed.position[rows] - batch.window_start)[whole]
    start[whole, FLUX] = summed.flux[rows][whole]
    fitted = windows.fit(start)
    flag = fitted.flag | fitted.is_poor(expected) * Flag.POOR_FIT.value
    if repair and (poor := np.flatnonzero(flag == Flag.POOR_FIT.value)).size:
        again = windows.take(poor).repaired(fitted.take(poor))
        # A companion, too, can be masked away, but it takes more pixels.
        few = (fitted.dof[poor] - again.dof <= _A_HIT) | (before[poor] & _PARTED == 0)
        mended = again.located & ~again.is_poor(expected) & few
        fitted.put(poor[mended], again.take(mended))
        flag[poor[mended]] = Flag.REPAIRED.value
    parted = (before & (_PARTED | Flag.REPAIRED) > 0) & (flag != Flag.REPAIRED.value)
    # So does one that its pixels do not suit at all, or whose whole sums show no star.
    unsuited = (flag & FAILED > 0) & (before & (FAILED | _PARTIAL) == 0)
    before = before | Flag.POOR_FIT * (unsuited & ~parted)
    summed.flag[rows] = before
    parted |= unsuited | (before & (Flag.NO_STAR | _PARTIAL) == Flag.NO_STAR)
    # Sums of whole rows may show a companion that single pixels hide in their own misfit.
    flag |= before & Flag.POOR_FIT * ((before & _PARTIAL == 0) & (flag == 0))
    flag = np.where(parted, before, flag | before & ~(_FOUND_ANEW | _PARTED))
    blank = np.where((flag & FAILED > 0) | parted, np.nan, 0)
    stars, errors = fitted.stars.T + blank, fitted.errors.T + blank
    # A misfit across scan hardly moves a star along it, while all its pixels are there.
    masked, flux = before & _PARTIAL > 0, np.abs(stars[FLUX])
    errors[POSITION] *= np.sqrt(np.where(masked, expected(flux), signals.expected_chi2(flux)))
    errors[OFFSET:] *= np.sqrt(expected(flux))
    doubt = signals.uncertainty_at(
        batch.colour,
        Conditions(time=signals.sample.last_time // 2 + signals.sample.first_time // 2),
    )
    results = {
        "position": batch.window_start + stars[POSITION],
        "position_error": np.hypot(errors[POSITION], doubt),
        "flux": stars[FLUX],
        "flux_error": errors[FLUX],
        "chi2": fitted.chi2 + blank,
        "flag": flag,
    }
    for name, values in results.items():
        getattr(summed, name)[rows[~parted]] = values[~parted]
    return np.array([stars[OFFSET], errors[OFFSET]])
