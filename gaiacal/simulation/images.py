"""Noise-free images of many stars in one unit."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1

from gaiacal.arrays import Array
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.spectrum import CHANNELS_NM, channel_shares, planck_photons
from gaiacal.instrument.telescope import Telescope
from gaiacal.jit import kernel, step
from gaiacal.simulation.changes import transmission
from gaiacal.simulation.mission import CcdTraits
from gaiacal.simulation.optics import Optics
from gaiacal.simulation.wavefront import FOCUS, Wavefront, WavefrontField

_STEPS = 32  # grid points a pixel; cubic interpolation between them is good to 2e-8
_REACH = 18  # pixels
_X = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
_FOCUS_NODES, _DEPTH_NODES = 4, 3
_INVERSE_K = np.linspace(1 / 500_000, 1 / 1400, 72)


@lru_cache(maxsize=4)
def _optics(telescope: Telescope, ccd: CCD) -> Optics:
    return Optics(telescope, ccd, _X)


def blackbodies(temperature: Array) -> tuple[Array, Array]:
    """Where temperatures fall among the rows of a table of spectra, and that table."""
    place = (1 / temperature - _INVERSE_K[0]) / (_INVERSE_K[1] - _INVERSE_K[0])
    return place, channel_shares(planck_photons(1 / _INVERSE_K))


@lru_cache(maxsize=256)  # entries of 1 MB: all of Gaia, before and after a refocus
def _monochromatic(field: WavefrontField, unit: int, refocus_nm: float) -> Array:
    """A unit's monochromatic profiles [channel, x, across], at the CCD's two edges and middle."""
    ccd = field.instrument.ccd_of(unit)
    blurring = CCD(pixel_um=ccd.pixel_um, diffusion_um=ccd.diffusion_um, tdi_phases=ccd.tdi_phases)
    optics = _optics(field.instrument.telescope_of(unit), blurring)
    focus = Wavefront.of({FOCUS: refocus_nm})
    return np.stack([optics.monochromatic(field.at(unit, a) + focus) for a in (-1, 0, 1)], axis=-1)


def profile_table(
    field: WavefrontField, unit: int, shares: Array, state: tuple[float, float], traits: CcdTraits
) -> Array:
    """One unit's profiles [spectrum, x, across], in one of the states of `state_weights`."""
    refocus_nm, depth = state
    padded = np.concatenate([shares, np.zeros((max(0, 4 - len(shares)), shares.shape[1]))])
    response = np.exp(traits.red_response * (CHANNELS_NM - 700) / 300)
    detected = padded * transmission(depth) * response
    table = np.tensordot(detected, _monochromatic(field, unit, refocus_nm), 1)
    if traits.blur:  # to first order, a convolution adds half its variance times the curvature
        table[:, 1:-1] += traits.blur / 2 * _STEPS**2 * np.diff(table, 2, axis=1)
    return table


@step
def _cubic(place: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    first = max(0, min(int(place) - 1, size - 4))
    u = place - first
    return first, (
        -(u - 1) * (u - 2) * (u - 3) / 6,
        u * (u - 2) * (u - 3) / 2,
        -u * (u - 1) * (u - 3) / 2,
        u * (u - 1) * (u - 2) / 6,
    )


@kernel
def draw(table: Array, spectrum: Array, across: Array, first_x: Array, length: int) -> Array:
    """Images [sample, star] for unit flux. A fractional `spectrum` lies between two rows."""
    spectra, points, _ = table.shape
    images = np.zeros((length, len(first_x)))
    for star in range(len(first_x)):
        row, in_colour = _cubic(spectrum[star], spectra)
        a = across[star]
        before, middle, after = a * (a - 1) / 2, 1 - a * a, a * (a + 1) / 2
        for k in range(length):
            place = (first_x[star] + k + _REACH) * _STEPS
            if 0 <= place < points:
                point, in_x = _cubic(place, points)
                total = 0.0
                for i in range(4):
                    for j in range(4):
                        cell = table[row + i, point + j]
                        value = before * cell[0] + middle * cell[1] + after * cell[2]
                        total += in_colour[i] * in_x[j] * value
                images[k, star] = total
    return images


def state_weights(focus_nm: Array, depth: Array) -> Iterator[tuple[tuple[float, float], Array]]:
    """A few states of the optics, as (focus, depth), each with its image's weight in each star's.

    Where the stars have many states, their images are interpolated, to about 1e-7 of the peak.
    """
    states, state = np.unique(focus_nm + 1j * depth, return_inverse=True)
    if len(states) <= _FOCUS_NODES * _DEPTH_NODES:
        yield from (((each.real, each.imag), state == n) for n, each in enumerate(states))
        return
    for focus, in_focus in _lagrange(focus_nm, _FOCUS_NODES + int(np.ptp(focus_nm) / 10)):
        for ice, in_ice in _lagrange(depth, _DEPTH_NODES + int(np.ptp(depth) / 0.2)):
            yield (focus, ice), in_focus * in_ice


def _lagrange(values: Array, count: int) -> Iterator[tuple[float, Array]]:
    """Chebyshev's nodes over the values' range, and each node's weight for each value."""
    nodes = np.unique(np.interp(chebpts1(count), (-1, 1), (values.min(), values.max())))
    for node in nodes:
        others = nodes[nodes != node]
        yield float(node), ((values[:, None] - others) / (node - others)).prod(axis=1)
