"""Kernel steps that find a window's coordinates, group and knot, and the amounts of its effects."""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.jit import step
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line.lanes import CONDITIONS, ROW, Scratch
from gaiacal.kernels.line.packing import (
    FIRST_AMOUNT_SLOT,
    FROM_BACKGROUND,
    FROM_TIME,
    product_slots,
)
from gaiacal.kernels.simd import LANES, fill_chebyshev, load, maximum, minimum, spread, store
from gaiacal.profiles.effects import FLUX_FACTOR_ORDERS, RANGE_LIMIT
from gaiacal.profiles.regressors import (
    AMOUNT_COUNT,
    FIRST_AXIS,
    GROUP_PRODUCTS,
    KNOT_PRODUCTS,
    MAX_COORDINATES,
)
from gaiacal.profiles.variables import ORDERS
from gaiacal.windows.flags import Flag

_GROUP_SLOTS, _KNOT_SLOTS = (
    tuple(product_slots(np.array(each))[:, 0].tolist()) for each in (GROUP_PRODUCTS, KNOT_PRODUCTS)
)
_PER_GROUP, _PER_KNOT = len(GROUP_PRODUCTS), len(KNOT_PRODUCTS)
_SPARE = MAX_COORDINATES * ORDERS * LANES  # where a spare vector starts, after the polynomials
BRIGHTNESS = CONDITIONS + FIRST_AXIS * ROW


@step
def _coordinate(effect: Any, axis: int, value: float) -> float:
    offset = effect.log_offset[axis]
    if not math.isnan(offset):
        value = np.float64(math.log(np.float32(max(value + offset, 1.0))))
    return (value - effect.middle[axis]) * effect.scale[axis]


@step
def place_window(effect: Any, windows: Any, row: Any, page: Array, slot: Any) -> int:
    """Fill a window's conditions in the page, except its brightness, which has to be fitted.

    Returns the window's flags.
    """
    bits, cells = 0, CONDITIONS + slot
    page[cells], page[cells + ROW] = page[at.COLOUR + slot], page[at.ACROSS + slot]
    for axis in range(FIRST_AXIS + 1, effect.axes):
        source = effect.row[axis]
        value = windows.background[row] if source == FROM_BACKGROUND else np.nan
        if source >= 0:
            value = windows.variables[source, row]
        elif source == FROM_TIME and effect.knots:
            value = (effect.newest if windows.time[row] == NO_TIME else windows.time[row]) / DAY
        coordinate = effect.typical[axis]
        if math.isfinite(value):
            coordinate = _coordinate(effect, axis, value)
            if effect.matters[axis] and abs(coordinate) > RANGE_LIMIT:
                bits |= Flag.OUT_OF_RANGE.value
        elif effect.required[axis]:
            bits |= Flag.VARIABLE_MISSING.value
        page[cells + axis * ROW] = max(-1.0, min(coordinate, 1.0))
    group = _group(effect, windows.keys, row) if effect.key_rows else 0
    model_variance = np.float64(effect.group_variance[group])
    if effect.group_saturation[group] > 0:
        page[at.SATURATION + slot] = effect.group_saturation[group]
    if group == effect.groups:
        bits, group = bits | Flag.UNKNOWN_GROUP.value, 0
    knot, share = -1, 0.0
    if effect.knots:
        time = windows.time[row]
        if time == NO_TIME and effect.drifts:
            bits, time = bits | Flag.NO_TIME.value, effect.newest
        if time != NO_TIME:
            knot, share, error = _knot(effect, time)
            model_variance += error * error
    page[cells + at.GROUP * ROW], page[cells + at.MODEL_VARIANCE * ROW] = group, model_variance
    page[cells + at.KNOT * ROW], page[cells + at.KNOT_SHARE * ROW] = knot, share
    page[cells + at.AMOUNTS * ROW] = 0.0
    return bits


@step
def _group(effect: Any, keys: Array, row: Any) -> int:
    """The index of a window's group, or the number of groups if it is in none of them."""
    code = 0
    for key in range(len(keys)):
        code += keys[key, row] if effect.key_rows >> key & 1 else 0
    for group in range(effect.groups):
        if effect.codes[group] == code:
            return group
    return int(effect.groups)


@step
def _knot(effect: Any, time: int) -> tuple[int, float, float]:
    knot, after = 0, effect.knots - 1
    while after - knot > 1:
        middle = (knot + after) >> 1
        knot, after = (middle, after) if effect.times[middle] <= time else (knot, middle)
    since, gap = float(time) - effect.times[knot], float(effect.times[after] - effect.times[knot])
    share = max(0.0, min(since / gap, 1.0))
    error = effect.knot_error[knot] + share * (effect.knot_error[after] - effect.knot_error[knot])
    return knot, share, error + effect.growth * abs(since - share * gap)


@step
def _flux_factor(effect: Any, colour: float, across: float) -> float:
    """The factor on a star's flux: Clenshaw's sum in colour, times a polynomial across scan."""
    last = before = np.float32(0)
    for order in range(FLUX_FACTOR_ORDERS - 1, 0, -1):
        last, before = effect.flux_factor[order] + (colour + colour) * last - before, last
    terms = effect.across_factor
    in_place = terms[0] - terms[2] + across * (terms[1] + (across + across) * terms[2])
    return (effect.flux_factor[0] + colour * last - before) * in_place


@step
def place_brightness(effect: Any, flux: float, page: Array, slot: Any) -> int:
    """Fill a window's brightness coordinate in the page, and return its flags.

    A star that is too bright is flagged. One that is too faint gets a wider error bar instead: see
    `Coverage`.
    """
    factor = _flux_factor(effect, page[at.COLOUR + slot], page[at.ACROSS + slot])
    coordinate = _coordinate(effect, FIRST_AXIS, flux * factor)
    page[BRIGHTNESS + slot] = coordinate
    return Flag.OUT_OF_RANGE.value if effect.matters[FIRST_AXIS] and coordinate > RANGE_LIMIT else 0


@step
def fill_polynomials(coordinates: int, scratch: Scratch) -> None:
    """Fill the Chebyshev polynomials of the effects' axes.

    `fill_features` has made those of the first two coordinates, colour and place across scan.
    """
    for axis in range(FIRST_AXIS, coordinates):
        coordinate = minimum(maximum(load(scratch.lanes, CONDITIONS + axis * ROW), -1.0), 1.0)
        fill_chebyshev(coordinate, scratch.polynomials, axis * ORDERS * LANES, ORDERS)


@step
def fill_amounts(effect: Any, coefficients: Array, start: int, lane: int, scratch: Scratch) -> None:
    """Fill the amounts of one lane's effects, which become the features of the effects' shapes."""
    table, cells = scratch.polynomials[lane:], scratch.lanes[CONDITIONS + lane :]
    amounts, place = spread(0.0), start + effect.start
    for product in range(effect.products):
        first, second = np.uint64(effect.slots[product, 0]), np.uint64(effect.slots[product, 1])
        value = table[first << np.uint64(4)] * table[second << np.uint64(4)]
        if product >= effect.pairs:
            value *= table[np.uint64(effect.slots[product, 2]) << np.uint64(4)]
        amounts += value * load(coefficients, place + product * LANES)
    place += effect.products * LANES
    group = int(cells[at.GROUP * ROW])
    if group > 0:
        first_row = place + (group - 1) * _PER_GROUP * LANES
        for product in range(_PER_GROUP):
            of_group = load(coefficients, first_row + product * LANES)
            amounts += table[_GROUP_SLOTS[product] * LANES] * of_group
    if effect.drifts:
        share, knot = cells[at.KNOT_SHARE * ROW], int(cells[at.KNOT * ROW])
        first_row = place + ((effect.groups - 1) * _PER_GROUP + knot * _PER_KNOT) * LANES
        for product in range(_PER_KNOT):
            before = load(coefficients, first_row + product * LANES)
            after = load(coefficients, first_row + (_PER_KNOT + product) * LANES)
            amounts += table[_KNOT_SLOTS[product] * LANES] * (before + share * (after - before))
    store(scratch.polynomials, _SPARE, amounts)
    factor = _flux_factor(effect, scratch.lanes[at.COLOUR + lane], scratch.lanes[at.ACROSS + lane])
    cells[at.AMOUNTS * ROW] = scratch.polynomials[_SPARE]
    for shape in range(1, AMOUNT_COUNT):
        cells[(at.AMOUNTS + shape) * ROW] = amount = scratch.polynomials[_SPARE + shape]
        slot = np.uint64((FIRST_AMOUNT_SLOT + shape - 1) * LANES + lane)
        scratch.features[slot] = amount * factor
