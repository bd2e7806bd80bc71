"""From an optical transfer function to the profile that a CCD records."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.telescope import Telescope
from gaiacal.sources.spectrum import CHANNELS_NM

_nodes, _weights = np.polynomial.legendre.leggauss(56)  # enough for ±18 pixels of Gaia at 330 nm
SHIFTS = (_nodes + 1) / 2  # of the pupil against itself, in along-scan apertures


@attrs.frozen
class Diffraction:
    """The Fourier integral over the pupil's band, with pixel, MTF and TDI."""

    telescope: Telescope
    ccd: CCD

    def waves(self, x: Array, derivative: int = 0) -> Array:
        """Complex factors [channel, shift, x]. The profile is Re(Σ shares × OTF × waves)."""
        cutoff = self.telescope.cutoff(CHANNELS_NM, self.ccd.pixel_um)[:, None]
        frequency = cutoff * SHIFTS
        angular = 2j * np.pi * frequency
        amplitude = cutoff * _weights * self.ccd.transfer(frequency) * angular**derivative
        return amplitude[..., None] * np.exp(angular[..., None] * x)

    def ideal(self, x: Array, shares: Array, derivative: int = 0) -> Array:
        """The unaberrated polychromatic profile, or a derivative of it (Eqs. 6, 7 and 9)."""
        return shares @ np.einsum("s,csx->cx", 1 - SHIFTS, self.waves(x, derivative).real)
