"""From an optical transfer function to the profile that a CCD records."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.spectrum import CHANNELS_NM
from gaiacal.instrument.telescope import Telescope

_nodes, _weights = np.polynomial.legendre.leggauss(56)  # enough for ±18 pixels of Gaia at 330 nm
SHIFTS = (_nodes + 1) / 2  # shifts of the pupil against itself, in along-scan apertures


@attrs.frozen
class Diffraction:
    """The Fourier integral over the pupil's band, with pixel, MTF and TDI."""

    telescope: Telescope
    ccd: CCD = attrs.field(eq=lambda ccd: (ccd.pixel_um, ccd.diffusion_um, ccd.tdi_phases))

    @property
    def _cutoffs(self) -> Array:
        return self.telescope.cutoff(CHANNELS_NM, self.ccd.pixel_um)[:, None]

    @property
    def frequencies(self) -> Array:
        """The frequencies [channel, shift] of the integral, in cycles a pixel."""
        return self._cutoffs * SHIFTS

    def waves(self, x: Array) -> Array:
        """Complex factors [channel, shift, x]. The profile is Re(Σ shares × OTF × waves)."""
        amplitude = self._cutoffs * _weights * self.ccd.transfer(self.frequencies)
        return amplitude[..., None] * np.exp(2j * np.pi * self.frequencies[..., None] * x)

    def ideal(self, x: Array, shares: Array, terms: int = 1) -> Array:
        """The unaberrated polychromatic profile and its derivatives [term, x] (Eqs. 6, 7, 9)."""
        angular = 2j * np.pi * self.frequencies
        factors = [np.outer(shares, 1 - SHIFTS) * angular**order for order in range(terms)]
        return np.tensordot(factors, self.waves(x)).real
