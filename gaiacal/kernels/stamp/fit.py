"""Fitting a star's position, offset across scan and flux to its pixels, by `fisher` steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel, step
from gaiacal.kernels.fisher import LONGEST_STEP, solve
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.simd import (
    LANES,
    absolute,
    highest,
    load,
    maximum,
    minimum,
    spread,
    store,
    total,
    where,
)
from gaiacal.kernels.stamp.images import (
    BACKGROUND,
    FLUX,
    OFFSET,
    POSITION,
    Work,
    choose_window,
    fill_images,
    padded,
)
from gaiacal.kernels.stamp.packing import TAPS, Shapes
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.windows.flags import FAILED, Flag
from gaiacal.windows.stamps import Stamps

LEAST_VARIANCE = 0.25  # electrons²
_ITERATIONS = 30
_SETTLED = 3e-4  # pixels: a last step, where there is no noise
FIXED = 1e30  # a precision that holds an unknown fixed
_CORE = 0.3  # a row or a column is in the core if it reaches this share of the peak
_DETECTED = 3.0  # the least flux of a star, over its error
# A fit stops once its step in position is below `_LAST_STEP` times the root of its error in pixels,
# since a step leaves an error of about its own square, and its step in flux is below
# `_LAST_FLUX_STEP` of the flux. Stored profiles' positions depend a little on both.
_LAST_STEP, _LAST_FLUX_STEP = 0.25, 0.03


class StampFit(NamedTuple):
    """A result for each window."""

    stars: Array  # [window, unknown]
    covariance: Array  # [window, unknown, unknown]
    chi2: Array  # reduced
    dof: Array
    flag: Array
    model_variance: Array  # what the profile adds to the variance of each position, once filled in

    @classmethod
    def at(cls, start: Array) -> "StampFit":
        """Stars at their starting values [window, unknown], which have not been fitted yet."""
        count = len(start)
        covariance, chi2 = np.full((count, 4, 4), np.nan), np.full(count, np.nan)
        dof, flag = np.zeros(count, np.int64), np.zeros(count, np.int32)
        return cls(np.array(start, float, order="C"), covariance, chi2, dof, flag, np.zeros(count))

    @property
    def located(self) -> Array:
        return self.flag & FAILED == 0

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(self.covariance.diagonal(axis1=1, axis2=2)))

    def is_poor(self, usual: Array, sigmas: float = 5.0) -> Array:
        """Whether each fit's chi-square is `sigmas` too high, given its `usual` value.

        Real profiles differ from star to star, so the usual excess over 1 is allowed three times.
        """
        return np.asarray(self.chi2 > chi2_quantile(sigmas, self.dof) * (3 * usual - 2))

    def take(self, rows: Array) -> "StampFit":
        return StampFit(*(column[rows] for column in self))

    def put(self, rows: Array, other: "StampFit") -> None:
        for column, values in zip(self, other, strict=True):
            column[rows] = values


def first_guess(stamps: Stamps) -> Array:
    """Starting values [window, unknown] for a fit, from the centroids of the squared light."""
    stars = np.empty((len(stamps), 4))
    _guess(stamps.pixels, stamps.background, stars, _planes(stamps, 2))
    stars[:, OFFSET] *= stamps.binning
    return stars


def _planes(stamps: Stamps, count: int) -> Array:
    """Working space [plane, row, column] in whole vectors, which is NaN beyond the pixels."""
    planes = aligned_zeros((count, *padded(stamps.pixels.shape[1:])), np.float32)
    planes[0] = np.nan
    return planes


@step
def _fetch(source: Array, n: int, planes: Array, plane: int) -> None:
    """Copy window `n` into a plane."""
    for i in range(source.shape[1]):
        for j in range(source.shape[2]):
            planes[plane, i, j] = source[n, i, j]


@step
def _centroid(sums: Array) -> float:
    weight = moment = 0.0
    for place, light in enumerate(sums):
        square = max(np.float64(light), 0.0) ** 2 + 1e-30
        weight, moment = weight + square, moment + square * place
    return moment / weight


@kernel
def _guess(pixels: Array, background: Array, stars: Array, planes: Array) -> None:
    """Fill `stars` with first guesses.

    Masked pixels in the core were probably the brightest, and count as the peak.
    """
    (count, rows, columns), width = pixels.shape, planes.shape[2]
    by_row, by_column = np.zeros((2, rows), np.float32), np.zeros((2, width), np.float32)
    for n in range(count):
        _fetch(pixels, n, planes, 0)
        sky = background[n]
        if math.isnan(sky):
            lowest = spread(np.inf)
            for at in range(0, rows * width, LANES):
                lowest = minimum(load(planes, at), lowest)
            sky = -highest(0.0 - lowest)
        by_row[:], by_column[:] = 0, 0
        for first in range(0, width, LANES):
            tops = spread(0.0)
            for i in range(rows):
                light = load(planes, i * width + first) - sky
                light = where(absolute(light) < np.inf, light, 0.0)
                tops, by_row[0, i] = maximum(light, tops), max(by_row[0, i], highest(light))
            store(by_column, first, tops)
        peak = by_row[0].max()
        for first in range(0, width, LANES):
            sums, core = spread(0.0), where(load(by_column, first) > _CORE * peak, peak, 0.0)
            for i in range(rows):
                light = load(planes, i * width + first) - sky
                light = where(absolute(light) < np.inf, light, core * (by_row[0, i] > _CORE * peak))
                sums += light
                by_row[1, i] += total(light)
            store(by_column, width + first, sums)
        stars[n, POSITION] = _centroid(by_row[1])
        stars[n, OFFSET] = _centroid(by_column[1, :columns])
        stars[n, FLUX], stars[n, BACKGROUND] = max(by_row[1].sum(), 1.0), sky


def fit_stamps(
    shapes: Shapes,
    start: Array,
    reference: Array | None = None,
    neighbours: Array | None = None,
    guessed: bool = False,
) -> StampFit:
    """Fit the star of each window, beginning at `start` [window, unknown].

    Args:
        shapes, start: The windows with their profiles, and the starting values of the same windows.
        reference: [window, 2]: a position, and its precision in pixels⁻².
        neighbours: [window, along, across]: light that was taken off, but whose noise is there.
        guessed: Whether the offset is only a `first_guess`, which a cheap step is to improve.
    """
    stamps, count, result = shapes.stamps, len(start), StampFit.at(start)
    windows = (
        stamps.pixels,
        np.array([stamps.background, stamps.read_variance], float),
        np.zeros((count, 2)) if reference is None else np.array(reference, float, order="C"),
        np.array(np.zeros((0, 0, 0)) if neighbours is None else neighbours, np.float32, order="C"),
    )
    for part in shapes.parts():
        work = Work.of(part, stamps.pixels.shape[1:])
        _fit(windows, part, work, _planes(stamps, 2), result, guessed)
    return result


@step
def _weighed(planes: Array, images: Array, at: int, star: Array, read_variance: float) -> Any:
    """For one vector of pixels: 1 where they count, their weights and their residuals.

    The planes are the pixels, and their neighbours' light.
    """
    pixel, model = load(planes, at), spread(star[FLUX]) * load(images, at)
    known, light = absolute(pixel) < np.inf, maximum(model + load(planes, planes[0].size + at), 0.0)
    counted, floor = where(known, 1.0, 0.0), read_variance + max(star[BACKGROUND], 0.0)
    weight = counted / maximum(light + floor, LEAST_VARIANCE)
    return counted, weight, where(known, pixel - star[BACKGROUND] - model, 0.0)


@step
def _step_across(planes: Array, images: Array, rows: int, star: Array, read_variance: float) -> Any:
    oo = ro = spread(0.0)
    for at in range(0, rows * planes.shape[2], LANES):
        _, w, r = _weighed(planes, images, at, star, read_variance)
        o = star[FLUX] * load(images, 2 * planes[0].size + at)
        oo, ro = oo + w * o * o, ro + w * r * o
    return total(ro) / (total(oo) + 1e-30)


@step
def _add_pixels(
    planes: Array, images: Array, rows: int, star: Array, read_variance: float, normal: Array
) -> tuple[float, int]:
    """Fill the lower triangle of `normal`, with the gradient in its last row.

    Returns chi-square, and the number of pixels that were used.
    """
    plane, flux = planes[0].size, spread(star[FLUX])
    pp = op = oo = fp = fo = ff = bp = bo = bf = bb = rp = ro = rf = rb = spread(0.0)
    chi2 = used = spread(0.0)
    for at in range(0, rows * planes.shape[2], LANES):
        (counted, w, r), f = _weighed(planes, images, at, star, read_variance), load(images, at)
        p, o = flux * load(images, plane + at), flux * load(images, 2 * plane + at)
        wp, wo, wf, wr = w * p, w * o, w * f, w * r
        pp, op, oo = pp + wp * p, op + wo * p, oo + wo * o
        fp, fo, ff = fp + wf * p, fo + wf * o, ff + wf * f
        bp, bo, bf, bb = bp + wp, bo + wo, bf + wf, bb + w
        rp, ro, rf, rb = rp + wr * p, ro + wr * o, rf + wr * f, rb + wr
        chi2, used = chi2 + wr * r, used + counted
    normal[0, 0], normal[1, 0], normal[1, 1] = total(pp), total(op), total(oo)
    normal[2, 0], normal[2, 1], normal[2, 2] = total(fp), total(fo), total(ff)
    normal[3, 0], normal[3, 1], normal[3, 2] = total(bp), total(bo), total(bf)
    normal[4, 0], normal[4, 1], normal[4, 2] = total(rp), total(ro), total(rf)
    normal[3, 3], normal[4, 3] = total(bb), total(rb)
    return np.float64(total(chi2)), int(total(used))


@kernel
def _fit(windows: Any, part: Any, work: Any, planes: Array, result: Any, guessed: bool) -> None:
    pixels, noise, reference, neighbours = windows
    (_, rows, columns), normal, change = pixels.shape, np.empty((5, 4)), np.empty(4)
    width = columns * ((len(part.tables.running.points) - TAPS + 1) // STEPS_PER_PIXEL)
    for number, n in enumerate(part.rows):
        star, covariance, flag = result.stars[n], result.covariance[n], Flag.NOT_CONVERGED.value
        fits_sky = math.isnan(noise[0, n])
        choose_window(part, number, work)
        _fetch(pixels, n, planes, 0)
        if len(neighbours):
            _fetch(neighbours, n, planes, 1)
        for iteration in range(_ITERATIONS if math.isfinite(star.sum()) else 0):
            rough = guessed and not iteration
            fill_images(part, n, star, rows, work, rough)
            if rough:
                moved = _step_across(planes, work.images, rows, star, noise[1, n])
                star[OFFSET] += max(-LONGEST_STEP, min(moved, LONGEST_STEP))
                continue
            chi2, used = _add_pixels(planes, work.images, rows, star, noise[1, n], normal)
            normal[POSITION, POSITION] += reference[n, 1]
            normal[4, POSITION] += reference[n, 1] * (reference[n, 0] - star[POSITION])
            normal[BACKGROUND, BACKGROUND] += 0.0 if fits_sky else FIXED
            result.dof[n] = used - 3 - fits_sky
            if result.dof[n] < 1 or not solve(4, normal, covariance, change):
                flag = Flag.TOO_FEW_SAMPLES.value if result.dof[n] < 1 else Flag.NO_STAR.value
                break
            for k in range(4):
                chi2 -= change[k] * normal[4, k]
            moved = max(abs(change[POSITION]), abs(change[OFFSET]))
            share = min(1.0, LONGEST_STEP / (moved + 1e-30)) * (0.6 if iteration > 8 else 1.0)
            share *= abs(star[FLUX]) / (abs(star[FLUX]) + max(change[FLUX], 0.0))
            for k in range(4):
                star[k] += change[k] * (share if k < FLUX else 1.0)
            result.chi2[n] = max(chi2, 0.0) / result.dof[n]
            error = math.sqrt(min(covariance[POSITION, POSITION], covariance[OFFSET, OFFSET]))
            small = _SETTLED if result.chi2[n] < 0.01 else max(_SETTLED, _LAST_STEP * error**0.5)
            if moved < small and abs(change[FLUX]) < _LAST_FLUX_STEP * abs(star[FLUX]):
                flag = 0
                break
        detected = star[FLUX] > _DETECTED * math.sqrt(abs(covariance[FLUX, FLUX]))
        if not detected and flag != Flag.TOO_FEW_SAMPLES.value:
            flag = Flag.NO_STAR.value
        elif not (-0.5 < star[POSITION] < rows - 0.5 and -1 < star[OFFSET] < width - 0.5):
            flag = flag or Flag.OUTSIDE_WINDOW.value
        result.flag[n] = flag
