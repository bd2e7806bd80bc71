"""Flags and wider error bars for fitted windows whose faults their chi-square does not show."""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array, read_only
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.jit import kernel
from gaiacal.kernels.line.fit import Fit, chi2_quantiles, fit_with_shapes
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.coverage import UNKNOWN, Coverage
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag

# A window is examined from this chi-square on, which is well below the limit of `POOR_FIT`: a weak
# hit on the core moves a star and hardly shows.
SUSPECT = chi2_quantiles(2.6)
_CERTAIN = chi2_quantiles(3.8)  # a window with this much misfit is flagged, whatever the cause
# The chi-square that a bad sample, or a companion, must explain for a window to be flagged. Noise
# gives as much in about one window of 5,000.
SAMPLE_COST, PAIR_COST = 19.0, 21.0
_FLAGGED = 0.5  # a cost above this share of a window's error bar flags it as `UNSEEN`


def flag_hits_and_pairs(
    batch: WindowBatch, packed: PackedProfiles, profile: Array, fitted: Fit
) -> None:
    """Give `POOR_FIT` to the windows whose misfit lies in one sample, or in the profile's shape."""
    if (rows := np.flatnonzero(fitted.chi2 > SUSPECT[len(batch.samples)])).size:
        again, shapes = fit_with_shapes(batch.take(rows), packed, profile[rows])
        of_shape = (np.square(shapes.amounts) * shapes.weights).sum(axis=0) / PAIR_COST
        of_shape *= shapes.amounts[0] > 0  # a companion widens a star
        named = np.maximum(np.abs(shapes.spike) / SAMPLE_COST, of_shape)
        excess = np.clip(named, again.chi2 / _CERTAIN[again.dof], again.chi2 / SUSPECT[again.dof])
        # Where stars usually misfit, all of the usual excess chi-square may lie in one shape.
        odd = excess > 1 + (packed.expected_chi2(profile[rows], again.flux) - 1) * again.dof
        fitted.flag[rows[odd & (again.dof > 1)]] |= Flag.POOR_FIT.value


def allow_for_the_unseen(
    batch: WindowBatch, coverage: Coverage, place: Array, fitted: Fit, of_all: float = 0.0
) -> None:
    """Widen the error bars of windows that are unlike the calibration's, and flag the worst.

    `place` is the index of each window's calibration in the `coverage`. `of_all` is a further error
    of position, in pixels, that every window has.
    """
    windows = tuple(map(read_only, (place, batch.time, batch.ac_position, batch.colour)))
    results = fitted.flux, fitted.position_error, fitted.flag
    _widen(windows, coverage.bounds, coverage.in_time, float(of_all), results)


@kernel
def _widen(windows: Any, table: Array, in_time: Array, of_all: float, results: Any) -> None:
    (place, time, across, colour), (flux, error, flag), (days, costs) = windows, results, in_time
    for row in range(len(place)):
        if flag[row] & FAILED:
            continue
        bounds = table[place[row]]
        day = bounds.newest if time[row] == NO_TIME else time[row] * (1 / DAY)
        node, after = bounds.first_node, bounds.last_node
        while after - node > 1:
            middle = (node + after) >> 1
            node, after = (middle, after) if days[middle] <= day else (node, middle)
        cost = costs[node]
        if costs[after] != cost:
            cost += (costs[after] - cost) * (day - days[node]) / (days[after] - days[node])
        aside = bounds.unplaced
        if math.isfinite(across[row]):
            beyond = max(bounds.ac_low - across[row], across[row] - bounds.ac_high, 0.0)
            aside = min(bounds.per_pixel * beyond, UNKNOWN) if bounds.per_pixel else 0.0
        variance = cost**2 + aside**2 + of_all**2
        if flux[row] < bounds.faintest:
            variance += (bounds.per_log_flux * math.log(bounds.faintest / max(flux[row], 1))) ** 2
        own = error[row] ** 2 + (bounds.per_colour * (colour[row] - bounds.colour)) ** 2
        if cost < 0 or variance > _FLAGGED**2 * own:
            flag[row] |= Flag.UNSEEN.value
        if variance or bounds.per_colour:
            error[row] = math.sqrt(own + variance)
