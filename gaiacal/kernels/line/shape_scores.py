"""What the residuals of fitted windows say about the profile's shape."""

from typing import Any

from gaiacal.jit import step
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line.lanes import Scratch
from gaiacal.kernels.line.quintics import higher_derivatives, place_of, value_and_slope
from gaiacal.kernels.shared import fisher
from gaiacal.profiles.support import NODES_PER_PIXEL
from gaiacal.simd import LANES, absolute, load, maximum, spread, store, where


@step
def _sample(k: int, scratch: Scratch) -> tuple[Any, Any, Any, Any]:
    """Profile, slope, weight and residual."""
    lanes = scratch.lanes
    value, slope = value_and_slope(scratch.quintics, place_of(k), load(lanes, at.OFFSET))
    model = load(lanes, at.FLUX) * value + load(lanes, at.LEVEL)
    variance = fisher.sample_variance(model, load(lanes, at.READ_VARIANCE))
    weight = load(scratch.used, k * LANES) / variance
    return value, slope, weight, load(scratch.samples, k * LANES) - model


@step
def measure_shapes(length: int, free: Any, scratch: Scratch) -> None:
    """Fill the rows of `ShapeResiduals`: score tests with flux, position and background free."""
    normal = fisher.no_normal()
    for k in range(length):
        value, slope, weight, _ = _sample(k, scratch)
        normal = fisher.with_sample(normal, weight, value, slope)
    factors = fisher.factor_normal(normal, free)

    lanes = scratch.lanes
    t, flux = load(lanes, at.OFFSET), load(lanes, at.FLUX)
    first_x = load(lanes, at.NODE) * (1 / NODES_PER_PIXEL) + t
    # A fitted position scatters, which leaves this much curvature in the mean residual.
    blur = 0.5 * flux * load(lanes, at.VARIANCE)
    for change in range(3):
        of_change = of_residual = fisher.no_overlaps()
        dd = dr = spread(0.0)
        for k in range(length):
            value, slope, weight, residual = _sample(k, scratch)
            second, third, fourth = higher_derivatives(scratch.quintics, place_of(k), t)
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
        value, slope, weight, residual = _sample(k, scratch)
        design = value, slope, spread(1.0)
        pull = weight * value, weight * slope, weight
        free_share = fisher.less_dot(1.0, fisher.solve_normal(factors, design), pull)
        gain = weight * residual * absolute(residual) / maximum(free_share, 0.01)
        worst = where(absolute(gain) > absolute(worst), gain, worst)
    store(lanes, at.SHAPES + 6 * at.ROW, worst)
