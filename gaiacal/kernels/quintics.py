"""Kernel steps that evaluate a `PackedProfiles`."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import step
from gaiacal.kernels.packing import NODES_PER_PIXEL, POWERS
from gaiacal.kernels.simd import LANES, load, spread, store

PLANE = LANES * LANES  # the numbers in 16 vectors


@step
def combine_shapes(
    header: Any,
    shapes: int,
    coefficients: Array,
    node: int,
    features: Array,
    lane: int,
    out: Array,
    at: int,
) -> None:
    """One star's quintics for 16 samples, the first at `node`; each power a `PLANE` apart.

    Only the first `shapes` count.

    `features` holds a vector for each feature, of which this star has `lane`. Samples beyond the
    profile get finite rubbish, and must be given no weight.
    """
    pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
    row = header.pixels
    place = header.start + phase * header.shapes * POWERS * row + max(-32, min(pixel, row))
    c0 = c1 = c2 = c3 = c4 = c5 = spread(0.0)
    for shape in range(shapes):
        feature = spread(features[np.uint64(header.feature[shape] * LANES + lane)])
        c0 += feature * load(coefficients, place)
        c1 += feature * load(coefficients, place + row)
        c2 += feature * load(coefficients, place + 2 * row)
        c3 += feature * load(coefficients, place + 3 * row)
        c4 += feature * load(coefficients, place + 4 * row)
        c5 += feature * load(coefficients, place + 5 * row)
        place += POWERS * row
    store(out, at, c0)
    store(out, at + PLANE, c1)
    store(out, at + 2 * PLANE, c2)
    store(out, at + 3 * PLANE, c3)
    store(out, at + 4 * PLANE, c4)
    store(out, at + 5 * PLANE, c5)


@step
def place_of(sample: int) -> int:
    """Where a sample's first coefficient is in transposed quintics [16 samples, power, sample]."""
    return (sample >> 4) * POWERS * PLANE + (sample & 15) * LANES


@step
def value_and_slope(quintics: Array, at: int, t: Any) -> tuple[Any, Any]:
    """Horner's rule, `t` pixels from the node."""
    slope = load(quintics, at + 5 * PLANE)
    value = slope * t + load(quintics, at + 4 * PLANE)
    for power in (3, 2, 1, 0):
        slope = slope * t + value
        value = value * t + load(quintics, at + power * PLANE)
    return value, slope


@step
def higher_derivatives(quintics: Array, at: int, t: Any) -> tuple[Any, Any, Any]:
    """The second, third and fourth."""
    c2, c3 = load(quintics, at + 2 * PLANE), load(quintics, at + 3 * PLANE)
    c4, c5 = load(quintics, at + 4 * PLANE), load(quintics, at + 5 * PLANE)
    second = 2 * c2 + t * (6 * c3 + t * (12 * c4 + t * 20 * c5))
    return second, 6 * c3 + t * (24 * c4 + t * 60 * c5), 24 * c4 + t * 120 * c5


@step
def factor_normal(pp: Any, ps: Any, ss: Any, p1: Any, s1: Any, ones: Any, free: Any) -> Any:
    """L D Lᵀ of the normal matrix of profile (p), slope (s) and, where `free` is 1, background.

    The slope comes last, so the last of the reciprocal pivots is its variance.
    """
    d_background = free / (ones + 1e-30)
    l_profile, l_slope = p1 * d_background, s1 * d_background
    d_profile = 1.0 / (pp - l_profile * p1)
    cross = ps - l_profile * s1
    l_cross = cross * d_profile
    d_slope = 1.0 / (ss - l_slope * s1 - l_cross * cross)
    return l_profile, l_slope, l_cross, d_background, d_profile, d_slope


@step
def solve_normal(factors: Any, rp: Any, rs: Any, r1: Any) -> tuple[Any, Any, Any]:
    """The amounts of profile, slope and background that best explain a residual."""
    l_profile, l_slope, l_cross, d_background, d_profile, d_slope = factors
    own = rp - l_profile * r1
    slope = (rs - l_slope * r1 - l_cross * own) * d_slope
    profile = own * d_profile - l_cross * slope
    return profile, slope, r1 * d_background - l_profile * profile - l_slope * slope
