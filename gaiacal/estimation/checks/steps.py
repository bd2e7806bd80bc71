"""Looking for a step in time among a run's windows, which a smooth solution would blur."""

from typing import NamedTuple

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.checks.residuals import Residuals
from gaiacal.estimation.screens.cuts import too_faint
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.kernels.line.fit import fit
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import Flag

_HARMLESS = int(Flag.POOR_FIT | Flag.MASKED_SAMPLES | Flag.DEFAULT_COLOUR)
_BINS, _PER_BIN = 240, 8
_SMOOTH, _SUPPLE = 2, 7  # polynomial orders: beside a step; and one that a step must beat
_CLEAR = 50.0  # the chi-square that a step must explain, given all the times that are tried
_SMALLEST = 2.5e-4  # pixels: a run that starts this far from the bank may just have drifted


class Step(NamedTuple):
    time: int
    size: float  # the RMS change of positions, in pixels


def step_within(batch: WindowBatch, working: WorkingProfile) -> Step | None:
    """Among windows that are usable but for their residuals."""
    batch = batch.take(batch.time != NO_TIME)
    if (count := min(len(batch) // _PER_BIN, _BINS)) < 4 * _SUPPLE or not np.ptp(batch.time):
        return None
    batch = batch.take(np.argsort(batch.time, kind="stable"))
    place = np.arange(len(batch)) * count // len(batch)
    binned = _robust(Residuals.of(batch, _held_still(working)), place).binned(place, count)
    starts = batch.time[np.searchsorted(place, range(count))]
    t = 2 * (starts - starts[0]) / max(np.ptp(starts), 1) - 1
    smooth, supple = (np.polynomial.legendre.legvander(t, order) for order in (_SMOOTH, _SUPPLE))
    gains = _gains_of_steps(binned, smooth)
    gains[[0, 1, -1]], gains[1:][np.diff(starts) == 0] = 0, 0
    best = int(gains.argmax())
    rival = binned.explained(supple)[0].sum() - binned.explained(smooth)[0].sum()
    if gains[best] < max(_CLEAR, rival):
        return None
    sizes = binned.explained(np.column_stack([smooth, np.arange(count) >= best]))[1][:, -1]
    return Step(int(starts[best]), _cost(sizes, binned))


def step_before(batch: WindowBatch, earlier: WorkingProfile, last_time: int) -> Step | None:
    """Between the windows that gave the `earlier` profile and the first day of these."""
    if last_time == NO_TIME or not len(batch := batch.take(batch.time > last_time)):
        return None
    first = int(batch.time.min())
    if len(batch := batch.take(batch.time < first + DAY)) < 10 * _PER_BIN:
        return None
    place = np.zeros(len(batch), int)
    mean = _robust(Residuals.of(batch, earlier), place).binned(place, 1)
    size, leeway = (
        _cost(mean.values[:, 0], mean),
        _SMALLEST + 4 * float(np.median(earlier.uncertainty)),
    )
    if earlier.effects is not None and earlier.effects.drifts:
        shifts = earlier.effects.coefficients[earlier.effects.layout.first_knot_term :]
        leeway += (
            3
            * np.abs(shifts).max()
            * (first + DAY - last_time)
            / np.ptp(earlier.effects.layout.knots)
        )
    clear = (mean.values**2 * mean.weights).sum() > 2 * _CLEAR
    return Step(first, size) if clear and size > leeway else None


def _held_still(working: WorkingProfile) -> WorkingProfile:
    if (effects := working.effects) is None:
        return working
    coefficients = effects.coefficients.copy()
    coefficients[effects.layout.first_knot_term :] = 0
    return attrs.evolve(working, effects=attrs.evolve(effects, coefficients=coefficients))


def _robust(residuals: Residuals, place: Array) -> Residuals:
    """Without the windows that are far from the median of their time."""
    import pandas as pd

    # The second channel follows the first, and has tails of its own.
    values, weights = (np.delete(each, 1, axis=0) for each in (residuals.values, residuals.weights))
    frame = pd.DataFrame(np.where(weights > 0, values, np.nan).T)
    pulls = np.abs(np.nan_to_num(values - frame.groupby(place).transform("median").to_numpy().T))
    pulls *= np.sqrt(weights)
    typical = np.maximum(1.5 * np.median(pulls, axis=1, keepdims=True), 1)
    return Residuals(residuals.values, residuals.weights * (pulls < 5 * typical).all(axis=0))


def _gains_of_steps(binned: Residuals, smooth: Array) -> Array:
    """For a step at each bin: the chi-square that it explains beyond the smooth terms."""
    weights, left = binned.weights, binned.values - binned.explained(smooth)[1] @ smooth.T

    def from_here_on(values: Array) -> Array:
        return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]

    cross = from_here_on(weights[..., None] * smooth)
    inverse = np.linalg.pinv(smooth.T * weights[:, None] @ smooth, hermitian=True)
    own = from_here_on(weights) - (cross @ inverse * cross).sum(axis=-1)
    floor = 1e-6 * weights.sum(axis=1, keepdims=True) + 1e-300
    return np.asarray((from_here_on(weights * left) ** 2 / np.maximum(own, floor)).sum(axis=0))


def _cost(sizes: Array, residuals: Residuals) -> float:
    """From the references where there are any, and else from the shapes."""
    return float(np.linalg.norm(sizes[:2] if residuals.weights[0].any() else sizes[2:]))


def usable(batch: WindowBatch, working: WorkingProfile, min_signal_to_noise: float) -> WindowBatch:
    """The windows that hold a clear, clean star, however well it fits."""
    fitted = fit(batch, working.packed)
    plain = (fitted.flag & ~_HARMLESS == 0) & (batch.excluded == 0)
    return batch.take(plain & ~too_faint(fitted.flux, fitted.flux_error, min_signal_to_noise))
