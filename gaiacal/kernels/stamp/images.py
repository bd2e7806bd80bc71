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
_ROUGH = (4, 10)  # shapes along and across
_LEAST_SMEAR = 0.1  # pixels, added in quadrature: a box of no width would be 0 / 0


class Work(NamedTuple):
    """Working space for one star's image.

    The arrays' sides are in whole vectors. A kind is the value, or a derivative by the star's
    place.
    """

    matrix: Array  # C
    along: Array  # [shape, kind, row]
    across: Array  # [block of columns, shape, kind, lane]
    half: Array  # C × across, for one block
    images: Array  # [kind, row, column]

    @classmethod
    def of(cls, part: Part, size: tuple[int, ...]) -> "Work":
        rows, columns = (side + -side % LANES for side in size)
        along = len(part.tables.widths)
        shapes = (
            part.tables.coefficients.shape[1:],
            (along, 2, rows),
            (columns // LANES, part.tables.running.points.shape[1], 2, LANES),
            (along, 2, LANES),
            (3, rows, columns),
        )
        return cls(*(aligned_zeros(shape, np.float32) for shape in shapes))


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
        _scaled(sixth, v * v * v, 4 + u * u * (3 * u - 6), 4 + v * v * (3 * v - 6), u * u * u),
        _scaled(half, -v * v, u * (3 * u - 4), -v * (3 * v - 4), u * u),
    )


@step
def _scaled(factor: float, a: float, b: float, c: float, d: float) -> Any:
    return factor * a, factor * b, factor * c, factor * d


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
    for at in range(0, work.matrix.size, LANES):
        total = spread(0.0)
        for r, regressor in enumerate(part.regressors[number]):
            total += regressor * load(part.tables.coefficients, r * work.matrix.size + at)
        store(work.matrix, at, total)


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
def _fill_half(part: Any, block: int, along: int, across: int, work: Any) -> None:
    """Fill `work.half` with C × across."""
    first = 2 * block * work.across.shape[1] * LANES
    for m in range(along):
        value = slope = spread(0.0)
        for n in range(min(part.tables.widths[m], across)):
            value += work.matrix[m, n] * load(work.across, first + 2 * n * LANES)
            slope += work.matrix[m, n] * load(work.across, first + (2 * n + 1) * LANES)
        store(work.half, 2 * m * LANES, value)
        store(work.half, (2 * m + 1) * LANES, slope)


@step
def fill_images(part: Any, row: int, star: Array, rows: int, work: Any, rough: Any) -> None:
    """Fill `work.images` for unit flux, for the window that `choose_window` was given last.

    If `rough`, few shapes are used.
    """
    depth = min(len(work.half), _ROUGH[0]) if rough else len(work.half)
    across = min(work.across.shape[1], _ROUGH[1]) if rough else work.across.shape[1]
    _, height, width = work.images.shape
    _fill_along(part, row, star[POSITION] + part.shift[row], depth, work)
    for block in range(width // LANES):
        _fill_across(part, row, star[OFFSET], block, across, work)
        _fill_half(part, block, depth, across, work)
        for i in range(rows):
            value = by_position = by_offset = spread(0.0)
            for m in range(depth):
                half = load(work.half, 2 * m * LANES)
                value += work.along[m, 0, i] * half
                by_position += work.along[m, 1, i] * half
                by_offset += work.along[m, 0, i] * load(work.half, (2 * m + 1) * LANES)
            for kind, vector in enumerate((value, by_position, by_offset)):
                store(work.images, (kind * height + i) * width + block * LANES, vector)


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
