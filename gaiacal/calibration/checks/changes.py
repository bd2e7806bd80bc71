"""How much a step or a ramp explains of a series, beside smooth functions.

With weights W, values y and smooth functions F whose amounts have the prior precision P, let

    Q = W − W F (Fᵀ W F + P)⁻¹ Fᵀ W.

A change of form c then has the pull cᵀ Q y and the precision cᵀ Q c. Its size is their ratio, and
it gains pull × size in chi-square. Running sums from the series' end give these for every start.
Calibration's search for steps, the monitor's alarms and their dating all use this.
"""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.fisher import solve

STEP, RAMP = range(2)
_RIDGE = 1e-9  # as a share: some of the smooth functions may be alike where there are data
_DISTINCT = 1e-7  # of a change's square: with less, it is one of the smooth functions


@kernel
def changes_at(
    times: Array, bins: tuple[Array, float], series: Array, smooth: Array, prior: Array
) -> tuple[Array, Array]:
    """Pulls and precisions [`STEP` or `RAMP`, time]. A ramp rises by 1 in a unit of time.

    Args:
        times: Rising, at which a change may begin.
        bins: Their rising starts, and their length. A step within one counts in part.
        series: [bin, 2]: the weight, and the weight times the value.
        smooth, prior: F as [bin, function], and the diagonal of P.
    """
    (starts, length), count = bins, len(prior)
    inverse, amounts = _smooth_fit(series, smooth, prior)
    pulls, precisions = np.zeros((2, len(times))), np.full((2, len(times)), 1e-300)
    # Of whole bins after the time, for c = 1 and c = t; and of one bin.
    running, one = np.zeros((2, 2 * count + 1)), np.zeros(2 * count + 1)
    weight = moment = square = 0.0
    n = len(starts) - 1
    for k in range(len(times) - 1, -1, -1):
        time = times[k]
        while n >= 0 and starts[n] >= time:
            _fill_bin(series[n], smooth[n], inverse, amounts, one)
            t, w = starts[n] + length / 2, series[n, 0]
            for i in range(len(one)):
                running[0, i] += one[i]
                running[1, i] += one[i] * t
            weight, moment, square, n = weight + w, moment + w * t, square + w * t * t, n - 1
        left = starts[n] + length - time if n >= 0 else 0.0  # of the bin that the time is in
        if left > 0:
            _fill_bin(series[n], smooth[n], inverse, amounts, one)
        for kind in (STEP, RAMP):
            a, b = (-time, 1.0) if kind == RAMP else (1.0, 0.0)  # c = a + b t
            part = max(left - length / 2 if kind == RAMP else left / length, 0.0)
            whole = a * a * weight + 2 * a * b * moment + b * b * square
            precision = whole = whole + part * part * series[n, 0]
            for i in range(count):
                overlap = _sum(running, one, i, a, b, part)
                precision -= overlap * _sum(running, one, count + i, a, b, part)
            if precision > _DISTINCT * whole > 0:
                pulls[kind, k], precisions[kind, k] = _sum(running, one, -1, a, b, part), precision
    return pulls, precisions


@step
def _sum(running: Array, one: Array, place: int, a: float, b: float, part: float) -> Any:
    return a * running[0, place] + b * running[1, place] + part * one[place]


@step
def _fill_bin(data: Array, functions: Array, inverse: Array, amounts: Array, out: Array) -> None:
    """Its terms in Fᵀ W c, in the inverse times that, and in cᵀ Q y, for c = 1."""
    count, out[-1] = len(functions), data[1]
    for i in range(count):
        out[i], out[count + i] = data[0] * functions[i], 0.0
        out[-1] -= out[i] * amounts[i]
    for i in range(count):
        for j in range(count * (out[i] != 0)):  # hats are mostly zero
            out[count + j] += out[i] * inverse[i, j]


@kernel
def _smooth_fit(series: Array, smooth: Array, prior: Array) -> tuple[Array, Array]:
    """(Fᵀ W F + P)⁻¹, and the functions' amounts."""
    count = len(prior)
    normal, inverse, amounts = np.zeros((count + 1, count)), np.empty((count, count)), prior * 0
    for n in range(len(series)):
        for i in range(count):
            normal[count, i] += series[n, 1] * smooth[n, i]
            for j in range((i + 1) * (smooth[n, i] != 0)):
                normal[i, j] += series[n, 0] * smooth[n, i] * smooth[n, j]
    for i in range(count):
        normal[i, i] = normal[i, i] * (1 + _RIDGE) + prior[i]
    solve(count, normal, inverse, amounts)
    return inverse, amounts


def changes_in_channels(
    times: Array, bins: tuple[Array, float], series: Array, smooth: Array, priors: Array
) -> tuple[Array, Array]:
    """The same as [channel, kind, time], from `series` and `priors` that have channels first."""
    times, starts, series, smooth, priors = (
        np.array(each, float, order="C") for each in (times, bins[0], series, smooth, priors)
    )
    found = [
        changes_at(times, (starts, float(bins[1])), channel, smooth, prior)
        for channel, prior in zip(series, priors, strict=True)
    ]
    return np.array([pulls for pulls, _ in found]), np.array([each for _, each in found])
