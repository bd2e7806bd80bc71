"""Smooth functions that are known on a fine, even grid."""

import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array

STEPS_PER_PIXEL = 10  # 1 µm on Gaia's CCDs
STENCIL = 8  # points in each local polynomial: good to 1e-8 of the peak for Gaia's profiles

_TO_POWERS = np.linalg.inv(np.vander(np.arange(STENCIL) - (STENCIL - 1) / 2, increasing=True))


def grid(first: float, last: float) -> Array:
    """The standard grid between two offsets in pixels, both included."""
    steps = np.arange(round(first * STEPS_PER_PIXEL), round(last * STEPS_PER_PIXEL) + 1)
    return steps / STEPS_PER_PIXEL


def resample(nodes: Array, values: Array, x: ArrayLike, derivative: bool = False) -> Array:
    """Interpolate values [..., node], or their slope, at `x`. The result is [..., *x.shape].

    Beyond the nodes a profile falls as 1/x², like a diffraction wing.
    """
    x = np.asarray(x, dtype=float)
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    inside = np.clip(x, nodes[0], nodes[-1])
    place = (inside - nodes[0]) / spacing
    node = np.nan_to_num(place + 1e-9).astype(int)  # rounding must not choose a node's stencil
    first = np.clip(node - STENCIL // 2 + 1, 0, len(nodes) - STENCIL)
    powers = np.arange(STENCIL)
    offset = (place - first - (STENCIL - 1) / 2)[..., None]
    near = values[..., first[..., None] + powers]
    middle = (nodes[0] + nodes[-1]) / 2
    beyond = np.abs(x - inside) > 1e-9
    distance = np.where(beyond, x - middle, 1.0)
    wing = np.where(beyond, ((inside - middle) / distance) ** 2, 1.0)
    value = (near * (offset**powers @ _TO_POWERS)).sum(axis=-1) * wing
    if not derivative:
        return value
    slopes = powers * offset ** np.maximum(powers - 1, 0) @ _TO_POWERS / spacing
    return np.where(beyond, -2 * value / distance, (near * slopes).sum(axis=-1))


def full_width(x: Array, values: Array) -> float:
    """The full width at half maximum."""
    half = values.max() / 2
    first, last = np.flatnonzero(values >= half)[[0, -1]]
    rise, fall = [max(first - 1, 0), first], [min(last + 1, len(x) - 1), last]
    return float(np.interp(half, values[fall], x[fall]) - np.interp(half, values[rise], x[rise]))
