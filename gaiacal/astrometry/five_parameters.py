"""The five-parameter fit of a single star.

    w = a sin θ + d cos θ + ϖ f + t (μα sin θ + μδ cos θ)

with w the position along scan, θ the scan angle, f the parallax factor, and t in years from 2017.5.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY

PARAMETERS = ("ra_offset", "dec_offset", "parallax", "pmra", "pmdec")
MIN_TRANSITS = 8
_EPOCH_YEARS = 7.5  # after the archive's origin of time, 2010-01-01 TCB, which is J2010.0


def epoch_years(tcb_ns: Array, barycentric_ns: Array) -> Array:
    """Julian years from 2017.5, at the barycentre."""
    return (tcb_ns + barycentric_ns) / (365.25 * DAY) - _EPOCH_YEARS


class Observations(NamedTuple):
    """An entry for each window. Positions and errors are in mas."""

    source_id: Array
    transit: Array  # anything that tells a source's transits apart
    position: Array
    error: Array
    excess_noise: Array
    years: Array
    angle_deg: Array
    parallax_factor: Array
    used: Array


class Solution(NamedTuple):
    sources: pd.DataFrame  # a row for each
    place: Array  # of each observation's source
    model: Array  # each observation's w, in mas
    model_variance: Array


def solve(seen: Observations) -> Solution:
    """Weighted least squares. A source with too few transits, or all at one angle, gets NaN."""
    ids, place = np.unique(seen.source_id, return_inverse=True)
    sin, cos = np.sin(np.radians(seen.angle_deg)), np.cos(np.radians(seen.angle_deg))
    design = np.array([sin, cos, seen.parallax_factor, seen.years * sin, seen.years * cos])
    used = seen.used & np.isfinite(design.sum(axis=0) + seen.position) & (seen.error > 0)
    source, rows, position = place[used], design[:, used], seen.position[used]

    def total(values: Array | None) -> Array:
        return np.bincount(source, values, len(ids))

    weighted = rows / (seen.error[used] ** 2 + seen.excess_noise[used] ** 2)
    normal = np.array([[total(a * b) for b in rows] for a in weighted]).transpose(2, 0, 1)
    transits = np.bincount(np.unique([source, seen.transit[used]], axis=1)[0], minlength=len(ids))
    strengths = np.linalg.eigvalsh(normal)
    solved = (transits >= MIN_TRANSITS) & (strengths[:, 0] > 1e-7 * strengths[:, -1])
    covariance = np.full(normal.shape, np.nan)
    covariance[solved] = np.linalg.inv(normal[solved])
    values = np.einsum("sij,js->si", covariance, [total(a * position) for a in weighted])
    model = np.einsum("iw,wi->w", design, values[place])
    # Without the excess noise, which is chosen to make every source fit.
    chi2 = total(((position - model[used]) / seen.error[used]) ** 2) / np.maximum(
        total(None) - len(design), 1
    )
    errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    sources = pd.DataFrame(
        {"source_id": ids, "transits": transits}
        | dict(zip(PARAMETERS, values.T, strict=True))
        | {f"{name}_error": error for name, error in zip(PARAMETERS, errors.T, strict=True)}
        | {"uwe": np.where(solved, np.sqrt(chi2), np.nan)}
    )
    return Solution(
        sources, place, model, np.einsum("iw,wij,jw->w", design, covariance[place], design)
    )
