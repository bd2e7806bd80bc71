"""The sums of a sample, and when iterating may end."""

import numpy as np

from gaiacal.estimation.span import SpanFit
from gaiacal.estimation.statistics import Statistics, matrix_shares, mean_peak
from gaiacal.windows.batch import WindowBatch

# The chi-square by which a last step may move each window in the matrix. It leaves 3% of the noise.
SETTLED = 0.5
_SETTLED_UNREFERENCED = 0.005  # of any window: without references, steps shrink only slowly
_IN_MATRIX = (500, 2000)  # windows of a sample: two for each unknown, within these limits


def sample_statistics(fit: SpanFit, sample: WindowBatch, whole: bool = False) -> Statistics:
    """The sums of a sample and of the bank. Some windows stand for the others in the matrix,
    unless it must be `whole`: the evidence for a band would take that noise for detail.
    """
    # Without references, a step goes astray along the pixel phases unless its matrix is exact.
    # And a thinned sample would leave some knots no windows.
    whole |= not fit.working.use_references or len(fit.layout.regressors.knots) > 2
    wanted = len(sample) if whole else np.clip(2 * len(fit.layout.unknowns), *_IN_MATRIX)
    shares = matrix_shares(sample, wanted / max(len(sample), 1), mean_peak(sample))
    weights = (np.diff(np.floor(shares.cumsum() + 0.5), prepend=0) > 0) / shares
    return fit.completed(fit.gatherer.statistics(sample, weights))


def movement(before: SpanFit, after: SpanFit, total: Statistics) -> float:
    """The mean chi-square by which a step has moved a window."""
    return total.sums.chi2_of(after.coefficients - before.coefficients) / total.counts.used


def has_settled(before: SpanFit, after: SpanFit, total: Statistics, in_matrix: float = 1.0) -> bool:
    """Whether a step may be the last, if this share of the windows was in its matrix."""
    limit = SETTLED * in_matrix
    if not after.working.use_references:
        limit = min(limit, _SETTLED_UNREFERENCED)
    return movement(before, after, total) < max(limit, 1 / total.counts.used)
