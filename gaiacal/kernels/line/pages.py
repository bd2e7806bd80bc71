"""The kernel behind `fit`: it sorts a page of windows by profile, fits it, and sorts it back.

Indices are unsigned where it matters, which spares numba's test for a negative one.
"""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line.conditions import place_brightness, place_window
from gaiacal.kernels.line.packing import ACTIVE
from gaiacal.kernels.line.scoring import fit_block, measure_shapes
from gaiacal.kernels.simd import LANES
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.windows.flags import FAILED, Flag

_DETECTION = 3.0  # the least flux of a star, over its error
_BUCKETS = 256  # of the counting sort; one more collects the windows that cannot be fitted


@step
def _sort_page(windows: Any, first: int, flags: Array, starts: Array, slots: Array) -> int:
    """Give each window its slot in the page. Returns how many can be fitted; they come first."""
    profile, background, read_noise = windows.profile, windows.background, windows.read_noise
    starts[:] = 0
    for index in range(len(slots)):
        row = np.uint64(first + index)
        bits = windows.flag[row]
        sane = 0 <= read_noise[row] < 1e15 and math.isfinite(windows.window_start[row])
        if profile[row] < 0:
            bits |= 0 if bits & FAILED else Flag.NO_TEMPLATE.value
        elif not sane or abs(background[row]) > 1e15:
            bits |= Flag.BAD_VALUE.value
        flags[row] = bits
        slots[index] = _BUCKETS if bits & FAILED else profile[row] & (_BUCKETS - 1)
        starts[slots[index]] += 1
    total = 0
    for bucket in range(_BUCKETS + 1):
        total, starts[bucket] = total + starts[bucket], total
    alive = starts[_BUCKETS]
    for index in range(len(slots)):
        bucket = slots[index]
        slots[index] = starts[bucket]
        starts[bucket] += 1
    return alive


@step
def _fill_page(
    windows: Any, headers: Array, first: int, slots: Array, alive: int, owner: Array, page: Array
) -> None:
    samples = windows.samples
    for index in range(len(slots)):
        row, slot = np.uint64(first + index), slots[index]
        owner[slot] = windows.profile[row]
        page[at.BACKGROUND + slot] = windows.background[row]
        page[at.READ_VARIANCE + slot] = windows.read_noise[row] ** 2
        page[at.COLOUR + slot] = windows.colour[row]
        page[at.ACROSS + slot] = windows.ac_position[row]
    for k in range(len(samples)):
        source, target = samples[k][first:], page[at.SAMPLES + k * at.ROW :]
        for index in range(len(slots)):
            target[slots[index]] = source[index]
    for slot in range(alive):
        header = headers[np.uint64(owner[slot])]
        page[at.ACROSS + slot] = at.across_coordinate(header, page[at.ACROSS + slot])
        page[at.SATURATION + slot] = header.saturation
        page[at.PEAK_X + slot] = header.peak_x
        page[at.PEAK + slot] = header.peak
        page[at.FIRST_NODE + slot] = header.first_node
        page[at.LAST_NODE + slot] = header.last_node
        page[at.READ_VARIANCE + slot] += header.extra_variance
        page[at.ACTIVE + slot] = header.effect == ACTIVE


@step
def _place_page(
    windows: Any, packed: Any, first: int, slots: Array, flags: Array, page: Array
) -> None:
    for index in range(len(slots)):
        row = np.uint64(first + index)
        if not flags[row] & FAILED and packed.headers[windows.profile[row]].effect:
            effect = packed.effects[windows.profile[row]]
            flags[row] |= place_window(effect, windows, row, page, np.intp(slots[index]))


@step
def _judge(header: Any, slot: int, length: int, limits: Array, page: Array) -> Any:
    """One window's flags, the star's place after its first sample, and that place's variance."""
    place = -(np.float64(page[at.NODE + slot]) * (1 / NODES_PER_PIXEL) + page[at.OFFSET + slot])
    flux, dof, bits = page[at.FLUX + slot], int(page[at.DOF + slot]), int(page[at.FOUND + slot])
    variance = page[at.VARIANCE + slot]
    if dof < 1:
        bits |= Flag.TOO_FEW_SAMPLES.value
    elif not (flux > _DETECTION * page[at.FLUX_ERROR + slot] and variance > 0):
        bits |= Flag.NO_STAR.value
    elif not -0.5 <= place + header.peak_x <= length - 0.5:
        bits |= Flag.OUTSIDE_WINDOW.value
    elif page[at.CHI2 + slot] > limits[dof] * (header.chi2_floor + header.chi2_slope * flux):
        bits |= Flag.POOR_FIT.value
    uncertainty = at.colour_uncertainty(header, page[at.COLOUR + slot])
    if uncertainty > header.uncertainty_limit:
        bits |= Flag.COLOUR_UNCALIBRATED.value
    variance = variance * header.noise_factor + header.scatter_variance
    return bits, place, variance + uncertainty * uncertainty


@step
def _empty_page(
    windows: Any, packed: Any, first: int, slots: Array, limits: Array, page: Array, results: Any
) -> None:
    samples, profile, window_start = windows.samples, windows.profile, windows.window_start
    position, position_error, flux, flux_error, chi2, flags, level, dof, conditions, node = results
    for index in range(len(slots)):
        row, slot = np.uint64(first + index), slots[index]
        bits, place, variance, noise_factor = flags[row], 0.0, 0.0, 1.0
        if not bits & FAILED:
            header = packed.headers[np.uint64(profile[row])]
            found, place, variance = _judge(header, slot, len(samples), limits, page)
            bits, noise_factor = bits | found, header.noise_factor
            if header.effect:
                effect, cells = packed.effects[profile[row]], page[at.CONDITIONS + slot :]
                bits |= place_brightness(effect, page[at.FLUX + slot], page, np.intp(slot))
                place -= cells[at.AMOUNTS * at.ROW]
                variance += cells[at.MODEL_VARIANCE * at.ROW]
                filled = at.CONDITION_ROWS if header.effect == ACTIVE else at.AMOUNTS
                for column in range(filled if conditions.size else 0):
                    conditions[row, column] = cells[column * at.ROW]
        flags[row] = bits
        blank = np.nan if bits & FAILED else 0.0
        position[row] = window_start[row] + place + blank
        position_error[row] = math.sqrt(variance) + blank
        flux[row] = page[at.FLUX + slot] + blank
        flux_error[row] = page[at.FLUX_ERROR + slot] + blank
        if noise_factor != 1:
            flux_error[row] *= math.sqrt(noise_factor)
        chi2[row] = page[at.CHI2 + slot] + blank
        if level.size:
            level[row] = page[at.LEVEL + slot] + blank
            dof[row] = 0 if bits & FAILED else int(page[at.DOF + slot])
            node[row] = 0 if bits & FAILED else int(page[at.NODE + slot])


@kernel
def fit_windows(windows: Any, packed: Any, limits: Array, results: Any, shapes: Array) -> None:
    """Fill `results` (see `Fit`), and `shapes` (see `ShapeResiduals`) unless it has no rows."""
    length, total = windows.samples.shape
    any_effects = (packed.headers.effect > 0).any()
    page = at.aligned_floats(at.SAMPLES + length * at.ROW)
    space = at.aligned_floats(at.SCRATCH_SIZE)
    starts, all_slots = np.zeros(_BUCKETS + 1, np.uint32), np.zeros(at.PAGE, np.uint32)
    owner = np.zeros(at.PAGE, np.int32)
    for first in range(0, total, at.PAGE):
        slots = all_slots[: min(at.PAGE, total - first)]
        alive = _sort_page(windows, first, results[5], starts, slots)
        _fill_page(windows, packed.headers, first, slots, alive, owner, page)
        if any_effects:
            _place_page(windows, packed, first, slots, results[5], page)
        _fit_page(owner, alive, length, packed, page, space, len(shapes) > 0)
        _empty_page(windows, packed, first, slots, limits, page, results)
        for row in range(len(shapes)):
            for index in range(len(slots)):
                shapes[row, first + index] = page[at.SHAPES + row * at.ROW + slots[index]]


@step
def _fit_page(
    owner: Array, alive: int, length: int, packed: Any, page: Array, space: Array, shapes: bool
) -> None:
    for block in range(0, alive, LANES):
        scratch = at.scratch_in(space, page[block:])
        lanes = (1 << min(LANES, alive - block)) - 1
        free = fit_block(owner[block:], lanes, length, packed, scratch)
        if shapes:
            measure_shapes(length, free, scratch)
