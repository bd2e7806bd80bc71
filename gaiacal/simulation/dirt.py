"""What spoils single windows."""

import attrs
import numpy as np

from gaiacal.arrays import Array, fraction, not_negative, optional_positive


@attrs.frozen
class Dirt:
    """Shares of the windows that have each fault, and the noise of the reference positions.

    Cosmic rays leave 200 to 50,000 electrons in one sample. Companions have 1% to 100% of the
    star's flux, 0.5 to 5 pixels after it. Wrong references are 0.02 to 1 pixel too late. Each
    size is even in its logarithm. With `one_sided`, cosmic rays also fall only after the star.
    """

    cosmic_rays: float = attrs.field(default=0.0, validator=fraction)
    companions: float = attrs.field(default=0.0, validator=fraction)
    wrong_references: float = attrs.field(default=0.0, validator=fraction)
    reference_noise: float = attrs.field(default=0.0, validator=not_negative)  # pixels
    saturation: float | None = attrs.field(default=None, validator=optional_positive)
    one_sided: bool = False


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    return low * (high / low) ** rng.random(count)


def struck(rng: np.random.Generator, share: float, count: int) -> Array:
    """The rows that a fault of this frequency hits."""
    return np.flatnonzero(rng.random(count) < share) if share else np.zeros(0, int)
