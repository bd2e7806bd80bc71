"""Kernel steps that fit one window with one star or two, and with some samples left out.

A trial is a row of numbers: each star's flux and place after the first sample, the background,
and what the fit found. It is fitted by the steps of `fisher`.
"""

from typing import Any, NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.fisher import LONGEST_STEP, solve
from gaiacal.kernels.line.packing import POWERS
from gaiacal.kernels.line.quintics import combine_shapes
from gaiacal.kernels.simd import LANES
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.windows.batch import MAX_SAMPLES

FLUX, PLACE, SECOND_FLUX, SECOND_PLACE, LEVEL = range(UNKNOWNS := 5)
VARIANCES = UNKNOWNS  # of each of the unknowns
CHI2, DOF, STARS, LEFT_OUT, TRIAL_WIDTH = range(2 * UNKNOWNS, 2 * UNKNOWNS + 5)  # LEFT_OUT has bits
_PHASE_ROW = 4 * LANES * POWERS  # numbers: more than the quintics of one phase of any profile


class Window(NamedTuple):
    """One window's data, and working space."""

    samples: Array  # NaN where unusable
    noise: Array  # the read variance; and 1 if the background is to be fitted
    quintics: Array  # [star, phase, pixel, power]
    columns: Array  # [unknown, sample] of the design; then the residuals, then the weights
    normal: Array  # these three are as for `solve`
    covariance: Array
    change: Array


@kernel
def new_window(length: int) -> Window:
    quintics = np.zeros(2 * NODES_PER_PIXEL * _PHASE_ROW, np.float32)
    columns, normal = np.zeros((UNKNOWNS + 2, MAX_SAMPLES)), np.zeros((UNKNOWNS + 1, UNKNOWNS))
    covariance, change = np.zeros((UNKNOWNS, UNKNOWNS)), np.zeros(UNKNOWNS)
    return Window(np.zeros(length), np.zeros(2), quintics, columns, normal, covariance, change)


@step
def fetch_profile(
    header: Any, coefficients: Array, features: Array, star: int, window: Window
) -> None:
    """The whole profile of the star whose features are in that lane."""
    for phase in range(NODES_PER_PIXEL):
        node, out = header.first_node + phase, window.quintics[_row(star, phase) :]
        combine_shapes(
            header, header.shapes, coefficients, node, header.pixels, features[star:], out, LANES
        )


@step
def fetch_at(
    header: Any, coefficients: Array, features: Array, place: float, window: Window
) -> None:
    """Only as much of the first star's profile as `evaluate` needs at this place."""
    phase = (int(np.rint(-place * NODES_PER_PIXEL)) - header.first_node) % NODES_PER_PIXEL
    node, out = header.first_node + phase, window.quintics[_row(0, phase) :]
    combine_shapes(header, header.shapes, coefficients, node, header.pixels, features, out, LANES)


@step
def _row(star: int, phase: int) -> int:
    return (star * NODES_PER_PIXEL + phase) * _PHASE_ROW


@step
def evaluate(header: Any, star: int, place: float, window: Window) -> None:
    """Into the design: the profile, and its change with the place.

    Beyond its ends it falls as 1/x².
    """
    node = int(np.rint(-place * NODES_PER_PIXEL))
    pixel, phase = divmod(node - header.first_node, NODES_PER_PIXEL)
    last = (header.last_node - header.first_node - phase) // NODES_PER_PIXEL
    t, row = -place - node / NODES_PER_PIXEL, _row(star, phase)
    for k in range(len(window.samples)):
        inside = max(0, min(pixel + k, last))
        value = slope = 0.0
        for power in range(POWERS - 1, -1, -1):
            slope = slope * t + value
            value = value * t + window.quintics[np.uint64(row + inside * POWERS + power)]
        if inside != pixel + k:
            value = max(value, 0.0) * ((inside - pixel - place) / (k - place)) ** 2
            slope = -2 * value / (k - place)
        window.columns[2 * star, k], window.columns[2 * star + 1, k] = value, -slope


@step
def _find_step(header: Any, trial: Array, window: Window) -> None:
    """The unknowns are each flux, and each place times its flux. Sets `CHI2` and `DOF`."""
    columns, normal, stars = window.columns, window.normal, int(trial[STARS])
    for star in range(stars):
        evaluate(header, star, trial[2 * star + 1], window)
    chi2, count, length = 0.0, 0, len(window.samples)
    for k in range(length):
        model = trial[LEVEL] + trial[FLUX] * columns[FLUX, k]
        model += trial[SECOND_FLUX] * columns[SECOND_FLUX, k] if stars == 2 else 0.0
        used = not (np.isnan(window.samples[k]) or int(trial[LEFT_OUT]) >> k & 1)
        residual = window.samples[k] - model if used else 0.0
        weight = used / max(model + window.noise[0], window.noise[0], 1.0)
        columns[LEVEL, k], columns[UNKNOWNS, k], columns[UNKNOWNS + 1, k] = 1.0, residual, weight
        chi2, count = chi2 + weight * residual * residual, count + used
    trial[CHI2], trial[DOF] = chi2, count - 2 * stars - window.noise[1]
    for i in range(UNKNOWNS):
        for j in range(i, UNKNOWNS + 1):
            total = 0.0
            if _is_free(i, stars, window) and (j == UNKNOWNS or _is_free(j, stars, window)):
                for k in range(length):
                    total += columns[i, k] * columns[j, k] * columns[UNKNOWNS + 1, k]
            normal[j, i] = total
    solve(UNKNOWNS, normal, window.covariance, window.change)


@step
def _is_free(unknown: int, stars: int, window: Window) -> bool:
    return unknown < 2 * stars or (unknown == LEVEL and window.noise[1] > 0)


@kernel
def fit_trial(header: Any, trial: Array, window: Window, iterations: int) -> None:
    """From the trial's present values. Its `CHI2` is infinite if the fit is lost."""
    covariance, change = window.covariance, window.change
    for _ in range(iterations):
        _find_step(header, trial, window)
        scale, moved = 1.0, 0.0
        for flux in range(0, 2 * int(trial[STARS]), 2):
            scale = min(scale, LONGEST_STEP * trial[flux] / (abs(change[flux + 1]) + 1e-30))
            scale = min(scale, 0.7 * trial[flux] / max(-change[flux], 1e-30))
        for unknown in range(UNKNOWNS):
            per = trial[unknown - 1] if unknown in (PLACE, SECOND_PLACE) else 1.0
            if covariance[unknown, unknown] > 0:
                trial[VARIANCES + unknown] = covariance[unknown, unknown] / per**2
                moved += change[unknown] ** 2 / covariance[unknown, unknown]
                trial[unknown] += scale * change[unknown] / per
        if not (abs(trial[PLACE]) < 99 and abs(trial[SECOND_PLACE]) < 99 and trial[DOF] > 0):
            trial[CHI2], trial[PLACE], trial[SECOND_PLACE] = np.inf, 0.0, 0.0
            return
        if moved < 1e-3:
            return


@step
def worst_samples(header: Any, trial: Array, window: Window) -> tuple[int, int]:
    """The two whose leaving out would lower chi-square most."""
    _find_step(header, trial, window)
    columns, first, second, most, next_most = window.columns, 0, 0, -1.0, -1.0
    for k in range(len(window.samples)):
        leverage, weight = 0.0, columns[UNKNOWNS + 1, k]
        for i in (FLUX, PLACE, LEVEL):
            for j in (FLUX, PLACE, LEVEL):
                leverage += weight * columns[i, k] * columns[j, k] * window.covariance[i, j]
        gain = weight * columns[UNKNOWNS, k] ** 2 / max(1 - leverage, 0.01)
        if gain > most:
            first, second, most, next_most = k, first, gain, most
        elif gain > next_most:
            second, next_most = k, gain
    return first, second
