"""Two-dimensional images from the pupil, for the bright stars' windows."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, RectBivariateSpline

from gaiacal.arrays import Array, group_rows, in_parts
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.spectrum import CHANNELS_NM, channel_shares, planck_photons
from gaiacal.instrument.telescope import Telescope
from gaiacal.simulation.wavefront import Wavefront, WavefrontField, aspect_of, zernikes

STEP, _REACH = 0.2, 16  # pixels
OFFSETS = np.arange(-_REACH / STEP, _REACH / STEP) * STEP
_PUPIL = 72  # points on a side
PIXEL_ASPECT = 3.0  # a pixel's size across scan, over that along it
_INVERSE_K = np.linspace(1 / 50_000, 1 / 1800, 7)
_CHANNEL_STEP = 3
_SMEAR_NODES = 8
_CHUNK = 64  # windows drawn at a time


def optical_images(telescope: Telescope, ccd: CCD, wavefront: Wavefront, nm: Array) -> Array:
    """Images [wavelength, along, across] at `OFFSETS`, as shares of the flux in a pixel's area."""
    pupil, aspect = (np.arange(_PUPIL) + 0.5) * 2 / _PUPIL - 1, aspect_of(telescope)
    path_nm = zernikes(pupil[:, None], pupil, aspect) @ wavefront.coefficients_nm
    images = []
    for wavelength in nm:
        cutoff = float(telescope.cutoff(wavelength, ccd.pixel_um))
        cutoffs = cutoff, cutoff * aspect * PIXEL_ASPECT
        along, across = (np.exp(-1j * np.pi * each * np.outer(OFFSETS, pupil)) for each in cutoffs)
        field = along @ np.exp(2j * np.pi * path_nm / wavelength) @ across.T / _PUPIL**2
        images.append(np.abs(field) ** 2 * np.prod(cutoffs))
    return np.array(images)


@lru_cache(maxsize=4)
def _splines(field: WavefrontField, unit: int) -> list[RectBivariateSpline]:
    """A spline of a unit's image for each of `_INVERSE_K`, with pixel, diffusion and TDI steps."""
    telescope, ccd = field.instrument.telescope_of(unit), field.instrument.ccd_of(unit)
    images = optical_images(telescope, ccd, field.at(unit), CHANNELS_NM[::_CHANNEL_STEP])
    shares = channel_shares(planck_photons(1 / _INVERSE_K))[:, ::_CHANNEL_STEP]
    frequency = np.fft.fftfreq(len(OFFSETS), STEP)
    sideways = CCD(pixel_um=PIXEL_ASPECT * ccd.pixel_um, diffusion_um=ccd.diffusion_um)
    spectra = np.fft.fft2(np.tensordot(shares / shares.sum(axis=1)[:, None], images, 1))
    images = np.fft.ifft2(
        spectra * np.outer(ccd.transfer(frequency), sideways.transfer(frequency))
    ).real
    return [RectBivariateSpline(OFFSETS, OFFSETS, image) for image in images]


def spread_across(
    field: WavefrontField, unit: Array, kelvin: Array, stars: Array, size: tuple[int, int]
) -> Array:
    """How each sample's light is spread across scan, as [window, along, across].

    A value is a pixel's light, over that of its whole sample for a sharp, centred star.

    `stars` are [window, 6]: the place along and across from the first pixel; the smear; and a
    companion's flux ratio, with its offsets along and across.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_SMEAR_NODES)
    along, across, smear, ratio, second_along, second_across = stars.T
    result = np.zeros((len(unit), size[0], 2 * size[1]))
    fit = np.linalg.inv(np.vander(_INVERSE_K * 2000))
    # Each star is drawn where it is, and then again as if it were sharp and centred.
    x, y = np.arange(size[0]) - along[:, None], np.arange(size[1]) - across[:, None]
    centred = np.arange(size[1]) - (size[1] - 1) / 2 + 0 * y
    smeared = np.repeat([1, 0], size[1])[:, None] * nodes / 2
    for index, windows in group_rows(unit).items():
        splines = _splines(field, index)
        table = np.hstack([spline.get_coeffs().reshape(len(OFFSETS), -1) for spline in splines])
        knots = splines[0].get_knots()
        for rows, is_second in ((windows, 0), (windows[ratio[windows] > 0], 1)):
            for part in in_parts(rows, _CHUNK):
                dx, dy = (is_second * each[part, None] for each in (second_along, second_across))
                places = np.hstack([y[part] - dy, centred[part]])[..., None]
                in_y = _basis(places + smear[part, None, None] * smeared, knots[1], weights)
                lines = _basis((x[part] - dx)[..., None], knots[0], np.ones(1)) @ table
                colour = np.vander(2000 / kelvin[part], len(splines)) @ fit
                lines = colour[:, None, None] @ lines.reshape(len(part), size[0], len(splines), -1)
                in_y = in_y.toarray().reshape(len(part), -1, len(OFFSETS)).swapaxes(1, 2)
                result[part] += ratio[part, None, None] ** is_second * (lines[:, :, 0] @ in_y)
    return result[..., : size[1]] / result[..., size[1] :].sum(axis=2, keepdims=True)


def _basis(places: Array, knots: Array, weights: Array) -> Any:
    """The cubic B-splines at `places`, summed with `weights` over the last axis; sparse."""
    design = BSpline.design_matrix(places.ravel().clip(OFFSETS[0], OFFSETS[-1]), knots, 3)
    return sparse.kron(sparse.eye_array(places.size // len(weights)), weights[None]) @ design
