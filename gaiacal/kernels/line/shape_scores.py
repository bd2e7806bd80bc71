"""What the residuals of fitted windows say about the profile's shape."""

from typing import Any

from gaiacal.jit import step
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line.lanes import Scratch
from gaiacal.kernels.line.quintics import (
    factor_normal,
    higher_derivatives,
    place_of,
    solve_normal,
    value_and_slope,
)
from gaiacal.profiles.support import NODES_PER_PIXEL
from gaiacal.simd import LANES, absolute, load, maximum, spread, store, where


@step
def _sample(k: int, scratch: Scratch) -> tuple[Any, Any, Any, Any]:
    """Profile, slope, weight and residual."""
    lanes = scratch.lanes
    value, slope = value_and_slope(scratch.quintics, place_of(k), load(lanes, at.OFFSET))
    model = load(lanes, at.FLUX) * value + load(lanes, at.LEVEL)
    read_variance = load(lanes, at.READ_VARIANCE)
    variance = maximum(model + read_variance, maximum(read_variance, 1.0))
    weight = load(scratch.used, k * LANES) / variance
    return value, slope, weight, load(scratch.samples, k * LANES) - model


@step
def measure_shapes(length: int, free: Any, scratch: Scratch) -> None:
    """Fill the rows of `ShapeResiduals`: score tests with flux, position and background free."""
    pp = ps = ss = p1 = s1 = ones = spread(0.0)
    for k in range(length):
        value, slope, weight, _ = _sample(k, scratch)
        wp, ws = weight * value, weight * slope
        pp, ps, ss = pp + wp * value, ps + wp * slope, ss + ws * slope
        p1, s1, ones = p1 + wp, s1 + ws, ones + weight
    factors = factor_normal(pp, ps, ss, p1, s1, ones, free)

    lanes = scratch.lanes
    t, flux = load(lanes, at.OFFSET), load(lanes, at.FLUX)
    first_x = load(lanes, at.NODE) * (1 / NODES_PER_PIXEL) + t
    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = 0.5 * flux * load(lanes, at.VARIANCE)
    for change in range(3):
        dp = ds = d1 = dd = dr = rp = rs = r1 = spread(0.0)
        for k in range(length):
            value, slope, weight, residual = _sample(k, scratch)
            second, third, fourth = higher_derivatives(scratch.quintics, place_of(k), t)
            stretch = (0.0 - first_x - k) * slope
            direction = stretch if change == 0 else third if change == 1 else fourth
            wd, wr = weight * direction, weight * (residual + blur * second)
            dp, ds, d1, dd = dp + wd * value, ds + wd * slope, d1 + wd, dd + wd * direction
            rp, rs, r1, dr = rp + wr * value, rs + wr * slope, r1 + wr, dr + wr * direction
        as_profile, as_slope, as_level = solve_normal(factors, dp, ds, d1)
        own = maximum(dd - as_profile * dp - as_slope * ds - as_level * d1, 1e-5 * dd)
        score = dr - as_profile * rp - as_slope * rs - as_level * r1
        store(lanes, at.SHAPES + change * at.ROW, score / (own * flux))
        store(lanes, at.SHAPES + (3 + change) * at.ROW, own * flux * flux)

    worst = spread(0.0)
    for k in range(length):
        value, slope, weight, residual = _sample(k, scratch)
        as_profile, as_slope, as_level = solve_normal(factors, value, slope, spread(1.0))
        leverage = weight * (as_profile * value + as_slope * slope + as_level)
        gain = weight * residual * absolute(residual) / maximum(1.0 - leverage, 0.01)
        worst = where(absolute(gain) > absolute(worst), gain, worst)
    store(lanes, at.SHAPES + 6 * at.ROW, worst)
