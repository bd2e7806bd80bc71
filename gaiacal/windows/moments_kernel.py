"""The kernel that adds windows to the normal equations of a profile.

Each window's flux, its position (as far as a reference leaves it free) and its background (if it
is not given) are eliminated from the equations. The gradient is exact. The matrix is that of
the same window with its star moved to the nearest node, which is close enough for Newton's
method and keeps exactly the directions that the data cannot see.
"""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.windows.batch import MAX_SAMPLES
from gaiacal.windows.lanes import aligned_zeros
from gaiacal.windows.lookup import MARGIN_STEPS, NODES_PER_PIXEL, POWERS
from gaiacal.windows.quintics import PLANE, combine_shapes, factor_normal, solve_normal
from gaiacal.windows.simd import LANES, add_scaled

_MAX_ORDER = 16


@step
def _chebyshev(coordinate: float, count: int, out: Array) -> None:
    previous, current = coordinate, 1.0
    for order in range(count):
        out[order] = current
        previous, current = current, 2 * coordinate * current - previous


@step
def _add_gradient(
    star: Any, t: float, low: int, high: int, work: Array, features: Array, gradient: Array, at: int
) -> None:
    """`at` is the grid step of sample 0's node."""
    flux, level, read_variance, free, precision, pull, scale, share = star
    sample, quintics, value, slope, curve, weight = work[0], work[1:7], work[7], work[8], work[9], work[10]
    floor = max(read_variance, 1.0)
    pp = ps = p1 = s1 = ones = 0.0
    ss = precision / flux**2
    for k in range(low, high):
        c2, c3, c4, c5 = quintics[2, k], quintics[3, k], quintics[4, k], quintics[5, k]
        p = quintics[0, k] + t * (quintics[1, k] + t * (c2 + t * (c3 + t * (c4 + t * c5))))
        s = quintics[1, k] + t * (2 * c2 + t * (3 * c3 + t * (4 * c4 + t * 5 * c5)))
        w = 0.0 if np.isnan(sample[k]) else scale / max(flux * p + level + read_variance, floor)
        value[k], slope[k], curve[k], weight[k] = p, s, 2 * c2 + 6 * t * c3, w
        pp, ps, ss = pp + w * p * p, ps + w * p * s, ss + w * s * s
        p1, s1, ones = p1 + w * p, s1 + w * s, ones + w
    factors = factor_normal(pp, ps, ss, p1, s1, ones, free)
    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = 0.5 * factors[5] / flux
    rp = r1 = 0.0
    rs = precision / flux * pull
    for k in range(low, high):
        r = sample[k] - level - flux * value[k] + blur * curve[k] if weight[k] else 0.0
        curve[k] = r
        rp, rs, r1 = rp + weight[k] * r * value[k], rs + weight[k] * r * slope[k], r1 + weight[k] * r
    as_profile, as_slope, as_level = solve_normal(factors, rp, rs, r1)

    # Cubic interpolation shares each sample among four points of the grid.
    before = int(np.floor(t * 10))
    u = t * 10 - before
    shares = (-u * (u - 1) * (u - 2) / 6, (u + 1) * (u - 1) * (u - 2) / 2,
              -u * (u + 1) * (u - 2) / 2, u * (u + 1) * (u - 1) / 6)
    width = gradient.shape[1]
    for k in range(low, high):
        left = curve[k] - as_profile * value[k] - as_slope * slope[k] - as_level
        pushed = share * flux * weight[k] * left
        for point in range(4):
            place = (at + 10 * k + before - 1 + point) * width
            for eight in range(0, width, 8):
                add_scaled(gradient, place + eight, features, eight, pushed * shares[point])


@step
def _add_matrix(
    star: Any, low: int, high: int, work: Array, moments: Array, matrix: Array, pixel: int
) -> None:
    """`pixel` is sample 0's row in `matrix`, of which the lower triangle is filled."""
    flux, level, read_variance, free, precision, _, scale, share = star
    sample, value, slope = work[0], work[1], work[2]
    weight, by_profile, by_slope = work[10], work[7], work[8]
    floor = max(read_variance, 1.0)
    pp = ps = p1 = s1 = ones = 0.0
    ss = precision / flux**2
    for k in range(low, high):
        p, s = value[k], slope[k]
        w = 0.0 if np.isnan(sample[k]) else scale / max(flux * p + level + read_variance, floor)
        weight[k], by_profile[k], by_slope[k] = w, w * p, w * s
        pp, ps, ss = pp + w * p * p, ps + w * p * s, ss + w * s * s
        p1, s1, ones = p1 + w * p, s1 + w * s, ones + w
    factors = factor_normal(pp, ps, ss, p1, s1, ones, free)
    _, size, width = matrix.shape
    strength = share * flux * flux
    for i in range(low, high):
        as_profile, as_slope, as_level = solve_normal(factors, by_profile[i], by_slope[i], weight[i])
        place = ((pixel + i) * size + pixel + low) * width
        for j in range(low, i + 1):
            explained = as_profile * by_profile[j] + as_slope * by_slope[j] + as_level * weight[j]
            entry = strength * ((weight[i] if i == j else 0.0) - explained)
            for eight in range(0, width, 8):
                add_scaled(matrix, place + eight, moments, eight, entry)
            place += width


@kernel
def add_windows(
    samples: Array, rows: Array, stars: Array, lookup: Any, orders: Any, matrix: Array, gradient: Array
) -> None:
    """Add the windows at `rows`; `stars` has a row of numbers for each (see `Statistics.add`).

    `matrix` is [phase, pixel, pixel, moment] and `gradient` is [grid step, feature]; their last
    axes are multiples of eight.
    """
    header, coefficients = lookup[0][0], lookup[1]
    feature_orders, moment_orders = orders
    length = len(samples)
    spread_out, single = aligned_zeros(2 * POWERS * PLANE), aligned_zeros(24 * LANES)
    work = np.zeros((11, MAX_SAMPLES))
    in_colour, in_across = np.zeros(_MAX_ORDER), np.zeros(_MAX_ORDER)
    features, moments = np.zeros(gradient.shape[1]), np.zeros(matrix.shape[3])
    for index in range(len(rows)):
        own = stars[index]
        first_x, colour, across = own[0], own[1], own[2]
        star = (own[3], own[4], own[5], own[6], own[7], own[8], own[9], own[10])
        _chebyshev(colour, _MAX_ORDER, in_colour)
        _chebyshev(across, 5, in_across)
        for m in range(len(feature_orders)):
            features[m] = in_colour[feature_orders[m, 0]] * in_across[feature_orders[m, 1]]
            single[(feature_orders[m, 0] + 8 * feature_orders[m, 1]) * LANES] = features[m]
        for q in range(len(moment_orders)):
            moments[q] = in_colour[moment_orders[q, 0]] * in_across[moment_orders[q, 1]]

        node = int(np.rint(first_x * NODES_PER_PIXEL))
        pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
        low, high = max(0, -pixel), min(length, (header.last_node - node) // NODES_PER_PIXEL + 1)
        for half in range((high + LANES - 1) >> 4):
            first = node + half * LANES * NODES_PER_PIXEL
            combine_shapes(header, coefficients, first, single, 0, spread_out, half * LANES)
        for k in range(low, high):
            sample = samples[k, rows[index]]
            work[0, k] = sample if sample < header.saturation else np.nan
            for power in range(POWERS):
                work[1 + power, k] = spread_out[power * PLANE + k]
        while high > low and np.isnan(work[0, high - 1]):
            high -= 1
        if high - low > 2:
            t = first_x - node / NODES_PER_PIXEL
            step_of_node = MARGIN_STEPS + 2 * (node - header.first_node)
            _add_gradient(star, t, low, high, work, features, gradient, step_of_node)
            _add_matrix(star, low, high, work, moments, matrix[phase], pixel)
