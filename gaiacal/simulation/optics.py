"""The profiles that an aberrated telescope makes on a CCD."""

import math
from functools import cache, cached_property

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from gaiacal.arrays import Array, array_field
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.diffraction import SHIFTS, Diffraction
from gaiacal.instrument.source import Source
from gaiacal.instrument.spectrum import CHANNELS_NM
from gaiacal.instrument.telescope import Telescope
from gaiacal.profiles.signal import Signal
from gaiacal.simulation.wavefront import TERMS, Wavefront, aspect_of, zernikes

_NODES_ALONG, _NODES_ACROSS = 24, 10
_WAVENUMBERS = 2 * np.pi / CHANNELS_NM


@cache
def _spectral_nodes(count: int) -> tuple[Array, Array]:
    """A few wavenumbers, and the matrix that interpolates from them to every channel."""
    if count >= len(_WAVENUMBERS):
        return _WAVENUMBERS.astype(np.float32), np.eye(len(_WAVENUMBERS))
    middle, half = (_WAVENUMBERS[0] + _WAVENUMBERS[-1]) / 2, np.ptp(_WAVENUMBERS) / 2
    nodes = (middle + half * chebpts1(count)).astype(np.float32)
    known, wanted = (chebvander((k - middle) / half, count - 1) for k in (nodes, _WAVENUMBERS))
    return nodes, wanted @ np.linalg.inv(known)


@cache
def _overlap(aspect: float) -> tuple[Array, Array]:
    """Each Zernike's difference between the pupil and its shifted copy, and quadrature weights."""
    along, along_weights = np.polynomial.legendre.leggauss(_NODES_ALONG)
    across, across_weights = np.polynomial.legendre.leggauss(_NODES_ACROSS)
    shift = SHIFTS[:, None, None]
    middle = (1 - shift) * along[:, None]
    difference = zernikes(middle + shift, across, aspect) - zernikes(middle - shift, across, aspect)
    weights = np.outer(along_weights, across_weights).ravel() / 4
    return difference.reshape(-1, TERMS), weights.astype(np.float32)


@attrs.frozen
class Optics:
    """The profiles that wavefronts make.

    Binning across scan keeps only the along-scan axis of the optical transfer function, and that is
    the pupil's autocorrelation along scan. Gauss-Legendre quadrature gives it for a continuous
    pupil, with no grid and no aliasing.

    Args:
        telescope, ccd: The unit's telescope and CCD.
        x: Offsets from the geometric image, in pixels.
    """

    telescope: Telescope
    ccd: CCD
    x: Array = array_field()

    @cached_property
    def _waves(self) -> Array:
        waves = Diffraction(self.telescope, self.ccd).waves(self.x)
        return np.concatenate([waves.real, waves.imag], axis=1)

    def monochromatic(self, wavefront: Wavefront) -> Array:
        """The profiles [spectral channel, x] of a `wavefront`, each of unit flux."""
        differences, weights = _overlap(aspect_of(self.telescope))
        path_nm = (differences @ wavefront.coefficients_nm).astype(np.float32)
        turn = float(np.abs(path_nm).max() * np.ptp(_WAVENUMBERS) / 2)
        wavenumbers, to_channels = _spectral_nodes(math.ceil(9 + 1.6 * turn))  # good to 1e-7
        phase = np.outer(wavenumbers, path_nm).reshape(-1, len(weights))
        parts = [(part(phase) @ weights).reshape(len(wavenumbers), -1) for part in (np.cos, np.sin)]
        transfer = to_channels @ np.concatenate([part * (1 - SHIFTS) for part in parts], axis=1)
        return (transfer[:, None, :] @ self._waves)[:, 0]

    def signal(self, wavefront: Wavefront, source: Source) -> Signal:
        """The profile that a `wavefront` makes of a `source`."""
        return Signal(self.x, source.spectrum.shares @ self.monochromatic(wavefront))
