"""Wavefront errors: Zernike polynomials around a rectangular pupil, and over the focal plane."""

import math
from functools import cache
from typing import Self

import attrs
import numpy as np
from scipy.special import eval_jacobi

from gaiacal.arrays import Array, array_field, rms
from gaiacal.errors import SettingError
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.instrument.telescope import Telescope

TERMS = 21  # Noll indices 1 to 21: up to the fifth radial order
TILT, FOCUS, COMA = 2, 4, 8  # Noll indices; tilt and coma are those along scan
MAX_RMS_NM = 250  # beyond this the quadrature over the pupil is too coarse
_FIELD_TERMS = 6  # a quadratic in the two field angles

# Each term's radial and azimuthal order, by Noll's rule.
_NOLL = np.arange(1, TERMS + 1)
RADIAL = np.ceil((np.sqrt(8 * _NOLL + 1) - 3) / 2).astype(int)
_PLACE = _NOLL - RADIAL * (RADIAL + 1) // 2  # among the terms of its radial order
_AZIMUTHAL = _PLACE - (_PLACE + RADIAL) % 2


def zernikes(along: Array, across: Array, aspect: float) -> Array:
    """All Zernike terms, on a new last axis, at pupil coordinates from −1 to 1 on each side."""
    point = (along + 1j * across * aspect)[..., None] / math.hypot(1, aspect)
    radial = eval_jacobi((RADIAL - _AZIMUTHAL) // 2, 0, _AZIMUTHAL, 2 * np.abs(point) ** 2 - 1)
    wave = point**_AZIMUTHAL
    azimuthal = np.where((_NOLL % 2 == 1) & (_AZIMUTHAL > 0), wave.imag, wave.real)  # odd: a sine
    return np.sqrt((RADIAL + 1) * np.where(_AZIMUTHAL, 2, 1)) * radial * azimuthal


def aspect_of(telescope: Telescope) -> float:
    """A pupil's size across scan over that along it. A pupil of unstated width is square."""
    if telescope.aperture_across_m is None or telescope.aperture_along_m is None:
        return 1.0
    return telescope.aperture_across_m / telescope.aperture_along_m


@cache
def _covariance(aspect: float) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(8)
    terms = zernikes(nodes[:, None], nodes[None, :], aspect).reshape(-1, TERMS)
    area = np.outer(weights, weights).ravel() / 4
    terms = terms - area @ terms
    return (terms.T * area) @ terms


@attrs.frozen
class Wavefront:
    """The error of the optical path over the pupil.

    Args:
        coefficients_nm: The Zernike coefficients, in nm; the first is Noll's index 1.
    """

    coefficients_nm: Array = array_field()

    def __attrs_post_init__(self) -> None:
        if len(self.coefficients_nm) != TERMS:
            raise SettingError(f"a wavefront has {TERMS} coefficients; use Wavefront.of")

    @classmethod
    def of(cls, noll_terms_nm: dict[int, float]) -> Self:
        """A wavefront from `noll_terms_nm`: nm by Noll's index, such as `{4: 30, 8: -20}`."""
        if not set(noll_terms_nm) <= set(range(1, TERMS + 1)):
            raise SettingError(f"Noll indices run from 1 to {TERMS}", noll_terms_nm)
        return cls(np.array([noll_terms_nm.get(index, 0.0) for index in range(1, TERMS + 1)]))

    def __add__(self, other: "Wavefront") -> Self:
        return type(self)(self.coefficients_nm + other.coefficients_nm)

    def rms_nm(self, telescope: Telescope) -> float:
        """The RMS error in nm over the pupil of this `telescope`, without piston."""
        covariance = _covariance(aspect_of(telescope))
        return math.sqrt(max(0, self.coefficients_nm @ covariance @ self.coefficients_nm))

    def scaled_to(self, rms_nm: float, telescope: Telescope) -> Self:
        """This wavefront, scaled to an RMS of `rms_nm` over the pupil of this `telescope`."""
        return type(self)(self.coefficients_nm * rms_nm / self.rms_nm(telescope))

    def without_tilt(self, telescope: Telescope) -> Self:
        """This wavefront, less the plane that fits it best over the pupil of this `telescope`."""
        covariance, tilts = _covariance(aspect_of(telescope)), slice(TILT - 1, TILT + 1)
        levelled = self.coefficients_nm.copy()
        levelled[tilts] -= np.linalg.solve(covariance[tilts, tilts], covariance[tilts] @ levelled)
        return type(self)(levelled)


def random_coefficients(rng: np.random.Generator, shape: tuple[int, ...] = ()) -> Array:
    """Normal Zernike coefficients from focus on, with a scatter of 1 / radial order."""
    scatter = np.concatenate([[0, 0, 0], 1 / RADIAL[3:]])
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
        """A random field from a `seed`, with an error of `rms_nm` over the `instrument`'s units."""
        if not 0 <= rms_nm <= MAX_RMS_NM:
            raise SettingError(f"the wavefront error must be 0 to {MAX_RMS_NM} nm RMS", rms_nm)
        rng = np.random.default_rng(seed)
        drawn = random_coefficients(rng, (instrument.shape[0], _FIELD_TERMS))
        drawn *= np.array([1, 0.6, 0.6, 0.3, 0.3, 0.3])[:, None]
        unscaled = cls(instrument, drawn)
        units = range(len(instrument.units))
        errors = [unscaled.at(unit).rms_nm(instrument.telescope_of(unit)) for unit in units]
        return cls(instrument, drawn * rms_nm / rms(errors))

    @classmethod
    def uniform(
        cls, instrument: FocalPlane, wavefront: Wavefront, across_ccd: Wavefront | None = None
    ) -> Self:
        """A field with one `wavefront` for the whole `instrument`.

        With `across_ccd`, the wavefront changes by that much over each CCD's width, and is
        `wavefront` itself in the middle row.
        """
        telescopes, rows, _ = instrument.shape
        coefficients = np.zeros((telescopes, _FIELD_TERMS, TERMS))
        coefficients[:, 0] = wavefront.coefficients_nm
        if across_ccd is not None:
            coefficients[:, 2] = across_ccd.coefficients_nm * rows / 2
        return cls(instrument, coefficients)

    def at(self, unit: int, across: float = 0.0) -> Wavefront:
        """The wavefront at a place on the CCD of a `unit`, with `across` from −1 to 1.

        Tilt is taken out, since it belongs to the geometry.
        """
        telescope, row, strip = self.instrument.units[unit]
        _, rows, strips = self.instrument.shape
        u, v = (2 * strip - 1) / strips - 1, (2 * row - 1 + across) / rows - 1
        terms = np.array([1, u, v, u * u, u * v, v * v])
        wavefront = Wavefront(terms @ self.coefficients_nm[telescope - 1])
        return wavefront.without_tilt(self.instrument.telescope_of(unit))
