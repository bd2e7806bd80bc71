"""Kernel steps that make one star's image from a two-dimensional profile.

An image is along × C × acrossᵀ, and a vector holds 16 of its columns. Smear and binning are boxes
across scan, so they are differences of the shapes' running sums.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel, step
from gaiacal.kernels.simd import LANES, load, spread, store
from gaiacal.kernels.stamp.packing import TAPS, Line, Part, Shapes
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.stamp import StampProfile
from gaiacal.windows.stamps import Stamps

# A star's unknowns. Places count from the first pixel.
POSITION, OFFSET, FLUX, BACKGROUND = range(4)
_ROWS, _TOGETHER = 6, 3  # vectors at once, in `_fill_rows` and `choose_window`
_ROUGH = (4, 10)  # shapes along and across
_LEAST_SMEAR = 0.1  # pixels, added in quadrature: a box of no width would be 0 / 0


def padded(size: tuple[int, ...]) -> tuple[int, int]:
    """The rows and columns of the working space for windows of this size."""
    rows = size[0] + -size[0] % _ROWS
    return rows + -rows % LANES, size[1] + -size[1] % LANES


class Work(NamedTuple):
    """Working space for one star's image.

    The arrays' sides are in whole vectors. A kind is the value, or a derivative by the star's
    place.
    """

    matrix: Array  # C
    widths: Array  # how many entries of each row of C are in use
    along: Array  # [shape, kind, row]
    across: Array  # [block of columns, shape, kind, lane]
    half: Array  # C × across, for one block
    images: Array  # [kind, row, column]
    flat_along: Array  # flat views of `along` and `half`
    flat_half: Array
    terms: Array  # for each regressor that is not zero, where its coefficients start
    factors: Array  # the values of those regressors

    @classmethod
    def of(cls, part: Part, size: tuple[int, ...]) -> "Work":
        (rows, columns), along = padded(size), part.tables.widths.shape[1]
        shapes = (
            part.tables.coefficients.shape[1:],
            (along, 2, rows),
            (columns // LANES, part.tables.running.points.shape[1], 2, LANES),
            (along, 2, LANES),
            (3, rows, columns),
        )
        matrix, of_along, across, half, images = (aligned_zeros(s, np.float32) for s in shapes)
        widths = part.tables.widths.max(axis=0)
        flat, count = (of_along.ravel(), half.ravel()), part.regressors.shape[1]
        terms = np.zeros(count, np.intp), np.zeros(count, np.float32)
        return cls(matrix, widths, of_along, across, half, images, *flat, *terms)


@step
def _taps(splines: Any, offset: float, block: int, factor: float) -> Any:
    """The spline's taps for a block of samples, where sample 0 is at `offset` from the star.

    Returns where the control points start, their weights in the values, and their weights in the
    derivatives by the star's place.
    """
    phases, shapes, samples = splines.points.shape
    place = max(-1e6, min(offset * STEPS_PER_PIXEL + splines.middle, 1e6))
    sample, phase = divmod(math.floor(place) - 1, phases - TAPS + 1)
    u = place - math.floor(place)
    v, sixth, half = 1 - u, factor / 6, -factor * STEPS_PER_PIXEL / 2
    return (
        phase * shapes * samples + max(0, min(sample + block * LANES, samples - LANES)),
        _singles(sixth, v * v * v, 4 + u * u * (3 * u - 6), 4 + v * v * (3 * v - 6), u * u * u),
        _singles(half, -v * v, u * (3 * u - 4), -v * (3 * v - 4), u * u),
    )


@step
def _singles(factor: float, a: float, b: float, c: float, d: float) -> Any:
    return (
        np.float32(factor * a),
        np.float32(factor * b),
        np.float32(factor * c),
        np.float32(factor * d),
    )


@step
def _spline(points: Array, taps: Any, shape: int, base: Any) -> Any:
    """One shape's values above a `base`, and their derivatives, for a block of samples."""
    (first, w, d), (_, shapes, samples) = taps, points.shape
    first, apart = first + shape * samples, shapes * samples
    p0, p1 = load(points, first) - base, load(points, first + apart) - base
    p2, p3 = load(points, first + 2 * apart) - base, load(points, first + 3 * apart) - base
    return (
        w[0] * p0 + w[1] * p1 + w[2] * p2 + w[3] * p3,
        d[0] * p0 + d[1] * p1 + d[2] * p2 + d[3] * p3,
    )


@step
def choose_window(part: Any, number: int, work: Any) -> None:
    """Fill `work.matrix` with C for the window at the place `number` in `part.rows`."""
    size, coefficients, used = work.matrix.size, part.tables.coefficients, 0
    for r, regressor in enumerate(part.regressors[number]):
        work.terms[used], work.factors[used] = r * size, regressor
        used += regressor != 0
    for at in range(0, size, _TOGETHER * LANES):
        second, third = min(at + LANES, size - LANES), min(at + 2 * LANES, size - LANES)
        a = b = c = spread(0.0)
        for k in range(used):
            first, factor = work.terms[k], work.factors[k]
            a += factor * load(coefficients, first + at)
            b += factor * load(coefficients, first + second)
            c += factor * load(coefficients, first + third)
        for place, vector in ((at, a), (second, b), (third, c)):
            store(work.matrix, place, vector)


@step
def _fill_along(part: Any, row: int, position: float, shapes: int, work: Any) -> None:
    rows, splines, line = work.along.shape[2], part.tables.along, part.line
    for block in range(rows // LANES):
        taps = _taps(splines, -position, block, 1.0)
        for m in range(shapes):
            value, slope = _spline(splines.points, taps, m, spread(0.0))
            store(work.along, 2 * m * rows + block * LANES, value)
            store(work.along, (2 * m + 1) * rows + block * LANES, slope)
    moved = np.float32(position - line.anchor[row])
    for i in range(min(rows, line.samples.shape[2])):
        work.along[0, 1, i] = slope = line.samples[row, 1, i]
        work.along[0, 0, i] = line.samples[row, 0, i] + slope * moved


@step
def _fill_across(part: Any, row: int, offset: float, block: int, depth: int, work: Any) -> None:
    splines, (_, shapes, samples) = part.tables.running, part.tables.running.points.shape
    box = math.sqrt(part.smear[row] ** 2 + _LEAST_SMEAR**2)
    y = -offset - 0.5 / STEPS_PER_PIXEL
    low = _taps(splines, y - box / 2, block, 1 / box)
    high = _taps(splines, y + box / 2, block, 1 / box)
    for n in range(depth):
        # This base is subtracted first, or single precision would lose the difference of two nearly
        # equal sums.
        base = load(splines.points, low[0] + n * samples)
        below = _spline(splines.points, low, n, base)
        above = _spline(splines.points, high, n, base)
        place = 2 * (block * shapes + n) * LANES
        store(work.across, place, above[0] - below[0])
        store(work.across, place + LANES, above[1] - below[1])


@step
def _fill_half(block: int, along: int, across: int, work: Any) -> None:
    """Fill `work.half` with C × across, two rows at a time so that no sum waits for another."""
    first = 2 * block * work.across.shape[1] * LANES
    for m in range(0, along, 2):
        other = min(m + 1, along - 1)
        a = da = b = db = spread(0.0)
        for n in range(min(max(work.widths[m], work.widths[other]), across)):
            value = load(work.across, first + 2 * n * LANES)
            slope = load(work.across, first + (2 * n + 1) * LANES)
            ours, theirs = work.matrix[np.uint64(m), n], work.matrix[np.uint64(other), n]
            a, da = a + ours * value, da + ours * slope
            b, db = b + theirs * value, db + theirs * slope
        for place, vector in ((2 * m, a), (2 * m + 1, da), (2 * other, b), (2 * other + 1, db)):
            store(work.half, place * LANES, vector)


@step
def fill_images(part: Any, row: int, star: Array, rows: int, work: Any, rough: Any) -> None:
    """Fill `work.images` for unit flux, for the window that `choose_window` was given last.

    If `rough`, few shapes are used, and there is no derivative by position.
    """
    depth = min(len(work.half), _ROUGH[0]) if rough else len(work.half)
    across = min(work.across.shape[1], _ROUGH[1]) if rough else work.across.shape[1]
    (_, height, width), along, half = work.images.shape, work.flat_along, work.flat_half
    _fill_along(part, row, star[POSITION] + part.shift[row], depth, work)
    for block in range(width // LANES):
        _fill_across(part, row, star[OFFSET], block, across, work)
        _fill_half(block, depth, across, work)
        for kind, of_along, of_half in ((0, 0, 0), (1, height, 0), (2, 0, LANES)):
            for i in range(0, 0 if rough and kind == 1 else rows, _ROWS):
                first = (kind * height + i) * width + block * LANES
                _fill_rows(along[of_along + i :], half[of_half:], depth, first, work)


@step
def _fill_rows(along: Array, half: Array, depth: int, first: int, work: Any) -> None:
    """Fill six rows of an image at once, which is as many as the processor has registers for."""
    (_, height, width), a = work.images.shape, spread(0.0)
    b = c = d = e = f = a
    for m in range(depth):
        across, at = load(half, 2 * m * LANES), np.uint64(2 * m * height)
        a, b = a + along[at] * across, b + along[at + np.uint64(1)] * across
        c, d = c + along[at + np.uint64(2)] * across, d + along[at + np.uint64(3)] * across
        e, f = e + along[at + np.uint64(4)] * across, f + along[at + np.uint64(5)] * across
    for row, vector in enumerate((a, b, c, d, e, f)):
        store(work.images, first + row * width, vector)


class Images(NamedTuple):
    """Stars' images for unit flux, with their derivatives and the shapes that make them.

    The images are [window, along, across], and the shapes [window, sample, shape].
    """

    values: Array
    by_position: Array
    by_offset: Array
    along: Array  # with no windows unless they were asked for
    across: Array


def images_of(shapes: Shapes, stars: Array, with_shapes: bool = False) -> Images:
    """The images of `stars` [window, unknown]. A star with no place gets NaN."""
    count, *size = shapes.stamps.pixels.shape
    values, by_position, by_offset = np.full((3, count, *size), np.nan, np.float32)
    shape_counts = shapes.profiles[0].profile.coefficients.shape[1:] if with_shapes else (0, 0)
    along, across = (
        np.zeros((count * with_shapes, *each), np.float32)
        for each in zip(size, shape_counts, strict=True)
    )
    result = Images(values, by_position, by_offset, along, across)
    for part in shapes.parts():
        _images(part, np.ascontiguousarray(stars, float), Work.of(part, tuple(size)), result)
    return result


def centred_image(
    profile: StampProfile, values: Array, size: tuple[int, ...], line: Line | None = None
) -> Array:
    """The image [along, across] of a sharp, centred star of unit flux, at coordinates `values`."""
    stamps = Stamps.of(np.zeros((1, *size)), background=0.0, read_variance=0.0)
    star = np.array([[*np.subtract(size, 1) / 2, 1, 0]])
    shapes = Shapes.of(profile, values[None], stamps, line)
    return np.array(images_of(shapes, star).values[0], float)


@kernel
def _images(part: Any, stars: Array, work: Any, result: Any) -> None:
    _, rows, columns = result.values.shape
    for number, n in enumerate(part.rows):
        if math.isfinite(stars[n, POSITION] + stars[n, OFFSET]):
            choose_window(part, number, work)
            fill_images(part, n, stars[n], rows, work, np.bool_(False))
            for i in range(rows):
                for j in range(columns):
                    result.values[n, i, j] = work.images[0, i, j]
                    result.by_position[n, i, j] = work.images[1, i, j]
                    result.by_offset[n, i, j] = work.images[2, i, j]
                for k in range(result.along.shape[2]):
                    result.along[n, i, k] = work.along[k, 0, i]
            for j in range(columns):
                for k in range(result.across.shape[2]):
                    result.across[n, j, k] = work.across[j // LANES, k, 0, j % LANES]
