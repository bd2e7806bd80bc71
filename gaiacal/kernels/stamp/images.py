"""Kernel steps that make one star's image from a two-dimensional profile.

Smear and binning are boxes across scan, so they are differences of the shapes' running sums.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.stamp import StampProfile

POSITION, OFFSET, FLUX, BACKGROUND = range(
    4
)  # a star's unknowns; places count from the first pixel
_LEAST_SMEAR = 0.1  # pixels, added in quadrature: a box of no width would be 0 / 0
_PADDING = 4


class Shapes(NamedTuple):
    """A profile and some windows, as the kernels take them."""

    along: Array
    running: Array  # sums of the shapes across
    coefficients: Array  # [regressor, along × across]
    regressors: Array  # [window, regressor]
    smear: Array
    binning: Array
    line: Array  # [window, value or its derivative by position, sample]; or with no samples
    anchor: Array  # the position at which that was evaluated

    @classmethod
    def of(
        cls,
        profile: StampProfile,
        regressors: Array,
        blur: tuple[Array, Array],
        line: tuple[Array, Array] | None = None,
    ) -> "Shapes":
        """`blur` has the smear and the binning; `line` the first shape along, and its anchor."""
        padding, count = ((_PADDING, _PADDING), (0, 0)), len(regressors)
        running = np.pad(profile.across, padding).cumsum(axis=0) / STEPS_PER_PIXEL
        coefficients = profile.coefficients.reshape(len(profile.coefficients), -1)
        arrays = np.pad(profile.along, padding), running, coefficients / profile.flux_factor
        windows = regressors, *blur, *(line or (np.zeros((count, 2, 0)), np.zeros(count)))
        return cls(*(np.array(each, float, order="C") for each in (*arrays, *windows)))


class Work(NamedTuple):
    """Each of `along` and `across` has the values, and then the derivatives by the star's place."""

    matrix: Array
    along: Array  # [2 × sample, shape]
    across: Array
    half: Array
    images: Array  # [2 × along, 2 × across]: the image is the first quarter


@kernel
def new_work(shapes: Any, rows: int, columns: int) -> Work:
    along, across = shapes.along.shape[1], shapes.running.shape[1]
    return Work(
        np.empty((along, across)),
        np.empty((2 * rows, along)),
        np.empty((2 * columns, across)),
        np.empty((along, 2 * columns)),
        np.empty((2 * rows, 2 * columns)),
    )


@step
def _add_spline(table: Array, offset: float, factor: float, values: Array, slopes: Array) -> None:
    """Its shapes at this offset from the star, and their derivatives by the star's place."""
    place = max(1.0, min(offset * STEPS_PER_PIXEL + (len(table) - 1) / 2, len(table) - 3.0))
    first = int(place) - 1
    u = place - first - 1
    v, sixth, half = 1 - u, factor / 6, -factor * STEPS_PER_PIXEL / 2
    w0, w1 = sixth * v * v * v, sixth * (4 + u * u * (3 * u - 6))
    w2, w3 = sixth * (4 + v * v * (3 * v - 6)), sixth * u * u * u
    d0, d1, d2, d3 = -half * v * v, half * u * (3 * u - 4), -half * v * (3 * v - 4), half * u * u
    a, b, c, d = table[first], table[first + 1], table[first + 2], table[first + 3]
    for k in range(len(values)):
        values[k] += w0 * a[k] + w1 * b[k] + w2 * c[k] + w3 * d[k]
    for k in range(len(values)):
        slopes[k] += d0 * a[k] + d1 * b[k] + d2 * c[k] + d3 * d[k]


@kernel
def choose_window(shapes: Any, n: int, work: Any) -> None:
    np.dot(shapes.regressors[n], shapes.coefficients, work.matrix.ravel())


@kernel
def fill_images(shapes: Any, n: int, position: float, offset: float, work: Any) -> None:
    """Of the window that was chosen last, for unit flux."""
    along, across, rows, columns = (
        work.along,
        work.across,
        len(work.along) // 2,
        len(work.across) // 2,
    )
    along.fill(0.0)
    across.fill(0.0)
    for i in range(rows):
        _add_spline(shapes.along, i - position, 1.0, along[i], along[rows + i])
    for i in range(min(rows, shapes.line.shape[2])):
        along[rows + i, 0] = slope = shapes.line[n, 1, i]
        along[i, 0] = shapes.line[n, 0, i] + slope * (position - shapes.anchor[n])
    box, binning = math.hypot(shapes.smear[n], _LEAST_SMEAR), int(shapes.binning[n])
    for j in range(columns):
        for pixel in range(binning):
            # A running sum reaches half a step beyond its last point.
            y = j * binning + pixel - (binning - 1) / 2 - offset - 0.5 / STEPS_PER_PIXEL
            _add_spline(shapes.running, y + box / 2, 1 / box, across[j], across[columns + j])
            _add_spline(shapes.running, y - box / 2, -1 / box, across[j], across[columns + j])
    np.dot(work.matrix, across.T, work.half)
    np.dot(along, work.half, work.images)


class Images(NamedTuple):
    """Of some stars, each of unit flux. All are [window, sample or along, shape or across]."""

    values: Array
    by_position: Array
    by_offset: Array
    along: Array
    across: Array


def images_of(shapes: Shapes, stars: Array, size: tuple[int, ...]) -> Images:
    """`stars` are [window, unknown]. One with no place has NaN."""
    (rows, columns), count = size, len(stars)
    values, by_position, by_offset = np.full((3, count, rows, columns), np.nan)
    result = Images(
        values,
        by_position,
        by_offset,
        np.zeros((count, rows, shapes.along.shape[1])),
        np.zeros((count, columns, shapes.running.shape[1])),
    )
    _images(shapes, np.ascontiguousarray(stars, float), result)
    return result


@kernel
def _images(shapes: Any, stars: Array, result: Any) -> None:
    _, rows, columns = result.values.shape
    work = new_work(shapes, rows, columns)
    for n in range(len(stars)):
        if math.isfinite(stars[n, POSITION] + stars[n, OFFSET]):
            choose_window(shapes, n, work)
            fill_images(shapes, n, stars[n, POSITION], stars[n, OFFSET], work)
            for i in range(rows):
                for j in range(columns):
                    result.values[n, i, j] = work.images[i, j]
                    result.by_position[n, i, j] = work.images[rows + i, j]
                    result.by_offset[n, i, j] = work.images[i, columns + j]
                for k in range(work.along.shape[1]):
                    result.along[n, i, k] = work.along[i, k]
            for j in range(columns):
                for k in range(work.across.shape[1]):
                    result.across[n, j, k] = work.across[j, k]
