"""Our positions as a flat table of epochs, for programs that fit orbits."""

import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.dr4.five_parameters import Observations
from gaiacal.dr4.units import YEAR

_MJD_OF_EPOCH = 57_936.375  # 2017.5


def orbit_epochs(seen: Observations, image_error: Array, nu_eff: Array) -> pd.DataFrame:
    """A row for each window that has a position, in the archive's names and units.

    The times are barycentric already. `image_error` is in mas, and leaves out the attitude's.
    """
    angle, years = np.radians(seen.angle_deg), np.nan_to_num(seen.years)
    table = {
        "source_id": seen.source_id,
        "transit_id": seen.transit_id,
        "obs_time_tcb": np.rint((years + 7.5) * YEAR).astype(np.int64),
        "obs_time_bary_corr": 0.0,
        "scan_pos_angle": seen.angle_deg,
        "centroid_pos_al": seen.position,
        "centroid_pos_error_al": seen.error,
        "ipd_error_al": image_error,
        "agis_source_excess_noise": np.nan_to_num(seen.excess_noise),
        "parallax_factor_al": seen.parallax_factor,
        "colour_factor_al": 0.0,
        "nu_eff_used_in_astrometry": nu_eff,
        "used_by_agis_al": seen.accepted,
        "ccd_proc_flags": 0,
        # For the fitters that want other units.
        "epoch": _MJD_OF_EPOCH + 365.25 * years,
        "obs_time_yr": 2017.5 + years,
        "sin_scan_ang": np.sin(angle),
        "cos_scan_ang": np.cos(angle),
        "outlier_flag": (~seen.accepted).astype(np.int8),
    }
    return pd.DataFrame(table)[seen.complete].sort_values(["source_id", "obs_time_tcb"])
