"""The offsets from a star at which its samples are used."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.sampling import STEPS_PER_PIXEL

NODES_PER_PIXEL = 5  # every other point of the standard grid
MARGIN_STEPS = 4  # of that grid, which a profile must extend beyond its first and last node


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
        """Picks the nodes out of `x`."""
        return slice(MARGIN_STEPS, -MARGIN_STEPS, 2)

    def within(self, wider: "Support") -> slice:
        """Picks `x` out of a wider support's."""
        return slice(first := 2 * (self.first - wider.first), first + len(self.x))
