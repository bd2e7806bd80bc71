"""What diffraction lets a change of the optics do to a profile, while the wavefront is unknown.

One change of a wavefront fixes the shift and the shapes at every colour. The prior of a change is
its covariance over many random wavefronts. Where that is not how an instrument changes, the
evidence turns to the other components.

A wavefront W has the transfer function O(s, k) = ∫ exp(ik [W(u + s) − W(u − s)]) du, where s
shifts the pupil and k is the wavenumber. O is smooth in both, so it is computed at a few of each.
Interpolation, the CCD, the Fourier integral and the stars' spectra are then one fixed matrix.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.polynomial.legendre import leggauss, legvander

from gaiacal.arrays import Array
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.instrument.diffraction import SHIFTS, Diffraction
from gaiacal.instrument.spectrum import CHANNELS_NM, channel_shares, planck_photons
from gaiacal.model.components import Shapes
from gaiacal.model.shapes import FineShapes
from gaiacal.profiles.family import COLOUR_POINTS
from gaiacal.profiles.variables import ORDERS

# Legendre's orders along and across the pupil. What is constant along it does nothing.
ALONG, ACROSS = np.array([(i, n - i) for n in range(1, 7) for i in range(n, max(n - 5, 0), -1)]).T
# A state has these terms of the wavefront in nm RMS; then the variance that the CCD adds, in
# pixels²; then the passband's slope and bend.
FOCUS = 1
TERMS = len(ALONG)
BLUR, SLOPE, BEND = range(TERMS, STATE := TERMS + 3)
_PUPIL_NODES, _SHIFT_NODES, _WAVENUMBER_NODES = (12, 5), 20, 9
_WAVENUMBERS = 2 * np.pi / CHANNELS_NM
_MIDDLE_NM = 650.0
_WAVEFRONTS = 128
_RMS_NM = (25.0, 70.0)
_SIZES = 0.5**ACROSS / (ALONG + ACROSS) * np.isin(ALONG + ACROSS, range(2, 6))  # of the terms
_SCATTER = {BLUR: 0.02, SLOPE: 0.1}
_NEGLIGIBLE = 1e-3  # of the largest change


class Optics(NamedTuple):
    """An instrument's, as far as they are known beforehand."""

    diffraction: Diffraction
    bins: TemperatureBins


def _nodes(wanted: Array, count: int) -> tuple[Array, Array]:
    """Chebyshev's over these values, and the weights [value, node] that interpolate."""
    nodes, low, high = chebpts1(count), wanted.min(), wanted.max()
    known, weights = (
        chebvander(each, count - 1) for each in (nodes, np.interp(wanted, (low, high), (-1, 1)))
    )
    return np.interp(nodes, (-1, 1), (low, high)), weights @ np.linalg.inv(known)


@cache
def _differences() -> tuple[Array, Array]:
    """Each term's W(u + s) − W(u − s) as [shift, point, term]; and the points' weights."""
    (along, of_along), (across, of_across) = map(leggauss, _PUPIL_NODES)
    shift = _nodes(SHIFTS, _SHIFT_NODES)[0][:, None]
    ahead, behind = (legvander((1 - shift) * along + each, ALONG.max()) for each in (shift, -shift))
    terms = (ahead - behind)[:, :, None, ALONG] * legvander(across, ACROSS.max())[:, ACROSS]
    terms = terms.reshape(len(shift), -1, TERMS) * np.sqrt((2 * ALONG + 1) * (2 * ACROSS + 1))
    return terms.astype(np.float32), (np.outer(of_along, of_across).ravel() / 4).astype(np.float32)


def _transfers(wavefronts: Array, with_derivatives: bool) -> Array:
    """[wavefront, O or its derivative by a term, shift × (real or imaginary) × wavenumber]"""
    (differences, weights), count = _differences(), len(wavefronts)
    k = _nodes(_WAVENUMBERS, _WAVENUMBER_NODES)[0].astype(np.float32)
    result = np.empty((count, 1 + TERMS * with_derivatives, len(differences), 2, len(k)), k.dtype)
    for shift, terms in enumerate(differences):
        phase = np.multiply.outer(k, wavefronts.astype(k.dtype) @ terms.T).reshape(-1, len(terms))
        for part, wave in enumerate((np.cos(phase), np.sin(phase))):
            result[:, 0, shift, part] = (wave @ weights).reshape(len(k), count).T
            if with_derivatives:  # times ik
                sums = (wave @ (terms * weights[:, None])).reshape(len(k), count, -1)
                result[:, 1:, shift, 1 - part] = sums.transpose(1, 2, 0) * (-k if part else k)
    return result.reshape(count, result.shape[1], -1)


@attrs.frozen(eq=False)
class Imager:
    """`matrix` is [plain or by blur or by the passband, transfer, colour, fine shape]."""

    matrix: Array

    @staticmethod
    @lru_cache(maxsize=8)
    def of(optics: Optics, fine: FineShapes, centre: float, colours: tuple[float, ...]) -> "Imager":
        """For stars at these coordinates of colour, whose geometric image is at `centre`."""
        waves = optics.diffraction.waves(fine.support.x - centre) * (1 - SHIFTS)[:, None]
        waves = fine.amounts(np.stack([waves.real, -waves.imag], axis=2))
        blur = -((2 * np.pi * optics.diffraction.frequencies[..., None, None]) ** 2) / 2
        redness = np.log(CHANNELS_NM / _MIDDLE_NM)[:, None, None, None]
        kinds = np.array([waves, blur * waves, redness * waves, redness**2 * waves])
        kinds = np.tensordot(_nodes(SHIFTS, _SHIFT_NODES)[1], kinds, (0, 2))
        shares = channel_shares(planck_photons(optics.bins.temperature(np.array(colours))))
        spectra = shares[:, :, None] * _nodes(_WAVENUMBERS, _WAVENUMBER_NODES)[1]
        matrix = np.tensordot(kinds, spectra, (2, 1)).transpose(1, 0, 2, 5, 4, 3)
        return Imager(matrix.reshape(len(matrix), -1, *matrix.shape[-2:]).astype(np.float32))

    def profiles(self, states: Array, with_derivatives: bool = False) -> Array:
        """[state, the profile or its derivative by each entry, colour, fine shape]

        The first shape's amount is 1, so each colour keeps its core's flux.
        """
        transfers = _transfers(states[:, :TERMS], with_derivatives)
        light = np.tensordot(transfers, self.matrix[0], 1).astype(float)
        others = np.tensordot(transfers[:, 0], self.matrix[1:], (1, 1))
        light[:, 0] += np.einsum("nk,nkcs->ncs", states[:, TERMS:], others)
        if with_derivatives:
            light = np.hstack([light, others])
        light /= light[:, :1, :, :1]
        light[:, 1:] -= light[:, :1] * light[:, 1:, :, :1]
        return light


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
