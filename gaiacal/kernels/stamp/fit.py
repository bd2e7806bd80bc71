"""Fitting a star's position, offset across scan and flux to its pixels, by Fisher scoring."""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.stamp.images import (
    BACKGROUND,
    FLUX,
    OFFSET,
    POSITION,
    Shapes,
    choose_window,
    fill_images,
    new_work,
)
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.windows.flags import FAILED, Flag
from gaiacal.windows.stamps import Stamps

LEAST_VARIANCE = 0.25  # electrons²
_ITERATIONS, _LONGEST_STEP = 30, 0.5  # pixels
_SETTLED, _SETTLED_SIGMAS = 3e-4, 0.02  # a last step, in pixels or in its error
_FIXED = 1e30  # a precision
_CORE = 0.3  # of the peak
_DETECTED = 3.0  # flux over its error
_TOO_FEW, _NO_STAR = int(Flag.TOO_FEW_SAMPLES), int(Flag.NO_STAR)
_NOT_CONVERGED, _OUTSIDE = int(Flag.NOT_CONVERGED), int(Flag.OUTSIDE_WINDOW)


class StampFit(NamedTuple):
    """A result for each window."""

    stars: Array  # [window, unknown]
    covariance: Array  # [window, unknown, unknown]
    chi2: Array  # reduced
    dof: Array
    flag: Array

    @property
    def located(self) -> Array:
        return self.flag & FAILED == 0

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(self.covariance.diagonal(axis1=1, axis2=2)))

    def is_poor(self, expected: ExpectedChi2, sigmas: float = 5.0) -> Array:
        """Real profiles differ from star to star, so a misfit is allowed twice its usual size."""
        usual = expected(np.abs(self.stars[:, FLUX]))
        return np.asarray(self.chi2 > chi2_quantile(sigmas, self.dof) * (3 * usual - 2))

    def take(self, rows: Array) -> "StampFit":
        return StampFit(*(column[rows] for column in self))

    def put(self, rows: Array, other: "StampFit") -> None:
        for column, values in zip(self, other, strict=True):
            column[rows] = values


def first_guess(stamps: Stamps) -> Array:
    """[window, unknown], from the centroids of the squared light."""
    light = stamps.light()
    if (masked := np.isnan(stamps.pixels)).any():  # in the core, they were probably the brightest
        rows, columns = light.max(axis=2, keepdims=True), light.max(axis=1, keepdims=True)
        peak = rows.max(axis=1, keepdims=True)
        light = np.where(masked & (rows > _CORE * peak) & (columns > _CORE * peak), peak, light)
    places = []
    for profile in (light.sum(axis=2), light.sum(axis=1)):
        weights = np.maximum(profile, 0).astype(float) ** 2 + 1e-30
        places.append(weights @ np.arange(weights.shape[1]) / weights.sum(axis=1))
    lowest = np.fmin.reduce(stamps.pixels, axis=(1, 2), initial=np.inf)
    sky = np.where(np.isnan(stamps.background), lowest, stamps.background)
    flux = np.maximum(light.sum(axis=(1, 2), dtype=float), 1)
    return np.column_stack([places[0], places[1] * stamps.binning, flux, sky])


def fit_stamps(
    stamps: Stamps,
    shapes: Shapes,
    start: Array,
    reference: Array | None = None,
    neighbours: Array | None = None,
) -> StampFit:
    """From `start` [window, unknown].

    Args:
        stamps, shapes, start: For the same windows.
        reference: [window, 2]: a position, and its precision in pixels⁻².
        neighbours: [window, along, across]: light that was taken off, but whose noise is there.
    """
    count = len(stamps)
    result = StampFit(
        np.array(start, float, order="C"),
        np.full((count, 4, 4), np.nan),
        np.full(count, np.nan),
        np.zeros(count, np.int64),
        np.zeros(count, np.int32),
    )
    windows = (
        np.array(stamps.pixels, np.float32, order="C"),
        np.array([stamps.background, stamps.read_variance], float),
        np.zeros((count, 2)) if reference is None else np.array(reference, float, order="C"),
        np.array(np.zeros((0, 0, 0)) if neighbours is None else neighbours, np.float32, order="C"),
    )
    _fit(windows, shapes, result)
    return result


@step
def _add_pixels(
    windows: Any, n: int, images: Array, star: Array, normal: Array
) -> tuple[float, int]:
    """Fill the lower triangle, with the gradient in the last row. Returns chi-square and pixels."""
    pixels, noise, _, neighbours = windows
    _, rows, columns = pixels.shape
    flux, sky, floor = star[FLUX], star[BACKGROUND], noise[1, n] + max(star[BACKGROUND], 0.0)
    pp = op = oo = fp = fo = ff = bp = bo = bf = bb = rp = ro = rf = rb = chi2 = 0.0
    used = 0
    for i in range(rows):
        for j in range(columns):
            if math.isfinite(pixels[n, i, j]):
                f, p, o = images[i, j], flux * images[rows + i, j], flux * images[i, columns + j]
                light = flux * f + (neighbours[n, i, j] if len(neighbours) else 0.0)
                w = 1 / max(max(light, 0.0) + floor, LEAST_VARIANCE)
                r, used = pixels[n, i, j] - sky - flux * f, used + 1
                wp, wo, wf, wr = w * p, w * o, w * f, w * r
                pp, op, oo = pp + wp * p, op + wo * p, oo + wo * o
                fp, fo, ff = fp + wf * p, fo + wf * o, ff + wf * f
                bp, bo, bf, bb = bp + wp, bo + wo, bf + wf, bb + w
                rp, ro, rf, rb, chi2 = rp + wr * p, ro + wr * o, rf + wr * f, rb + wr, chi2 + wr * r
    normal[0, 0], normal[1, 0], normal[1, 1] = pp, op, oo
    normal[2, 0], normal[2, 1], normal[2, 2] = fp, fo, ff
    normal[3, 0], normal[3, 1], normal[3, 2], normal[3, 3] = bp, bo, bf, bb
    normal[4, 0], normal[4, 1], normal[4, 2], normal[4, 3] = rp, ro, rf, rb
    return chi2, used


@step
def _invert(normal: Array, inverse: Array) -> bool:
    """By Gauss and Jordan. False if it is not positive."""
    for i in range(4):
        for j in range(4):
            inverse[i, j] = normal[max(i, j), min(i, j)]
    for k in range(4):
        if not inverse[k, k] > 1e-12 * normal[k, k] > 0:
            return False
        pivot, inverse[k, k] = 1 / inverse[k, k], 1.0
        for j in range(4):
            inverse[k, j] *= pivot
        for i in range(4):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(4):
                    inverse[i, j] -= factor * inverse[k, j]
    return True


@kernel
def _fit(windows: Any, shapes: Any, result: Any) -> None:
    (count, rows, columns), reference = windows[0].shape, windows[2]
    work, normal, change = new_work(shapes, rows, columns), np.empty((5, 4)), np.empty(4)
    for n in range(count):
        star, covariance, flag = result.stars[n], result.covariance[n], _NOT_CONVERGED
        fits_sky = math.isnan(windows[1][0, n])
        choose_window(shapes, n, work)
        for iteration in range(_ITERATIONS if math.isfinite(star.sum()) else 0):
            fill_images(shapes, n, star[POSITION], star[OFFSET], work)
            chi2, used = _add_pixels(windows, n, work.images, star, normal)
            normal[POSITION, POSITION] += reference[n, 1]
            normal[4, POSITION] += reference[n, 1] * (reference[n, 0] - star[POSITION])
            normal[BACKGROUND, BACKGROUND] += 0.0 if fits_sky else _FIXED
            result.dof[n] = used - 3 - fits_sky
            if result.dof[n] < 1 or not _invert(normal, covariance):
                flag = _TOO_FEW if result.dof[n] < 1 else _NO_STAR
                break
            for k in range(4):
                change[k] = 0.0
                for j in range(4):
                    change[k] += covariance[k, j] * normal[4, j]
                chi2 -= change[k] * normal[4, k]
            moved = max(abs(change[POSITION]), abs(change[OFFSET]))
            share = min(1.0, _LONGEST_STEP / (moved + 1e-30)) * (0.6 if iteration > 8 else 1.0)
            share *= abs(star[FLUX]) / (abs(star[FLUX]) + max(change[FLUX], 0.0))
            for k in range(4):
                star[k] += change[k] * (share if k < FLUX else 1.0)
            result.chi2[n] = max(chi2, 0.0) / result.dof[n]
            error = math.sqrt(min(covariance[POSITION, POSITION], covariance[OFFSET, OFFSET]))
            small = _SETTLED if result.chi2[n] < 0.01 else max(_SETTLED, _SETTLED_SIGMAS * error)
            if moved < small and abs(change[FLUX]) < 0.01 * abs(star[FLUX]):
                flag = 0
                break
        width = columns * shapes.binning[n]
        if not star[FLUX] > _DETECTED * math.sqrt(abs(covariance[FLUX, FLUX])) and flag != _TOO_FEW:
            flag = _NO_STAR
        elif not (-0.5 < star[POSITION] < rows - 0.5 and -1 < star[OFFSET] < width - 0.5):
            flag = flag or _OUTSIDE
        result.flag[n] = flag
