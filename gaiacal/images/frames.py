"""The images in a FITS file, each with its errors and its bad pixels."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import attrs
import numpy as np
from astropy.io import fits

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.images.headers import time_of_exposure, with_even_gain
from gaiacal.images.world import World, cards_of, world_of
from gaiacal.tables.formats.astro import quietly
from gaiacal.tables.formats.endings import reading, require_file

MAX_PIXELS = 200_000_000
_ERROR = re.compile(r"ERR(ORS?)?|UNCERT(AINTY)?|SIGMA|RMS|NOISE|VAR(IANCE)?|IVAR|INVVAR")
_QUALITY = re.compile(r"DQ|MASK|FLAGS?|QUAL(ITY)?|BPM")
_OTHER = re.compile(
    r"WHT|WEIGHT|CTX|CON|AREA|SAMP|TIME|APERTURE|VAR_\w+|\w*D2IM\w*|WCSDVARR|BKG|BACKGROUND|SKY|PSF|EXP|PIXELDQ"
)
_NOT_SCIENCE = re.compile("|".join(kind.pattern for kind in (_ERROR, _QUALITY, _OTHER)))
# Bits that spoil no pixel: HST's warm pixels, and JWST's jumps that were fitted around.
_HARMLESS = {"HST": 32 | 64, "JWST": ~3}
_NOT_A_FAULT = re.compile(
    r"DETECTED\w*|NOT_DEBLENDED|INEXACT_PSF|BRIGHT_OBJECT|CROSSTALK|CLIPPED|REJECTED"
)
_SATURATED = {"HST": 256 | 2048, "JWST": 2}


@attrs.frozen(eq=False)
class Frame:
    """One two-dimensional image, in its own unit."""

    name: str  # the file's name, with the part where it has several
    pixels: Array  # NaN where bad
    header: dict[str, Any]
    variance: Array | None = None
    saturated: Array | None = None
    world: World | None = None
    warnings: tuple[str, ...] = ()


def read_frames(path: PathLike) -> Iterator[Frame]:
    """Yield every science image, each plane of a cube, and each cadence of a target pixel file."""
    require_file(path)
    with reading(path, "a FITS image"), quietly(fits.open, path, lazy_load_hdus=False) as hdus:
        images = [hdu for hdu in hdus if hdu.is_image and len(_sides(hdu)) in (2, 3)]
        science = [hdu for hdu in images if not _NOT_SCIENCE.fullmatch(_kind(hdu))]
        if "NMGY" in hdus[0].header:  # an SDSS frame's other images are its calibration
            science = science[:1]
        tables = (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU))
        stacks = [h for h in tables if "FLUX" in h.columns.names and h.data["FLUX"].ndim == 3]
        if not science and not stacks:
            raise TableError(f"{path} holds no two-dimensional image; give a FITS file that does")
        for hdu in stacks:
            yield from _cadences(path, hdu, cards_of(hdus[0].header, hdu.header))
        for hdu in science:
            if math.prod(_sides(hdu)[-2:]) > MAX_PIXELS:
                raise TableError(
                    f"{path} is over the limit of {MAX_PIXELS:,} pixels; cut it into tiles"
                )
            number, header = hdus.index(hdu), cards_of(hdus[0].header, hdu.header)
            after = [h for h in images if hdus.index(h) > number and h.shape == hdu.shape]
            errors, quality = (_companion(hdu, after, kind, science) for kind in (_ERROR, _QUALITY))
            planes, world = math.prod(_sides(hdu)[:-2]), world_of(hdu.header, hdus)
            for plane in range(planes):
                name = f"{path}{f'[{number}]' * (len(science) > 1)}{f'[{plane}]' * (planes > 1)}"
                pixels, saturated = np.array(_plane(hdu, plane), np.float32), None
                if quality is not None:
                    bits = np.nan_to_num(_plane(quality, plane)).astype(np.int64)
                    harmless, of_saturation = _mask_bits(header, quality)
                    saturated = bits & of_saturation != 0
                    pixels[(bits & ~harmless != 0) & ~saturated] = np.nan
                variance = None if errors is None else _variance(errors, plane)
                pixels *= (even := with_even_gain(pixels, header))
                variance = None if variance is None else variance * even**2
                yield Frame(name, pixels, header, variance, saturated, *world)
            del hdu.data


def given_by_headers(paths: Iterable[PathLike]) -> set[str]:
    """Which of `time`, `ra` and `dec` any of these files gives."""
    given: set[str] = set()
    for path in paths:
        require_file(path)
        with reading(path, "a FITS image"), quietly(fits.open, path, lazy_load_hdus=False) as hdus:
            for hdu in hdus:
                if time_of_exposure(cards_of(hdus[0].header, hdu.header)):
                    given.add("time")
                if hdu.is_image and "ra" not in given and world_of(hdu.header, hdus)[0]:
                    given |= {"ra", "dec"}
        if len(given) == 3:
            break
    return given


def _sides(hdu: Any) -> list[int]:
    return [side for side in hdu.shape if side > 1]


def _kind(hdu: Any) -> str:
    """An extension's name without its number; or the ERR or the like of a name such as CCD1.ERR."""
    last = re.split(r"[._ ]", hdu.name.upper())[-1]
    if _ERROR.fullmatch(last) or _QUALITY.fullmatch(last):
        return str(last)
    return str(hdu.name.upper().rstrip("0123456789"))


def _companion(hdu: Any, after: list[Any], kind: re.Pattern[str], science: list[Any]) -> Any:
    """The error or quality extension that belongs to a science image, or None.

    It is the one with the same EXTVER, or else the one that comes before the next science image.
    """
    found = [other for other in after if kind.fullmatch(_kind(other))]
    if "EXTVER" in hdu.header and (same := [other for other in found if other.ver == hdu.ver]):
        return same[0]
    until = next((n for n, other in enumerate(after) if other in science), len(after))
    return next((other for other in after[:until] if other in found), None)


def _plane(hdu: Any, plane: int) -> Array:
    return np.asarray(quietly(getattr, hdu, "data")).reshape(-1, *_sides(hdu)[-2:])[plane]


def _variance(hdu: Any, plane: int) -> Array:
    values = np.array(_plane(hdu, plane), np.float32)
    kind = f"{_kind(hdu)} {hdu.header.get('UTYPE', '')}".upper()
    with np.errstate(divide="ignore", over="ignore"):
        if "IVAR" in kind or "INV" in kind:
            return 1 / values
        return values if "VAR" in kind else values**2


def _mask_bits(header: dict[str, Any], quality: Any) -> tuple[int, int]:
    """A mask's bits that spoil no pixel, and its bits of saturation.

    They go by the names in the mask's header if it has any, and else by the telescope.
    """
    named = {
        key.rpartition("MP_")[2]: 1 << bit
        for key, bit in cards_of(quality.header).items()
        if "MP_" in key and isinstance(bit, int) and 0 <= bit < 63
    }
    telescope = str(header.get("TELESCOP", "")).strip()
    harmless = sum(bit for name, bit in named.items() if _NOT_A_FAULT.fullmatch(name))
    return harmless or _HARMLESS.get(telescope, 0), named.get("SAT", _SATURATED.get(telescope, 0))


def _cadences(path: PathLike, hdu: Any, header: dict[str, Any]) -> Iterator[Frame]:
    names = hdu.columns.names
    header = {key: value for key, value in header.items() if not key.startswith("DATE")}
    header["BUNIT"] = hdu.columns["FLUX"].unit or ""
    header["EXPTIME"] = header.get("TIMEDEL", 0) * header.get("DEADC", 1) * 86_400
    for number, row in enumerate(hdu.data):
        # TIME is at the barycentre, unless TIMECORR takes that off.
        if "TIME" in names and "BJDREFI" in header:
            barycentric = row["TIME"] - (float(row["TIMECORR"]) if "TIMECORR" in names else 0)
            header = header | {"JD": header["BJDREFI"] + header.get("BJDREFF", 0) + barycentric}
        variance = np.array(row["FLUX_ERR"], np.float32) ** 2 if "FLUX_ERR" in names else None
        pixels = np.array(row["FLUX"], np.float32)
        yield Frame(f"{path}[{number}]", pixels, header, variance)
