"""What diffraction lets a change of the optics do to a profile, while the wavefront is unknown.

One change of a wavefront fixes the shift and the shapes at every colour. The prior of a change is
its covariance over many random wavefronts. Where that is not how an instrument changes, the
evidence turns to the other components.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gaiacal.arrays import Array
from gaiacal.estimation.model.optics.pupil import (
    ACROSS,
    ALONG,
    BLUR,
    FOCUS,
    SLOPE,
    STATE,
    TERMS,
    Imager,
    Optics,
)
from gaiacal.estimation.model.shapes import FineShapes
from gaiacal.profiles.family import COLOUR_POINTS
from gaiacal.profiles.model.components import Shapes
from gaiacal.profiles.model.variables import ORDERS

_WAVEFRONTS = 128
_RMS_NM = (25.0, 70.0)
_SIZES = 0.5**ACROSS / (ALONG + ACROSS) * np.isin(ALONG + ACROSS, range(2, 6))  # of the terms
_SCATTER = {BLUR: 0.02, SLOPE: 0.1}
_NEGLIGIBLE = 1e-3  # of the largest change


@lru_cache(maxsize=8)
def changes_of(
    optics: Optics, fine: FineShapes, centre: float
) -> dict[Shapes, tuple[Array, Array]]:
    """For each kind: independent changes [change, order in colour, x], and their falling sizes."""
    rng, states = np.random.default_rng(0), np.zeros((_WAVEFRONTS, STATE))
    ours, others = rng.normal(0, _SIZES / np.linalg.norm(_SIZES), (2, _WAVEFRONTS, TERMS))
    states[:, :TERMS] = ours * rng.uniform(*_RMS_NM, (_WAVEFRONTS, 1))
    states[:, list(_SCATTER)] = rng.normal(0, list(_SCATTER.values()), (_WAVEFRONTS, len(_SCATTER)))
    made = Imager.of(optics, fine, centre, tuple(COLOUR_POINTS)).profiles(states, True)
    profiles, slopes = made[:, 0], made[:, 1:]
    changes = {
        Shapes.DIFFRACTION: profiles - profiles.mean(axis=(0, 1)),
        Shapes.WAVEFRONT: np.einsum("wt,wtcs->wcs", others, slopes[:, :TERMS]),
        Shapes.FOCUS: slopes[:, FOCUS],
        Shapes.BLUR: slopes[:, BLUR],
    }
    by_order = np.linalg.pinv(chebvander(COLOUR_POINTS, ORDERS - 1))
    return {
        kind: _independent(by_order @ each @ fine.values, fine.weights)
        for kind, each in changes.items()
    }


def _independent(changes: Array, weights: Array) -> tuple[Array, Array]:
    """Principal components. The largest alters a window as much as a shift of one pixel does."""
    flat = (changes * np.sqrt(weights)).reshape(len(changes), -1)
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(flat @ flat.T))
    kept, largest = variances > _NEGLIGIBLE**2 * variances[0], variances[0] ** 0.5
    return np.tensordot(axes.T[kept], changes, 1) / largest, np.sqrt(variances[kept]) / largest
