"""One colour temperature for a star, whichever column its colour arrives in."""

from functools import cache

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field
from gaiacal.errors import SettingError
from gaiacal.sources.passbands import bp_rp_of
from gaiacal.sources.spectrum import CHANNELS_NM, channel_shares, planck_photons


def nu_eff_from_bp_rp(bp_rp: ArrayLike) -> Array:
    """The Gaia archive's effective wavenumber, in 1/µm."""
    return 1.76 - 1.61 / np.pi * np.arctan(np.multiply(0.531, bp_rp))


def bp_rp_from_nu_eff(nu_eff: ArrayLike) -> Array:
    angle = np.subtract(1.76, nu_eff) * (np.pi / 1.61)
    return np.tan(np.clip(angle, -1.55, 1.55)) / 0.531


@attrs.frozen
class ColourScale:
    """The temperature of the blackbody that has a given `bp_rp`. A bank stores its own copy."""

    first_bp_rp: float
    bp_rp_step: float
    inverse_temperature: Array = array_field()  # nearly linear in bp_rp
    mean_wavelength_nm: Array = array_field()  # of the detected photons

    def __attrs_post_init__(self) -> None:
        if self.bp_rp_step <= 0 or not (np.diff(self.inverse_temperature) > 0).all():
            raise SettingError("a colour scale must get cooler as it gets redder")

    @staticmethod
    @cache
    def gaia_dr3() -> "ColourScale":
        """Blackbodies of 700 to 500,000 K through the DR3 passbands."""
        inverse = np.linspace(1 / 500_000, 1 / 700, 2000)
        photons = planck_photons(1 / inverse)
        colours = bp_rp_of(photons)
        grid = np.arange(colours[0], colours[-1], 0.01)
        columns = (inverse, channel_shares(photons) @ CHANNELS_NM)
        return ColourScale(float(grid[0]), 0.01, *(np.interp(grid, colours, c) for c in columns))

    def temperature(self, bp_rp: ArrayLike) -> Array:
        """Kelvin, clamped to the ends of the scale. NaN stays NaN."""
        table = self.inverse_temperature
        place = np.clip(np.subtract(bp_rp, self.first_bp_rp) / self.bp_rp_step, 0, len(table) - 1)
        below = np.fmin(place, len(table) - 2).astype(np.intp)
        return 1 / (table.take(below) + (place - below) * np.diff(table).take(below))

    def wavelength_nm(self, temperature: ArrayLike) -> Array:
        return np.interp(
            np.divide(1.0, temperature), self.inverse_temperature, self.mean_wavelength_nm
        )

    def bp_rp(self, temperature: ArrayLike) -> Array:
        steps = np.arange(len(self.inverse_temperature))
        place = np.interp(np.divide(1.0, temperature), self.inverse_temperature, steps)
        return self.first_bp_rp + self.bp_rp_step * place
