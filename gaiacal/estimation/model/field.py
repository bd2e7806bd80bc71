"""Smooth functions over a telescope's field."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from gaiacal.arrays import Array
from gaiacal.instrument.focal_plane import Unit

A_WHOLE_FIELD = 20  # units of a telescope, which together show how it settles
_UNITS_A_POLYNOMIAL = 2


@lru_cache(maxsize=4096)
def field_polynomials(
    unit: Unit, grid: tuple[int, ...], highest: int, units: int
) -> list[tuple[int, Array]]:
    """For each order from 1 that so many units can bear: its products of Legendre polynomials."""
    rows, strips = (
        legvander((2 * place - 1) / size - 1, size - 1)[0] * np.sqrt(2 * np.arange(size) + 1)
        for place, size in zip(unit[1:], grid, strict=True)
    )
    orders = np.add.outer(range(len(rows)), range(len(strips)))
    return [
        (order, np.outer(rows, strips)[orders == order])
        for order in range(1, min(highest, orders.max()) + 1)
        if _UNITS_A_POLYNOMIAL * (orders <= order).sum() <= units
    ]
