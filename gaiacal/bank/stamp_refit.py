"""Trying two-dimensional windows as one star with bad pixels, and as two stars.

Real profiles differ from star to star by a share of their height, which in the core is far more
than the photons' noise. So a hit is judged against both, pixel by pixel.
"""

import attrs
import numpy as np
from scipy import ndimage

from gaiacal.arrays import Array
from gaiacal.bank.stamps import PARTED, Located, StampWindows
from gaiacal.kernels.line.fit import Fit
from gaiacal.kernels.stamp.fit import LEAST_VARIANCE, StampFit, first_guess
from gaiacal.kernels.stamp.images import BACKGROUND, FLUX, OFFSET, POSITION
from gaiacal.windows.flags import Flag
from gaiacal.windows.stamps import Stamps

_MOST_REPAIRED, _A_HIT = 24, 2  # pixels; and across scan
_OUTLIER, _BESIDE = 6.0, 3.0  # σ: a hit, and the pixels that touch one
_ROUNDS, _SPIKE = 8, 4.0
_IN_THE_WINGS, _MOST_MISFIT = (
    4.0,
    0.2,
)  # a misfit's share of the height: over the core's, and at most
_PAIR_COST, _PIXEL_COST = 30.0, 20.0  # what each must gain in chi-square
_CLOSEST, _CLEAR = 0.6, 4.0  # pixels between two stars; and the fainter's flux over its error
_ITERATIONS, _LONGEST_STEP = 20, 0.5
_AT_ONCE = 4096
_AROUND = np.ones((1, 3, 3), bool)


def refit_stamps(
    windows: StampWindows, found: Located, summed: Fit, second_colour: Array
) -> dict[int, Array]:
    """Amend what was `found`. Returns the `SECOND_COLUMNS` of each row that has a pair."""
    fit, seconds = found.fit, {}
    # Where a misfit is usual, chi-square says little of a hit in the wings.
    unusual = (fit.flag & Flag.POOR_FIT > 0) | (windows.expected_chi2(fit.stars[:, FLUX]) > 2)
    tried = np.flatnonzero((unusual | ~fit.located) & (summed.flag & Flag.BAD_VALUE == 0))
    for rows in (tried[n : n + _AT_ONCE] for n in range(0, len(tried), _AT_ONCE)):
        own, single = windows.take(rows), found.take(rows)
        single.fit.stars[~single.fit.located] = first_guess(own.stamps)[~single.fit.located]
        (repair, hit), (pair, second) = (
            _repaired(own, single),
            _parted(own, single, second_colour[rows]),
        )
        masked, expected = hit.sum(axis=(1, 2)), own.expected_chi2(single.fit.stars[:, FLUX])
        of_single, of_repair, of_pair = (
            each.fit.chi2 * each.fit.dof / expected for each in (single, repair, pair)
        )
        mends = (
            (masked > 0)
            & (masked <= _MOST_REPAIRED)
            & repair.fit.located
            & ~own.is_poor(repair.fit)
        )
        # A companion, too, can be masked away, but is wider than a hit.
        mends &= (hit.any(axis=1).sum(axis=1) <= _A_HIT) | (summed.flag[rows] & PARTED == 0)
        parts = (single.fit.flag != 0) & pair.fit.located & ~own.is_poor(pair.fit)
        parts &= of_pair + _PAIR_COST < np.where(mends, of_repair + _PIXEL_COST * masked, of_single)
        mends &= ~parts
        for chosen, better, flag in ((mends, repair, Flag.REPAIRED), (parts, pair, Flag.DOUBLE)):
            found.put(rows[chosen], better.take(chosen))
            fit.flag[rows[chosen]] = flag
        seconds |= dict(zip(rows[parts].tolist(), second[parts], strict=True))
    return seconds


def _residuals(windows: StampWindows, light: Array, sky: Array) -> tuple[Array, Array]:
    """And their weights; both are zero where a pixel is masked."""
    stamps, sky = windows.stamps, sky[:, None, None]
    variance = light.clip(0) + sky.clip(0) + stamps.read_variance[:, None, None]
    left = stamps.pixels - sky - light
    known = np.isfinite(left)
    return np.where(known, left, 0), np.where(known, 1 / np.maximum(variance, LEAST_VARIANCE), 0)


def _light(windows: StampWindows, stars: Array) -> Array:
    return np.asarray(stars[:, FLUX, None, None] * windows.images(stars).values)


def _repaired(windows: StampWindows, single: Located) -> tuple[Located, Array]:
    """Without the pixels that are far too bright; and those. Each round judges all of them anew."""
    stamps, result = windows.stamps, single.take(np.arange(len(single.doubt)))
    hit, start, rows = _spikes(stamps), single.fit.stars.copy(), np.arange(len(stamps))
    # A hit may be brighter than the star, and then the first fit is on it.
    spiked = hit.any(axis=(1, 2))
    start[spiked] = first_guess(stamps.without(hit).take(spiked))
    for number in range(_ROUNDS):
        own = windows.take(rows)
        found = attrs.evolve(own, stamps=own.stamps.without(hit[rows])).fit(start[rows])
        result.put(rows, found)
        start[rows], pulls = found.fit.stars, _pulls(own, found.fit)
        # A strong hit drags the fit, and makes good pixels look bright too.
        least = np.maximum(pulls.max(axis=(1, 2), keepdims=True) / 3 ** (number + 1), _OUTLIER)
        now = ndimage.binary_dilation(pulls > least, _AROUND, 2, pulls > least * _BESIDE / _OUTLIER)
        again = (now != hit[rows]).any(axis=(1, 2)) | (least[:, 0, 0] > _OUTLIER)
        hit[rows] = now
        if not (rows := rows[again & found.fit.located]).size:
            break
    return result, hit


def _spikes(stamps: Stamps) -> Array:
    """Pixels that stand too far above their neighbours on either axis for most stars."""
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
    light = np.nan_to_num(_light(windows, fit.stars))
    left, weights = _residuals(windows, light, fit.stars[:, BACKGROUND])
    height = ndimage.maximum_filter(light, footprint=_AROUND) ** 2 * weights
    misfit = (windows.expected_chi2(fit.stars[:, FLUX]) - 1) * fit.dof.clip(0)
    share = np.minimum(
        _IN_THE_WINGS**2 * misfit / (height.sum(axis=(1, 2)) + 1e-30), _MOST_MISFIT**2
    )
    return np.asarray(left * np.sqrt(weights / (1 + height * np.nan_to_num(share)[:, None, None])))


def _parted(windows: StampWindows, single: Located, colour: Array) -> tuple[Located, Array]:
    """The brighter star, which is not `located` unless both are clear; and the other's columns.

    Fisher scoring of both stars' places and fluxes and of any unknown background, from the single
    star and the pixel with most light to spare.
    """
    stamps, first = windows.stamps, single.fit.stars.copy()
    first[:, FLUX] = first[:, FLUX].clip(1)
    other = attrs.evolve(windows, batch=attrs.evolve(windows.batch, colour=colour))
    left = _residuals(windows, _light(windows, first), first[:, BACKGROUND])[0]
    spare = ndimage.uniform_filter(left, (1, 2, 2), mode="constant") + left / 4
    row, column = np.unravel_index(spare.reshape(len(left), -1).argmax(axis=1), left.shape[1:])
    flux = np.clip(4 * left.max(axis=(1, 2)), 0.01 * first[:, FLUX], 0.7 * first[:, FLUX])
    values = np.column_stack([first, row, column * stamps.binning, flux])
    both, fixed = ([0, 1, 2, BACKGROUND], [4, 5, 6, BACKGROUND]), ~np.isnan(stamps.background)
    for _ in range(_ITERATIONS):
        stars = [values[:, places] for places in both]
        images = [each.images(star) for each, star in zip((windows, other), stars, strict=True)]
        columns, light = [], 0.0
        for image, star in zip(images, stars, strict=True):
            scale = star[:, FLUX, None, None]
            columns += [scale * image.by_position, scale * image.by_offset, image.values]
            light = light + scale * image.values
        columns.insert(BACKGROUND, np.ones(left.shape))
        left, weights = _residuals(windows, np.asarray(light), values[:, BACKGROUND])
        design = np.nan_to_num(np.stack(columns, axis=1) * np.sqrt(weights)[:, None])
        design = design.reshape(len(left), len(columns), -1)
        normal, diagonal = design @ design.mT, np.eye(len(columns), dtype=bool)
        normal[:, diagonal] = normal[:, diagonal] * (1 + 1e-9) + 1e-30
        normal[fixed, BACKGROUND, BACKGROUND] = 1e30
        covariance, pulls = np.linalg.inv(normal), (left * np.sqrt(weights)).reshape(len(left), -1)
        step = (covariance @ design @ pulls[..., None])[..., 0]
        reach = np.abs(step[:, [0, 1, 4, 5]]).max(axis=1) / _LONGEST_STEP
        reach = np.maximum(reach, (-step[:, [2, 6]] / values[:, [2, 6]]).max(axis=1) / 0.7)
        values += step / np.maximum(reach, 1)[:, None]
    swapped = values[:, 6] > values[:, 2]
    order = np.where(swapped[:, None], [4, 5, 6, 3, 0, 1, 2], np.arange(7))
    each = np.arange(len(order))[:, None]
    values, covariance = (
        values[each, order],
        covariance[each[..., None], order[..., None], order[:, None]],
    )
    errors = np.sqrt(np.abs(covariance[:, diagonal]))
    errors *= np.sqrt(windows.expected_chi2(values[:, FLUX]))[:, None]
    dof, size = (
        single.fit.dof - 3,
        stamps.pixels.shape[1:] * np.outer(stamps.binning, [0, 1]).clip(1),
    )
    inside = [(places > -0.5) & (places < size - 0.5) for places in (values[:, :2], values[:, 4:6])]
    clear = np.all(inside, axis=(0, 2)) & (values[:, 6] > _CLEAR * errors[:, 6]) & (dof > 0)
    clear &= np.hypot(*(values[:, [POSITION, OFFSET]] - values[:, 4:6]).T) > _CLOSEST
    clear &= (np.abs(step[each, order]) < np.maximum(errors, 1e-9)).all(axis=1)
    chi2, flag = np.square(pulls).sum(axis=1) / dof.clip(1), np.where(clear, 0, Flag.NOT_CONVERGED)
    fit = StampFit(values[:, :4], covariance[:, :4, :4], chi2, dof, flag.astype(np.int32))
    place = windows.batch.window_start + values[:, 4], np.sqrt(errors[:, 4] ** 2 + single.doubt)
    return Located(fit, single.doubt), np.column_stack([*place, values[:, 6], errors[:, 6]])
