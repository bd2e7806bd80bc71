"""Window tables out of FITS images, one axis at a time."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, finite, one_of, optional_positive, positive, whole_number
from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, MissingExtraError, SettingError, TableError
from gaiacal.instrument import clock
from gaiacal.tables.astro import quietly
from gaiacal.tables.formats import reading, require_file
from gaiacal.tables.samples import MAX_ACROSS
from gaiacal.windows.batch import MAX_SAMPLES, MIN_SAMPLES

MAX_PIXELS = 200_000_000

_PEAK_SIGMAS = 5.0
_HOT_PIXEL = 0.08  # a star's four neighbours have at least this share of its peak
_NEIGHBOUR = 0.04  # of a star's peak: anything fainter does not spoil its isolation
_LINEAR = 0.9  # of the saturation level
_optional = attrs.validators.optional


@attrs.frozen
class Extraction:
    """How to cut windows. Gain and saturation come from the header if they are not given.

    `length` and `across` default to about 4.5 and 2.5 times the stars' FWHM. With no `bias_level`,
    the background is set to the sky's measured variance, so the noise is right either way.
    """

    axis: str = attrs.field(default="y", validator=one_of("x", "y"))
    length: int | None = attrs.field(
        default=None, validator=_optional(whole_number(MIN_SAMPLES, MAX_SAMPLES))
    )
    across: int | None = attrs.field(default=None, validator=_optional(whole_number(1, MAX_ACROSS)))
    gain: float | None = attrs.field(default=None, validator=optional_positive)  # electrons per ADU
    bias_level: float | None = attrs.field(default=None, validator=_optional(finite))  # ADU
    saturation: float | None = attrs.field(default=None, validator=optional_positive)  # ADU
    min_signal_to_noise: float = attrs.field(default=60.0, validator=positive)  # against the sky


def extract_windows(
    images: Sequence[PathLike], extraction: Extraction | None = None
) -> pd.DataFrame:
    """A window for each isolated, unsaturated star. Pixel centres are at whole numbers, from 0."""
    tables = [_windows_of(path, extraction or Extraction()) for path in images]
    for path, table in zip(images, tables, strict=True):
        if table.empty:
            message = (
                f"{path} has no isolated, unsaturated star that is bright enough; lower --min-snr"
            )
            if all(each.empty for each in tables):
                raise TableError(message)
            warnings.warn(message, GaiacalWarning, stacklevel=2)
    return pd.concat([table for table in tables if not table.empty], ignore_index=True)


def _read_image(path: PathLike) -> tuple[Array, dict[str, Any]]:
    from astropy.io import fits

    require_file(path)
    with reading(path, "a FITS image"), quietly(fits.open, path, lazy_load_hdus=False) as hdus:
        for hdu in hdus:
            shape = [size for size in hdu.shape if size > 1] if hdu.is_image else []
            if len(shape) == 2:
                if math.prod(shape) > MAX_PIXELS:
                    raise TableError(
                        f"{path} is over the limit of {MAX_PIXELS:,} pixels; cut it into tiles"
                    )
                keys = ("EGAIN", "GAIN", "SATURATE", "SATLEVEL", "DATE-OBS")
                header = {key: hdu.header.get(key, hdus[0].header.get(key)) for key in keys}
                return np.array(hdu.data, float).reshape(shape), header
    raise TableError(f"{path} holds no two-dimensional image; give a FITS file that does")


def _header_number(header: dict[str, Any], *keys: str) -> float | None:
    return next(
        (float(header[k]) for k in keys if isinstance(header[k], int | float) and header[k] > 0),
        None,
    )


def _windows_of(path: PathLike, extraction: Extraction) -> pd.DataFrame:
    image, header = _read_image(path)
    image = image if extraction.axis == "y" else image.T  # the scan now runs along the first axis
    if min(image.shape) < 16 or np.isfinite(image).mean() < 0.1:
        return pd.DataFrame()
    gain = extraction.gain or _header_number(header, "EGAIN", "GAIN") or 1.0
    highest = np.nanmax(image)
    saturation = extraction.saturation or _header_number(header, "SATURATE", "SATLEVEL")
    saturation = saturation or (highest if (image == highest).sum() > 2 else np.inf)
    sky, noise, peaks = _sky_and_peaks(image)
    stars = image - sky
    along, across, fwhm = _isolated_stars(
        stars, noise, peaks, image >= _LINEAR * saturation, extraction
    )
    if not len(along):
        return pd.DataFrame()

    length, width = _window_size(fwhm, extraction)
    lean = (
        stars[along + 1, across] > stars[along - 1, across]
    )  # an even window leans towards the star
    first = along - length // 2 + lean * (1 - length % 2)
    rows, columns = (
        first[:, None] + np.arange(length),
        across[:, None] - width // 2 + np.arange(width),
    )
    summed = stars[rows[:, :, None], columns[:, None, :]].sum(axis=2) * gain
    variance = width * (noise[along, across] * gain) ** 2
    background = variance
    if extraction.bias_level is not None:
        background = width * np.maximum(sky[along, across] - extraction.bias_level, 0) * gain
    left, middle, right = (np.maximum(stars[along, across + step], 0) for step in (-1, 0, 1))
    table = pd.DataFrame(
        {
            "image": str(path),
            "axis": extraction.axis,
            "window_start": first,
            "ac_position": across + (right - left) / (left + middle + right),
            "background": background,
            "read_noise": np.sqrt(np.maximum(variance - background, 0)),
            **{f"s{k}": summed[:, k] + background for k in range(length)},
        }
    )
    with suppress(SettingError):
        table.insert(2, "time", pd.Timestamp(clock.instant(header["DATE-OBS"]), tz="UTC"))
    bright = summed.sum(axis=1) > extraction.min_signal_to_noise * np.sqrt(variance * length)
    return table[bright]


def _sky_and_peaks(image: Array) -> tuple[Array, Array, Array]:
    """The sky, its noise, and the [row, column] of every peak."""
    try:
        from photutils.background import Background2D
        from photutils.detection import find_peaks
    except ImportError as error:
        raise MissingExtraError.of("images") from error
    blank = ~np.isfinite(image)
    box = min(48, *image.shape)
    sky = quietly(Background2D, image, box, mask=blank, exclude_percentile=90)
    found = quietly(
        find_peaks, np.where(blank, 0, image - sky.background), _PEAK_SIGMAS * sky.background_rms
    )
    peaks = (
        np.zeros((0, 2), int)
        if found is None
        else np.column_stack([found["y_peak"], found["x_peak"]])
    )
    return sky.background, sky.background_rms, np.asarray(peaks, int)


def _window_size(fwhm: float, extraction: Extraction) -> tuple[int, int]:
    length = extraction.length or int(np.clip(2 * round(2.25 * fwhm), 8, MAX_SAMPLES))
    return length, extraction.across or min(2 * round(fwhm) + 1, MAX_ACROSS)


def _isolated_stars(
    stars: Array, noise: Array, peaks: Array, saturated: Array, extraction: Extraction
) -> tuple[Array, Array, float]:
    """The rows and columns of the usable peaks, and the stars' FWHM."""
    from scipy.ndimage import maximum_filter
    from scipy.spatial import KDTree

    peaks = peaks[((peaks > 0) & (peaks < np.subtract(stars.shape, 1))).all(axis=1)]
    row, column = peaks.T
    height = stars[row, column]
    beside = sum(stars[row + i, column + j] for i, j in ((-1, 0), (1, 0), (0, -1), (0, 1))) / 4
    starlike = (beside > _HOT_PIXEL * height) & ~saturated[row, column]
    if not starlike.any():
        return row[:0], column[:0], math.nan
    clearest = np.flatnonzero(starlike)[np.argsort((height / noise[row, column])[starlike])[-50:]]
    fwhm = float(np.median([_fwhm(stars, *peaks[n]) for n in clearest]))

    length, width = _window_size(fwhm, extraction)
    reach = np.array([length // 2, width // 2]) + math.ceil(fwhm)
    usable = starlike & ((peaks >= reach) & (peaks < stars.shape - reach)).all(axis=1)
    usable &= ~maximum_filter(saturated | ~np.isfinite(stars), 2 * reach + 1)[row, column]
    pairs = KDTree(peaks / reach).query_pairs(1.0, p=np.inf, output_type="ndarray")
    touching = np.abs(peaks[pairs[:, 0]] - peaks[pairs[:, 1]]).max(axis=1) <= 1  # a flat top
    usable[pairs[touching, 1]] = False
    for own, other in (pairs[~touching].T, pairs[~touching].T[::-1]):
        usable[own[height[other] > _NEIGHBOUR * height[own]]] = False
    return row[usable], column[usable], fwhm


def _fwhm(stars: Array, row: int, column: int) -> float:
    """From the area above half the peak."""
    near = stars[max(row - 8, 0) : row + 9, max(column - 8, 0) : column + 9] / stars[row, column]
    return max(2 * math.sqrt(np.nansum(np.clip(2 * near - 0.5, 0, 1)) / math.pi), 1.0)
