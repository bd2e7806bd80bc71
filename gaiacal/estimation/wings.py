"""Scaling a working profile to unit flux, including the flux beyond the windows."""

from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.equations import Support
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES, feature_values

_HALO_POWER = 4.0
_COLOURS = np.cos(np.pi * (np.arange(12) + 0.5) / 12)
_COLOUR_GRID, _ACROSS_GRID = (grid.ravel() for grid in np.meshgrid(_COLOURS, [-0.87, 0, 0.87]))
_COLOUR_ORDERS = int((FEATURES[:, 1] == 0).sum())


WingHeight: TypeAlias = Callable[[Array], Array]  # x² × the far profile, by colour coordinate


def total_flux(family: SignalFamily, colour: Array, diffraction: WingHeight | None) -> Array:
    """The flux within the support, plus a wing on each side.

    Whatever its aberrations, a pupil's far wings fall as a known height / x². What the profile has
    above that is a halo, which falls faster. With unknown optics, the power is measured.
    """
    at_nodes = Support.of(family).at_nodes
    offset = family.x[at_nodes] - family.x[family.typical.argmax()]
    values, typical = family.values(colour)[..., at_nodes], family.typical[at_nodes]
    inside = total = values.sum(axis=-1) * 0.2
    for _ in range(3):  # the diffraction wings are a share of the total
        wings = np.zeros_like(inside)
        for distance in (offset, -offset):
            edge = distance.max() + 0.1
            outer, inner = (
                distance > 0.7 * edge,
                (distance > 0.45 * edge) & (distance <= 0.7 * edge),
            )
            if not inner.any():
                continue
            far, rest, power = distance[outer], values[..., outer], _HALO_POWER
            if diffraction is None:
                fall = typical[inner].mean() / max(typical[outer].mean(), 1e-12)
                spacing = far.mean() / distance[inner].mean()
                power = float(np.clip(np.log(max(fall, 1)) / np.log(spacing), 2, 8))
            else:  # a profile with no such wings must not be given them
                height = np.clip(
                    1.5 * (rest * far**2).mean(axis=-1), 0, diffraction(colour) * total
                )
                wings, rest = wings + height / edge, rest - height[..., None] / far**2
            halo = np.maximum((rest * far**power).mean(axis=-1), 0)
            wings = wings + halo * edge ** (1 - power) / (power - 1)
        total = inside + wings
    return np.asarray(total)


def normalised(family: SignalFamily, diffraction: WingHeight | None) -> SignalFamily:
    """The same shapes with unit flux at every colour."""
    degree = int(family.orders[family.orders[:, 1] == 0, 0].max())
    totals = np.maximum(total_flux(family, _COLOURS, diffraction), 0.5)
    factor = np.polynomial.Chebyshev.fit(_COLOURS, 1 / totals, min(degree, 4), domain=(-1, 1))
    # The product is of higher order in colour; one more order takes all of it that matters.
    extra = range(min(degree + 2, _COLOUR_ORDERS)) if degree else ()
    features = sorted({*family.features, *extra})
    scaled = family.values(_COLOUR_GRID, _ACROSS_GRID) * factor(_COLOUR_GRID)[:, None]
    design = feature_values(_COLOUR_GRID, _ACROSS_GRID, FEATURES[features])
    return attrs.evolve(family, shapes=np.linalg.pinv(design) @ scaled, features=features)
