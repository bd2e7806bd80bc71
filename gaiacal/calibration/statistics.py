"""What happens to a one-dimensional window in each round of the loop.

`Gatherer.gather` takes it through four steps:

1. Fit. The window's own flux and position, and its sky if that is unknown, are fitted with the
   present profile of its unit and interval.
2. Screen. It is rejected, under the first reason that applies, if it was flagged or excluded when
   it was read, is too faint, fits poorly, or is far from its reference position. Every round judges
   it afresh, so a window that a poor profile rejected comes back with a better one.
3. Linearise. Its residuals are projected on the shapes that the profile may change by, with its own
   flux and position eliminated.
4. Add. That projection, times the window's regressors, is added to the normal equations: always to
   the gradient g and, if the window was picked for it, to the matrix A.

`fitting.py` then solves the equations for better profiles, and the next round begins.
"""

from functools import reduce
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, in_parts
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.inference.sums import Sums
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.kernels.line.fit import Fit, fit
from gaiacal.kernels.line.scores import score_windows
from gaiacal.model.counts import WindowCounts, phase_counts
from gaiacal.model.layout import Layout
from gaiacal.profiles.family import NODES_PER_PIXEL, Support
from gaiacal.threads import parallel_map, thread_count
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.reasons import REASONS, Reason

_CAPTURED = 0.3  # chi-square over flux, beyond which a fit is on a cosmic ray and not on its star
_AT_ONCE = 2048  # windows scored at once; the roots of their information take up to 15 MB
_A_THREAD = 600  # fewer windows in the matrix than this are not worth a thread
# This share of the matrix's windows is chosen evenly, and the others in proportion to their light.
_EVEN_SHARE = 0.3


class Gradient(NamedTuple):
    """The gradient and the counts that some windows add, without their part of the matrix."""

    gradient: Array
    counts: WindowCounts


@attrs.define
class Statistics:
    """A unit's normal equations and counts. They do not depend on the windows' order or batches."""

    sums: Sums
    counts: WindowCounts
    phases: Array | None = None  # see `phase_sums`; only where there are no references

    def add(self, other: "Statistics | Gradient") -> Self:
        """Add other statistics to these, in place. A `Gradient` must be about their anchor."""
        self.counts += other.counts
        if isinstance(other, Gradient):
            self.sums.gradient[:] += other.gradient
            return self
        self.sums.absorb(other.sums)
        if other.phases is not None:
            self.phases = other.phases + (0 if self.phases is None else self.phases)
        return self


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


@attrs.frozen(eq=False)
class Gatherer:
    """Linearises windows about a working profile, whose `coefficients` are in that `layout`."""

    working: WorkingProfile
    layout: Layout
    coefficients: Array
    bins: TemperatureBins
    min_signal_to_noise: float

    def nothing(self) -> Statistics:
        sums = Sums.empty(self.layout.unknowns, self.coefficients)
        return Statistics(sums, WindowCounts.empty(self.bins.count))

    def statistics(self, batch: WindowBatch, weights: Array) -> Statistics:
        """Add up windows. Each counts by its weight in the matrix, and once in the gradient."""
        count = min(thread_count(), 1 + int(np.count_nonzero(weights)) // _A_THREAD)

        def part(first: int) -> Statistics:
            rows, result = np.arange(first, len(batch), count), self.nothing()
            return result.add(self.gather(batch.take(rows), (result.sums, weights[rows])))

        return reduce(Statistics.add, parallel_map(part, range(count)))

    def gather(self, batch: WindowBatch, matrix: tuple[Sums, Array] | None = None) -> Gradient:
        """Fit and screen windows, and return the gradient of those that pass.

        `matrix` has sums, to whose matrix the windows are also added, and the windows' weights.
        """
        working = self.working
        # Steps 1 and 2: fit and screen.
        fitted = fit(batch, working.packed)
        reasons, stars = working.judge(batch, fitted, self.min_signal_to_noise)
        working.explain(batch, reasons)
        used, cells = np.flatnonzero(reasons == Reason.USED), self.layout.cells(fitted.conditions)
        # By cell, and then by node. NumPy sorts 16 bits quickly, and an overflow only costs time.
        nodes = np.rint(stars["first_x"][used] * NODES_PER_PIXEL).astype(np.intp)
        used = used[np.argsort((cells[used] * 64 + nodes % 64).astype(np.uint16), kind="stable")]
        support = Support.of(working.family)
        shapes = self.layout.shapes_on(support)[:, support.at_nodes].T.astype(np.float32, order="C")
        windows = batch.samples, stars, fitted.conditions
        gradient = np.zeros(len(self.coefficients))
        in_matrix = matrix[1][used] > 0 if matrix else np.zeros(len(used), bool)
        # Steps 3 and 4: linearise and add.
        for rows, into in ((used[in_matrix], matrix), (used[~in_matrix], None)):
            for part in in_parts(rows, _AT_ONCE):
                scores, roots = score_windows(windows, part, working.packed, shapes, bool(into))
                regressors = self.layout.values(stars, fitted.conditions, cells, part)
                gradient += self.layout.unknowns.gradient(regressors, scores)
                if into:
                    weighted = regressors.values * np.sqrt(into[1][part])
                    into[0].add_information(regressors._replace(values=weighted), roots)
        return Gradient(gradient, self._counts(batch, fitted, reasons, stars, used))

    def _counts(
        self, batch: WindowBatch, fitted: Fit, reasons: Array, stars: Array, used: Array
    ) -> WindowCounts:
        counts = WindowCounts.empty(self.bins.count)
        counts.reasons[:] = np.bincount(reasons, minlength=REASONS)
        counts.groups[:] = np.bincount(fitted.group[used], minlength=len(counts.groups))
        counts.add(stars[used], self.bins.coordinate(self.bins.edges[1:-1]))
        if not self.working.use_references:
            counts.all_phases[:] = _all_phases(batch, fitted, reasons)
        return counts


def _all_phases(batch: WindowBatch, fitted: Fit, reasons: Array) -> Array:
    """Count the pixel phases of all stars whose position means anything, used or not."""
    captured = (reasons == Reason.COSMIC_RAY) & (fitted.chi2 * fitted.dof > _CAPTURED * fitted.flux)
    placed = np.isin(reasons, (Reason.USED, Reason.POOR_FIT, Reason.COMPANION, Reason.COSMIC_RAY))
    placed &= ~captured & fitted.located
    return phase_counts((batch.window_start - fitted.position)[placed])
