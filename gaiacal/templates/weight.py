"""The paper's common weight."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, array_field, one_of, positive
from gaiacal.profiles.signal import Signal

READINGS = ("multiply", "variance")
IDEAL_WIDENING = 1.06  # of the paper's reference function for small aberrations


@attrs.frozen
class Weight:
    """Eq. 18: w = (F + p) / (1 + p), for a reference function F of unit peak and a pedestal p.

    The paper can be read in two ways. Its prose has `w` multiply each squared residual
    ("multiply"); its equations have `w` take the place of the variance ("variance").

    Args:
        x: The grid, in pixels.
        reference: F, at each x.
        pedestal: p.
        reading: Which of the paper's two readings to take.
    """

    x: Array = array_field()
    reference: Array = array_field()
    pedestal: float = attrs.field(default=0.5, validator=positive)
    reading: str = attrs.field(default="multiply", validator=one_of(*READINGS))

    @classmethod
    def around(cls, reference: Signal, pedestal: float = 0.5, reading: str = "multiply") -> Self:
        """With a `reference` signal for F. `pedestal` and `reading` are as in the class."""
        shape = np.maximum(reference.values, 0) / reference.values.max()
        return cls(reference.x, shape, pedestal, reading)

    @property
    def factors(self) -> Array:
        """What multiplies each point in a scalar product (Eq. 13)."""
        w = (self.reference + self.pedestal) / (1 + self.pedestal)
        return w if self.reading == "multiply" else 1 / w
