"""Residuals of stars that a profile was not fitted to."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.screening import WorkingProfile
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.kernels.fit import Fit
from gaiacal.sources.passbands import G_ZERO_POINT
from gaiacal.windows.batch import WindowBatch

_BINS = 6


def validate(
    batch: WindowBatch,
    fitted: Fit,
    working: WorkingProfile,
    instrument: FocalPlane,
    total_flux: float,
) -> dict[str, list[list[Any]]]:
    """For each axis, bins of [centre, stars, mean residual in µas, its error, mean chi-square].

    The residual is None where there are no reference positions. `total_flux` is that of the
    screen's profile.
    """
    if not len(batch):
        return {}
    rate = fitted.flux * total_flux / instrument.ccd_of(int(batch.unit[0])).exposure_s
    axes = {
        "phase": (fitted.position - batch.window_start + 0.5) % 1 - 0.5,
        "colour": batch.colour,
        "magnitude": G_ZERO_POINT - 2.5 * np.log10(rate),
        "ac_position": batch.ac_position,
    }
    residual = (fitted.position - batch.reference_position) * instrument.uas_per_pixel
    variance = (
        fitted.position_error**2 * working.expected_chi2(fitted.flux) + working.reference_scatter**2
    )
    variance += np.minimum(np.abs(np.nan_to_num(batch.reference_error)), 1e9) ** 2
    referenced = np.isfinite(residual) & working.use_references
    weight = referenced / (variance * instrument.uas_per_pixel**2)
    columns = (np.ones(len(batch)), weight, weight * np.where(referenced, residual, 0), fitted.chi2)

    validation = {}
    for axis, values in axes.items():
        known = np.isfinite(values)
        if not known.any() or not (extent := np.ptp(values[known])):
            continue
        place = ((values[known] - values[known].min()) * (_BINS - 1e-9) / extent).astype(int)
        totals, stars, weights, sums, chi2 = (
            np.bincount(place, column[known], _BINS) for column in (values, *columns)
        )
        centres = totals / np.maximum(stars, 1)
        if axis == "colour":
            axis, centres = "temperature", instrument.bins.temperature(centres)
        validation[axis] = [
            [
                _short(centres[n]),
                int(stars[n]),
                _short(sums[n] / weights[n]) if weights[n] else None,
                _short(weights[n] ** -0.5) if weights[n] else None,
                _short(chi2[n] / stars[n]),
            ]
            for n in np.flatnonzero(stars)
        ]
    return validation


def _short(value: Array) -> float:
    return float(f"{value:.4g}")
