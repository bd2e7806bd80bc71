"""The maximum-likelihood fit of position and flux, 16 windows at a time.

Each iteration is a step of `fisher`. A lane stops changing once it has converged, so no result
depends on the windows beside it.
"""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import step
from gaiacal.kernels import fisher
from gaiacal.kernels.fisher import LONGEST_STEP
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line.conditions import fill_amounts, fill_polynomials, place_brightness
from gaiacal.kernels.line.lanes import Scratch
from gaiacal.kernels.line.packing import REACH
from gaiacal.kernels.line.quintics import higher_derivatives, value_and_slope
from gaiacal.kernels.simd import (
    LANES,
    absolute,
    is_number,
    lane_bits,
    load,
    maximum,
    minimum,
    nearest,
    negated,
    spread,
    square_root,
    store,
    where,
)
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.windows.flags import Flag

_MAX_ITERATIONS = 40
_TOLERANCE = 1e-4  # pixels; without noise, the error left is about its square
# The share by which the flux may move before its effects are found again. On the simulated flight
# detector that costs 0.4 µas, and saves a fifth of the time.
_FLUX_TOLERANCE = 0.015


@step
def _sample(k: int, star: Any, scratch: Scratch) -> tuple[Any, Any, Any, Any]:
    """The profile, the slope, the weight and the residual of sample `k`, in each lane.

    `star` is the offset from the node, the flux and the background.
    """
    t, flux, level = star
    value, slope = value_and_slope(scratch.quintics, k, t)
    variance = fisher.sample_variance(flux * value + level, load(scratch.lanes, at.READ_VARIANCE))
    weight = load(scratch.used, k * LANES) / variance
    return value, slope, weight, load(scratch.samples, k * LANES) - level - flux * value


@step
def _normal_equations(length: int, star: Any, free: Any, scratch: Scratch) -> Any:
    """The factored normal matrix, its right-hand sides, and the sum of squares."""
    normal = fisher.no_overlaps(), fisher.no_overlaps()
    pulls, squares = fisher.no_overlaps(), spread(0.0)
    for k in range(length):
        value, slope, weight, residual = _sample(k, star, scratch)
        normal = fisher.with_sample(normal, weight, value, slope)
        pulls = fisher.with_overlap(pulls, weight * residual, value, slope)
        squares += weight * residual * residual
    return fisher.factor_normal(normal, free), pulls, squares


@step
def apply_effects(owner: Array, lanes: int, packed: Any, scratch: Scratch) -> None:
    """Find the effects of the lanes whose bits are in `lanes`, at their present `FLUX`."""
    headers, coefficients, effects = packed
    coordinates = 0
    for lane in range(LANES):
        if lanes >> lane & 1:
            effect = effects[np.uint64(owner[lane])]
            place_brightness(effect, scratch.lanes[at.FLUX + lane], scratch.lanes, lane)
            coordinates = max(coordinates, effect.axes)
    fill_polynomials(coordinates, scratch)
    for lane in range(LANES):
        if lanes >> lane & 1:
            profile = np.uint64(owner[lane])
            fill_amounts(effects[profile], coefficients, headers[profile].start, lane, scratch)


@step
def fit_block(owner: Array, alive: int, length: int, packed: Any, scratch: Scratch) -> Any:
    """Fit the lanes whose bits are in `alive`. Returns 1 where the background was fitted."""
    headers, coefficients, _ = packed
    lanes = scratch.lanes
    # Effects depend on the flux. The first step finds that without them, and with few shapes.
    with_effects = load(lanes, at.ACTIVE) > 0.0
    effect_lanes, assumed_flux = lane_bits(with_effects) & alive, spread(0.0)
    at.load_samples(length, scratch)
    at.fill_features(scratch)
    offset, flux, level = at.first_guess(length, scratch)
    free = where(is_number(load(lanes, at.BACKGROUND)), 0.0, 1.0)
    active = spread(1.0) > 0.0
    node, t, gain = spread(0.0), offset, spread(1.0)
    count = previous = spread(0.0)
    stale = active
    for iteration in range(_MAX_ITERATIONS):
        fetch = lane_bits(stale) & alive
        if fetch:
            jump = where(stale, nearest(minimum(maximum(t, -99.0), 99.0) * NODES_PER_PIXEL), 0.0)
            node, t = node + jump, t - jump * (1 / NODES_PER_PIXEL)
            store(lanes, at.NODE, node)
            if iteration and fetch & effect_lanes:
                store(lanes, at.FLUX, flux)
                apply_effects(owner, fetch & effect_lanes, packed, scratch)
                assumed_flux = where(stale, flux, assumed_flux)
            rough = 0 if iteration else effect_lanes
            for lane in range(LANES):
                if fetch >> lane & 1:
                    header = headers[np.uint64(owner[lane])]
                    shapes = header.rough_shapes if rough >> lane & 1 else header.shapes
                    at.fetch_lane(header, shapes, coefficients, lane, scratch)
            count = at.finish_fetch(length, scratch)
        factors, pulls, squares = _normal_equations(length, (t, flux, level), free, scratch)
        more_flux, moment, more_level = change = fisher.solve_normal(factors, pulls)
        new_flux = flux + more_flux
        shift = minimum(maximum(moment / new_flux, -LONGEST_STEP), LONGEST_STEP)
        _, _, l_cross, _, d_profile, d_slope = factors
        variance = d_slope / (new_flux * new_flux)
        flux_variance = d_profile + l_cross * l_cross * d_slope
        chi2 = fisher.less_dot(squares, change, pulls)
        results = (at.VARIANCE, variance), (at.FLUX_ERROR, flux_variance), (at.CHI2, chi2)
        for place, result in results:
            store(lanes, place, where(active, result, load(lanes, place)))

        # A large misfit can make the steps swing from side to side: damp them.
        swinging = (shift * previous < 0.0) & (absolute(shift) > 0.5 * absolute(previous))
        gain, previous = where(swinging, 0.6 * gain, gain), shift
        t = where(active, t + gain * shift, t)
        flux = where(active, new_flux, flux)
        level = where(active, level + more_level, level)
        outdated = absolute(t) > REACH
        if effect_lanes:
            leeway = maximum(0.25 * flux_variance, _FLUX_TOLERANCE**2 * flux * flux)
            outdated |= with_effects & ((flux - assumed_flux) * (flux - assumed_flux) > leeway)
            outdated |= with_effects & (assumed_flux <= 0.0)
        if iteration > 0:
            slack = 1e-5 if iteration < _MAX_ITERATIONS // 2 else 2.5e-3  # of the variance
            moving = shift * shift > maximum(slack * variance, _TOLERANCE**2)
            moving |= more_flux * more_flux > maximum(0.01 * flux_variance, 1e-8 * flux * flux)
            active &= (moving | outdated) & (flux > 0.0) & (count > 2 + free)
            if not lane_bits(active) & alive:
                break
        stale = active & outdated
    dof = count - 2 - free
    store(lanes, at.CHI2, maximum(load(lanes, at.CHI2), 0.0) / dof)
    store(lanes, at.FLUX_ERROR, square_root(load(lanes, at.FLUX_ERROR)))
    for place, result in ((at.OFFSET, t), (at.FLUX, flux), (at.LEVEL, level), (at.DOF, dof)):
        store(lanes, place, result)
    lost = (active | negated(is_number(t))) & (flux > 0.0) & (dof > 0.0)
    store(lanes, at.FOUND, load(lanes, at.FOUND) + where(lost, Flag.NOT_CONVERGED.value, 0.0))
    return free


@step
def measure_shapes(length: int, free: Any, scratch: Scratch) -> None:
    """Fill the rows of `ShapeResiduals`: score tests with flux, position and background free."""
    lanes = scratch.lanes
    t, flux, _ = star = load(lanes, at.OFFSET), load(lanes, at.FLUX), load(lanes, at.LEVEL)
    factors = _normal_equations(length, star, free, scratch)[0]
    first_x = load(lanes, at.NODE) * (1 / NODES_PER_PIXEL) + t
    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = 0.5 * flux * load(lanes, at.VARIANCE)
    for change in range(3):
        of_change = of_residual = fisher.no_overlaps()
        dd = dr = spread(0.0)
        for k in range(length):
            value, slope, weight, residual = _sample(k, star, scratch)
            second, third, fourth = higher_derivatives(scratch.quintics, k, t)
            stretch = (0.0 - first_x - k) * slope
            direction = stretch if change == 0 else third if change == 1 else fourth
            wd, wr = weight * direction, weight * (residual + blur * second)
            of_change = fisher.with_overlap(of_change, wd, value, slope)
            of_residual = fisher.with_overlap(of_residual, wr, value, slope)
            dd, dr = dd + wd * direction, dr + wr * direction
        absorbed = fisher.solve_normal(factors, of_change)
        precision = maximum(fisher.less_dot(dd, absorbed, of_change), 1e-5 * dd)
        score = fisher.less_dot(dr, absorbed, of_residual)
        store(lanes, at.SHAPES + change * at.ROW, score / (precision * flux))
        store(lanes, at.SHAPES + (3 + change) * at.ROW, precision * flux * flux)

    worst = spread(0.0)
    for k in range(length):
        value, slope, weight, residual = _sample(k, star, scratch)
        design = value, slope, spread(1.0)
        pull = weight * value, weight * slope, weight
        free_share = fisher.less_dot(1.0, fisher.solve_normal(factors, design), pull)
        gain = weight * residual * absolute(residual) / maximum(free_share, 0.01)
        worst = where(absolute(gain) > absolute(worst), gain, worst)
    store(lanes, at.SHAPES + 6 * at.ROW, worst)
