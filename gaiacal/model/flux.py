"""Scaling a working profile to unit flux, including the flux beyond the windows."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev

from gaiacal.arrays import Array
from gaiacal.profiles.effects import FLUX_FACTOR_ORDERS
from gaiacal.profiles.family import COLOUR_POINTS, SignalFamily, Support
from gaiacal.profiles.regressors import FEATURES

_HALO_POWER = 4.0

WingHeight: TypeAlias = Callable[[Array], Array]  # x² × the far profile, by colour coordinate


def total_flux(
    family: SignalFamily, colour: Array, diffraction: WingHeight | None, across: Array | float = 0.0
) -> Array:
    """The flux within the support, plus a wing on each side.

    Whatever its aberrations, a pupil's far wings fall as a known height / x². What the profile has
    above that is a halo, which falls faster. With unknown optics, the power is measured.
    """
    at_nodes = Support.of(family).at_nodes
    offset = family.x[at_nodes] - family.x[family.typical.argmax()]
    values, typical = family.values(colour, across)[..., at_nodes], family.typical[at_nodes]
    inside = total = values.sum(axis=-1) * 0.2
    for _ in range(3):  # the diffraction wings are a share of the total
        wings = np.zeros_like(inside)
        for distance in (offset, -offset):
            edge = distance.max() + 0.1
            outer = distance > 0.7 * edge
            inner = (distance > 0.45 * edge) & (distance <= 0.7 * edge)
            if not inner.any():
                continue
            far, rest, power = distance[outer], values[..., outer], _HALO_POWER
            if diffraction is None:
                fall = typical[inner].mean() / max(typical[outer].mean(), 1e-12)
                spacing = far.mean() / distance[inner].mean()
                power = float(np.clip(np.log(max(fall, 1)) / np.log(spacing), 2, 8))
            else:  # a profile with no such wings must not be given them
                seen = 1.5 * (rest * far**2).mean(axis=-1)
                height = np.clip(seen, 0, diffraction(colour) * total)
                wings, rest = wings + height / edge, rest - height[..., None] / far**2
            halo = np.maximum((rest * far**power).mean(axis=-1), 0)
            wings = wings + halo * edge ** (1 - power) / (power - 1)
        total = inside + wings
    return np.asarray(total)


def flux_factor(family: SignalFamily, diffraction: WingHeight | None) -> Chebyshev:
    """The factor that scales the family to unit flux, as a polynomial in colour."""
    totals = np.maximum(total_flux(family, COLOUR_POINTS, diffraction), 0.5)
    degree = min(_colour_degree(family), FLUX_FACTOR_ORDERS - 1)
    return Chebyshev.fit(COLOUR_POINTS, 1 / totals, degree, domain=(-1, 1))


def across_factor(family: SignalFamily, diffraction: WingHeight | None) -> Chebyshev:
    """The further factor needed away from the CCD's middle, as a polynomial across scan."""
    across = np.array([-1.0, 0.0, 1.0])
    totals = total_flux(family, np.full(3, family.typical_colour), diffraction, across).clip(0.5)
    return Chebyshev.fit(across, totals[1] / totals, 2)


def normalised(family: SignalFamily, in_colour: Chebyshev, in_place: Chebyshev) -> SignalFamily:
    """The family with unit flux: times its `flux_factor` and its `across_factor`."""

    def values(colour: Array, across: Array) -> Array:
        factor = in_colour(colour) * in_place(across)
        return np.asarray(family.values(colour, across) * factor[:, None])

    # The product is of higher order in colour; one more order takes all of it that matters.
    degree = _colour_degree(family)
    extra = FEATURES[:, 0] <= degree + bool(degree)
    extra &= FEATURES[:, 1] <= 2 * family.orders[:, 1].any()
    return family.refitted(values, sorted({*family.features, *np.flatnonzero(extra).tolist()}))


def _colour_degree(family: SignalFamily) -> int:
    return int(family.orders[family.orders[:, 1] == 0, 0].max())
