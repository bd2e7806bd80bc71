"""Which stars are observed."""

import attrs
import numpy as np

from gaiacal.arrays import Array, Validator, as_tuple, requires
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.spectrum import Spectrum

_COUNTS_SLOPE = 0.3  # dex a magnitude: about twice as many stars with each
_COLDEST_K, _HOTTEST_K = 1500.0, 100_000.0


def _range(low: float, high: float) -> Validator:
    return requires(
        lambda pair: pair is None or (len(pair) == 2 and low <= pair[0] <= pair[1] <= high),
        f"two rising numbers from {low:g} to {high:g}",
    )


@attrs.frozen
class Population:
    """The magnitudes and colours of the simulated stars.

    By default stars are blackbodies whose `bp_rp` is log-normal around 1.33, so that one in seven
    is cooler than 3,000 K, with a tenth spread evenly from 2,000 to 30,000 K in log temperature.

    Args:
        magnitudes: The brightest and the faintest, in G.
        temperatures: The coolest and the hottest in K, to spread all stars evenly.
        spectra: Spectra to draw from, in place of blackbodies.
    """

    magnitudes: tuple[float, float] = attrs.field(default=(13.0, 16.0), validator=_range(5, 25))
    temperatures: tuple[float, float] | None = attrs.field(
        default=None, validator=_range(_COLDEST_K, _HOTTEST_K)
    )
    spectra: tuple[Spectrum, ...] = attrs.field(default=(), converter=as_tuple, repr=False)

    def draw_magnitudes(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` G magnitudes from `rng`."""
        bright, faint = 10 ** (_COUNTS_SLOPE * np.array(self.magnitudes))
        return np.log10(rng.uniform(bright, faint, count)) / _COUNTS_SLOPE

    def draw_temperatures(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` temperatures in K from `rng`."""
        coolest, hottest = self.temperatures or (2000.0, 30000.0)
        even = coolest * (hottest / coolest) ** rng.random(count)
        if self.temperatures:
            return even
        field = ColourScale.gaia_dr3().temperature(rng.lognormal(np.log(1.33), 0.52, count))
        return np.where((rng.random(count) < 0.1) | (field < coolest), even, field)
