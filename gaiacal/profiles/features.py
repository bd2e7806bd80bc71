"""How a profile may vary with colour and across scan: products of Chebyshev polynomials."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import ArrayLike

from gaiacal.arrays import Array

# (order in colour, order across scan). Banks refer to these by their place: only append.
FEATURES = np.array(
    [(c, 0) for c in range(8)] + [(c, 1) for c in range(4)] + [(c, 2) for c in range(3)]
)


def feature_values(colour: ArrayLike, across: ArrayLike, orders: Array = FEATURES) -> Array:
    """The features at coordinates from −1 to 1, on a new last axis."""
    shape = np.broadcast_shapes(np.shape(colour), np.shape(across))
    in_colour, in_across = (
        chebvander(np.broadcast_to(coordinate, shape).ravel(), order.max())[:, order]
        for coordinate, order in ((colour, orders[:, 0]), (across, orders[:, 1]))
    )
    return (in_colour * in_across).reshape(*shape, len(orders))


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
