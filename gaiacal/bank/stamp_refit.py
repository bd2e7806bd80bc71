"""Trying two-dimensional windows as one star with bad pixels, and as two stars.

Real profiles differ from star to star by a share of their height, which in the core is far more
than the photons' noise. So a hit is judged against both, pixel by pixel.
"""

import attrs
import numpy as np
from scipy import ndimage

from gaiacal.arrays import Array, in_parts
from gaiacal.bank.pairs import Samples, fit_pairs
from gaiacal.bank.stamps import PARTED, StampWindows
from gaiacal.kernels.line.fit import Fit
from gaiacal.kernels.stamp.fit import StampFit, first_guess
from gaiacal.kernels.stamp.images import BACKGROUND, FLUX
from gaiacal.windows.flags import Flag
from gaiacal.windows.stamps import Stamps

_MOST_REPAIRED, _A_HIT = 24, 2  # the most pixels masked; the widest hit across scan
_OUTLIER, _BESIDE = 6.0, 3.0  # thresholds in σ: for a hit, and for the pixels that touch one
_ROUNDS, _SPIKE = 8, 4.0
_IN_THE_WINGS = 4.0  # how much larger the relative misfit is in the wings than in the core
_MOST_MISFIT = 0.2  # as a share of the height
_PAIR_COST, _PIXEL_COST = 30.0, 20.0  # the chi-square that a pair, or a masked pixel, must gain
_CLOSEST, _CLEAR = 0.6, 4.0  # pixels between two stars; and the fainter one's flux over its error
_AT_ONCE = 4096
_AROUND = np.ones((1, 3, 3), bool)


def refit_stamps(
    windows: StampWindows, fit: StampFit, summed: Fit, second_colour: Array, seconds: Array
) -> Array:
    """Amend in place the `fit`, and the `SECOND_COLUMNS` that the sums gave, which it returns."""
    # Where a misfit is usual, chi-square says little of a hit in the wings. But the wings misfit
    # too, so there a hit must also be sharper than a star's light is.
    unusual = (fit.flag & Flag.POOR_FIT > 0) | ~fit.located
    hidden = np.flatnonzero(~unusual & (windows.expected_chi2(fit.stars[:, FLUX]) > 2))
    for rows in in_parts(hidden, _AT_ONCE):
        part = windows.take(rows)
        sharp = _spikes(part.stamps) & (_pulls(part, fit.take(rows)) > _OUTLIER)
        unusual[rows] = sharp.any(axis=(1, 2))
    tried = np.flatnonzero(unusual & (summed.flag & Flag.BAD_VALUE == 0))
    for rows in in_parts(tried, _AT_ONCE):
        part, single = windows.take(rows), fit.take(rows)
        single.stars[~single.located] = first_guess(part.stamps)[~single.located]
        repair, hit = _repaired(part, single)
        pair, second = _parted(part, single, second_colour[rows])
        masked, expected = hit.sum(axis=(1, 2)), part.expected_chi2(single.stars[:, FLUX])
        of_single, of_repair, of_pair = (f.chi2 * f.dof / expected for f in (single, repair, pair))
        mends = (masked > 0) & (masked <= _MOST_REPAIRED)
        mends &= repair.located & ~part.is_poor(repair)
        # A companion, too, can be masked away, but is wider than a hit.
        mends &= (hit.any(axis=1).sum(axis=1) <= _A_HIT) | (summed.flag[rows] & PARTED == 0)
        parts = (single.flag != 0) & pair.located & ~part.is_poor(pair)
        parts &= of_pair + _PAIR_COST < np.where(mends, of_repair + _PIXEL_COST * masked, of_single)
        mends &= ~parts
        for chosen, better, flag in ((mends, repair, Flag.REPAIRED), (parts, pair, Flag.DOUBLE)):
            fit.put(rows[chosen], better.take(chosen))
            fit.flag[rows[chosen]] = flag
        seconds[:, rows[mends]] = np.nan
        seconds[:, rows[parts]] = second[parts].T
    return seconds


def _samples(stamps: Stamps) -> Samples:
    pixels = stamps.pixels.reshape(len(stamps), -1)
    return Samples(pixels, stamps.read_variance, np.isnan(stamps.background))


def _residuals(windows: StampWindows, stars: Array) -> list[Array]:
    """Each pixel's light from the `stars`, its residual and its weight, as in `Samples`."""
    light = np.nan_to_num(stars[:, FLUX, None, None] * windows.images(stars).values)
    flat, sky = light.reshape(len(light), -1), stars[:, BACKGROUND]
    found = _samples(windows.stamps).residuals(flat, sky, slice(None))
    return [each.reshape(light.shape) for each in (light, *found)]


def _repaired(windows: StampWindows, single: StampFit) -> tuple[StampFit, Array]:
    """The fit without the pixels that are far too bright, and the mask of those pixels.

    Each round judges all pixels anew.
    """
    stamps, result = windows.stamps, StampFit.at(single.stars)
    hit, start, rows = _spikes(stamps), single.stars.copy(), np.arange(len(stamps))
    # A hit may be brighter than the star, and then the first fit is on it.
    spiked = np.flatnonzero(hit.any(axis=(1, 2)))
    start[spiked] = first_guess(stamps.without(hit).take(spiked))
    for number in range(_ROUNDS):
        tried = windows.take(rows)
        found = attrs.evolve(tried, stamps=tried.stamps.without(hit[rows])).fit(start[rows])
        result.put(rows, found)
        start[rows], pulls = found.stars, _pulls(tried, found)
        # A strong hit drags the fit, and makes good pixels look bright too.
        least = np.maximum(pulls.max(axis=(1, 2), keepdims=True) / 3 ** (number + 1), _OUTLIER)
        now = ndimage.binary_dilation(pulls > least, _AROUND, 2, pulls > least * _BESIDE / _OUTLIER)
        again = (now != hit[rows]).any(axis=(1, 2)) | (least[:, 0, 0] > _OUTLIER)
        hit[rows] = now
        if not (rows := rows[again & found.located]).size:
            break
    return result, hit


def _spikes(stamps: Stamps) -> Array:
    """The pixels that stand higher above their neighbours, on either axis, than most stars do."""
    light = stamps.light()
    light -= np.median(light, axis=(1, 2), keepdims=True)
    noise = _OUTLIER * 1.48 * np.median(np.abs(light), axis=(1, 2), keepdims=True)
    beside = (
        ndimage.maximum_filter(light, footprint=[np.reshape([1, 0, 1], shape)], mode="mirror")
        for shape in ((3, 1), (1, 3))
    )
    spikes = light > noise + _SPIKE * np.minimum(*beside).clip(0)
    return np.asarray(ndimage.binary_dilation(spikes, _AROUND, mask=light > noise))


def _pulls(windows: StampWindows, fit: StampFit) -> Array:
    """Each pixel's residual, over its noise and over how much profiles differ at its height."""
    light, left, weights = _residuals(windows, fit.stars)
    height = ndimage.maximum_filter(light, footprint=_AROUND) ** 2 * weights
    misfit = (windows.expected_chi2(fit.stars[:, FLUX]) - 1) * fit.dof.clip(0)
    share = _IN_THE_WINGS**2 * misfit / (height.sum(axis=(1, 2)) + 1e-30)
    share = np.minimum(share, _MOST_MISFIT**2)
    return np.asarray(left * np.sqrt(weights / (1 + height * np.nan_to_num(share)[:, None, None])))


def _parted(windows: StampWindows, single: StampFit, colour: Array) -> tuple[StampFit, Array]:
    """Fit two stars. Returns the brighter one's fit, and the fainter one's `SECOND_COLUMNS`.

    The fit does not count as `located` unless both stars are clear.
    """
    stamps, first = windows.stamps, single.stars.copy()
    first[:, FLUX] = first[:, FLUX].clip(1)
    # The companion starts at the pixel with the most excess light.
    left = _residuals(windows, first)[1]
    spare = ndimage.uniform_filter(left, (1, 2, 2), mode="constant") + left / 4
    row, column = np.unravel_index(spare.reshape(len(left), -1).argmax(axis=1), left.shape[1:])
    flux = np.clip(4 * left.max(axis=(1, 2)), 0.01 * first[:, FLUX], 0.7 * first[:, FLUX])
    second = np.column_stack([row, column * stamps.binning, flux, first[:, BACKGROUND]])
    both = windows, attrs.evolve(windows, batch=attrs.evolve(windows.batch, colour=colour))

    def draw(rows: Array, star: int, values: Array) -> Array:
        images = both[star].take(rows).images(values)
        return np.reshape([images.by_position, images.by_offset, images.values], (3, len(rows), -1))

    pair = fit_pairs(draw, _samples(stamps), np.arange(len(stamps)), first, second)
    errors = pair.errors * np.sqrt(windows.expected_chi2(pair.stars[:, 0, FLUX]))[:, None, None]
    places, dof = pair.stars[..., :FLUX], single.dof - 3
    ends = np.multiply(left.shape[1:], np.outer(stamps.binning, [0, 1]).clip(1))[:, None] - 0.5
    clear = ((places > -0.5) & (places < ends)).all(axis=(1, 2)) & (dof > 0)
    clear &= np.linalg.norm(places[:, 0] - places[:, 1], axis=1) > _CLOSEST
    clear &= (pair.stars > _CLEAR * errors)[..., FLUX].all(axis=1) & np.isfinite(pair.chi2)
    flag = np.where(clear, 0, Flag.NOT_CONVERGED).astype(np.int32)
    brighter = pair.stars[:, 0], pair.covariance[:, 0], pair.chi2 / dof.clip(1), dof, flag
    (position, _, flux, _), (error, _, flux_error, _) = pair.stars[:, 1].T, errors[:, 1].T
    place = windows.batch.window_start + position, np.sqrt(error**2 + single.model_variance)
    return StampFit(*brighter, single.model_variance), np.column_stack([*place, flux, flux_error])
