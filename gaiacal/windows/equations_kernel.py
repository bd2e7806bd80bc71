"""The kernel that adds windows to the normal equations of a profile.

Each window's flux, its position (as far as a reference leaves it free) and its background (if it
is not given) are eliminated from the equations. Its residuals are exact, so the solution has no
bias and no blur. They are then entered as if the star were at the nearest node, at most 0.1 pixel
away. That costs about 1% in precision, and it makes the equations small enough to keep.
"""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.windows.batch import MAX_SAMPLES
from gaiacal.windows.lanes import aligned_floats
from gaiacal.windows.lookup import NODES_PER_PIXEL, POWERS
from gaiacal.windows.quintics import PLANE, combine_shapes, factor_normal, solve_normal
from gaiacal.windows.simd import LANES, outer_adder

_MAX_ORDER = 16
# The rows of the working array, after those of the quintic.
_SAMPLE, _WEIGHT, _BY_PROFILE, _BY_SLOPE, _RESIDUAL, _ENTRIES = range(POWERS, POWERS + 6)

FEATURE_WIDTH, MOMENT_WIDTH = 16, 48  # room for the features, and for their products
_add_features, _add_moments = outer_adder(FEATURE_WIDTH), outer_adder(MOMENT_WIDTH)

STAR = np.dtype(
    [
        ("first_x", float),  # the first sample's offset from the star's best position
        ("colour", float),
        ("across", float),
        ("flux", float),
        ("level", float),  # the background
        ("free", float),  # 1 if that was fitted
        ("read_variance", float),
        ("precision", float),  # of the reference position; 0 with none
        ("pull", float),  # the first sample's offset from the reference, minus `first_x`
        ("scale", float),  # of the samples' weights
        ("share", float),  # of its own weight that the window is given
        ("information", float),  # its weight as 1 / position_error²
        ("time", np.int64),
    ]
)


@step
def _chebyshev(coordinate: float, count: int, out: Array) -> None:
    previous, current = coordinate, 1.0
    for order in range(count):
        out[order] = current
        previous, current = current, 2 * coordinate * current - previous


@step
def _weigh(star: Any, t: float, low: int, high: int, work: Array) -> tuple[Any, Any]:
    """Fill the rows of `work`. Returns the factored normal matrix and the nuisances' residuals."""
    flux, level, read_variance = star.flux, star.level, star.read_variance
    floor = max(read_variance, 1.0)
    pp = ps = p1 = s1 = ones = 0.0
    ss = star.precision / flux**2
    for k in range(low, high):
        p, s = work[0, k], work[1, k]
        w = (
            0.0
            if np.isnan(work[_SAMPLE, k])
            else star.scale / max(flux * p + level + read_variance, floor)
        )
        work[_WEIGHT, k], work[_BY_PROFILE, k], work[_BY_SLOPE, k] = w, w * p, w * s
        pp, ps, ss = pp + w * p * p, ps + w * p * s, ss + w * s * s
        p1, s1, ones = p1 + w * p, s1 + w * s, ones + w
    factors = factor_normal(pp, ps, ss, p1, s1, ones, star.free)

    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = factors[5] / flux
    rp = r1 = 0.0
    rs = star.precision / flux * star.pull
    for k in range(low, high):
        value = work[POWERS - 1, k]
        for power in range(POWERS - 2, -1, -1):
            value = value * t + work[power, k]
        residual = (
            work[_SAMPLE, k] - level - flux * value + blur * (work[2, k] + 3 * t * work[3, k])
        )
        work[_RESIDUAL, k] = residual = residual if work[_WEIGHT, k] else 0.0
        rp, rs = rp + work[_BY_PROFILE, k] * residual, rs + work[_BY_SLOPE, k] * residual
        r1 += work[_WEIGHT, k] * residual
    return factors, solve_normal(factors, rp, rs, r1)


@step
def _add(
    star: Any, t: float, low: int, high: int, node: int, work: Array, terms: Any, sums: Any
) -> None:
    """`node` is sample 0's row in the sums."""
    (features, moments), (matrix, gradient) = terms, sums
    factors, (more_flux, moment, more_level) = _weigh(star, t, low, high, work)
    strength, entries = star.share * star.flux, work[_ENTRIES]
    for i in range(low, high):
        row, weight = node + NODES_PER_PIXEL * i, work[_WEIGHT, i]
        left = work[_RESIDUAL, i] - more_flux * work[0, i] - moment * work[1, i] - more_level
        entries[0] = strength * weight * left
        _add_features(gradient, row * FEATURE_WIDTH, entries, 1, features)

        scale = -strength * star.flux
        a, b, c = solve_normal(
            factors, scale * work[_BY_PROFILE, i], scale * work[_BY_SLOPE, i], scale * weight
        )
        for back in range(i - low + 1):
            j = np.uint64(i - back)
            entries[back] = a * work[_BY_PROFILE, j] + b * work[_BY_SLOPE, j] + c * work[_WEIGHT, j]
        entries[0] -= scale * weight
        _add_moments(matrix, row * matrix.shape[1] * MOMENT_WIDTH, entries, i - low + 1, moments)


@kernel
def add_windows(
    samples: Array,
    rows: Array,
    stars: Array,
    lookup: Any,
    orders: Any,
    matrix: Array,
    gradient: Array,
) -> None:
    """Add the windows at `rows` of `samples` and of `stars`, whose type is `STAR`.

    `matrix` is [node, pixels back to the other node, `MOMENT_WIDTH`], and `gradient` is
    [node, `FEATURE_WIDTH`].
    """
    header, coefficients = lookup[0][0], lookup[1]
    feature_orders, moment_orders = orders
    length = len(samples)
    spread_out, single = aligned_floats(2 * POWERS * PLANE), aligned_floats(24 * LANES)
    work = np.zeros((POWERS + 6, MAX_SAMPLES))
    in_colour, in_across = np.zeros(_MAX_ORDER), np.zeros(_MAX_ORDER)
    features, moments = np.zeros(FEATURE_WIDTH), np.zeros(MOMENT_WIDTH)
    for row in rows:
        star = stars[row]
        _chebyshev(star.colour, _MAX_ORDER, in_colour)
        _chebyshev(star.across, 5, in_across)
        for m in range(len(feature_orders)):
            features[m] = in_colour[feature_orders[m, 0]] * in_across[feature_orders[m, 1]]
            single[(feature_orders[m, 0] + 8 * feature_orders[m, 1]) * LANES] = features[m]
        for q in range(len(moment_orders)):
            moments[q] = in_colour[moment_orders[q, 0]] * in_across[moment_orders[q, 1]]

        node = int(np.rint(star.first_x * NODES_PER_PIXEL))
        pixel = (node - header.first_node) // NODES_PER_PIXEL
        low, high = max(0, -pixel), min(length, (header.last_node - node) // NODES_PER_PIXEL + 1)
        for half in range((high + LANES - 1) >> 4):
            first = node + half * LANES * NODES_PER_PIXEL
            combine_shapes(header, coefficients, first, single, 0, spread_out, half * LANES)
        for k in range(low, high):
            sample = samples[k, row]
            work[_SAMPLE, k] = sample if sample < header.saturation else np.nan
            for power in range(POWERS):
                work[power, k] = spread_out[power * PLANE + k]
        while high > low and np.isnan(work[_SAMPLE, high - 1]):
            high -= 1
        if high - low > 2:
            t = star.first_x - node / NODES_PER_PIXEL
            _add(
                star,
                t,
                low,
                high,
                node - header.first_node,
                work,
                (features, moments),
                (matrix, gradient),
            )
