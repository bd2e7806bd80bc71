"""Wavefront errors across the focal plane."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, array_field, rms
from gaiacal.errors import SettingError
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.simulation.wavefront import TERMS, Wavefront, noll_orders

MAX_RMS_NM = 250  # beyond this the quadrature over the pupil is too coarse
_FIELD_TERMS = 6  # a quadratic in the two field angles


def random_coefficients(rng: np.random.Generator, shape: tuple[int, ...] = ()) -> Array:
    """Normal Zernike coefficients from focus on, with a scatter of 1 / radial order."""
    scatter = np.array([0, 0, 0] + [1 / noll_orders(index)[0] for index in range(4, TERMS + 1)])
    return rng.normal(size=(*shape, TERMS)) * scatter


@attrs.frozen
class WavefrontField:
    """For each telescope, Zernike coefficients that are quadratic in the field position.

    Args:
        instrument: The focal plane.
        coefficients_nm: [telescope, term over the field, Zernike term], in nm.
    """

    instrument: FocalPlane
    coefficients_nm: Array = array_field(ndim=3)

    @classmethod
    def random(cls, instrument: FocalPlane, rms_nm: float = 50.0, seed: int = 0) -> Self:
        """Drawn by a `seed`, with an error of `rms_nm` over all the `instrument`'s units."""
        if not 0 <= rms_nm <= MAX_RMS_NM:
            raise SettingError(f"the wavefront error must be 0 to {MAX_RMS_NM} nm RMS", rms_nm)
        drawn = random_coefficients(
            np.random.default_rng(seed), (instrument.shape[0], _FIELD_TERMS)
        )
        drawn *= np.array([1, 0.6, 0.6, 0.3, 0.3, 0.3])[:, None]
        unscaled = cls(instrument, drawn)
        errors = [
            unscaled.at(unit).rms_nm(instrument.telescope_of(unit))
            for unit in range(len(instrument.units))
        ]
        return cls(instrument, drawn * rms_nm / rms(errors))

    @classmethod
    def uniform(
        cls, instrument: FocalPlane, wavefront: Wavefront, across_ccd: Wavefront | None = None
    ) -> Self:
        """One `wavefront` for the whole `instrument`.

        With `across_ccd`, it changes by that over each CCD from the middle row.
        """
        telescopes, rows, _ = instrument.shape
        coefficients = np.zeros((telescopes, _FIELD_TERMS, TERMS))
        coefficients[:, 0] = wavefront.coefficients_nm
        if across_ccd is not None:
            coefficients[:, 2] = across_ccd.coefficients_nm * rows / 2
        return cls(instrument, coefficients)

    def at(self, unit: int, across: float = 0.0) -> Wavefront:
        """At a place on a unit's CCD, from −1 to 1 across scan. Tilt is left to the geometry."""
        telescope, row, strip = self.instrument.units[unit]
        _, rows, strips = self.instrument.shape
        u, v = (2 * strip - 1) / strips - 1, (2 * row - 1 + across) / rows - 1
        terms = np.array([1, u, v, u * u, u * v, v * v])
        wavefront = Wavefront(terms @ self.coefficients_nm[telescope - 1])
        return wavefront.without_tilt(self.instrument.telescope_of(unit))
