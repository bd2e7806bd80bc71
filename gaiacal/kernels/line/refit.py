"""Trying windows that fit poorly as one star with bad samples, and as two stars."""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel, step
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line import two_stars as two
from gaiacal.kernels.line.conditions import place_window
from gaiacal.kernels.line.fit import POOR_FIT_LIMITS, Fit, chi2_quantiles, kernel_windows
from gaiacal.kernels.line.packing import ACTIVE, PackedProfiles
from gaiacal.kernels.line.scoring import apply_effects
from gaiacal.kernels.line.two_stars import (
    CHI2,
    DOF,
    FLUX,
    LEFT_OUT,
    LEVEL,
    PLACE,
    SECOND_FLUX,
    SECOND_PLACE,
    STARS,
    VARIANCES,
    Window,
    fit_trial,
)
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag

SECOND_COLUMNS = ("second_position", "second_position_error", "second_flux", "second_flux_error")
# A window is tried well below `POOR_FIT`: a weak hit on the core moves a star and hardly shows.
_TRIED = chi2_quantiles(2.6)
_LEAST_TRIED = float(_TRIED[-1])
# What a model must gain in chi-square. Noise gains as much in about one window of 5,000.
_SAMPLE_COST, _PAIR_COST = 19.0, 21.0
_CLEAR = 5.0  # by which it must beat the other kind, unless both put the star in one place
_CLOSEST = 0.35  # of the profile's width: a closer pair is not parted
# Iterations for each kind of fit. As NumPy's integers, or numba would compile it for each value.
_FOR_SINGLE, _FOR_REPAIR, _FOR_PAIR, _FOR_FINAL = np.array([8, 6, 10, 30])
_SINGLE, _REPAIR, _PAIR, _TRIAL = range(4)


def refit(
    batch: WindowBatch,
    second_colour: Array,
    packed: PackedProfiles,
    profile: Array,
    fitted: Fit,
    second: Array,
) -> None:
    """Amend `fitted`, and fill `second` [`SECOND_COLUMNS`, window] where there is a pair."""
    rows = np.flatnonzero(
        (fitted.chi2 > _LEAST_TRIED) | (fitted.flag & FAILED == Flag.NOT_CONVERGED.value)
    )
    if len(rows):
        windows, results = kernel_windows(batch, profile, packed), fitted.columns()[:6]
        colours = np.array(second_colour[rows], float)
        found = np.full((len(SECOND_COLUMNS), len(rows)), np.nan)
        # Made here: a step counts no references, so a kernel may not keep what one returns.
        pages = (aligned_zeros((size,), np.float32) for size in (at.SCRATCH_SIZE, at.SAMPLES))
        scratch = at.scratch_in.py_func(*pages)  # type: ignore[attr-defined]
        _refit(
            windows,
            rows,
            colours,
            packed.arrays,
            (_TRIED, POOR_FIT_LIMITS),
            scratch,
            results,
            found,
        )
        second[:, rows] = found


@kernel
def _refit(
    windows: Any,
    rows: Array,
    colours: Array,
    packed: Any,
    limits: Any,
    scratch: Any,
    results: Any,
    second: Array,
) -> None:
    position, _, flux, _, chi2, flags = results

    window, trials = two.new_window(len(windows.samples)), np.zeros((4, two.TRIAL_WIDTH))
    owner = np.zeros(2, np.int32)
    for n in range(len(rows)):
        row = rows[n]
        owner[:] = windows.profile[row]
        header, lost = packed[0][owner[0]], flags[row] & Flag.NOT_CONVERGED.value
        dof = _load(windows, row, colours[n], packed, scratch, window, trials[_SINGLE])
        if dof < 2 or (not lost and chi2[row] < limits[0][dof] * _expected(header, flux[row])):
            continue
        if not lost:
            trials[_SINGLE, FLUX] = flux[row]
            trials[_SINGLE, PLACE] = position[row] - windows.window_start[row]
        _fetch(owner, packed, scratch, trials[_SINGLE], window)
        fit_trial(header, trials[_SINGLE], window, _FOR_SINGLE)
        expected = _expected(header, trials[_SINGLE, FLUX])
        _try_bad_samples(header, trials, window, expected)
        _try_pairs(header, trials, window, expected)
        for kind in (_REPAIR, _PAIR):  # again, with the effects of the fluxes that were found
            if trials[kind, CHI2] < 2 * expected * (trials[kind, DOF] + _PAIR_COST):
                if header.effect == ACTIVE:
                    _fetch(owner, packed, scratch, trials[kind], window)
                fit_trial(header, trials[kind], window, _FOR_FINAL)
                trials[kind, PLACE] -= scratch.lanes[at.CONDITIONS + at.AMOUNTS * at.ROW]
                trials[kind, SECOND_PLACE] -= scratch.lanes[at.CONDITIONS + at.AMOUNTS * at.ROW + 1]
        verdict = _verdict(header, trials, expected, limits[1], window)
        flags[row] |= verdict
        if verdict & (Flag.REPAIRED.value | Flag.DOUBLE.value):
            flags[row] &= ~(Flag.POOR_FIT.value | Flag.NOT_CONVERGED.value)
            trial, start = (
                trials[_PAIR if verdict & Flag.DOUBLE.value else _REPAIR],
                windows.window_start[row],
            )
            for column, value in enumerate(_star(header, trial, 0, start, scratch)):
                (results[0], results[1], results[2], results[3])[column][row] = value
            chi2[row] = trial[CHI2] / trial[DOF]
            if verdict & Flag.DOUBLE.value:
                for column, value in enumerate(_star(header, trial, 1, start, scratch)):
                    second[column, n] = value


@step
def _expected(header: Any, flux: float) -> float:
    return header.chi2_floor + header.chi2_slope * flux


@step
def _load(
    windows: Any, row: int, colour: float, packed: Any, scratch: Any, window: Window, start: Array
) -> int:
    """Its stars' conditions, its samples and a rough start. Returns a single star's freedom."""
    header, page = packed[0][windows.profile[row]], scratch.lanes
    for star in range(2):
        page[at.COLOUR + star] = colour if star else windows.colour[row]
        page[at.ACROSS + star] = at.across_coordinate(header, windows.ac_position[row])
        page[at.SATURATION + star] = header.saturation
        page[at.CONDITIONS + at.AMOUNTS * at.ROW + star] = page[
            at.CONDITIONS + at.DOUBT * at.ROW + star
        ] = 0
        if header.effect:
            place_window(packed[2][windows.profile[row]], windows, row, page, star)
    lowest, highest, count = np.inf, -np.inf, 0
    start[:] = 0
    for k in range(len(window.samples)):
        sample = windows.samples[k, row]
        window.samples[k] = sample if sample < page[at.SATURATION] else np.nan
        if sample < page[at.SATURATION]:
            start[PLACE] = k - header.peak_x if sample > highest else start[PLACE]
            lowest, highest, count = min(lowest, sample), max(highest, sample), count + 1
    free = math.isnan(windows.background[row])
    window.noise[0], window.noise[1] = windows.read_noise[row] ** 2 + header.extra_variance, free
    start[LEVEL], start[STARS] = lowest if free else windows.background[row], 1
    start[FLUX] = max(highest - start[LEVEL], 1.0) / header.peak
    return count - 2 - int(free)


@kernel
def _fetch(owner: Array, packed: Any, scratch: Any, trial: Array, window: Window) -> None:
    header = packed[0][owner[0]]
    at.fill_features(scratch)
    if header.effect == ACTIVE:
        scratch.lanes[at.FLUX], scratch.lanes[at.FLUX + 1] = (
            trial[FLUX],
            trial[2 * int(trial[STARS]) - 2],
        )
        apply_effects(owner, 0b11, packed, scratch)
    for star in range(2):
        two.fetch_profile(header, packed[1], scratch.features, star, window)


@step
def _score(trial: Array, expected: float) -> float:
    """Chi-square, plus the cost of what the trial adds to a single star."""
    bits = int(trial[LEFT_OUT])
    left_out = (bits != 0) + (bits & (bits - 1) != 0)
    return trial[CHI2] / expected + _SAMPLE_COST * left_out + _PAIR_COST * (trial[STARS] - 1)


@step
def _keep_if_better(trials: Array, kind: int, expected: float) -> None:
    if _score(trials[_TRIAL], expected) < _score(trials[kind], expected):
        _copy(trials[_TRIAL], trials[kind])


@step
def _copy(source: Array, target: Array) -> None:
    for place in range(len(source)):
        target[place] = source[place]


@step
def _brightest(samples: Array, but: int) -> int:
    found, highest = 0, -np.inf
    for k in range(len(samples)):
        if k != but and samples[k] > highest:
            found, highest = k, samples[k]
    return found


@kernel
def _try_bad_samples(header: Any, trials: Array, window: Window, expected: float) -> None:
    trial, samples = trials[_TRIAL], window.samples
    trials[_REPAIR, CHI2] = np.inf
    first, second = two.worst_samples(header, trials[_SINGLE], window)
    for attempt, sample in enumerate((first, second, _brightest(samples, len(samples)))):
        _copy(trials[_SINGLE], trial)
        trial[LEFT_OUT] = 1 << sample
        if attempt == 2:  # a strong hit draws the fit to itself, so start at the next brightest
            other = _brightest(samples, sample)
            trial[PLACE] = other - header.peak_x
            trial[FLUX] = max(samples[other] - trial[LEVEL], 1.0) / header.peak
        if not attempt or trials[_REPAIR, CHI2] > 1.5 * expected * trials[_REPAIR, DOF]:
            fit_trial(header, trial, window, _FOR_REPAIR)
            _keep_if_better(trials, _REPAIR, expected)
    if expected * _SAMPLE_COST < trials[_REPAIR, CHI2] < np.inf and trials[_REPAIR, DOF] > 2:
        _copy(trials[_REPAIR], trial)
        trial[LEFT_OUT] = int(trial[LEFT_OUT]) | 1 << two.worst_samples(header, trial, window)[0]
        fit_trial(header, trial, window, _FOR_REPAIR)
        _keep_if_better(trials, _REPAIR, expected)


@kernel
def _try_pairs(header: Any, trials: Array, window: Window, expected: float) -> None:
    """From the sample with most light to spare, and from either side of the single star."""
    single, trial, width = trials[_SINGLE], trials[_TRIAL], 0.85 / header.peak
    trials[_PAIR, CHI2] = np.inf
    if single[DOF] < 3 or trials[_REPAIR, CHI2] < 0.6 * expected * trials[_REPAIR, DOF]:
        return
    two.worst_samples(header, single, window)
    pulls = window.columns[two.UNKNOWNS]  # the residuals, which the next fit overwrites
    for k in range(len(window.samples)):
        pulls[k] *= math.sqrt(window.columns[two.UNKNOWNS + 1, k])
    spare = _brightest(pulls[: len(window.samples)], len(pulls)) - header.peak_x - single[PLACE]
    side = math.copysign(width, spare)
    for apart, share in (
        (math.copysign(max(abs(spare), 0.7 * width), spare), 0.15),
        (-side, 0.3),
        (side, 0.45),
    ):
        _copy(single, trial)
        trial[STARS], trial[FLUX], trial[SECOND_FLUX] = (
            2,
            single[FLUX] * (1 - share),
            single[FLUX] * share,
        )
        trial[PLACE] -= share * max(-width, min(apart, width))
        trial[SECOND_PLACE] = trial[PLACE] + apart
        fit_trial(header, trial, window, _FOR_PAIR)
        if trial[SECOND_FLUX] > trial[FLUX]:
            for first in (FLUX, PLACE):
                trial[first], trial[first + 2] = trial[first + 2], trial[first]
        _keep_if_better(trials, _PAIR, expected)
        if trials[_PAIR, CHI2] < 1.5 * expected * trials[_PAIR, DOF]:
            return


@step
def _verdict(header: Any, trials: Array, expected: float, limits: Array, window: Window) -> int:
    """The flag for the better model, or 0 if the evidence is not clear."""
    repair, pair = _score(trials[_REPAIR], expected), _score(trials[_PAIR], expected)
    best, other = (
        (trials[_PAIR], trials[_REPAIR]) if pair < repair else (trials[_REPAIR], trials[_PAIR])
    )
    if not min(pair, repair) < _score(trials[_SINGLE], expected):
        return 0
    if not best[CHI2] < limits[int(best[DOF])] * best[DOF] * expected:
        return 0
    agree = (best[PLACE] - other[PLACE]) ** 2 < 4 * expected * best[VARIANCES + PLACE]
    if abs(pair - repair) < _CLEAR and not agree:
        return Flag.POOR_FIT.value
    if repair <= pair:
        return Flag.REPAIRED.value if best[FLUX] ** 2 > 9 * best[VARIANCES + FLUX] else 0
    last = len(window.samples) - 1
    while np.isnan(window.samples[last]):
        last -= 1
    if not -0.5 < best[SECOND_PLACE] + header.peak_x < last + 0.5:
        return Flag.COMPANION_OUTSIDE.value | Flag.POOR_FIT.value
    if not -0.5 < best[PLACE] + header.peak_x < last + 0.5:
        return Flag.COMPANION_OUTSIDE.value | Flag.POOR_FIT.value
    apart, width = abs(best[SECOND_PLACE] - best[PLACE]), 0.85 / header.peak
    vague = best[SECOND_FLUX] ** 2 < 4 * expected * best[VARIANCES + SECOND_FLUX]
    return (
        Flag.UNRESOLVED.value | Flag.POOR_FIT.value
        if vague or apart < _CLOSEST * width
        else Flag.DOUBLE.value
    )


@step
def _star(
    header: Any, trial: Array, star: int, start: float, scratch: Any
) -> tuple[float, float, float, float]:
    """Its position and flux, with errors that include the covariance with the other star."""
    first = 2 * (star ^ int(trial[STARS] == 2 and trial[SECOND_FLUX] > trial[FLUX]))
    template = at.colour_uncertainty(header, scratch.lanes[at.COLOUR + star]) ** 2
    template += header.scatter_variance + scratch.lanes[at.CONDITIONS + at.DOUBT * at.ROW]
    error = math.sqrt(header.noise_factor * trial[VARIANCES + first + PLACE] + template)
    return (
        start + trial[first + PLACE],
        error,
        trial[first],
        math.sqrt(header.noise_factor * trial[VARIANCES + first]),
    )
