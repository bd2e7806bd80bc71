"""Temperature bins, and the colour coordinate in which profiles are smooth."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, positive, whole_number
from gaiacal.errors import SettingError

# A profile is closer to a polynomial in 1/(T + this) than in 1/T: the passband's red edge
# limits how far the coolest stars can differ.
COLOUR_OFFSET_K = 2000.0


@attrs.frozen
class TemperatureBins:
    """Bins of equal width in log temperature. One bin means that colour is ignored.

    Args:
        count: With one bin, colour is ignored.
        coolest, hottest: The range, in K.
        default: For a star without a colour, in K.
    """

    count: int = attrs.field(default=20, validator=whole_number(1, 200))
    coolest: float = attrs.field(default=2000.0, validator=positive)
    hottest: float = attrs.field(default=30000.0, validator=positive)
    default: float = attrs.field(validator=positive)  # for a star of unknown colour

    @default.default
    def _typical_star(self) -> float:
        return min(max(5000.0, self.coolest), self.hottest)

    def __attrs_post_init__(self) -> None:
        if not self.coolest <= self.default <= self.hottest or self.coolest == self.hottest:
            raise SettingError(
                "temperature bins need coolest < hottest, and the default temperature between them",
                self,
            )

    @property
    def edges(self) -> Array:
        """In K, rising; one more than there are bins."""
        return np.geomspace(self.coolest, self.hottest, self.count + 1)

    @property
    def centres(self) -> Array:
        """In K: the geometric mean of each bin's edges."""
        return np.sqrt(self.edges[:-1] * self.edges[1:])

    def index(self, temperature: ArrayLike) -> Array:
        """The bin of each temperature; beyond the range, the nearest."""
        return np.searchsorted(self.edges[1:-1], np.asarray(temperature), side="right")

    def outside(self, temperature: ArrayLike) -> Array:
        """Whether each temperature has to be clamped."""
        kelvin, slack = np.asarray(temperature), 1e-6
        beyond = (kelvin < self.coolest * (1 - slack)) | (kelvin > self.hottest * (1 + slack))
        return beyond & (self.count > 1)

    def coordinate(self, temperature: ArrayLike) -> Array:
        """That of a `temperature` in K: from −1 (the hottest) to +1 (the coolest), clamped."""
        if self.count == 1:
            return np.zeros(np.shape(temperature))
        blue, red = 1 / (self.hottest + COLOUR_OFFSET_K), 1 / (self.coolest + COLOUR_OFFSET_K)
        shifted = np.clip(temperature, self.coolest, self.hottest) + COLOUR_OFFSET_K
        return (2 / (red - blue)) / shifted - (red + blue) / (red - blue)

    def spread(self, stars: ArrayLike, typical: float, count: int) -> Array:
        """Colour coordinates that stand for some stars.

        Args:
            stars: How many each bin has.
            typical: Their mean coordinate, which serves if they are all in one bin.
            count: How many are wanted.
        """
        if np.count_nonzero(stars) < 2:
            return np.full(count, typical)
        shares = np.append(0, np.cumsum(stars)) / np.sum(stars)
        return np.interp((np.arange(count) + 0.5) / count, shares, self.coordinate(self.edges))

    def temperature(self, coordinate: ArrayLike) -> Array:
        """The inverse of `coordinate`."""
        blue, red = 1 / (self.hottest + COLOUR_OFFSET_K), 1 / (self.coolest + COLOUR_OFFSET_K)
        return 2 / (np.multiply(coordinate, red - blue) + red + blue) - COLOUR_OFFSET_K
