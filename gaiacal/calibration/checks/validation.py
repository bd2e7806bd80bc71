"""Residuals of stars that a profile was not fitted to, against everything that is known of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtri

from gaiacal.arrays import Array, group_rows, significant
from gaiacal.calibration.checks.residuals import ResidualChannels, Residuals
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.instrument.spectrum import G_ZERO_POINT
from gaiacal.profiles.variables import ACROSS, BACKGROUND, MAX_GROUPS
from gaiacal.windows.batch import Windows

_BINS = 6
_TREND_BINS, _TREND_ORDER = 24, 5
_CHANCE = 1e-7  # the chance of a false trend, for each column and unit
_SMALLEST = 0.02  # a trend below this share of a typical error bar is not reported
_MIN_STARS = 100
# Against these columns the signal family's own noise shows too, which comes from 4 times as many
# stars as are held out.
_OF_THE_FAMILY = ("phase", "temperature")


class Trend(NamedTuple):
    """How residuals depend on one column."""

    variance: float  # an unbiased estimate of their mean square, in pixels² of position
    weight: float  # of that estimate
    clear: bool  # it is beyond chance, and large enough to matter
    labels: bool  # it has so few values that it could split the templates

    @property
    def size(self) -> float:
        return max(self.variance, 0.0) ** 0.5


class Validation(NamedTuple):
    """What held-out stars show: their binned residuals, and their trends by column.

    `bins` has, for each axis, rows of [centre, stars, mean residual in µas, its error, mean
    chi-square].

    The residual is None where there are no reference positions.
    """

    bins: dict[str, list[list[Any]]]
    trends: dict[str, Trend]

    @property
    def clear_trends(self) -> dict[str, Trend]:
        return {column: trend for column, trend in self.trends.items() if trend.clear}

    def after(self, earlier: "Validation") -> "Validation":
        """This validation combined with that of `earlier` runs.

        An earlier trend is averaged with the new one by weight, so a few stars cannot undo it.
        """
        trends = self.clear_trends
        for column, old in earlier.clear_trends.items():
            new = self.trends.get(column, Trend(0.0, 0.0, False, old.labels))
            weight = old.weight + new.weight
            variance = (old.variance * old.weight + new.variance * new.weight) / weight
            clear = new.clear or 4 * variance > old.variance
            trends[column] = Trend(variance, weight, clear, old.labels)

        def stars(rows: list[list[Any]]) -> int:
            return sum(row[1] for row in rows)

        # Prefer the new bins, which test the newest profile, unless the old have far more stars.
        bins = dict(self.bins)
        for axis, rows in earlier.bins.items():
            if stars(rows) > 2 * stars(bins.get(axis, [])):
                bins[axis] = rows
        return Validation(bins, trends)


class HeldOutStars(NamedTuple):
    """One unit's held-out stars, with their residuals against its profile."""

    columns: dict[str, Array]
    axes: tuple[str, ...]  # the columns by which the residuals are always binned
    residuals: ResidualChannels
    chi2: Array

    @classmethod
    def of(
        cls, windows: Windows, working: WorkingProfile, instrument: FocalPlane, total_flux: float
    ) -> "HeldOutStars":
        """The held-out stars of these windows. `total_flux` is the working profile's flux."""
        batch, others = windows
        found = Residuals.against(batch, working)
        residuals = ResidualChannels.of(found, batch, np.arange(len(batch)), working.family)
        groups = working.effects.layout.group_labels
        exposures = [instrument.exposure_s(int(batch.unit[0]), labels) for labels in groups]
        exposure_s = np.take(exposures, found.fit.group)
        axes = {
            "phase": (found.fit.position - batch.window_start + 0.5) % 1 - 0.5,
            "temperature": batch.colour,
            "magnitude": G_ZERO_POINT - 2.5 * np.log10(found.fit.flux * total_flux / exposure_s),
            ACROSS.name: batch.ac_position,
            BACKGROUND.name: batch.background,
            **dict(zip(working.rows.variables, batch.variables, strict=True)),
        }
        columns = others | {"window_start": batch.window_start} | axes
        return cls(columns, tuple(axes), residuals, found.fit.chi2)

    def validation(self, instrument: FocalPlane, common: Mapping[str, Trend]) -> Validation:
        """What these stars show. `common` are the clear trends of all like units together."""
        trends = trends_among([self])
        trends |= {**common, **{name: trend for name, trend in trends.items() if trend.clear}}
        clear = (name for name, trend in trends.items() if trend.clear and name in self.columns)
        scale, bins = instrument.uas_per_pixel, {}
        for axis in (*self.axes, *clear):
            if rows := _bins(self.columns[axis], self.residuals, self.chi2, scale):
                bins[axis] = rows
        for row in bins.get("temperature", ()):
            row[0] = significant(instrument.bins.temperature(row[0]), 4)
        return Validation(bins, trends)


def trends_among(units: Sequence[HeldOutStars]) -> dict[str, Trend]:
    """The trend against each column, in the held-out stars of all these units together."""
    values, weights, errors, sources = zip(*(each.residuals for each in units), strict=True)
    error, source = float(np.median(errors)), np.concatenate(sources)
    residuals = ResidualChannels(np.hstack(values), np.hstack(weights), error, source)
    found = {}
    for name in dict.fromkeys(name for each in units for name in each.columns):
        column = np.concatenate([each.columns.get(name, np.nan * each.chi2) for each in units])
        if trend := _trend(name, column, residuals):
            found[name] = trend
    return found


def _trend(column: str, values: Array, residuals: ResidualChannels) -> Trend | None:
    known = np.isfinite(values)
    ordered = np.sort(values[known])
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 0]
    if len(distinct) < 2 or len(ordered) < _MIN_STARS:
        return None
    labels = len(distinct) <= MAX_GROUPS
    # Bin by rank, so that a few absurd values cannot hide a trend.
    ranks = np.arange(1, _TREND_BINS) * len(ordered) // _TREND_BINS
    edges = distinct[1:] if labels else ordered[ranks]
    count, place = len(edges) + 1, np.searchsorted(edges, values, "right")
    binned = residuals._replace(weights=residuals.weights * known).binned(place, count)
    design = np.eye(count) if labels else legvander(np.linspace(-1, 1, count), _TREND_ORDER)
    chi2 = binned.explained(design)[0] - binned.explained(np.ones((count, 1)))[0]
    dof, totals = design.shape[1] - 1, binned.weights.sum(axis=1)
    chi2 /= 1 + (column in _OF_THE_FAMILY)
    # Shapes count only where there are no references, which show what a change of shape costs.
    counted = (totals > 0) & ((np.arange(len(totals)) < 2) == binned.weights[0].any())
    clear = counted & (chi2 > chdtri(dof, _CHANCE))
    if not counted.any():
        return None
    chosen = clear if clear.any() else counted
    variance = float(((chi2 - dof)[chosen] / totals[chosen]).sum())
    matters = bool(clear.any()) and variance > (_SMALLEST * residuals.typical_error) ** 2
    return Trend(variance, float(1 / (totals[counted] ** -2.0).sum()), matters, labels)


def _bins(values: Array, residuals: ResidualChannels, chi2: Array, scale: float) -> list[list[Any]]:
    known = np.flatnonzero(np.isfinite(values))
    if not len(known) or not (extent := np.ptp(values[known])):
        return []
    place = ((values[known] - values[known].min()) * (_BINS - 1e-9) / extent).astype(int)
    found = []
    for rows in map(known.take, group_rows(place).values()):
        weights, offset = residuals.weights[0, rows] / scale**2, [None, None]
        if total := weights.sum():
            offset = [weights @ residuals.values[0, rows] * scale / total, total**-0.5]
        centre, *figures = (
            None if each is None else significant(each, 4)
            for each in (values[rows].mean(), *offset, chi2[rows].mean())
        )
        found.append([centre, len(rows), *figures])
    return found
