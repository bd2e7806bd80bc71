"""Chebyshev polynomials of 16 windows at once, for every kernel."""

from typing import Any

from gaiacal.arrays import Array
from gaiacal.jit import step
from gaiacal.simd import LANES, store


@step
def fill_chebyshev(coordinate: Any, work: Array, at: int, orders: int) -> None:
    """A vector for each order from 0, from `at` on: Tₙ₊₁ = 2 u Tₙ − Tₙ₋₁."""
    previous, current = coordinate, 0.0 * coordinate + 1.0
    for order in range(orders):
        store(work, at + order * LANES, current)
        previous, current = current, 2 * coordinate * current - previous
