"""Kernel steps that evaluate a `PackedProfiles`."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import step
from gaiacal.kernels.line.packing import POWERS
from gaiacal.kernels.simd import LANES, load, spread, store
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.windows.batch import MAX_SAMPLES

PLANE = LANES * LANES  # the numbers in 16 vectors


@step
def combine_shapes(
    header: Any,
    shapes: int,
    coefficients: Array,
    node: int,
    samples: int,
    features: Array,
    out: Array,
    stride: int,
) -> None:
    """Write one star's quintics [sample, power] from `node` on to `out`, vectors `stride` apart.

    Only the first `shapes` count, and the star's `features` are a vector apart. Samples beyond the
    profile get finite rubbish, and must be given no weight.
    """
    pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
    row, pixel = header.pixels * POWERS, max(-MAX_SAMPLES, min(pixel, header.pixels))
    first = header.start + phase * header.shapes * row + pixel * POWERS
    c0 = c1 = c2 = c3 = c4 = spread(0.0)  # five vectors hold the commonest window
    for shape in range(shapes):
        feature, place = features[np.uint64(header.feature[shape] * LANES)], first + shape * row
        c0 += feature * load(coefficients, place)
        c1 += feature * load(coefficients, place + LANES)
        c2 += feature * load(coefficients, place + 2 * LANES)
        c3 += feature * load(coefficients, place + 3 * LANES)
        c4 += feature * load(coefficients, place + 4 * LANES)
    store(out, 0, c0)
    store(out, stride, c1)
    store(out, 2 * stride, c2)
    store(out, 3 * stride, c3)
    store(out, 4 * stride, c4)
    for vector in range(5, vectors_for(samples), 2):
        c0 = c1 = spread(0.0)
        for shape in range(shapes):
            feature = features[np.uint64(header.feature[shape] * LANES)]
            place = first + shape * row + vector * LANES
            c0 += feature * load(coefficients, place)
            c1 += feature * load(coefficients, place + LANES)
        store(out, vector * stride, c0)
        store(out, (vector + 1) * stride, c1)


@step
def vectors_for(samples: int) -> int:
    """The number of vectors that hold the quintics of this many `samples`.

    `combine_shapes` may write one more, and always writes at least five.
    """
    return (samples * POWERS + LANES - 1) >> 4


@step
def value_and_slope(quintics: Array, sample: int, t: Any) -> tuple[Any, Any]:
    """A sample's value and slope at `t` pixels from its node, by Horner's rule.

    The `quintics` are transposed: [sample, power, window].
    """
    at = sample * POWERS * LANES
    slope = load(quintics, at + 5 * LANES)
    value = slope * t + load(quintics, at + 4 * LANES)
    for power in (3, 2, 1, 0):
        slope = slope * t + value
        value = value * t + load(quintics, at + power * LANES)
    return value, slope


@step
def higher_derivatives(quintics: Array, sample: int, t: Any) -> tuple[Any, Any, Any]:
    """A sample's second, third and fourth derivatives at `t` pixels from its node."""
    at = sample * POWERS * LANES
    c2, c3 = load(quintics, at + 2 * LANES), load(quintics, at + 3 * LANES)
    c4, c5 = load(quintics, at + 4 * LANES), load(quintics, at + 5 * LANES)
    second = 2 * c2 + t * (6 * c3 + t * (12 * c4 + t * 20 * c5))
    return second, 6 * c3 + t * (24 * c4 + t * 60 * c5), 24 * c4 + t * 120 * c5
