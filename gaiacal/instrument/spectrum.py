"""Stars' spectra, and Gaia's passbands."""

from functools import cache
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, frozen_array
from gaiacal.errors import SettingError

G_ZERO_POINT = 25.687367  # the Vega magnitude of 1 electron a second (Riello et al. 2021)
BP_RP_VEGA_MINUS_AB = 0.3406  # from the Vega and AB zero points of the same paper

WAVELENGTH_NM = frozen_array(np.arange(320.5, 1100.0))  # where spectra are integrated
_HC_OVER_K_NM_K = 1.438776877e7
_CHANNEL_NM = 20

CHANNELS_NM = frozen_array(WAVELENGTH_NM.reshape(-1, _CHANNEL_NM).mean(axis=1))


@cache
def response(band: str) -> Array:
    """The share of photons detected at each of `WAVELENGTH_NM`, in "G", "BP" or "RP"."""
    from speclite.filters import load_filter

    curve = load_filter(f"gaiadr3-{band}")
    return frozen_array(np.interp(WAVELENGTH_NM, curve.wavelength / 10, curve.response, 0, 0))


def bp_rp_of(photons: Array) -> Array:
    """The Vega colour of photon spectra that are sampled at `WAVELENGTH_NM` on the last axis."""
    blue, red = (
        photons @ response(band) / (response(band) / WAVELENGTH_NM).sum() for band in ("BP", "RP")
    )
    return -2.5 * np.log10(blue / red) + BP_RP_VEGA_MINUS_AB


def electrons(magnitude: Array | float, exposure_s: float) -> Array:
    """The flux that a star of this G magnitude leaves in one exposure."""
    return exposure_s * np.power(10.0, 0.4 * (G_ZERO_POINT - magnitude))


def planck_photons(temperature: ArrayLike) -> Array:
    """Blackbody photons per nm, in arbitrary units, on a new last axis."""
    exponent = _HC_OVER_K_NM_K / np.multiply.outer(temperature, WAVELENGTH_NM)
    return (1000 / WAVELENGTH_NM) ** 4 * np.exp(-exponent) / -np.expm1(-exponent)


def channel_shares(photons: Array) -> Array:
    """The share of the detected G-band photons that falls in each of `CHANNELS_NM`."""
    detected = (photons * response("G")).reshape(*photons.shape[:-1], -1, _CHANNEL_NM).sum(-1)
    return detected / detected.sum(axis=-1, keepdims=True)


@attrs.frozen
class Spectrum:
    """A spectrum: photons per nm from 320 to 1,100 nm, in steps of 1 nm and in arbitrary units.

    Args:
        photons: On the passbands' grid of wavelengths, at any scale.
    """

    photons: Array = array_field()

    def __attrs_post_init__(self) -> None:
        photons = self.photons
        if photons.shape != WAVELENGTH_NM.shape or photons.min() < 0 or not photons.any():
            raise SettingError(
                "a spectrum needs light between 320 and 1,100 nm and no negative "
                "values; build it with Spectrum.blackbody or Spectrum.tabulated"
            )

    @classmethod
    def blackbody(cls, temperature: float) -> Self:
        """The spectrum of a blackbody with this `temperature` in K."""
        if not temperature > 0:
            raise SettingError(f"temperature must be above 0 K, not {temperature}", temperature)
        return cls(planck_photons(temperature))

    @classmethod
    def tabulated(cls, wavelength_nm: ArrayLike, f_lambda: ArrayLike) -> Self:
        """A spectrum from `f_lambda`, the energy per nm at any scale, at each `wavelength_nm`.

        It is dark beyond those wavelengths.
        """
        wavelength, energy = np.asarray(wavelength_nm, float), np.asarray(f_lambda, float)
        order = np.argsort(wavelength)
        return cls(WAVELENGTH_NM * np.interp(WAVELENGTH_NM, wavelength[order], energy[order], 0, 0))

    def reddened(self, a_v: float) -> Self:
        """This spectrum as seen through `a_v` magnitudes of dust.

        The law is that of Cardelli, Clayton & Mathis (1989), with R_V = 3.1.
        """
        wavenumber = 1000 / WAVELENGTH_NM
        a = [1, 0.17699, -0.50447, -0.02427, 0.72085, 0.01979, -0.77530, 0.32999]
        b = [0, 1.41338, 2.28305, 1.07233, -5.38434, -0.62251, 5.30260, -2.09002]
        optical = np.polynomial.polynomial.polyval(wavenumber - 1.82, np.add(a, np.divide(b, 3.1)))
        infrared = (0.574 - 0.527 / 3.1) * wavenumber**1.61
        extinction = a_v * np.where(wavenumber < 1.1, infrared, optical)
        return type(self)(self.photons * 10 ** (-0.4 * extinction))

    @property
    def bp_rp(self) -> float:
        """The spectrum's BP − RP colour, in magnitudes."""
        return float(bp_rp_of(self.photons))

    @property
    def shares(self) -> Array:
        """The paper's S: the share of the detected photons in each 20 nm channel."""
        return channel_shares(self.photons)
