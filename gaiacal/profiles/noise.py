"""How real windows scatter, beside what photons and the read noise explain."""

import attrs

from gaiacal.arrays import Array


@attrs.frozen
class ExpectedChi2:
    """The reduced chi-square of a typical star: floor + slope × flux.

    The floor covers understated noise, and the slope a misfit that is a share of the flux.
    """

    floor: float = 1.0
    slope: float = 0.0

    def __call__(self, flux: Array) -> Array:
        return self.floor + self.slope * flux


@attrs.frozen
class ExcessNoise:
    """Noise in real windows beyond what photons and the read noise explain.

    position_error² = factor × (the error from photons and the read noise)² + scatter² + …

    Args:
        variance: Electrons² added to every sample's variance, as for a sky that was subtracted.
        factor: The factor on every sample's variance, as for a gain that is too high.
        scatter: The scatter of positions, in pixels, from profiles that differ from star to star.
    """

    variance: float = 0.0
    factor: float = 1.0
    scatter: float = 0.0
