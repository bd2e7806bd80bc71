"""What diffraction lets a change of the optics do to a profile, while the wavefront is unknown.

One change of a wavefront fixes the shift and the shapes at every colour. The prior of a change is
its covariance over many random wavefronts. Where that is not how an instrument changes, the
evidence turns to the other components.

A wavefront W has the transfer function O(s, k) = ∫ exp(ik [W(u + s) − W(u − s)]) du, where s
shifts the pupil and k is the wavenumber. A profile is its Fourier integral, over a star's spectrum.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.polynomial.legendre import leggauss, legvander

from gaiacal.arrays import Array
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.instrument.diffraction import SHIFTS, Diffraction
from gaiacal.instrument.spectrum import CHANNELS_NM, channel_shares, planck_photons
from gaiacal.model.components import OF_DIFFRACTION, ShapeKind
from gaiacal.model.shapes import FineShapes
from gaiacal.profiles.family import COLOUR_POINTS
from gaiacal.profiles.variables import ORDERS

# The Legendre orders of each wavefront term, along and across the pupil. Terms that are constant
# along it do not change the profile, and are left out.
ALONG, ACROSS = np.array([(i, n - i) for n in range(1, 7) for i in range(n, max(n - 5, 0), -1)]).T
FOCUS = 1  # the index of the focus term
_PUPIL_NODES = (12, 5)
_WAVEFRONTS = 128
_RMS_NM = (25.0, 70.0)
_SIZES = 0.5**ACROSS / (ALONG + ACROSS) * np.isin(ALONG + ACROSS, range(2, 6))  # relative, by term
_BLUR, _REDDENING = 0.02, 0.1  # the scatter of a CCD's variance in pixels², and of its passband
_MIDDLE_NM = 650.0
_SMALL_NM = 0.5  # a change of the wavefront that acts linearly
_NEGLIGIBLE = 1e-3  # a change below this share of the largest is dropped


class KnownOptics(NamedTuple):
    """An instrument's optics and colours, as far as they are known beforehand."""

    diffraction: Diffraction
    bins: TemperatureBins

    def profiles(self, transfers: Array, fine: FineShapes, centre: float) -> Array:
        """The profiles [wavefront, colour, fine shape] that `transfer_functions` make.

        They are at the `COLOUR_POINTS`, with the geometric image at `centre`. The first shape's
        amount is 1, so each keeps its core's flux.
        """
        waves = fine.amounts(self.diffraction.waves(fine.support.x - centre))
        shares = channel_shares(planck_photons(self.bins.temperature(COLOUR_POINTS)))
        light = shares @ (transfers.swapaxes(0, 1) @ waves).real.swapaxes(0, 1)
        return np.asarray(light / light[..., :1])


def transfer_functions(wavefronts: Array) -> Array:
    """The transfer function O as [wavefront, spectral channel, shift].

    `wavefronts` is [wavefront, term], in nm RMS.
    """
    (along, of_along), (across, of_across) = map(leggauss, _PUPIL_NODES)
    shift = SHIFTS[:, None]
    ahead, behind = (legvander((1 - shift) * along + each, ALONG.max()) for each in (shift, -shift))
    terms = (ahead - behind)[:, :, None, ALONG] * legvander(across, ACROSS.max())[:, ACROSS]
    terms = terms.reshape(len(SHIFTS), -1, len(ALONG)) * np.sqrt((2 * ALONG + 1) * (2 * ACROSS + 1))
    paths_nm = np.tensordot(wavefronts, terms, (1, 2)).astype(np.float32)
    weights = np.outer(of_along, of_across).ravel().astype(np.float32) / 4
    phases = (2 * np.pi / nm * paths_nm for nm in CHANNELS_NM.tolist())
    sums = [np.cos(phase) @ weights + 1j * (np.sin(phase) @ weights) for phase in phases]
    return np.asarray(np.stack(sums, axis=1) * (1 - SHIFTS))


@cache
def _random_transfers() -> list[Array]:
    """The transfer functions of many random wavefronts, in three versions.

    These are: as drawn, after a small random change, and after a small change of focus.
    """
    rng = np.random.default_rng(0)
    drawn, changes = rng.normal(0, _SIZES / np.linalg.norm(_SIZES), (2, _WAVEFRONTS, len(ALONG)))
    drawn *= rng.uniform(*_RMS_NM, (_WAVEFRONTS, 1))
    focus = np.eye(len(ALONG))[FOCUS]
    return [transfer_functions(drawn + _SMALL_NM * change) for change in (0, changes, focus)]


@lru_cache(maxsize=8)
def changes_of(
    optics: KnownOptics, fine: FineShapes, centre: float
) -> dict[ShapeKind, list[Array]]:
    """The independent changes of a profile, for each kind of shape in `OF_DIFFRACTION`.

    Each kind has its changes [change, order in colour, x] and their sizes, largest first.
    """
    blur, reddening = np.random.default_rng(1).normal(size=(2, _WAVEFRONTS, 1, 1))
    blurring = -_BLUR * (2 * np.pi * optics.diffraction.frequencies) ** 2 / 2
    redder = _REDDENING * np.log(CHANNELS_NM / _MIDDLE_NM)[:, None]
    detector = 1 + blur * blurring + reddening * redder
    transfers = [each * detector for each in _random_transfers()]
    transfers.append(transfers[0] * (1 + blurring / 10))
    plain, *changed = (optics.profiles(each, fine, centre) for each in transfers)
    changes = [plain - plain.mean(axis=(0, 1)), *(changed - plain)]
    by_order = np.linalg.pinv(chebvander(COLOUR_POINTS, ORDERS - 1))
    found = (_independent(by_order @ each @ fine.values, fine.weights) for each in changes)
    return dict(zip(OF_DIFFRACTION, found, strict=True))


def _independent(changes: Array, weights: Array) -> list[Array]:
    """The principal components of these changes, and their sizes.

    They are scaled so that the largest alters a window as much as a shift of one pixel does.
    """
    flat = (changes * np.sqrt(weights)).reshape(len(changes), -1)
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(flat @ flat.T))
    kept, largest = variances > _NEGLIGIBLE**2 * variances[0], variances[0] ** 0.5
    return [np.tensordot(axes.T[kept], changes, 1) / largest, np.sqrt(variances[kept]) / largest]
