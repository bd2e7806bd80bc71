"""The five-parameter fit of a single star.

    w = a sin θ + d cos θ + ϖ f + t (μα sin θ + μδ cos θ)

Here w is the position along scan, θ the scan angle, f the parallax factor, and t the time in years
from 2017.5. The windows of one transit share its errors of attitude and any orbit, so they are
averaged first, and the transits' own scatter decides whether the error bars must widen.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtri

from gaiacal.arrays import Array, group_rows, medians
from gaiacal.dr4.products import STRIPS

PARAMETERS = ("ra_offset", "dec_offset", "parallax", "pmra", "pmdec")
MIN_TRANSITS = 8
_FITTED = (*PARAMETERS, *(f"{name}_error" for name in PARAMETERS), "uwe", "excess_noise")
_TRANSIT_GAP_YEARS = 2e-5  # ten minutes: a transit lasts under one, and the next is 106 later
_FULL_WEIGHT, _NO_WEIGHT = 5.0, 8.0  # residuals in σ, between which a weight falls from 1 to 0
_CHANCE = 0.00135  # the chance (3σ) of widening the error bars of a source with no excess noise
_WORST_CONDITION = 1e7
_START_ITERATIONS, _ITERATIONS = 100, 3


class Observations(NamedTuple):
    """Positions along scan, with an entry for each window. Positions and errors are in mas."""

    source_id: Array
    transit_id: Array
    position: Array
    error: Array
    excess_noise: Array  # the mission's excess noise for the source
    years: Array
    angle_deg: Array
    parallax_factor: Array
    accepted: Array  # whether the mission accepted the window

    def take(self, rows: Array) -> "Observations":
        return Observations(*(column[rows] for column in self))

    @property
    def design(self) -> Array:
        """[window, parameter]: the derivatives of the position by the five parameters."""
        with np.errstate(invalid="ignore"):
            sin, cos = np.sin(np.radians(self.angle_deg)), np.cos(np.radians(self.angle_deg))
            motion = self.years * sin, self.years * cos
        return np.transpose([sin, cos, self.parallax_factor, *motion])

    @property
    def complete(self) -> Array:
        """Whether each window has all that the fit needs."""
        needed = (self.position, self.error, self.years, self.angle_deg, self.parallax_factor)
        return np.isfinite(needed).all(axis=0) & (self.error > 0)

    @property
    def transits(self) -> Array:
        """Each window's transit, numbered from 0. A crossing detected twice gets one number."""
        order = np.lexsort((self.years, self.source_id))
        source, years = self.source_id[order], self.years[order]
        same = (source[1:] == source[:-1]) & (np.diff(years) < _TRANSIT_GAP_YEARS)
        numbers = np.zeros(len(order), int)
        numbers[order[1:]] = np.cumsum(~same)
        return numbers


class Astrometry(NamedTuple):
    """The sources' parameters, and the fitted position and weight of each window."""

    sources: pd.DataFrame  # a row for each source, in the order of their ids
    model: Array  # the fitted position, in mas
    model_variance: Array
    weight: Array  # 1 for a window that counts in full, less for an outlier, and 0 if left out


class _Unsolvable(Exception):
    """One source has no solution, for the reason in the message."""


class _SourceFit(NamedTuple):
    values: Array
    covariance: Array
    weight: Array  # of each window
    uwe: float
    excess_noise: float


def solve(seen: Observations) -> Astrometry:
    """Fit every source. One that cannot be solved gets NaN, and the reason as its `problem`."""
    design, complete, transits = seen.design, seen.complete, seen.transits
    model, variance = np.full((2, len(design)), np.nan)
    weight = np.zeros(len(design))
    table: list[dict[str, Any]] = []
    for source_id, rows in group_rows(seen.source_id).items():
        used = rows[complete[rows] & seen.accepted[rows]]
        numbers, transit = np.unique(transits[used], return_inverse=True)
        row: dict[str, Any] = {"source_id": source_id, "transits": len(numbers), "problem": ""}
        try:
            if len(numbers) < MIN_TRANSITS:
                raise _Unsolvable(_too_few(len(numbers), complete[rows], seen.accepted[rows]))
            fit = _fit_source(seen.take(used), design[used], transit)
        except _Unsolvable as reason:
            row["problem"] = str(reason)
        else:
            errors = np.sqrt(fit.covariance.diagonal())
            row |= zip(_FITTED, (*fit.values, *errors, fit.uwe, fit.excess_noise), strict=True)
            row["transits"] = len(np.unique(transit[fit.weight > 0]))
            weight[used], model[rows] = fit.weight, design[rows] @ fit.values
            variance[rows] = (design[rows] @ fit.covariance * design[rows]).sum(axis=1)
        table.append(row)
    types = {"source_id": np.int64, "transits": np.int64} | dict.fromkeys(_FITTED, np.float64)
    sources = pd.DataFrame(table, columns=[*types, "problem"]).astype(types | {"problem": str})
    return Astrometry(sources, model, variance, weight)


def _too_few(transits: int, complete: Array, accepted: Array) -> str:
    lacks = "lack a position, its error, a time, a scan angle or a parallax factor"
    causes = {"the mission rejected {:,}": ~accepted, f"{{:,}} {lacks}": accepted & ~complete}
    lost = " and ".join(cause.format(rows.sum()) for cause, rows in causes.items() if rows.any())
    message = f"it has {transits} usable transits, and the fit needs {MIN_TRANSITS}"
    return f"{message}; of its {len(complete):,} windows, {lost}" if lost else message


def _fit_source(seen: Observations, design: Array, transit: Array) -> _SourceFit:
    """Fit one source's usable windows. `transit` numbers their transits from 0."""
    stated = seen.excess_noise[np.isfinite(seen.excess_noise)]
    excess = float(np.median(stated)) ** 2 if len(stated) else 0.0
    # The mission adds its excess noise to each window, and we follow it to get its solutions.
    variance = seen.error**2 * _detections(seen.transit_id, transit)[transit] + excess
    values = _robust_start(design, seen.position, variance)
    residual = seen.position - design @ values
    within = _outlier_weights((residual - medians(residual, transit)) / variance**0.5)

    total = np.bincount(transit, within / variance).clip(1e-300)
    *mean_design, mean_position = (
        np.bincount(transit, within / variance * column) / total
        for column in (*design.T, seen.position)
    )
    rows, shared = np.transpose(mean_design), 0.0
    for _ in range(_ITERATIONS):
        # Most excess noise is an orbit, which the windows of a transit cannot average away.
        residual, expected = mean_position - rows @ values, 1 / total + excess
        between = _outlier_weights(residual / np.sqrt(expected + shared), len(PARAMETERS))
        between[np.bincount(transit, within) == 0] = 0
        if np.count_nonzero(between) < MIN_TRANSITS:
            raise _Unsolvable(f"fewer than {MIN_TRANSITS} of its transits agree with each other")
        values, _ = _least_squares(rows, mean_position, between / (1 / total + shared))
        shared = _shared_variance(mean_position - rows @ values, expected, between)
    values, covariance = _least_squares(rows, mean_position, between / (1 / total + shared))
    if np.linalg.cond(covariance, 2) > _WORST_CONDITION or not covariance.diagonal().all():
        raise _Unsolvable("its scan angles and times are too alike to tell the parameters apart")

    weight = within * between[transit]
    # The UWE leaves out the excess noise, since that is chosen to make every source fit.
    chi2 = weight @ ((seen.position - design @ values) / seen.error) ** 2
    uwe = np.sqrt(chi2 / max(weight.sum() - len(PARAMETERS), 1))
    return _SourceFit(values, covariance, weight, uwe, np.sqrt(excess + shared))


def _detections(transit_id: Array, transit: Array) -> Array:
    """How many times over each transit's light is in the table. Repeats share their noise."""
    order = np.lexsort((transit_id, transit))
    transit, transit_id = transit[order], transit_id[order]
    first = np.append(True, (transit[1:] != transit[:-1]) | (transit_id[1:] != transit_id[:-1]))
    fullest = np.zeros(transit[-1] + 1, int)
    np.maximum.at(fullest, transit[first], np.bincount(first.cumsum() - 1))
    return np.bincount(transit) / np.minimum(fullest, STRIPS)


def _least_squares(design: Array, position: Array, weight: Array) -> tuple[Array, Array]:
    """The parameters and their covariance."""
    weighted = design.T * weight
    covariance = np.linalg.pinv(weighted @ design, 1e-14, hermitian=True)
    return covariance @ (weighted @ position), covariance


def _robust_start(design: Array, position: Array, variance: Array) -> Array:
    """The parameters by Huber's loss, under which no window pulls harder than one 2σ off."""
    sigma, model, weight = np.sqrt(variance), 0 * position, 1 / variance
    for _ in range(_START_ITERATIONS):
        values, _ = _least_squares(design, position, weight)
        before, model = model, design @ values
        if (np.abs(model - before) < 0.1 * sigma).all():
            break
        weight = 1 / (sigma * np.maximum(np.abs(position - model), 2 * sigma))
    return values


def _outlier_weights(pulls: Array, fitted: int = 0) -> Array:
    """Weights from 1 to 0, for residuals in σ of a fit with so many `fitted` parameters.

    A size that a fifth of the residuals exceed counts as noise and not as an outlier, however large
    it is.
    """
    sizes = np.sort(np.abs(pulls))[fitted:]  # a robust fit passes through that many points
    scale = max(sizes[int(0.8 * (len(sizes) - 1))] / 1.28, 1)
    return np.interp(np.abs(pulls) / scale, (_FULL_WEIGHT, _NO_WEIGHT), (1, 0))


def _shared_variance(residual: Array, variance: Array, weight: Array) -> float:
    """The variance that transits have beyond the expected one; 0 if chance can explain it."""
    squares, freedom = weight * residual**2, max(weight.sum() - len(PARAMETERS), 1)
    if (squares / variance).sum() <= chdtri(freedom, _CHANCE):
        return 0.0
    most = 2 * squares.sum() / freedom
    return float(brentq(lambda more: (squares / (variance + more)).sum() - freedom, 0, most))
