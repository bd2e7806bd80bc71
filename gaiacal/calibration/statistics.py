"""What happens to a one-dimensional window in each round of the loop.

`gather` takes it through six parts:

1. Fit. The window's own flux and position, and its sky if that is unknown, are fitted with the
   present profile of its unit and interval.
2. Screen. It is rejected, under the first reason that applies, if it was flagged or excluded when
   it was read, is too faint, fits poorly, or is far from its reference position. Every round judges
   it afresh, so a window that a poor profile rejected comes back with a better one.
3. Weigh. Its position is pulled towards its reference position, as far as their errors say. Its
   weight falls if stars as bright fit worse than their noise, or if it is among the brightest.
4. Linearise. Its residuals are projected on the shapes that the profile may change by, with its own
   flux and position eliminated.
5. Add. That projection, times the window's regressors, is added to the normal equations: always to
   the gradient g and, if the window was picked for it, to the matrix A.
6. Count. It is counted under its reason, and if it was used, by its colour, group and pixel phase.

`calibration/passes.py` picks the windows for A, and holds some sources out until the end.
`calibration/fitting.py` solves the equations for better profiles, and the next round begins.
"""

from functools import reduce

import numpy as np

from gaiacal.arrays import Array, in_parts
from gaiacal.calibration.unit_fit import Gradient, Statistics, UnitFit
from gaiacal.inference.sums import Sums
from gaiacal.kernels.line.fit import Fit, fit
from gaiacal.kernels.line.scores import score_windows
from gaiacal.model.counts import WindowCounts, phase_counts
from gaiacal.profiles.family import NODES_PER_PIXEL, Support
from gaiacal.threads import parallel_map, thread_count
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.reasons import REASONS, Reason

_CAPTURED = 0.3  # chi-square over flux, beyond which a fit is on a cosmic ray and not on its star
_AT_ONCE = 2048  # windows scored at once; the roots of their information take up to 15 MB
_A_THREAD = 600  # fewer windows in the matrix than this are not worth a thread
# This share of the matrix's windows is chosen evenly, and the others in proportion to their light.
_EVEN_SHARE = 0.3


def gather(
    state: UnitFit, batch: WindowBatch, sums: Sums | None = None, weights: Array | None = None
) -> Gradient:
    """Fit and screen windows, and return the gradient of those that pass, about the `state`.

    Those with `weights` above zero are also added to the matrix of `sums`, in place.
    """
    working, layout, bins = state.working, state.layout, state.task.instrument.bins
    weights = np.zeros(len(batch)) if weights is None else weights
    # 1. Fit.
    fitted = fit(batch, working.packed)
    # 2. Screen.
    reasons = working.judge(batch, fitted)
    working.name_poor_fits(batch, reasons)
    used = np.flatnonzero(reasons == Reason.USED)
    # 3. Weigh.
    stars, cells = working.stars(batch, fitted), layout.cells(fitted.conditions)
    # Only for speed: windows with the same regressors (a cell) and pixel phase (a node) go
    # together. NumPy sorts 16 bits quickly, and an overflow only costs time.
    nodes = np.rint(stars["first_x"][used] * NODES_PER_PIXEL).astype(np.intp)
    used = used[np.argsort((cells[used] * 64 + nodes % 64).astype(np.uint16), kind="stable")]
    # 4. Linearise, with the shapes as [node, shape] over the offsets that the profile covers.
    support = Support.of(working.family)
    shapes = layout.shapes_on(support)[:, support.at_nodes].T.astype(np.float32, order="C")
    windows = batch.samples, stars, fitted.conditions
    gradient, picked = np.zeros(len(state.coefficients)), weights[used] > 0
    for rows, matrix in ((used[picked], sums), (used[~picked], None)):
        for part in in_parts(rows, _AT_ONCE):
            # `roots` are square roots of each window's information on the shapes.
            scores, roots = score_windows(windows, part, working.packed, shapes, bool(matrix))
            # 5. Add.
            regressors = layout.values(fitted.conditions, cells, part)
            gradient += layout.unknowns.gradient(regressors, scores)
            if matrix:  # A is quadratic in the regressors, so they take the weight's root
                weighted = regressors.values * np.sqrt(weights[part])
                matrix.add_information(regressors._replace(values=weighted), roots)
    # 6. Count.
    counts = WindowCounts.empty(bins.count)
    counts.reasons[:] = np.bincount(reasons, minlength=REASONS)
    counts.groups[:] = np.bincount(fitted.group[used], minlength=len(counts.groups))
    counts.add(stars.take(used), batch.time[used], bins.coordinate(bins.edges[1:-1]))
    if not working.use_references:  # even pixel phases then stand in for them: `model/phases.py`
        counts.all_phases[:] = _all_phases(batch, fitted, reasons)
    return Gradient(gradient, counts)


def _all_phases(batch: WindowBatch, fitted: Fit, reasons: Array) -> Array:
    """Count the pixel phases of all stars whose position means anything, used or not."""
    captured = (reasons == Reason.COSMIC_RAY) & (fitted.chi2 * fitted.dof > _CAPTURED * fitted.flux)
    placed = np.isin(reasons, (Reason.USED, Reason.POOR_FIT, Reason.COMPANION, Reason.COSMIC_RAY))
    placed &= ~captured & fitted.located
    return phase_counts((batch.window_start - fitted.position)[placed])


def statistics_of(state: UnitFit, batch: WindowBatch, weights: Array) -> Statistics:
    """`gather` windows on threads. Each counts once in the gradient, and by its weight in A.

    The weight is 1 over the window's `matrix_shares` if it was picked, and otherwise 0.
    """
    count = min(thread_count(), 1 + int(np.count_nonzero(weights)) // _A_THREAD)

    def part(first: int) -> Statistics:
        rows, result = np.arange(first, len(batch), count), state.no_statistics()
        return result.add(gather(state, batch.take(rows), result.sums, weights[rows]))

    return reduce(Statistics.add, parallel_map(part, range(count)))


def matrix_shares(batch: WindowBatch, mean_share: Array | float, mean_peak: Array | float) -> Array:
    """Each window's probability of being picked for the normal matrix, higher if it is bright.

    With many windows, the matrix is estimated from about `mean_share` of them. The gradient still
    comes from every window, so this costs no precision once the Newton step is small.
    """
    light = np.nan_to_num(np.fmax.reduce(batch.samples) / mean_peak).clip(0)
    shares = mean_share * (_EVEN_SHARE + (1 - _EVEN_SHARE) * light)
    return np.where(np.less(mean_share, 1), np.minimum(shares, 1), 1)


def mean_peak(batch: WindowBatch) -> float:
    """The mean of the windows' highest samples, with absurd values clipped."""
    peaks = np.nan_to_num(np.fmax.reduce(batch.samples).astype(float), posinf=0, neginf=0)
    return max(float(peaks.clip(0, np.quantile(peaks, 0.99)).mean()), 1.0) if len(peaks) else 1.0
