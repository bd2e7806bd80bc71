"""A unit's signal as a smooth function of colour and across-scan position."""

from functools import cached_property
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, as_tuple
from gaiacal.errors import SettingError
from gaiacal.profiles.features import FEATURES, feature_values
from gaiacal.profiles.sampling import STEPS_PER_PIXEL, full_width
from gaiacal.profiles.signal import Signal


@attrs.frozen
class SignalFamily:
    """signal(x; colour, across) = Σ feature(colour, across) × shape(x).

    `features` are places in `FEATURES`. Colour and across are coordinates from −1 to 1.
    """

    first_step: int  # the first x, in steps of the standard grid
    shapes: Array = array_field(ndim=2)
    features: tuple[int, ...] = attrs.field(default=(0,), converter=as_tuple)
    ac_range: tuple[float, ...] = attrs.field(default=(-1.0, 1.0), converter=as_tuple)
    typical_colour: float = 0.0  # that of the stars which made it

    def __attrs_post_init__(self) -> None:
        if len(self.features) != len(self.shapes) or self.features[0] != 0:
            raise SettingError("a signal family needs a shape for each feature, the mean first")

    @property
    def x(self) -> Array:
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
        """The across-scan coordinate, clamped; the middle where the position is NaN."""
        low, high = self.ac_range
        scaled = (np.multiply(2, ac_position) - low - high) / (high - low)
        return np.nan_to_num(np.clip(scaled, -1, 1))

    def values(self, colour: ArrayLike, across: ArrayLike = 0.0) -> Array:
        return feature_values(colour, across, self.orders) @ self.shapes

    def signal(self, colour: float, across: float = 0.0) -> Signal:
        return Signal(self.x, self.values(colour, across))

    def in_single_precision(self) -> Self:
        """Rounded as a bank stores it, which moves a position by about 0.002 µas."""
        return attrs.evolve(self, shapes=self.shapes.astype(np.float32))
