"""The step of Fisher scoring that every fit of a star takes.

With the model m, its derivatives D by the star's unknowns, and weights W = 1 / (m + σ_read²),

    N = Dᵀ W D          step = N⁻¹ Dᵀ W (samples − m)          covariance = N⁻¹.

Chi-square falls by step · N step. One star in one dimension has D = (profile, slope, 1); its N is
solved in closed form, for 16 windows at once. A stamp has four unknowns, and uses `sweep`.
"""

from typing import Any

from gaiacal.arrays import Array
from gaiacal.jit import step
from gaiacal.kernels.simd import maximum, spread

LONGEST_STEP = 0.5  # pixels
_RIDGE = 1e-9  # each pivot grows by this share
_SINGULAR = 1e-6  # N is singular if a pivot is below this share of its diagonal entry


@step
def sample_variance(light: Any, read_variance: Any) -> Any:
    """The variance in electrons² of a sample with this much `light`, the background included."""
    return maximum(light + read_variance, maximum(read_variance, 1.0))


@step
def no_overlaps() -> tuple[Any, Any, Any]:
    """The overlaps Dᵀ W v of a vector v, before any sample is added."""
    return spread(0.0), spread(0.0), spread(0.0)


@step
def with_overlap(overlaps: Any, weighted: Any, profile: Any, slope: Any) -> tuple[Any, Any, Any]:
    """The overlaps Dᵀ W v with one more sample, whose weight × v is `weighted`."""
    return overlaps[0] + weighted * profile, overlaps[1] + weighted * slope, overlaps[2] + weighted


@step
def with_sample(normal: Any, weight: Any, profile: Any, slope: Any) -> Any:
    """The entries of N with one more sample.

    They are the profile's overlaps; then the slope's with itself and with 1, and the sum of the
    weights.
    """
    of_profile, (ss, s1, ones), weighted = normal[0], normal[1], weight * slope
    of_profile = with_overlap(of_profile, weight * profile, profile, slope)
    return of_profile, (ss + weighted * slope, s1 + weighted, ones + weight)


@step
def factor_normal(normal: Any, free: Any) -> Any:
    """Factor N as L D Lᵀ. The background is an unknown only where `free` is 1.

    The slope comes last, so the last of the reciprocal pivots is its variance.
    """
    (pp, ps, p1), (ss, s1, ones) = normal
    d_background = free / (ones + 1e-30)
    l_profile, l_slope = p1 * d_background, s1 * d_background
    d_profile = 1.0 / (pp - l_profile * p1)
    cross = ps - l_profile * s1
    l_cross = cross * d_profile
    d_slope = 1.0 / (ss - l_slope * s1 - l_cross * cross)
    return l_profile, l_slope, l_cross, d_background, d_profile, d_slope


@step
def solve_normal(factors: Any, overlaps: Any) -> tuple[Any, Any, Any]:
    """The amounts of profile, slope and background that best explain what has these overlaps."""
    (l_profile, l_slope, l_cross, d_background, d_profile, d_slope) = factors
    (rp, rs, r1) = overlaps
    of_profile = rp - l_profile * r1
    slope = (rs - l_slope * r1 - l_cross * of_profile) * d_slope
    profile = of_profile * d_profile - l_cross * slope
    return profile, slope, r1 * d_background - l_profile * profile - l_slope * slope


@step
def less_dot(value: Any, amounts: Any, overlaps: Any) -> Any:
    """value − amounts · overlaps"""
    return value - amounts[0] * overlaps[0] - amounts[1] * overlaps[1] - amounts[2] * overlaps[2]


@step
def sweep(normal: Array, swept: Array, size: int) -> bool:
    """Eliminate `size` unknowns by Gauss-Jordan. False if N is nearly singular.

    `normal` has the lower triangle of N, and a last row with Dᵀ W (samples − m) and chi-square.
    `swept` gets N⁻¹, and a last column with the step and the chi-square that it leaves.
    """
    for i in range(size + 1):
        for j in range(size + 1):
            swept[i, j] = normal[max(i, j), min(i, j)]
    for k in range(size):
        if not swept[k, k] > _SINGULAR * normal[k, k] > 0:
            return False
        pivot, swept[k, k] = 1 / max(swept[k, k] * (1 + _RIDGE), 1e-30), 1.0
        for j in range(size + 1):
            swept[k, j] *= pivot
        for i in range(size + 1):
            if i != k:
                factor, swept[i, k] = swept[i, k], 0.0
                for j in range(size + 1):
                    swept[i, j] -= factor * swept[k, j]
    return True
