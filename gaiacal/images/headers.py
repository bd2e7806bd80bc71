"""What an image's header says of its time and its unit."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import SettingError
from gaiacal.instrument import clock

_DATES = ("DATE-OBS", "DATE-BEG", "DATE_OBS", "DATEOBS")
# The cards that may give the time of day, and a day's number with its zero, the best first.
_CLOCKS = ["TIME-OBS", "TIME_OBS", "UTC-OBS", "UT-OBS", "UTSTART", "UT-START", "UT", "UTC"]
_CLOCKS += ["TIME-BEG", "TAIHMS", "TIME"]
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d(:\d\d?(\.\d*)?)?\s*")
_GAINS = ("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN", "GAINA")
_DAYS = dict.fromkeys(("MJD-OBS", "MJD-BEG", "EXPSTART", "MJD"), 0.0)
_DAYS |= dict.fromkeys(("JD-OBS", "JD"), 2_400_000.5)
_PER_UNIT = "for one of its units"
# Seconds by which cards may differ beyond the exposure time, since some give its middle or its end.
_AGREE_S = 2.0
_RATE = re.compile(r"(/|per)s(ec(onds?)?)?$|s(ec)?(\*\*|\^)?\(?-1\)?$")
_ELECTRONS = re.compile(r"(e-?|el|electrons?|photons?|ph)")
_COUNTS = re.compile(r"(adus?|dns?|counts?|cts?|datanumbers?|datavalue|)")


class Scale(NamedTuple):
    """The electrons for one of an image's units, if known, and the cards or the reason for that."""

    electrons: float | None
    source: str
    counts: bool = True  # the unit may be the detector's own, so that a gain of 1 is a fair guess
    per: str = "a count"  # what a gain that the user gives is taken to be for


def number(header: Mapping[str, Any], *keys: str) -> tuple[str, float] | None:
    """The first of these cards with a positive number, also as text like '4.0 e/ADU'."""
    for key in keys:
        text = str(header.get(key, "")).replace(",", ".")
        found = re.match(r"\s*\+?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", text)
        if found and 0 < (value := float(found[0].lower().replace("d", "e"))) < math.inf:
            return key, value
    return None


def scale_of(header: Mapping[str, Any], gain: float | None) -> Scale:
    """The `Scale` that a header gives. `gain` is the user's, in electrons a count, if any."""
    stated = str(header.get("BUNIT", "")).strip()
    unit = re.sub(r"\s|/pix(el)?", "", stated.lower())
    unit, rate = _RATE.subn("", unit)
    per_count = ("given", gain) if gain else number(header, *_GAINS)
    own = number(header, "NMGY", "PHOTMJSR")
    factors: list[tuple[str, float] | None] = []
    if _ELECTRONS.fullmatch(unit):
        factors = [("given", gain)] if gain else []
    elif _COUNTS.fullmatch(unit):
        factors = [per_count]
    elif unit.startswith(("nanomagg", "nmgy", "mjy/sr")) and own:
        factors, rate = [(own[0], 1 / own[1]), per_count], own[0] == "PHOTMJSR"
    else:
        source = "given" if gain else f"BUNIT {stated} does not tell it"
        return Scale(gain, source, False, _PER_UNIT)
    if rate:
        factors.append(number(header, "EXPTIME", "EFFEXPTM", "XPOSURE", "EXPOSURE", "TEXPTIME"))
    known = [factor for factor in factors if factor]
    if rate and factors[-1] is None:
        return Scale(gain, "given" if gain else "the header has no exposure time", False, _PER_UNIT)
    if len(known) < len(factors):
        return Scale(None, "the header has no gain", counts=not rate and len(factors) == 1)
    sources = [f"BUNIT {stated}"] * bool(stated) + [key for key, _ in known]
    return Scale(math.prod(value for _, value in known), ", ".join(sources))


def with_even_gain(pixels: Array, header: Mapping[str, Any]) -> Array:
    """The factor [row, column] that puts each amplifier's section in the first one's counts.

    The factor is 1 unless it makes the sections' skies more alike, since a flat field may have
    evened them already.
    """
    factors, skies, first = np.ones(pixels.shape, np.float32), [], number(header, "GAINA")
    for letter in "ABCDEFGH":
        gain = number(header, f"GAIN{letter}")
        ends = re.findall(r"\d+", str(header.get(f"DATASEC{letter}")))
        if first and gain and len(ends) == 4:
            (left, right), (low, high) = np.sort(np.array(ends, int).reshape(2, 2))
            section = np.s_[low - 1 : high, left - 1 : right]
            factors[section] = factor = gain[1] / first[1]
            skies.append(np.nanmedian(pixels[section]) * np.array([1, factor]))
    before, after = np.ptp(skies, axis=0) if skies else (0, 0)
    return factors if after < before else np.ones(1, np.float32)


def time_of_exposure(header: Mapping[str, Any]) -> tuple[int, str, str] | None:
    """An exposure's start in UTC, the cards that gave it, and a warning if others disagree."""
    date = next((key for key in _DATES if str(header.get(key, "")).strip()), None)
    text, found = str(header[date]).strip() if date else "", []
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):  # the standard's form before 1999
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    if ":" in text:
        found.append((text, str(date)))
    clocks = [key for key in _CLOCKS if _TIME_OF_DAY.fullmatch(str(header.get(key, "")))]
    found += [(f"{text} {header[key].strip()}", f"{date} and {key}") for key in clocks if date]
    for key, origin in _DAYS.items():
        if (days := number(header, key)) and 15_000 < days[1] - origin < 100_000:
            milliseconds = round((days[1] - origin - clock.MJD_OF_1970) * 86_400e3)
            found.append((str(clock.iso(milliseconds * 10**6)), key))
    times, system = [], str(header.get("TIMESYS", "UTC")).strip().upper()
    for candidate, source in found or [(text, f"{date}, which has no time of day")]:
        with suppress(SettingError):
            times.append((_in_utc(clock.instant(candidate), system), source))
    if not times:
        return None
    (time, source), exposure = times[0], number(header, "EXPTIME", "EXPOSURE") or ("", 0.0)
    others = [
        f"{other} gives {clock.iso(instant)}"
        for instant, other in times
        if abs(instant - time) > (exposure[1] + _AGREE_S) * clock.SECOND
    ]
    caveat = f"the time is that of {source}, but {', and '.join(others)}" * bool(others)
    if system not in clock.TIME_SCALES:
        return clock.NO_TIME, "", f"its times are in {system}, which is unknown, so it has none"
    return time, source, caveat


def _in_utc(instant: int, system: str) -> int:
    if clock.TIME_SCALES.get(system, "utc") == "utc":
        return instant
    days, rest = divmod(instant, clock.DAY)
    return int(clock.from_scale(days + clock.MJD_OF_1970, rest / clock.DAY, system))
