"""An image's sky coordinates, as astropy reads them, and always in the ICRS."""

import re
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from gaiacal.arrays import Array
from gaiacal.quiet import overheard

_NUMBER_CARD = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d_\d+|[AB]P?_\d_\d|EQUINOX")
_HARMLESS = re.compile(r"datfix|unitfix|obsfix|RADECSYS|more axes|MJDREF|OBSGEO")
_FRAMES = {"GLON": "galactic", "ELON": "barycentricmeanecliptic", "SLON": "supergalactic"}
_SYSTEMS = {"J2000": "FK5", "B1950": "FK4"}


class World(NamedTuple):
    """An image's WCS. Places are [star, 2]: x and y in pixels, or ra and dec in degrees."""

    wcs: Any
    frame: Any

    def to_icrs(self, places: Array) -> Array:
        world, axes = self.wcs.all_pix2world(places, 0).T, self.wcs.wcs
        sky = SkyCoord(world[axes.lng], world[axes.lat], unit="deg", frame=self.frame).icrs
        return np.column_stack([sky.ra.deg, sky.dec.deg])

    def from_icrs(self, places: Array) -> Array:
        sky = SkyCoord(*places.T, unit="deg").transform_to(self.frame).spherical
        world = np.column_stack([sky.lon.deg, sky.lat.deg])[:, :: -1 if self.wcs.wcs.lng else 1]
        return np.asarray(self.wcs.all_world2pix(world, 0, quiet=True))


def world_of(header: Any, hdus: Any) -> tuple[World | None, tuple[str, ...]]:
    """A header's `World`, or None if it has no usable WCS; and any warnings for the user."""
    if "CTYPE1" not in header:
        return None, ()
    with overheard() as heard:
        try:
            wcs = WCS(_mended(header), hdus)
            if not wcs.has_celestial:
                return None, ()
            wcs = wcs if wcs.naxis == 2 else wcs.celestial
            kind = wcs.wcs.lngtyp
            if kind != "RA" and kind not in _FRAMES:
                raise ValueError(f"its longitude is {kind}")
            world = World(wcs, _FRAMES.get(kind) or wcs_to_celestial_frame(wcs))
        except (ValueError, KeyError, MemoryError, fits.VerifyError) as error:  # wcslib's words
            why = " ".join(str(error).split())[:200]
            return None, (f"its WCS cannot be used ({why}), so it has x and y alone",)
    said = (" ".join(text.split()) for text in heard if not _HARMLESS.search(text))
    return world, tuple(f"astropy says of its WCS: {text[:200]}" for text in said)


def _mended(header: Any) -> Any:
    """A copy of the header, with the cards mended that wcslib would pass over or misread.

    Those include numbers that are written as text, and SCAMP's distortion terms on TAN.
    """
    cards = fits.Header([card for card in header.cards if _is_sound(card)])
    for key in filter(_NUMBER_CARD.fullmatch, list(cards)):
        if isinstance(cards[key], str):
            cards[key] = float(cards[key].strip().lstrip("JB"))
    for key in ("RADESYS", "RADECSYS"):
        if system := _SYSTEMS.get(str(cards.get(key, "")).strip()):
            cards[key] = system
    if any(re.fullmatch(r"PV2_\d+", key) for key in cards) and "A_ORDER" not in cards:
        for key in ("CTYPE1", "CTYPE2"):
            cards[key] = re.sub("-TAN$", "-TPV", str(cards.get(key, "")).strip())
    return cards


def _is_sound(card: Any) -> bool:
    try:
        _ = card.value
    except fits.VerifyError:
        return False
    return True


def cards_of(*headers: Any) -> dict[str, Any]:
    """The headers' cards that can be read. Later headers override earlier ones."""
    return {card.keyword: card.value for each in headers for card in each.cards if _is_sound(card)}
