"""From fitted windows to sums that add, and from sums to measures with errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.storage.schema import MEASURES

UNITS = dict(zip(MEASURES, ("µas", "µas/mag", "µas/mag", "ppm", "ppm", "ppm", "", ""), strict=True))
MIN_WINDOWS = 30  # a period needs this many for its errors to be normal enough to test

# Places in a row of sums. Banks store these rows: only append.
(
    WINDOWS,
    USED,
    CHI2,
    CHI2_SQUARED,
    REFERENCED,
    OFFSET_SQUARED,
    TEMPLATE_VARIANCE,
    TEMPLATE_SHARE,  # this period's information over that of the calibration
) = range(8)
OFFSET = slice(8, 11)  # the weighted offset, times 1, colour and magnitude
DESIGN = slice(11, 17)  # the weighted products of 1, colour and magnitude
SHAPE_WEIGHT, SHAPE, SHAPE_SQUARED = slice(17, 20), slice(20, 23), slice(23, 26)
WIDTH = 26

# Each period is also kept in parts, to date a step within it: [part, measure, weight or sum].
PARTS, LINEAR_MEASURES = 24, 6
# The places in a row of sums that a part has too, as [measure, weight or sum]. The first three of
# `DESIGN` are the weight times 1, colour and magnitude.
IN_A_PART = np.array([[*np.r_[DESIGN][:3], *np.r_[SHAPE_WEIGHT]], np.r_[OFFSET, SHAPE]]).T

PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def measures(sums: Array) -> tuple[Array, Array]:
    """Values and errors [period, measure] from sums [period, WIDTH]; NaN where there are none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        windows, used = sums[:, WINDOWS], sums[:, USED]
        offsets, offset_variances = _offsets(sums)
        shapes = sums[:, SHAPE] / sums[:, SHAPE_WEIGHT]
        excess = (sums[:, SHAPE_SQUARED] - shapes * sums[:, SHAPE]) / (used[:, None] - 1)
        shape_variances = np.maximum(excess, 1) / sums[:, SHAPE_WEIGHT]
        chi2 = sums[:, CHI2] / used
        chi2_variance = np.maximum(sums[:, CHI2_SQUARED] / used - chi2**2, 0.01) / used
        share = (windows - used + 1) / (windows + 2)
        values = np.column_stack([offsets, shapes, chi2, 1 - used / windows])
        share_variance = share * (1 - share) / windows
        variances = np.column_stack(
            [offset_variances, shape_variances, chi2_variance, share_variance]
        )
    counts = np.column_stack([*[sums[:, REFERENCED]] * 3, *[used] * 4, windows])
    known = (counts >= MIN_WINDOWS) & np.isfinite(values) & np.isfinite(variances) & (variances > 0)
    return np.where(known, values, np.nan), np.sqrt(np.where(known, variances, np.nan))


def pools(sums: Array) -> Array:
    """Group consecutive periods into pools that each have enough windows to measure.

    Returns each pool's first period, and then the end of the last pool.

    Periods at the end that are not enough yet are in no pool.
    """
    edges, (windows, used, referenced) = [0], (0.0, 0.0, 0.0)
    for period, counts in enumerate(sums[:, [WINDOWS, USED, REFERENCED]].tolist(), 1):
        windows, used, referenced = windows + counts[0], used + counts[1], referenced + counts[2]
        if (referenced or used) >= MIN_WINDOWS or (windows >= 4 * MIN_WINDOWS and not referenced):
            edges.append(period)
            windows = used = referenced = 0.0
    return np.array(edges)


def unpacked(rows: Sequence[Mapping[str, Any]]) -> Array:
    """The sums [period, `WIDTH`] in these stored measurements."""
    return np.frombuffer(b"".join(row["sums"] for row in rows), "<f8").reshape(-1, WIDTH)


def _offsets(sums: Array) -> tuple[Array, Array]:
    """The mean offset, and its slopes with colour and magnitude in a joint fit."""
    design, moments = sums[:, DESIGN][:, _SYMMETRIC], sums[:, OFFSET]
    weight = design[:, 0, 0]
    mean, centres = moments[:, 0] / weight, design[:, 0, 1:] / weight[:, None]
    spread = design[:, 1:, 1:] - centres[:, :, None] * design[:, None, 0, 1:]
    pulls = moments[:, 1:] - centres * moments[:, :1]
    varies = spread.diagonal(axis1=1, axis2=2) > 1e-3 * weight[:, None]
    spread = np.where(varies[:, :, None] & varies[:, None, :], spread, np.eye(2))
    covariance = np.linalg.inv(spread * (1 + 1e-9 * np.eye(2)))
    pulls = np.where(varies, pulls, 0)
    slopes = (covariance @ pulls[:, :, None])[:, :, 0]
    left = sums[:, OFFSET_SQUARED] - mean * moments[:, 0] - (slopes * pulls).sum(axis=1)
    excess = np.maximum(left / (sums[:, REFERENCED] - 3), 1)
    variances = np.column_stack([1 / weight, covariance.diagonal(axis1=1, axis2=2)])
    return np.column_stack([mean, np.where(varies, slopes, np.nan)]), variances * excess[:, None]


def usual_rejection_errors(sums: Array) -> Array:
    """The error of each period's rejected share, from the share over all periods together.

    A period with few rejections would understate its own error.
    """
    share = 1 - sums[:, USED].sum() / max(sums[:, WINDOWS].sum(), 1)
    return np.sqrt(share * (1 - share) / np.maximum(sums[:, WINDOWS], 1))


def template_variances(sums: Array, errors: Array) -> Array:
    """What the templates' own noise adds to each measure. It is the same every day.

    A calibration zeroes these measures on its own stars, so its error in them is that of a
    period, scaled by their ratio of information. The factor covers a different mix of stars.
    """
    variances = 2 * errors**2 * sums[:, [TEMPLATE_SHARE]]
    with np.errstate(divide="ignore", invalid="ignore"):
        stated = sums[:, TEMPLATE_VARIANCE] / sums[:, DESIGN.start]
    variances[:, 0] = np.fmax(variances[:, 0], stated)
    return variances
