"""A unit's signal as a smooth function of colour and of the place across scan."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, as_tuple
from gaiacal.errors import SettingError
from gaiacal.profiles.regressors import FEATURES, feature_values
from gaiacal.profiles.sampling import STEPS_PER_PIXEL, full_width, resample
from gaiacal.profiles.signal import Signal

COLOUR_POINTS = np.cos(np.pi * (np.arange(12) + 0.5) / 12)  # Chebyshev nodes, for a uniform fit
_COLOUR_GRID, _ACROSS_GRID = (grid.ravel() for grid in np.meshgrid(COLOUR_POINTS, [-0.87, 0, 0.87]))
NODES_PER_PIXEL = 5  # every other point of the standard grid
MARGIN_STEPS = 4  # grid steps by which a profile must extend beyond its first and last node


@attrs.frozen
class SignalFamily:
    """A unit's signal at every colour and place across scan.

    signal(x; colour, across) = Σ feature(colour, across) × shape(x).

    `features` are places in `FEATURES`. Colour and across are coordinates from −1 to 1.

    Args:
        first_step: The grid's first point, in tenths of a pixel.
        shapes: [feature, x]; a signal is their sum, each times its feature's value.
        features: Each shape's row in `FEATURES`, which has its orders in colour and across scan.
        ac_range: The across-scan pixels that map to −1 and 1.
        typical_colour: The calibration stars' mean coordinate, from −1 (hot) to 1.
    """

    first_step: int  # the first x, in steps of the standard grid
    shapes: Array = array_field(ndim=2)
    features: tuple[int, ...] = attrs.field(default=(0,), converter=as_tuple)
    ac_range: tuple[float, ...] = attrs.field(default=(-1.0, 1.0), converter=as_tuple)
    typical_colour: float = 0.0  # the calibration stars' mean colour coordinate

    def __attrs_post_init__(self) -> None:
        if len(self.features) != len(self.shapes) or self.features[0] != 0:
            raise SettingError("a signal family needs a shape for each feature, the mean first")

    @property
    def x(self) -> Array:
        """The family's grid, in pixels."""
        return (self.first_step + np.arange(self.shapes.shape[1])) / STEPS_PER_PIXEL

    @property
    def orders(self) -> Array:
        """Each shape's order in colour and across scan."""
        return FEATURES[list(self.features)]

    @cached_property
    def typical(self) -> Array:
        return self.values(self.typical_colour)

    @cached_property
    def fwhm(self) -> float:
        return full_width(self.x, self.typical)

    def across(self, ac_position: ArrayLike) -> Array:
        """The coordinate of an `ac_position` in pixels, clamped; the middle for NaN."""
        low, high = self.ac_range
        scaled = (np.multiply(2, ac_position) - low - high) / (high - low)
        return np.nan_to_num(np.clip(scaled, -1, 1))

    def values(self, colour: ArrayLike, across: ArrayLike = 0.0) -> Array:
        """The signals [..., x] at `colour` and `across`, which are coordinates from −1 to 1."""
        return feature_values(colour, across, self.orders) @ self.shapes

    def signal(self, colour: float, across: float = 0.0) -> Signal:
        """The signal at `colour` and `across`, which are coordinates from −1 to 1."""
        return Signal(self.x, self.values(colour, across))

    def refitted(self, values: Callable[[Array, Array], Array], features: Sequence[int]) -> Self:
        """A family on the same grid, fitted by least squares to a function's signals.

        `values(colour, across)` gives those signals [point, x]. `features` are the rows of
        `FEATURES` that the new family is to have.
        """
        design = feature_values(_COLOUR_GRID, _ACROSS_GRID, FEATURES[list(features)])
        shapes = np.linalg.pinv(design) @ values(_COLOUR_GRID, _ACROSS_GRID)
        return attrs.evolve(self, shapes=shapes, features=features)

    def on(self, x: Array) -> Self:
        """The family resampled on `x`, another stretch of the standard grid, in pixels."""
        if np.array_equal(x, self.x):
            return self
        first_step = round(x[0] * STEPS_PER_PIXEL)
        return attrs.evolve(self, first_step=first_step, shapes=resample(self.x, self.shapes, x))

    @property
    def all_shapes(self) -> Array:
        """The shapes [feature, x] for all of `FEATURES`, with zeros for those not in use."""
        shapes = np.zeros((len(FEATURES), self.shapes.shape[1]))
        shapes[list(self.features)] = self.shapes
        return shapes

    def in_single_precision(self) -> Self:
        """The family rounded as a bank stores it, which moves a position by about 0.002 µas."""
        return attrs.evolve(self, shapes=self.shapes.astype(np.float32))


@attrs.frozen
class Support:
    """The nodes, 0.2 pixel apart, at which samples are used."""

    first: int
    last: int

    @classmethod
    def of(cls, family: SignalFamily) -> Self:
        last_step = family.first_step + family.shapes.shape[1] - 1
        return cls((family.first_step + MARGIN_STEPS) // 2, (last_step - MARGIN_STEPS) // 2)

    def __or__(self, other: "Support") -> Self:
        return type(self)(min(self.first, other.first), max(self.last, other.last))

    @property
    def nodes(self) -> int:
        return self.last - self.first + 1

    @property
    def pixels(self) -> int:
        return -(-self.nodes // NODES_PER_PIXEL)

    @property
    def first_step(self) -> int:
        return 2 * self.first - MARGIN_STEPS

    @property
    def x(self) -> Array:
        """The standard grid, with its margins."""
        return np.arange(self.first_step, 2 * self.last + MARGIN_STEPS + 1) / STEPS_PER_PIXEL

    @property
    def at_nodes(self) -> slice:
        """The slice that picks the nodes out of `x`."""
        return slice(MARGIN_STEPS, -MARGIN_STEPS, 2)

    def within(self, wider: "Support") -> slice:
        """The slice that picks this support's `x` out of a wider support's."""
        return slice(first := 2 * (self.first - wider.first), first + len(self.x))
