"""Fitting a star's position, offset across scan and flux to its pixels, by `fisher` steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel, step
from gaiacal.kernels.fisher import LONGEST_STEP, sweep
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.simd import LANES, absolute, load, maximum, spread, store, total, where
from gaiacal.kernels.stamp.images import (
    BACKGROUND,
    FLUX,
    OFFSET,
    POSITION,
    Work,
    choose_window,
    fill_images,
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
# The planes of a fit's working space, which follow the model's derivative by each unknown.
_RESIDUALS, _WEIGHTS, _PIXELS, _NEIGHBOURS, _PLANES = range(4, 9)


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
    _guess(stamps.pixels, stamps.background, stars)
    stars[:, OFFSET] *= stamps.binning
    return stars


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
def _guess(pixels: Array, background: Array, stars: Array) -> None:
    """Fill `stars` with first guesses.

    Masked pixels in the core were probably the brightest, and count as the peak.
    """
    count, rows, columns = pixels.shape
    row_tops, row_sums = np.empty((2, rows), np.float32)
    column_tops, column_sums = np.empty((2, columns), np.float32)
    for n in range(count):
        sky = np.nanmin(pixels[n]) if math.isnan(background[n]) else background[n]
        row_tops[:] = row_sums[:] = column_tops[:] = column_sums[:] = 0
        masked = 0
        for i in range(rows):
            for j in range(columns):
                light = pixels[n, i, j] - np.float32(sky)
                if math.isfinite(light):
                    row_tops[i] = max(row_tops[i], light)
                    column_tops[j] = max(column_tops[j], light)
                    row_sums[i] += light
                    column_sums[j] += light
                else:
                    masked += 1
        peak = row_tops.max()
        for i, j in np.ndindex(rows if masked else 0, columns):
            if min(row_tops[i], column_tops[j]) > _CORE * peak and not np.isfinite(pixels[n, i, j]):
                row_sums[i] += peak
                column_sums[j] += peak
        stars[n, POSITION], stars[n, OFFSET] = _centroid(row_sums), _centroid(column_sums)
        stars[n, FLUX], stars[n, BACKGROUND] = max(row_sums.sum(), 1.0), sky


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
        planes = aligned_zeros((_PLANES, *work.images.shape[1:]), np.float32)
        planes[_PIXELS] = np.nan  # beyond the window
        _fit(windows, part, work, planes, result, guessed)
    return result


@step
def _add_pixels(
    planes: Array, images: Array, rows: int, star: Array, read_variance: float, normal: Array
) -> int:
    """Fill `normal` as `sweep` takes it. Returns the number of pixels that were used."""
    plane, end, used = planes[0].size, rows * planes.shape[2], spread(0.0)
    flux, floor = spread(star[FLUX]), read_variance + max(star[BACKGROUND], 0.0)
    for at in range(0, end, LANES):
        pixel, value = load(planes, _PIXELS * plane + at), load(images, at)
        light = maximum(flux * value + load(planes, _NEIGHBOURS * plane + at), 0.0)
        known = absolute(pixel) < np.inf
        counted = where(known, 1.0, 0.0)
        slopes = flux * load(images, plane + at), flux * load(images, 2 * plane + at)
        residual = where(known, pixel - star[BACKGROUND] - flux * value, 0.0)
        weight = counted / maximum(light + floor, LEAST_VARIANCE)
        for k, vector in enumerate((*slopes, value, counted, residual, weight)):
            store(planes, k * plane + at, vector)
        used += counted
    for i in range(_RESIDUALS + 1):
        for j in range(i + 1):
            sums = spread(0.0)
            for at in range(0, end, LANES):
                weighted = load(planes, _WEIGHTS * plane + at) * load(planes, i * plane + at)
                sums += weighted * load(planes, j * plane + at)
            normal[i, j] = total(sums)
    return int(total(used))


@kernel
def _fit(windows: Any, part: Any, work: Any, planes: Array, result: Any, guessed: bool) -> None:
    pixels, noise, reference, neighbours = windows
    (_, rows, columns), normal, swept = pixels.shape, np.empty((5, 5)), np.empty((5, 5))
    change = swept[:, _RESIDUALS]  # of each unknown, and then the chi-square that is left
    width = columns * ((len(part.tables.running.points) - TAPS + 1) // STEPS_PER_PIXEL)
    for number, n in enumerate(part.rows):
        star, covariance, flag = result.stars[n], result.covariance[n], Flag.NOT_CONVERGED.value
        fits_sky = math.isnan(noise[0, n])
        choose_window(part, number, work)
        _fetch(pixels, n, planes, _PIXELS)
        if len(neighbours):
            _fetch(neighbours, n, planes, _NEIGHBOURS)
        for iteration in range(_ITERATIONS if math.isfinite(star.sum()) else 0):
            rough = guessed and not iteration
            fill_images(part, n, star, rows, work, rough)
            used = _add_pixels(planes, work.images, rows, star, noise[1, n], normal)
            if rough:
                moved = normal[_RESIDUALS, OFFSET] / (normal[OFFSET, OFFSET] + 1e-30)
                star[OFFSET] += max(-LONGEST_STEP, min(moved, LONGEST_STEP))
                continue
            normal[POSITION, POSITION] += reference[n, 1]
            normal[_RESIDUALS, POSITION] += reference[n, 1] * (reference[n, 0] - star[POSITION])
            normal[BACKGROUND, BACKGROUND] += 0.0 if fits_sky else FIXED
            result.dof[n] = used - 3 - fits_sky
            if result.dof[n] < 1 or not sweep(normal, swept, 4):
                flag = Flag.TOO_FEW_SAMPLES.value if result.dof[n] < 1 else Flag.NO_STAR.value
                break
            for i, j in np.ndindex(4, 4):
                covariance[i, j] = swept[i, j]
            moved = max(abs(change[POSITION]), abs(change[OFFSET]))
            share = min(1.0, LONGEST_STEP / (moved + 1e-30)) * (0.6 if iteration > 8 else 1.0)
            share *= abs(star[FLUX]) / (abs(star[FLUX]) + max(change[FLUX], 0.0))
            for k in range(4):
                star[k] += change[k] * (share if k < FLUX else 1.0)
            result.chi2[n] = max(change[_RESIDUALS], 0.0) / result.dof[n]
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
