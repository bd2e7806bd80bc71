"""The calibration budget of the paper's discussion."""

import math
from typing import NamedTuple

from gaiacal.errors import SettingError


class Budget(NamedTuple):
    """What one unit needs to reach a precision.

    Args:
        windows: The number of calibration windows.
        hours: How long it takes to see them.
    """

    windows: int
    hours: float


def calibration_budget(
    precision_uas: float,
    window_precision_uas: float = 300.0,
    *,
    parameters: float = 1.0,
    stars_per_square_degree: float = 1000.0,
    ccd_width_arcmin: float = 5.0,
    scan_rate_arcsec_per_s: float = 60.0,
) -> Budget:
    """The windows that one unit needs to reach a precision, and the time it takes to see them.

    The defaults are the paper's, which count one unknown, a position. Templates for all colours
    and pixel phases take more: docs/accuracy.md measures their effective number of `parameters`.

    Args:
        precision_uas: The position error that a template may add, in µas.
        window_precision_uas: The position error of one calibration window, in µas.
        parameters: The number of unknowns; about 12 for all colours.
        stars_per_square_degree: The density of calibration stars on the sky.
        ccd_width_arcmin: The CCD's width across scan, in arcminutes.
        scan_rate_arcsec_per_s: The speed of the scan, in arcseconds per second.
    """
    for name, value in dict(locals()).items():
        if not 0 < value < math.inf:
            raise SettingError(f"{name} must be a positive number, not {value}", value)
    windows = math.ceil(parameters * (window_precision_uas / precision_uas) ** 2)
    square_degrees_an_hour = ccd_width_arcmin / 60 * scan_rate_arcsec_per_s
    return Budget(windows, windows / (stars_per_square_degree * square_degrees_an_hour))
