"""The tests that a window must pass. Calibration's kernel and the monitor both use these."""

from typing import Any

from numba.extending import register_jitable

MIN_SIGNAL_TO_NOISE = 10.0
MEDIAN_SQUARE = 0.4549  # of a unit normal


@register_jitable
def too_faint(flux: Any, flux_error: Any, min_signal_to_noise: float) -> Any:
    return flux < min_signal_to_noise * flux_error


@register_jitable
def fits_poorly(chi2: Any, limit: Any, expected: Any) -> Any:
    """`limit` is the reduced chi-square that noise seldom passes, and `expected` scales it."""
    return chi2 > limit * expected


@register_jitable
def far_from_reference(offset: Any, variance: Any, sigmas: Any) -> Any:
    return offset * offset > sigmas * sigmas * variance
