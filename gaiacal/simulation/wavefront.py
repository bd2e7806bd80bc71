"""Wavefront errors: Zernike polynomials on the circle around a rectangular pupil."""

import math
from functools import cache
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, array_field
from gaiacal.errors import SettingError
from gaiacal.instrument.telescope import Telescope

TERMS = 21  # Noll indices 1 to 21: up to the fifth radial order
TILT, FOCUS, COMA = 2, 4, 8  # Noll indices; tilt and coma are those along scan


def noll_orders(index: int) -> tuple[int, int]:
    """Radial and azimuthal order; a negative azimuthal order means a sine."""
    radial = math.ceil((math.sqrt(8 * index + 1) - 3) / 2)
    place = index - radial * (radial + 1) // 2
    azimuthal = place - (place + radial) % 2
    return radial, azimuthal if index % 2 == 0 else -azimuthal


def zernikes(along: Array, across: Array, aspect: float) -> Array:
    """All terms on a new last axis, at pupil coordinates from −1 to 1 on each side."""
    point = (along + 1j * across * aspect) / math.hypot(1, aspect)
    radius, angle = np.abs(point), np.angle(point)
    terms = []
    for index in range(1, TERMS + 1):
        n, signed = noll_orders(index)
        m = abs(signed)
        radial = sum(
            (-1) ** k
            * math.comb(n - k, k)
            * math.comb(n - 2 * k, (n - m) // 2 - k)
            * radius ** (n - 2 * k)
            for k in range((n - m) // 2 + 1)
        )
        azimuthal = np.sin(m * angle) if signed < 0 else np.cos(m * angle)
        terms.append(math.sqrt((n + 1) * (2 if m else 1)) * radial * azimuthal)
    return np.stack(terms, axis=-1)


def aspect_of(telescope: Telescope) -> float:
    """Across over along. A pupil of unstated width is square."""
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
        coefficients_nm: Zernike's, in nm; the first is Noll's index 1.
    """

    coefficients_nm: Array = array_field()

    def __attrs_post_init__(self) -> None:
        if len(self.coefficients_nm) != TERMS:
            raise SettingError(f"a wavefront has {TERMS} coefficients; use Wavefront.of")

    @classmethod
    def of(cls, noll_terms_nm: dict[int, float]) -> Self:
        """From `noll_terms_nm`: nm by Noll's index, such as `{4: 30, 8: -20}`."""
        if not set(noll_terms_nm) <= set(range(1, TERMS + 1)):
            raise SettingError(f"Noll indices run from 1 to {TERMS}", noll_terms_nm)
        return cls(np.array([noll_terms_nm.get(index, 0.0) for index in range(1, TERMS + 1)]))

    def __add__(self, other: "Wavefront") -> Self:
        return type(self)(self.coefficients_nm + other.coefficients_nm)

    def rms_nm(self, telescope: Telescope) -> float:
        """Over the telescope's own pupil, without piston."""
        covariance = _covariance(aspect_of(telescope))
        return math.sqrt(max(0, self.coefficients_nm @ covariance @ self.coefficients_nm))

    def scaled_to(self, rms_nm: float, telescope: Telescope) -> Self:
        """The same shape, with `rms_nm` over the pupil of this `telescope`."""
        return type(self)(self.coefficients_nm * rms_nm / self.rms_nm(telescope))

    def without_tilt(self, telescope: Telescope) -> Self:
        """Less the plane that fits best over the pupil of this `telescope`."""
        covariance, tilts = _covariance(aspect_of(telescope)), slice(TILT - 1, TILT + 1)
        levelled = self.coefficients_nm.copy()
        levelled[tilts] -= np.linalg.solve(covariance[tilts, tilts], covariance[tilts] @ levelled)
        return type(self)(levelled)
