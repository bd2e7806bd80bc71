"""Residuals of stars that a profile was not fitted to, against everything that is known of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from gaiacal.arrays import Array
from gaiacal.estimation.checks.residuals import Residuals
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.kernels.line.fit import Fit
from gaiacal.profiles.variables import ACROSS, BACKGROUND, MAX_GROUPS
from gaiacal.sources.passbands import G_ZERO_POINT
from gaiacal.windows.batch import WindowBatch

_BINS = 6
_CHANCE = 1e-7  # of a false trend, for each column and unit
_SMALLEST = 0.02  # of a typical error bar: a smaller trend is not worth a word
_MIN_STARS = 100


class Trend(NamedTuple):
    """Residuals that depend on something."""

    column: str
    size: float  # their RMS, in pixels of position
    labels: bool  # it has so few values that it could split the templates


class Validation(NamedTuple):
    """`bins` has, for each axis, [centre, stars, mean residual in µas, its error, mean chi-square].

    The residual is None where there are no reference positions.
    """

    bins: dict[str, list[list[Any]]]
    trends: tuple[Trend, ...] = ()


def validate(
    batch: WindowBatch,
    others: Mapping[str, Array],
    fitted: Fit,
    working: WorkingProfile,
    instrument: FocalPlane,
    total_flux: float,
) -> Validation:
    """`others` are the table's other columns, and `total_flux` that of the working profile."""
    if not len(batch):
        return Validation({})
    unit, layout = int(batch.unit[0]), working.effects.layout if working.effects else None
    groups = [dict(zip(layout.keys, own, strict=True)) for own in layout.groups] if layout else [{}]
    exposure_s = np.take([instrument.exposure_s(unit, labels) for labels in groups], fitted.group)
    axes = {
        "phase": (fitted.position - batch.window_start + 0.5) % 1 - 0.5,
        "temperature": batch.colour,
        "magnitude": G_ZERO_POINT - 2.5 * np.log10(fitted.flux * total_flux / exposure_s),
        ACROSS.name: batch.ac_position,
        BACKGROUND.name: batch.background,
        **dict(zip(working.rows.variables, batch.variables, strict=True)),
    }
    residuals = Residuals.of(batch, working)
    every = {**others, "window_start": batch.window_start, **axes}
    trends = [trend for name, values in every.items() if (trend := _trend(name, values, residuals))]
    bins = {}
    for axis, values in (axes | {trend.column: every[trend.column] for trend in trends}).items():
        if own := _bins(values, residuals, fitted.chi2, instrument.uas_per_pixel):
            if axis == "temperature":
                own = [[_short(instrument.bins.temperature(row[0])), *row[1:]] for row in own]
            bins[axis] = own
    return Validation(bins, tuple(sorted(trends, key=lambda trend: -trend.size)))


def _trend(column: str, values: Array, residuals: Residuals) -> Trend | None:
    known = np.isfinite(values)
    distinct, place = np.unique(values[known], return_inverse=True)
    if len(distinct) < 2 or known.sum() < _MIN_STARS:
        return None
    labels = len(distinct) <= MAX_GROUPS
    count = len(distinct) if labels else 24
    if not labels:  # by rank, so that a few absurd values cannot hide a trend
        place = (np.cumsum(np.bincount(place)) - 1).take(place) * count // len(place)
    binned = Residuals(residuals.values[:, known], residuals.weights[:, known]).binned(place, count)
    design = (
        np.eye(count) if labels else np.polynomial.legendre.legvander(np.linspace(-1, 1, count), 5)
    )
    chi2 = binned.explained(design)[0] - binned.explained(np.ones((count, 1)))[0]
    dof, weights = design.shape[1] - 1, np.maximum(binned.weights.sum(axis=1), 1e-300)
    if column in (
        "phase",
        "temperature",
    ):  # here the family's own noise shows, from 4 times the stars
        chi2 /= 2
    variances = np.where(chi2 > chdtri(dof, _CHANCE), (chi2 - dof) / weights, 0)
    # Shapes count only where there are no references, which show what a change of shape costs.
    size = np.sqrt(variances[:2].sum() if binned.weights[0].any() else variances[2:].sum())
    return (
        Trend(column, float(size), labels) if size > _SMALLEST * residuals.typical_error else None
    )


def _bins(values: Array, residuals: Residuals, chi2: Array, scale: float) -> list[list[Any]]:
    known = np.isfinite(values)
    if not known.any() or not (extent := np.ptp(values[known])):
        return []
    place = ((values[known] - values[known].min()) * (_BINS - 1e-9) / extent).astype(int)
    offset, weight = residuals.values[0] * scale, residuals.weights[0] / scale**2
    totals, stars, weights, sums, chi2 = (
        np.bincount(place, column[known], _BINS)
        for column in (values, np.ones(len(values)), weight, weight * offset, chi2)
    )
    return [
        [
            _short(totals[n] / stars[n]),
            int(stars[n]),
            _short(sums[n] / weights[n]) if weights[n] else None,
            _short(weights[n] ** -0.5) if weights[n] else None,
            _short(chi2[n] / stars[n]),
        ]
        for n in np.flatnonzero(stars)
    ]


def _short(value: Array) -> float:
    return float(f"{value:.4g}")
