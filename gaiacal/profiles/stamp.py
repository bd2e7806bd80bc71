"""A two-dimensional profile: the same model as in one dimension, with products for its shapes.

    profile(x, y | window) = Σ regressorᵣ(window) × C[r, m, n] × alongₘ(x) × acrossₙ(y)

The first shape of each axis is a mean profile and the second its slope. In a bank, along₀ is the
window's own one-dimensional profile, so all that is known of that carries over.
"""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gaiacal.arrays import Array, array_field, as_tuple
from gaiacal.profiles.noise import ExpectedChi2


class StampComponent(NamedTuple):
    """One regressor, and the products of shapes that it scales."""

    name: str
    orders: tuple[int, ...]  # of a Chebyshev polynomial in each coordinate
    size: float  # the expected scale
    depth: int  # how many products of shapes it scales, the largest first


# The coordinates are colour, place across scan, the logarithm of the flux, and time.
IN_A_BANK = (
    StampComponent("mean", (0, 0, 0, 0), 1.0, 480),
    StampComponent("colour 1", (1, 0, 0, 0), 0.3, 320),
    StampComponent("colour 2", (2, 0, 0, 0), 0.08, 200),
    StampComponent("colour 3", (3, 0, 0, 0), 0.02, 80),
    StampComponent("across", (0, 1, 0, 0), 0.03, 180),
    StampComponent("flux 1", (0, 0, 1, 0), 0.02, 40),
    StampComponent("flux 2", (0, 0, 2, 0), 0.01, 20),
    StampComponent("time 1", (0, 0, 0, 1), 0.02, 24),
    StampComponent("time 2", (0, 0, 0, 2), 0.01, 12),
)
IN_A_GATE = StampComponent("gate", (0, 0, 0, 0), 0.02, 40)
# The coordinates are the row and the column.
IN_AN_IMAGE = (
    StampComponent("mean", (0, 0), 1.0, 150),
    *(StampComponent("field 1", (n, 1 - n), 0.1, 60) for n in range(2)),
    *(StampComponent("field 2", (n, 2 - n), 0.04, 28) for n in range(3)),
    *(StampComponent("field 3", (n, 3 - n), 0.01, 10) for n in range(4)),
)


@attrs.frozen
class StampProfile:
    """A star's two-dimensional profile, as a function of its window's coordinates.

    The shapes are cubic B-splines, with a control point at each step of the standard grid.

    Args:
        along, across: Each axis' shapes as [point, shape], with the middle point at the star.
        orders: The orders of the polynomials, as [regressor, coordinate].
        ranges: [coordinate, 2]: the values at which each coordinate is −1 and 1.
        coefficients: C[r, m, n] in the formula at the top of this module.
        residual: The calibration stars' mean residual [along, across], as a share of their flux.
        gates: The gates that have a regressor of their own, after the polynomials.
        flux_factor: A star's flux over the factor that scales the profile.
        expected_chi2: The reduced chi-square of a typical calibration star.
        saturation: The level, in electrons, from which a pixel is masked, if it is known.
        windows: How many windows the profile was fitted to.
        shifts: How far a unit of each regressor moves the star's image along scan, in pixels.
        centre_of_light: A star's `centre_across` minus its offset, in pixels, if that is known.
    """

    along: Array = array_field(ndim=2)
    across: Array = array_field(ndim=2)
    orders: Array = array_field(ndim=2)
    ranges: Array = array_field(ndim=2)
    coefficients: Array = array_field(ndim=3)
    residual: Array = array_field(ndim=2)
    gates: tuple[float, ...] = attrs.field(default=(), converter=as_tuple)
    flux_factor: float = 1.0
    expected_chi2: ExpectedChi2 = attrs.field(factory=ExpectedChi2)
    saturation: float | None = None
    windows: int = 0
    shifts: tuple[float, ...] = attrs.field(default=(), converter=as_tuple)
    centre_of_light: float | None = None

    def regressors(self, values: Array, gate: Array) -> Array:
        """The regressors [window, regressor] at `values` [window, coordinate].

        Values are clamped to their ranges, and NaN stands for the middle of a range.
        """
        middle, width = self.ranges.mean(axis=1), np.ptp(self.ranges, axis=1)
        coordinates = np.nan_to_num((values - middle) * 2 / np.where(width, width, np.inf))
        orders = self.orders.astype(int)
        table = chebvander(coordinates.T.clip(-1, 1), orders.max()).mT
        polynomials = table[range(len(table)), orders].prod(axis=1).T
        return np.hstack([polynomials, gate[:, None] == np.array(self.gates)])
