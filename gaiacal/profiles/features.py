"""How a profile may vary with colour and across scan: products of Chebyshev polynomials."""

import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array
from gaiacal.profiles.variables import ACROSS, COLOUR

# (order in colour, order across scan). Banks refer to these by their place: only append.
FEATURES = np.array(
    [
        (in_colour, across)
        for across, highest in enumerate((COLOUR.order, *ACROSS.products[COLOUR.name]))
        for in_colour in range(highest + 1)
    ]
)


def feature_place(in_colour: int, across: int) -> int:
    """Where the feature of these orders is in `FEATURES`."""
    return int(FEATURES.tolist().index([in_colour, across]))


def feature_values(colour: ArrayLike, across: ArrayLike, orders: Array = FEATURES) -> Array:
    """The features at coordinates from −1 to 1, on a new last axis."""
    return chebyshev(colour, orders[:, 0]) * chebyshev(across, orders[:, 1])


def chebyshev(coordinate: ArrayLike, orders: Array) -> Array:
    """Tₙ(u) = cos(n arccos u) for each of the orders n, on a new last axis."""
    return np.cos(np.multiply.outer(np.arccos(np.clip(coordinate, -1.0, 1.0)), orders))


def _products() -> tuple[Array, Array, Array]:
    """T_i T_j = (T_{i+j} + T_{|i−j|}) / 2, so a few moments give every product of features."""
    terms = [
        (m, n, (abs(c1 + c_sign * c2), abs(a1 + a_sign * a2)))
        for m, (c1, a1) in enumerate(FEATURES.tolist())
        for n, (c2, a2) in enumerate(FEATURES.tolist())
        for c_sign in (1, -1)
        for a_sign in (1, -1)
    ]
    moments = sorted({orders for _, _, orders in terms}, key=lambda orders: orders[::-1])
    table = np.zeros((len(FEATURES), len(FEATURES), len(moments)))
    for m, n, orders in terms:
        table[m, n, moments.index(orders)] += 0.25
    places = np.array([moments.index(orders) for _, _, orders in terms])
    return np.array(moments), table, places.reshape(len(FEATURES), len(FEATURES), 4)


# feature m × feature n = Σ PRODUCTS[m, n, q] × moment q = the mean of the moments QUARTERS[m, n]
MOMENTS, PRODUCTS, QUARTERS = _products()
