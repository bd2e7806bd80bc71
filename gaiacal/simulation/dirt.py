"""What spoils single windows."""

import attrs
import numpy as np

from gaiacal.arrays import Array, fraction, not_negative, optional_positive


@attrs.frozen
class Dirt:
    """What spoils windows. Each fault's size is even in its logarithm.

    Args:
        cosmic_rays: The share of the windows with 200 to 50,000 more electrons in one sample.
        companions: The share with a companion of 1% to 100% of the star's flux, 0.5 to 5 pixels
            after it.
        wrong_references: The share whose reference is 0.02 to 1 pixel too late.
        reference_noise: The scatter of every reference position, in pixels.
        saturation: Electrons at which samples clip, if any.
        one_sided: Whether cosmic rays, too, fall only after the star.
    """

    cosmic_rays: float = attrs.field(default=0.0, validator=fraction)
    companions: float = attrs.field(default=0.0, validator=fraction)
    wrong_references: float = attrs.field(default=0.0, validator=fraction)
    reference_noise: float = attrs.field(default=0.0, validator=not_negative)
    saturation: float | None = attrs.field(default=None, validator=optional_positive)
    one_sided: bool = False


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    return low * (high / low) ** rng.random(count)


def struck(rng: np.random.Generator, share: float, count: int) -> Array:
    """The rows that a fault of this frequency hits."""
    return np.flatnonzero(rng.random(count) < share) if share else np.zeros(0, int)
