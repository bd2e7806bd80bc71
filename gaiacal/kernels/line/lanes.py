"""Kernel steps that load 16 windows, one a lane, and their profiles."""

import math
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.line.packing import POWERS
from gaiacal.kernels.line.quintics import PLANE, combine_shapes, vectors_for
from gaiacal.kernels.simd import (
    LANES,
    absolute,
    fill_chebyshev,
    is_number,
    load,
    maximum,
    minimum,
    negated,
    spread,
    store,
    transpose,
    where,
)
from gaiacal.profiles import variables
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.profiles.regressors import AMOUNT_COUNT, MAX_COORDINATES
from gaiacal.profiles.signals import COLOUR_NODES
from gaiacal.profiles.variables import ORDERS
from gaiacal.windows.batch import MAX_SAMPLES
from gaiacal.windows.flags import Flag

PAGE = 4096  # windows sorted at a time: they and their profiles stay in the processor's cache
ROW = PAGE + LANES

# The rows of a page, each with a number for every window.
(
    BACKGROUND,
    READ_VARIANCE,
    COLOUR,
    ACROSS,
    SATURATION,
    PEAK_X,
    PEAK,
    FIRST_NODE,
    LAST_NODE,
    NODE,
    OFFSET,
    VARIANCE,
    FLUX,
    FLUX_ERROR,
    LEVEL,
    CHI2,
    DOF,
    FOUND,
    ACTIVE,  # 1 where the profile has effects
    LENGTH,  # the number of samples up to the last that is present
    SHAPES,
) = range(0, 21 * ROW, ROW)
SHAPE_ROWS = 7  # see `ShapeResiduals`
CONDITIONS = SHAPES + SHAPE_ROWS * ROW
# The rows from `CONDITIONS` on, which are also the columns of `Fit.conditions`. The coordinates
# come first. `KNOT` is the knot before the window's time, and `KNOT_SHARE` the weight of the next.
GROUP, KNOT, KNOT_SHARE, MODEL_VARIANCE, AMOUNTS = range(MAX_COORDINATES, MAX_COORDINATES + 5)
CONDITION_ROWS = AMOUNTS + AMOUNT_COUNT
SAMPLES = CONDITIONS + CONDITION_ROWS * ROW
_QUINTICS = (MAX_SAMPLES * POWERS // LANES + 1) * PLANE
SCRATCH_SIZE = 16 * PLANE + 2 * _QUINTICS
_ACROSS_ORDERS = variables.ACROSS.order + 1


class Scratch(NamedTuple):
    """Working space for one block of 16 windows. All but `lanes` are runs of vectors."""

    lanes: Array  # the page, from this block's first window on
    samples: Array  # zero where unusable
    usable: Array  # 1 or 0
    used: Array  # usable, and within the profile
    features: Array
    by_window: Array  # quintics, with a vector for each window in each `PLANE`
    quintics: Array  # quintics, with a lane for each window
    polynomials: Array  # [variable, order]


@kernel
def aligned_floats(size: int) -> Array:
    block = np.zeros(size + LANES, np.float32)
    return block[np.intp(64 - block.ctypes.data % 64) // 4 :]


@step
def scratch_in(space: Array, lanes: Array) -> Scratch:
    """Divide `space`, which holds `SCRATCH_SIZE` numbers, among the fields of a `Scratch`."""
    run = MAX_SAMPLES * LANES
    return Scratch(
        lanes,
        space,
        space[run:],
        space[2 * run :],
        space[3 * run :],
        space[5 * run :],
        space[5 * run + _QUINTICS :],
        space[5 * run + 2 * _QUINTICS :],
    )


@step
def across_coordinate(header: Any, ac_position: float) -> float:
    across = (ac_position - header.ac_middle) * header.ac_scale
    return max(-1.0, min(across, 1.0)) if math.isfinite(across) else 0.0


@step
def colour_uncertainty(header: Any, colour: Any) -> Any:
    """The uncertainty in pixels that the profile's own noise gives a position, at this colour."""
    node = (colour + np.float32(1)) * np.float32((COLOUR_NODES - 1) / 2)
    below = max(0, min(int(node), COLOUR_NODES - 2))
    lower, upper = header.uncertainty[below], header.uncertainty[below + 1]
    return lower + (node - np.float32(below)) * (upper - lower)


@step
def load_samples(length: int, scratch: Scratch) -> None:
    """Tell usable samples from the rest, and put the flags that this gives in `FOUND`."""
    saturation = load(scratch.lanes, SATURATION)
    gap = masked = saturated = infinite = spread(0.0) > 1.0
    own_length = count = spread(0.0)
    for k in range(length):
        sample = load(scratch.lanes, SAMPLES + k * ROW)
        present, count = is_number(sample), count + 1.0
        own_length = where(present, count, own_length)
        masked |= gap & present
        gap |= negated(present)
        huge = absolute(sample) > 1e15
        infinite |= huge
        saturated |= sample >= saturation
        usable = (sample < saturation) & negated(huge)
        store(scratch.samples, k * LANES, where(usable, sample, 0.0))
        store(scratch.usable, k * LANES, where(usable, 1.0, 0.0))
    store(scratch.lanes, LENGTH, own_length)
    found = where(infinite, Flag.BAD_VALUE.value, where(saturated, Flag.SATURATED.value, 0.0))
    store(scratch.lanes, FOUND, found + where(masked, Flag.MASKED_SAMPLES.value, 0.0))


@step
def first_guess(length: int, scratch: Scratch) -> tuple[Any, Any, Any]:
    """Rough values of the first sample's offset from the star, the flux and the background."""
    lowest = spread(1e30)
    for k in range(length):
        usable = load(scratch.usable, k * LANES) > 0.0
        lowest = where(usable, minimum(load(scratch.samples, k * LANES), lowest), lowest)
    given = load(scratch.lanes, BACKGROUND)
    level = where(is_number(given), given, lowest)

    # The centroid above half maximum, after smoothing with (1, 2, 1): sound even for twin peaks.
    best = height = before = summit = place = spread(0.0)
    here = (load(scratch.samples, 0) - level) * load(scratch.usable, 0)
    for k in range(length):
        after = spread(0.0)
        if k + 1 < length:
            at = (k + 1) * LANES
            after = (load(scratch.samples, at) - level) * load(scratch.usable, at)
        smooth = before + 2 * here + after
        store(scratch.used, k * LANES, smooth)  # free until the profile is fetched
        summit = where(smooth > best, place, summit)
        best, height = maximum(smooth, best), maximum(here, height)
        before, here, place = here, after, place + 1.0
    # A second star is left out, or the fit would start in the gap between the two.
    radius = maximum(1.5 / load(scratch.lanes, PEAK), 3.0)
    total = moment = place = spread(0.0)
    for k in range(length):
        above = maximum(load(scratch.used, k * LANES) - 0.5 * best, 0.0)
        above = where(absolute(place - summit) > radius, 0.0, above)
        total, moment, place = total + above, moment + above * place, place + 1.0
    centre = where(total > 0.0, moment / total, length / 2)
    return load(scratch.lanes, PEAK_X) - centre, height / load(scratch.lanes, PEAK), level


@step
def fill_features(scratch: Scratch) -> None:
    """Fill the features: each polynomial across scan times each in colour.

    A feature's slot is its order in colour, plus `ORDERS` times its order across scan.
    """
    polynomials = scratch.polynomials
    fill_chebyshev(load(scratch.lanes, COLOUR), polynomials, 0, ORDERS)
    fill_chebyshev(load(scratch.lanes, ACROSS), polynomials, ORDERS * LANES, _ACROSS_ORDERS)
    for across in range(_ACROSS_ORDERS):
        factor = load(polynomials, (ORDERS + across) * LANES)
        for order in range(ORDERS):
            product = load(polynomials, order * LANES) * factor
            store(scratch.features, (across * ORDERS + order) * LANES, product)


@step
def fetch_lane(header: Any, shapes: int, coefficients: Array, lane: int, scratch: Scratch) -> None:
    """Combine the shapes into the profile of one lane's star, at that lane's `NODE`."""
    node, length = int(scratch.lanes[NODE + lane]), int(scratch.lanes[LENGTH + lane])
    features, out = scratch.features[lane:], scratch.by_window[lane * LANES :]
    combine_shapes(header, shapes, coefficients, node, length, features, out, PLANE)


@step
def finish_fetch(length: int, scratch: Scratch) -> Any:
    """Transpose the quintics to a lane for each window. Returns the number of samples in use."""
    for plane in range(vectors_for(length)):
        transpose(scratch.by_window, plane * PLANE, scratch.quintics, plane * PLANE)
    node = load(scratch.lanes, NODE)
    first, last = load(scratch.lanes, FIRST_NODE), load(scratch.lanes, LAST_NODE)
    count = spread(0.0)
    for k in range(length):
        used = where((node >= first) & (node <= last), load(scratch.usable, k * LANES), 0.0)
        store(scratch.used, k * LANES, used)
        count += used
        node += NODES_PER_PIXEL
    return count
