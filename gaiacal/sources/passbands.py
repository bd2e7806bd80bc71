"""Gaia's DR3 passbands and zero points."""

from functools import cache

import numpy as np

from gaiacal.arrays import Array, frozen_array

G_ZERO_POINT = 25.687367  # the Vega magnitude of 1 electron a second (Riello et al. 2021)
BP_RP_VEGA_MINUS_AB = 0.3406  # from the Vega and AB zero points of the same paper

WAVELENGTH_NM = frozen_array(np.arange(320.5, 1100.0))  # where spectra are integrated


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
