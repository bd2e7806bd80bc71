"""Kernel steps that make one star's image from a two-dimensional profile.

An image is along × C × acrossᵀ, and a vector holds 16 of its columns. Smear and binning are boxes
across scan, so they are differences of the shapes' running sums.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel, step
from gaiacal.kernels.shared.simd import LANES, load, spread, store
from gaiacal.kernels.stamp.packing import TAPS, Line, Part, Shapes
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.stamp import StampProfile
from gaiacal.windows.stamps import Stamps

# A star's unknowns. Places count from the first pixel.
POSITION, OFFSET, FLUX, BACKGROUND = range(4)
_LEAST_SMEAR = 0.1  # pixels, added in quadrature: a box of no width would be 0 / 0


class Work(NamedTuple):
    """Sides are in whole vectors. A kind is the value, or a derivative by the star's place."""

    matrix: Array  # C
    widths: Array  # of its rows
    along: Array  # [shape, kind, row]
    across: Array  # [block of columns, shape, kind, lane]
    half: Array  # C × across, for one block
    images: Array  # [kind, row, column]

    @classmethod
    def of(cls, part: Part, size: tuple[int, ...]) -> "Work":
        (rows, columns), along = (n + -n % LANES for n in size), part.tables.widths.shape[1]
        shapes = (
            part.tables.coefficients.shape[1:],
            (along, 2, rows),
            (columns // LANES, part.tables.running.points.shape[1], 2, LANES),
            (along, 2, LANES),
            (3, rows, columns),
        )
        matrix, *others = (aligned_zeros(shape, np.float32) for shape in shapes)
        return cls(matrix, part.tables.widths.max(axis=0), *others)


@step
def _taps(splines: Any, offset: float, block: int, factor: float) -> Any:
    """For the samples of a block, the first of which is at this offset from the star: where their
    control points start, and the weights of those in values and in derivatives by its place.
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
    """Its values above a `base`, and their derivatives."""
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
    """The window at this place in `part.rows`."""
    (regressors, along, across), tables = part.tables.coefficients.shape, part.tables
    for m in range(along):
        for first in range(0, work.widths[m], LANES):
            total = spread(0.0)
            for r in range(regressors):
                coefficients = load(tables.coefficients, (r * along + m) * across + first)
                total += part.regressors[number, r] * coefficients
            store(work.matrix, m * across + first, total)


@step
def _fill_along(part: Any, row: int, position: float, work: Any) -> None:
    (shapes, _, rows), splines, line = work.along.shape, part.tables.along, part.line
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
def _fill_across(part: Any, row: int, offset: float, block: int, work: Any) -> None:
    splines, (_, shapes, samples) = part.tables.running, part.tables.running.points.shape
    box = math.sqrt(part.smear[row] ** 2 + _LEAST_SMEAR**2)
    y = -offset - 0.5 / STEPS_PER_PIXEL
    low = _taps(splines, y - box / 2, block, 1 / box)
    high = _taps(splines, y + box / 2, block, 1 / box)
    for n in range(shapes):
        # Taken off first, or single precision would lose the difference of two near sums.
        base = load(splines.points, low[0] + n * samples)
        below = _spline(splines.points, low, n, base)
        above = _spline(splines.points, high, n, base)
        place = 2 * (block * shapes + n) * LANES
        store(work.across, place, above[0] - below[0])
        store(work.across, place + LANES, above[1] - below[1])


@step
def _fill_half(block: int, work: Any) -> None:
    """Two rows at a time, so that no sum waits for another."""
    along, first = len(work.half), 2 * block * work.across.shape[1] * LANES
    for m in range(0, along, 2):
        other = min(m + 1, along - 1)
        a = da = b = db = spread(0.0)
        for n in range(max(work.widths[m], work.widths[other])):
            value = load(work.across, first + 2 * n * LANES)
            slope = load(work.across, first + (2 * n + 1) * LANES)
            ours, theirs = work.matrix[np.uint64(m), n], work.matrix[np.uint64(other), n]
            a, da, b, db = (
                a + ours * value,
                da + ours * slope,
                b + theirs * value,
                db + theirs * slope,
            )
        for place, vector in ((2 * m, a), (2 * m + 1, da), (2 * other, b), (2 * other + 1, db)):
            store(work.half, place * LANES, vector)


@step
def fill_images(part: Any, row: int, star: Array, rows: int, work: Any) -> None:
    """Of the window that was chosen last, for unit flux."""
    (_, height, width), along = work.images.shape, work.along
    _fill_along(part, row, star[POSITION], work)
    for block in range(width // LANES):
        _fill_across(part, row, star[OFFSET], block, work)
        _fill_half(block, work)
        for i in range(0, rows, 2):
            this, below = np.uint64(i), np.uint64(i + 1)
            f = p = o = f2 = p2 = o2 = spread(0.0)
            for m in range(len(along)):
                value = load(work.half, 2 * m * LANES)
                f, p = f + along[m, 0, this] * value, p + along[m, 1, this] * value
                f2, p2 = f2 + along[m, 0, below] * value, p2 + along[m, 1, below] * value
                slope = load(work.half, (2 * m + 1) * LANES)
                o, o2 = o + along[m, 0, this] * slope, o2 + along[m, 0, below] * slope
            for kind, first, second in ((0, f, f2), (1, p, p2), (2, o, o2)):
                place = (kind * height + i) * width + block * LANES
                store(work.images, place, first)
                store(work.images, place + width, second)


class Images(NamedTuple):
    """Of some stars, each of unit flux. All are [window, sample or along, shape or across]."""

    values: Array
    by_position: Array
    by_offset: Array
    along: Array  # with no windows unless they were asked for
    across: Array


def images_of(shapes: Shapes, stars: Array, with_shapes: bool = False) -> Images:
    """`stars` are [window, unknown]. One with no place has NaN."""
    count, *size = shapes.stamps.pixels.shape
    values, by_position, by_offset = np.full((3, count, *size), np.nan, np.float32)
    depths = shapes.profiles[0].profile.coefficients.shape[1:] if with_shapes else (0, 0)
    along, across = (
        np.zeros((count * with_shapes, *each), np.float32)
        for each in zip(size, depths, strict=True)
    )
    result = Images(values, by_position, by_offset, along, across)
    for part in shapes.parts():
        _images(part, np.ascontiguousarray(stars, float), Work.of(part, tuple(size)), result)
    return result


def centred_image(
    profile: StampProfile, values: Array, size: tuple[int, ...], line: Line | None = None
) -> Array:
    """[along, across] of a sharp star of unit flux in the middle, at these coordinates."""
    stamps = Stamps.of(np.zeros((1, *size)), background=0.0, read_variance=0.0)
    star = np.array([[*np.subtract(size, 1) / 2, 1, 0]])
    return np.array(
        images_of(Shapes.of(profile, values[None], stamps, line), star).values[0], float
    )


@kernel
def _images(part: Any, stars: Array, work: Any, result: Any) -> None:
    _, rows, columns = result.values.shape
    for number, n in enumerate(part.rows):
        if math.isfinite(stars[n, POSITION] + stars[n, OFFSET]):
            choose_window(part, number, work)
            fill_images(part, n, stars[n], rows, work)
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
