"""The sums of a sample, and when iterating on it may end."""

import math

import attrs
import numpy as np

from gaiacal.estimation.span import SpanFit
from gaiacal.estimation.statistics import Statistics, matrix_shares, mean_peak
from gaiacal.kernels.line.fit import Fit
from gaiacal.windows.batch import WindowBatch

_SETTLED = 0.1  # the mean chi-square by which a round may still move a window
# Times that, for a sample that is most of the data: with references one more step ends it.
_WITH_REFERENCES, _WITHOUT = 6.0, 0.05
_IN_MATRIX = (500, 2000)  # windows of a sample: two for each unknown, within these limits
_SAME_INFORMATION = 0.12  # as a share


def sample_statistics(
    state: SpanFit,
    sample: WindowBatch,
    fitted: Fit,
    last: Statistics | None = None,
    whole: bool = False,
) -> Statistics:
    """With the bank's sums. Of a large sample, some windows stand for the others in the matrix,
    unless it must be `whole`: the evidence for a band would take that noise for detail. That of
    the `last` round serves again if the weights are much the same, and gains any windows that it
    lacks: even one of those could make a step diverge.
    """
    # Without references, a step goes astray along the pixel phases unless its matrix is exact.
    whole, last = (whole, last) if state.working.use_references else (True, None)
    whole |= len(state.layout.regressors.knots) > 2  # a thinned one leaves some knots no windows
    seen, scatter = state.accepts(sample, fitted), state.working.reference_scatter
    if (
        last is not None
        and last.seen is not None
        and last.sums.unknowns is state.layout.unknowns
        and not state.earlier
        and math.isclose(scatter**2, last.seen[1] ** 2, rel_tol=_SAME_INFORMATION)
    ):
        lacking = (last.sums, (seen & ~last.seen[0]).astype(float))
        gradient, counts = state.gatherer.pull(sample, fitted, lacking)
        if abs(counts.information / last.counts.information - 1) < _SAME_INFORMATION:
            sums = attrs.evolve(last.sums, anchor=state.coefficients, gradient=gradient)
            return state.completed(
                Statistics(sums, counts, seen=(seen | last.seen[0], last.seen[1]))
            )
    wanted = len(sample) if whole else np.clip(2 * len(state.layout.unknowns), *_IN_MATRIX)
    shares = matrix_shares(sample, wanted / max(len(sample), 1), mean_peak(sample))
    weights = (np.diff(np.floor(shares.cumsum() + 0.5), prepend=0) > 0) / shares
    total = state.gatherer.statistics(sample, weights, fitted)
    return state.completed(attrs.evolve(total, seen=(seen, scatter)))


def has_settled(before: SpanFit, after: SpanFit, total: Statistics, sample: int) -> bool:
    """Whether a step on a sample of this size was small enough for what is to follow."""
    limit = _SETTLED * _new_windows(before, total)
    if 2 * sample > after.task.windows:
        if after.working.use_references and after.layout.regressors.axes:
            return True  # a round on all windows costs no more, and does the same
        limit *= _WITH_REFERENCES if after.working.use_references else _WITHOUT
    return movement(before, after, total) < max(limit, 1)


def movement(before: SpanFit, after: SpanFit, total: Statistics) -> float:
    """The chi-square by which a step has moved the windows of this run, all together."""
    share = _new_windows(before, total) / total.counts.used
    return total.sums.chi2_of(after.coefficients - before.coefficients) * share


def _new_windows(fit: SpanFit, total: Statistics) -> int:
    return total.counts.used - (fit.earlier.counts.used if fit.earlier else 0)
