"""Scaling a working profile to unit flux, including the flux beyond the windows."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.calibration.equations import Support
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES, feature_values

_COLOURS = np.cos(np.pi * (np.arange(12) + 0.5) / 12)
_COLOUR_GRID, _ACROSS_GRID = (grid.ravel() for grid in np.meshgrid(_COLOURS, [-0.87, 0, 0.87]))
_COLOUR_ORDERS = int((FEATURES[:, 1] == 0).sum())


def total_flux(family: SignalFamily, colour: Array | float, cutoff: float | None) -> Array:
    """The flux within the support, plus a power-law wing on each side.

    With a known `cutoff` (cycles a pixel, in red light) the wings are those of diffraction: they
    fall as 1/x², and no higher than 1 / (2π² cutoff x²). Otherwise the power is measured.
    """
    at_nodes = Support.of(family).at_nodes
    offset = family.x[at_nodes] - family.x[family.typical.argmax()]
    values, typical = family.values(colour)[..., at_nodes], family.typical[at_nodes]
    total = values.sum(axis=-1) * 0.2
    for distance in (offset, -offset):
        edge = distance.max() + 0.1
        outer, inner = distance > 0.7 * edge, (distance > 0.45 * edge) & (distance <= 0.7 * edge)
        if not inner.any():
            continue
        power = 2.0
        if cutoff is None:
            fall = typical[inner].mean() / max(typical[outer].mean(), 1e-12)
            spacing = distance[outer].mean() / distance[inner].mean()
            power = float(np.clip(np.log(max(fall, 1)) / np.log(spacing), 2, 8))
        height = np.maximum((values[..., outer] * distance[outer] ** power).mean(axis=-1), 0)
        if cutoff is not None:
            height = np.minimum(height, 1 / (2 * np.pi**2 * cutoff))
        total = total + height * edge ** (1 - power) / (power - 1)
    return np.asarray(total)


def normalised(family: SignalFamily, cutoff: float | None) -> SignalFamily:
    """The same shapes with unit flux at every colour."""
    degree = int(family.orders[family.orders[:, 1] == 0, 0].max())
    totals = np.maximum(total_flux(family, _COLOURS, cutoff), 0.5)
    factor = np.polynomial.Chebyshev.fit(_COLOURS, 1 / totals, min(degree, 3), domain=(-1, 1))
    # The product is of higher order in colour; one more order takes all of it that matters.
    extra = range(min(degree + 2, _COLOUR_ORDERS)) if degree else ()
    features = sorted({*family.features, *extra})
    scaled = family.values(_COLOUR_GRID, _ACROSS_GRID) * factor(_COLOUR_GRID)[:, None]
    design = feature_values(_COLOUR_GRID, _ACROSS_GRID, FEATURES[features])
    return attrs.evolve(family, shapes=np.linalg.pinv(design) @ scaled, features=features)
