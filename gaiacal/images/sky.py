"""An image without its sky, and with its bad pixels bridged."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from gaiacal.arrays import Array
from gaiacal.errors import MissingExtraError
from gaiacal.tables.formats.astro import quietly

_BOXES = (48, 24, 12)  # the sides of the sky's boxes, in the pixels that are looked at
_UNEVEN = 0.5  # of a pixel's noise: a sky that smaller boxes change by more needs those
_LOOKED_AT = 1_500_000  # pixels: more are not needed for a smooth sky
_LAG = 3  # pixels between two whose difference gives the noise; nearer ones may be correlated
_HOT_PIXEL = 0.04  # a star's four neighbours have at least this share of its peak
_TRACK = 0.03  # the median of its eight has this share, unlike a cosmic ray's track
_AROUND = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]


class Cleaned(NamedTuple):
    stars: Array  # the image minus the sky; a bad pixel has its neighbours' mean
    bad: Array
    sky: Array  # at every `step`-th pixel, like the noise
    noise: Array
    step: int

    def sky_at(self, row: Array, column: Array) -> tuple[Array, Array]:
        """The sky's level and its noise at these pixels."""
        place = row // self.step, column // self.step
        return self.sky[place], self.noise[place]

    def whole(self, coarse: Array) -> Array:
        """Expand a `coarse` map, which has every `step`-th pixel, to the size of the image."""
        rows, columns = self.stars.shape
        return coarse.repeat(self.step, 0).repeat(self.step, 1)[:rows, :columns]


def at(values: Array, rows: Array, columns: Array) -> Array:
    """An image's values at these pixels. One beyond the edge has that of the nearest within."""
    return values[rows.clip(0, len(values) - 1), columns.clip(0, values.shape[1] - 1)]


def photutils(part: str) -> Any:
    return MissingExtraError.imported(f"photutils.{part}", "images")


def is_colour_mosaic(pixels: Array, header: Mapping[str, Any]) -> bool:
    """Whether an image has the Bayer pattern of a colour camera.

    It has if the header says so, or if the sky differs between the four pixels of a cell by much of
    its noise.
    """
    if str(header.get("BAYERPAT", "")).strip().upper() in ("RGGB", "BGGR", "GRBG", "GBRG"):
        return True
    rows, columns = (min(side // 2 * 2, 1024) for side in pixels.shape)
    cells = pixels[:rows, :columns].reshape(rows // 2, 2, columns // 2, 2).transpose(1, 3, 0, 2)
    if cells[0, 0].size < 1000 or not np.isfinite(cells).any(axis=(2, 3)).all():
        return False
    levels, noise = np.nanmedian(cells, axis=(2, 3)), np.nanmedian(np.abs(np.diff(cells[0, 0])))
    # Rows or columns that alternate in level would leave no chessboard.
    return bool(abs(levels[0, 0] + levels[1, 1] - levels[0, 1] - levels[1, 0]) > noise > 0)


def cleaned(pixels: Array, in_colours: bool = False) -> Cleaned:
    """Subtract an image's sky, measure its noise, and bridge its bad and hot pixels.

    The noise comes from differences of pixels, so a sky that slopes adds nothing to it.
    """
    for axis in (0, 1) if in_colours else ():  # these weights give each colour an even share
        pixels = ndimage.convolve1d(pixels, [0.25, 0.5, 0.25], axis, mode="mirror")
    step = math.ceil(math.sqrt(pixels.size / _LOOKED_AT))
    coarse = pixels[::step, ::step]
    beside = np.roll(pixels[::step], _LAG, axis=1)[:, ::step]
    differences = (coarse - beside) / np.float32(math.sqrt(2))
    plane = _plane(coarse)  # taken out first, since photutils levels the sky off towards the edges
    sky = _background(coarse - plane).background + plane
    rounding = 1e-6 * np.nanmax(np.abs(coarse)) + 1e-30
    noise = np.maximum(_background(differences).background_rms, rounding)
    for box in _BOXES[1:]:  # for a nebula or a galaxy
        finer = _background(coarse - sky, box, 1).background
        if np.median(np.abs(finer) / noise) < _UNEVEN:
            break
        sky = sky + finer
    sky, noise = sky.astype(np.float32), noise.astype(np.float32)
    image = Cleaned(pixels, ~np.isfinite(pixels), sky, noise, step)
    stars = np.where(image.bad, 0, pixels - image.whole(image.sky))
    row, column = np.nonzero(stars > 6 * image.whole(image.noise))
    noise_there = image.sky_at(row, column)[1]
    beside = _neighbours(stars, image.bad, row, column) + 1.5 * noise_there
    typical = np.median([at(stars, row + i, column + j) for i, j in _AROUND], 0) + 1.2 * noise_there
    hot = (beside < _HOT_PIXEL * stars[row, column]) | (typical < _TRACK * stars[row, column])
    image.bad[row[hot], column[hot]] = True
    stars[image.bad] = _neighbours(stars, image.bad, *np.nonzero(image.bad))
    return image._replace(stars=stars)


def _plane(pixels: Array) -> Array:
    plane = np.zeros(pixels.shape, np.float32)
    for axis, side in enumerate(pixels.shape):
        apart = max(side // 3, 1)
        lines = np.moveaxis(pixels, axis, 0)[:, :: pixels.shape[1 - axis] // 64 + 1]
        rises = lines[apart:] - lines[:-apart]
        slope = np.median(rises[np.isfinite(rises)]) / apart if np.isfinite(rises).any() else 0
        plane += np.expand_dims(slope * np.arange(side), 1 - axis)
    return plane


def _background(pixels: Array, size: int = _BOXES[0], smoothed: int = 3) -> Any:
    """photutils' background in boxes of this `size`, median-filtered over `smoothed` a side."""
    blank, box = ~np.isfinite(pixels), [min(size, side) for side in pixels.shape]
    options = {"mask": blank, "exclude_percentile": 95, "filter_size": smoothed}
    return quietly(photutils("background").Background2D, np.where(blank, 0, pixels), box, **options)


def _neighbours(stars: Array, bad: Array, row: Array, column: Array) -> Array:
    """The mean of the good pixels among each pixel's four neighbours."""
    total, count = np.zeros((2, len(row)), np.float32)
    for i, j in ((-1, 0), (1, 0), (0, -1), (0, 1)):  # one at a time: half an image may be blank
        good = ~at(bad, row + i, column + j)
        total += np.where(good, at(stars, row + i, column + j), 0)
        count += good
    return total / np.maximum(count, 1)
