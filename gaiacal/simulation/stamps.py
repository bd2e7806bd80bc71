"""Two-dimensional images from the pupil, for the bright stars' windows."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline, RectBivariateSpline

from gaiacal.arrays import Array, group_rows
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.telescope import Telescope
from gaiacal.simulation.field import WavefrontField
from gaiacal.simulation.wavefront import Wavefront, aspect_of, zernikes
from gaiacal.sources.spectrum import CHANNELS_NM, channel_shares, planck_photons

STEP, _REACH = 0.2, 16  # pixels
OFFSETS = np.arange(-_REACH / STEP, _REACH / STEP) * STEP
_PUPIL = 72  # points on a side
_ASPECT = 3.0  # of a pixel: across scan, over along it
_INVERSE_K = np.linspace(1 / 50_000, 1 / 1800, 7)
_CHANNEL_STEP = 3
_SMEAR_NODES = 8


def optical_images(telescope: Telescope, ccd: CCD, wavefront: Wavefront, nm: Array) -> Array:
    """[wavelength, along, across] at `OFFSETS`: the share of the flux in a pixel's area there."""
    pupil, aspect = (np.arange(_PUPIL) + 0.5) * 2 / _PUPIL - 1, aspect_of(telescope)
    path_nm = zernikes(pupil[:, None], pupil, aspect) @ wavefront.coefficients_nm
    images = []
    for wavelength in nm:
        cutoff = float(telescope.cutoff(wavelength, ccd.pixel_um))
        cutoffs = cutoff, cutoff * aspect * _ASPECT
        along, across = (np.exp(-1j * np.pi * each * np.outer(OFFSETS, pupil)) for each in cutoffs)
        field = along @ np.exp(2j * np.pi * path_nm / wavelength) @ across.T / _PUPIL**2
        images.append(np.abs(field) ** 2 * np.prod(cutoffs))
    return np.array(images)


@lru_cache(maxsize=4)
def _splines(field: WavefrontField, unit: int) -> list[RectBivariateSpline]:
    """For each of `_INVERSE_K`, with the pixel, the diffusion and the steps of the charge."""
    telescope, ccd = field.instrument.telescope_of(unit), field.instrument.ccd_of(unit)
    images = optical_images(telescope, ccd, field.at(unit), CHANNELS_NM[::_CHANNEL_STEP])
    shares = channel_shares(planck_photons(1 / _INVERSE_K))[:, ::_CHANNEL_STEP]
    frequency = np.fft.fftfreq(len(OFFSETS), STEP)
    along, across = (
        np.sinc(frequency) * np.exp(-2 * (np.pi * frequency * ccd.diffusion_um / size) ** 2)
        for size in (ccd.pixel_um, _ASPECT * ccd.pixel_um)
    )
    along = along * np.sinc(frequency / ccd.tdi_phases if ccd.tdi_phases else 0)
    spectra = np.fft.fft2(np.tensordot(shares / shares.sum(axis=1)[:, None], images, 1))
    images = np.fft.ifft2(spectra * np.outer(along, across)).real
    return [RectBivariateSpline(OFFSETS, OFFSETS, image) for image in images]


def spread_across(
    field: WavefrontField, unit: Array, kelvin: Array, stars: Array, size: tuple[int, int]
) -> Array:
    """[window, along, across]: each pixel's light, over its sample's for a sharp, centred star.

    `stars` are [window, 3]: the place along and across from the first pixel, and the smear.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_SMEAR_NODES)
    result = np.empty((len(unit), *size))
    fit = np.linalg.inv(np.vander(_INVERSE_K * 2000))
    for index, rows in group_rows(unit).items():
        splines = _splines(field, index)
        in_colour = np.vander(2000 / kelvin[rows], len(splines)) @ fit
        table = np.array([spline.get_coeffs() for spline in splines])
        knots = splines[0].get_knots()
        for row, colour in zip(rows, in_colour, strict=True):
            along, across, smear = stars[row]
            y = np.arange(size[1])[:, None] - across + smear / 2 * nodes
            y = np.vstack([y, np.arange(size[1])[:, None] - (size[1] - 1) / 2 + 0 * nodes])
            x_basis, y_basis = (
                BSpline.design_matrix(places, of_axis, 3)
                for places, of_axis in zip(
                    (np.arange(size[0]) - along, y.ravel()), knots, strict=True
                )
            )
            image = y_basis @ (x_basis @ (colour @ table).reshape(len(OFFSETS), -1)).T
            pixels, centred = (image.T.reshape(size[0], 2, size[1], -1) @ weights).swapaxes(0, 1)
            result[row] = pixels / centred.sum(axis=1, keepdims=True)
    return result
