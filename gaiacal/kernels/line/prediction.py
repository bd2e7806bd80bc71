"""The samples that a profile gives a star: the inverse of the fit."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel, step
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line.conditions import place_window
from gaiacal.kernels.line.fit import kernel_windows
from gaiacal.kernels.line.packing import ACTIVE, POWERS, PackedProfiles
from gaiacal.kernels.line.quintics import combine_shapes
from gaiacal.kernels.line.scoring import apply_effects
from gaiacal.kernels.simd import LANES
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.windows.batch import WindowBatch

_SHIFT = at.CONDITIONS + at.AMOUNTS * at.ROW
_MODEL_VARIANCE = at.CONDITIONS + at.MODEL_VARIANCE * at.ROW


def expected_samples(
    batch: WindowBatch, packed: PackedProfiles, profile: Array | int, position: Array, flux: Array
) -> Array:
    """The samples that stars at these positions and fluxes give, in electrons, with no background.

    The result is [value or its derivative by position, sample, window]. It is NaN where `profile`
    is −1, or where the position or the flux is not finite.
    """
    samples = unit_samples(batch, packed, profile, position - batch.window_start, flux)[0]
    return np.asarray(samples.transpose(1, 2, 0) * np.asarray(flux, float))


def unit_samples(
    batch: WindowBatch, packed: PackedProfiles, profile: Array | int, place: Array, flux: Array
) -> tuple[Array, Array]:
    """`expected_samples` over the flux, and the variance that each profile adds to a position.

    `place` counts from each window's first sample. The samples are
    [window, value or derivative, sample], and the variances are in pixels².
    """
    profiles = np.broadcast_to(np.asarray(profile, np.int32), len(batch))
    samples = np.full((len(batch), 2, len(batch.samples)), np.nan, np.float32)
    results = samples, np.full(len(batch), np.nan)
    pages = (aligned_zeros((size,), np.float32) for size in (at.SCRATCH_SIZE, at.SAMPLES))
    scratch = at.scratch_in.py_func(*pages)  # type: ignore[attr-defined]
    stars = np.array([place, np.broadcast_to(flux, len(batch))], float)
    _predict(kernel_windows(batch, profiles, packed), stars, packed, scratch, results)
    return results


@step
def _draw(header: Any, shapes: Array, place: float, lane: int, scratch: Any, out: Array) -> None:
    """Fill [value or derivative, sample] for the star in that lane. Its wings fall as 1/x²."""
    node = int(np.rint(-place * NODES_PER_PIXEL))
    pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
    first, features, quintics = header.first_node + phase, scratch.features[lane:], scratch.quintics
    combine_shapes(header, header.shapes, shapes, first, header.pixels, features, quintics, LANES)
    last, t = (header.last_node - first) // NODES_PER_PIXEL, -place - node / NODES_PER_PIXEL
    for k in range(out.shape[1]):
        inside, value, slope = max(0, min(pixel + k, last)), 0.0, 0.0
        for power in range(POWERS - 1, -1, -1):
            slope = slope * t + value
            value = value * t + quintics[np.uint64(inside * POWERS + power)]
        if inside != pixel + k:
            value = max(value, 0.0) * ((inside - pixel - place) / (k - place)) ** 2
            slope = -2 * value / (k - place)
        out[0, k], out[1, k] = value, -slope


@kernel
def _predict(windows: Any, stars: Array, packed: Any, scratch: Any, results: Any) -> None:
    owner, page = np.zeros(LANES, np.int32), scratch.lanes
    for first in range(0, stars.shape[1], LANES):
        known = active = 0
        for lane in range(min(LANES, stars.shape[1] - first)):
            row = first + lane
            placed = abs(stars[0, row]) < 1e6 and np.isfinite(stars[1, row])
            if placed and windows.profile[row] >= 0:
                owner[lane], known = windows.profile[row], known | 1 << lane
                header = packed.headers[owner[lane]]
                page[at.COLOUR + lane], page[at.FLUX + lane] = windows.colour[row], stars[1, row]
                page[at.ACROSS + lane] = at.across_coordinate(header, windows.ac_position[row])
                page[_SHIFT + lane] = page[_MODEL_VARIANCE + lane] = 0
                if header.effect:
                    place_window(packed.effects[owner[lane]], windows, row, page, lane)
                    active |= int(header.effect == ACTIVE) << lane
        at.fill_features(scratch)
        apply_effects(owner, active, packed, scratch)
        for lane in range(LANES):
            if known >> lane & 1:
                row, header = first + lane, packed.headers[owner[lane]]
                place = stars[0, row] + page[_SHIFT + lane]
                _draw(header, packed.coefficients, place, lane, scratch, results[0][row])
                variance = at.colour_uncertainty(header, page[at.COLOUR + lane]) ** 2
                results[1][row] = variance + header.scatter_variance + page[_MODEL_VARIANCE + lane]
