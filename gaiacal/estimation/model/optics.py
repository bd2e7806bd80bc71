"""What diffraction lets a change of the optics do to a profile, at all colours together.

A wavefront W has the transfer function O(s, k) = ∫ exp(ik [W(u + s) − W(u − s)]) du, where s
shifts the pupil. So one change of W fixes the shift and the shapes at every wavenumber k. No W is
ever fitted: the prior of a change is its covariance over many random wavefronts. Where that is not
how an instrument changes, the evidence turns to the other components.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss, legvander

from gaiacal.arrays import Array
from gaiacal.estimation.model.shapes import CORE_FLUX, FineShapes
from gaiacal.profiles.components import Shapes
from gaiacal.profiles.diffraction import SHIFTS, Diffraction
from gaiacal.profiles.family import COLOUR_POINTS
from gaiacal.profiles.variables import ORDERS
from gaiacal.sources.bins import TemperatureBins
from gaiacal.sources.spectrum import CHANNELS_NM, channel_shares, planck_photons

_WAVEFRONTS = 128
_RMS_NM = (25.0, 70.0)
# Legendre's orders along and across the pupil. A plane, or what is constant along it, does nothing.
_ALONG, _ACROSS = np.array([(i, j) for i in range(1, 6) for j in range(4) if 1 < i + j < 6]).T
_FOCUS = (_ALONG == 2) & (_ACROSS == 0)
_NODES = (12, 5)  # of the quadrature over the pupil
_BLUR, _REDDENING = 0.02, 0.1  # the scatter of the CCD's variance in pixels², and of the passband
_NEGLIGIBLE = 1e-3  # of the largest change


class Optics(NamedTuple):
    """An instrument's, as far as they are known beforehand."""

    diffraction: Diffraction
    bins: TemperatureBins


@cache
def _transfers() -> Array:
    """[channel, kind, wavefront, shift]: O, its change by any other wavefront, and by focus."""
    (along, of_along), (across, of_across) = map(leggauss, _NODES)
    shift, rng = SHIFTS[:, None], np.random.default_rng(0)
    ahead, behind = (
        legvander((1 - shift) * along + each, _ALONG.max()) for each in (shift, -shift)
    )
    terms = (ahead - behind)[:, :, None, _ALONG] * legvander(across, _ACROSS.max())[:, _ACROSS]
    terms = terms.reshape(len(SHIFTS), -1, len(_ALONG)) * np.sqrt(
        (2 * _ALONG + 1) * (2 * _ACROSS + 1)
    )
    sizes = 0.5**_ACROSS / (_ALONG + _ACROSS)
    ours, others = rng.normal(0, sizes / np.linalg.norm(sizes), (2, _WAVEFRONTS, len(sizes)))
    ours *= rng.uniform(*_RMS_NM, (_WAVEFRONTS, 1))
    path_nm, *changes = (
        np.tensordot(each, terms, (1, 2)).astype(np.float32)
        for each in (ours, others, np.tile(_FOCUS, (_WAVEFRONTS, 1)))
    )
    area = np.outer(1 - SHIFTS, np.outer(of_along, of_across) / 4)
    factors = (np.stack([np.ones_like(path_nm), *changes]) * area).astype(np.float32)

    def at(k: np.float32) -> Array:
        real, imaginary = (np.vecdot(factors, part(k * path_nm)) for part in (np.cos, np.sin))
        return np.asarray((real + 1j * imaginary) * np.array([1, 1j * k, 1j * k])[:, None, None])

    return np.array([at(k) for k in (2 * np.pi / CHANNELS_NM).astype(np.float32)], np.complex64)


@lru_cache(maxsize=8)
def changes_of(
    optics: Optics, fine: FineShapes, centre: float
) -> dict[Shapes, tuple[Array, Array]]:
    """For each kind: independent changes [change, order in colour, x], and their falling sizes."""
    x, rng, transfers = fine.support.x, np.random.default_rng(1), _transfers()
    squares = (2 * np.pi * optics.diffraction.frequencies[:, None]) ** 2 / 2
    blur, reddening = rng.normal(0, [[_BLUR], [_REDDENING]], (2, _WAVEFRONTS))
    every = np.concatenate([transfers, transfers[:, :1] * squares[:, None]], axis=1)
    every *= (
        np.exp(-squares * blur[:, None]) * (CHANNELS_NM / 650)[:, None, None] ** reddening[:, None]
    )[:, None]
    every, waves = every.reshape(len(every), -1, len(SHIFTS)), optics.diffraction.waves(x - centre)
    light = every.astype(np.complex64).view(np.float32) @ np.stack(
        [waves.real, -waves.imag], 2, dtype=np.float32
    ).reshape(len(waves), -1, len(x))
    shares = channel_shares(planck_photons(optics.bins.temperature(COLOUR_POINTS)))
    images = np.tensordot(shares.astype(np.float32), light, 1).reshape(
        len(shares), -1, _WAVEFRONTS, len(x)
    )
    # Each colour keeps its core's flux.
    cores = (images @ fine.extent.gauge(x)[0])[..., None] / CORE_FLUX
    profiles = images[:, :1] / cores[:, :1]
    changes = (images - profiles * cores) / cores[:, :1]
    changes[:, :1] = profiles - profiles.mean(axis=(0, 2))
    by_order = np.tensordot(np.linalg.pinv(chebvander(COLOUR_POINTS, ORDERS - 1)), changes, 1)
    kinds = Shapes.DIFFRACTION, Shapes.WAVEFRONT, Shapes.FOCUS, Shapes.BLUR
    return {
        kind: _independent(each, fine.weights)
        for kind, each in zip(kinds, by_order.transpose(1, 2, 0, 3), strict=True)
    }


def _independent(changes: Array, weights: Array) -> tuple[Array, Array]:
    """Principal components. The largest alters a window as much as a shift of one pixel does."""
    flat = (changes * np.sqrt(weights)).reshape(len(changes), -1)
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(flat @ flat.T))
    kept, largest = variances > _NEGLIGIBLE**2 * variances[0], variances[0] ** 0.5
    return np.tensordot(axes.T[kept], changes, 1) / largest, np.sqrt(variances[kept]) / largest
