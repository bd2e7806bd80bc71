"""When and at what angle a star crosses the focal plane."""

import numpy as np
import pandas as pd

from gaiacal.arrays import Array

_SOLAR_ASPECT, _BASIC_ANGLE = np.radians([45.0, 106.5])
_PRECESSION_REVOLUTIONS, _YEAR_REVOLUTIONS = 63.12 * 4, 1461.0
_LIGHT_TIME_NS = 504e9  # from the Sun to Gaia


def scanning_law(
    rng: np.random.Generator, transits: int, revolutions: Array, gaps: Array
) -> pd.DataFrame:
    """A row for each transit of one star at a random place, in ecliptic coordinates.

    The spin axis circles the Sun at 45° in 63 days, so transits come in clusters that lie weeks
    apart. The field of view is made just wide enough to give the number of `transits`.

    Args:
        rng: Chooses the star's place.
        transits: The number of transits.
        revolutions: The whole revolutions of the mission.
        gaps: The starts and ends of the times without data, in revolutions and in rising order.
    """
    star = rng.normal(size=3)
    star /= np.linalg.norm(star)
    east = np.cross([0, 0, 1], star) / np.hypot(*star[:2])
    sun, axis = _sun_and_axis(revolutions + 0.5)
    azimuth = np.arctan2(np.cross(axis, sun) @ star, (sun - axis * np.cos(_SOLAR_ASPECT)) @ star)
    phase = (azimuth + _BASIC_ANGLE / 2 * np.array([[-1], [1]])) / (2 * np.pi) % 1
    times, telescope = (revolutions + phase).ravel(), np.repeat([1, 2], len(revolutions))
    observed = np.searchsorted(gaps, times) % 2 == 0
    height = np.where(observed, _sun_and_axis(times)[1] @ star, np.inf)
    nearest = np.argsort(np.abs(height))[: transits + 1]
    edge, chosen = abs(height[nearest[-1]]), nearest[np.argsort(times[nearest[:-1]])]
    sun, axis = _sun_and_axis(times[chosen])
    scan = np.cross(axis, star)
    turning = (_sun_and_axis(times[chosen] + 0.01)[1] - axis).T
    geometry = {
        "revolutions": times[chosen],  # on-board time
        "angle": np.arctan2(scan @ east, scan @ np.cross(star, east)),  # position angle, in radians
        "parallax_factor": (scan * sun).sum(axis=1),
        "barycentric_ns": -_LIGHT_TIME_NS * sun @ star,  # to be added to the time
        "telescope": telescope[chosen],
        "across": (height[chosen] / edge + 1) / 2,  # the field of view, from 0 to just under 1
        "drift": star @ turning / np.linalg.norm(turning, axis=0),  # across scan, from −1 to 1
    }
    return pd.DataFrame(geometry)


def _sun_and_axis(revolutions: Array) -> tuple[Array, Array]:
    """Unit vectors [time, 3] towards the Sun, and along the spin axis."""
    longitude = 2 * np.pi * revolutions / _YEAR_REVOLUTIONS
    turn = 2 * np.pi * revolutions / _PRECESSION_REVOLUTIONS
    cos, sin = np.cos(longitude), np.sin(longitude)
    sun = np.transpose([cos, sin, 0 * cos])
    aside = np.transpose([-sin * np.cos(turn), cos * np.cos(turn), np.sin(turn)])
    return sun, np.cos(_SOLAR_ASPECT) * sun + np.sin(_SOLAR_ASPECT) * aside
