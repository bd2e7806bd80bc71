"""How a profile may vary with colour and across scan: products of Chebyshev polynomials."""

import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array
from gaiacal.profiles.model.variables import ACROSS, COLOUR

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
