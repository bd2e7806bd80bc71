"""The pilot's rounds: how many there may be, the sums of each, and when they end."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from gaiacal.estimation.span import SpanFit
from gaiacal.estimation.statistics import Statistics, matrix_shares, mean_peak
from gaiacal.kernels.line.fit import Fit
from gaiacal.memory import MANY_UNITS
from gaiacal.windows.batch import WindowBatch

_SETTLED = 0.1  # the mean chi-square by which a round may still move a window
# Times that, for a sample that is most of the data: with references one more step ends it.
_WITH_REFERENCES, _WITHOUT = 6.0, 0.05
_IN_MATRIX = (500, 2000)  # windows of a sample: two for each unknown, within these limits
_SAME_INFORMATION = 0.12  # as a share


class Schedule(NamedTuple):
    """Of the rounds in which kin are fitted together."""

    sweeps: tuple[int, ...]  # of the evidence, in each round
    wavefronts: int  # the first rounds, after each of which those are fitted

    @classmethod
    def of(cls, kin: Sequence[tuple[SpanFit, int]], again: bool) -> "Schedule":
        """For fits with samples of these sizes; `again`, once a step in time has been found."""
        many = len(kin) >= MANY_UNITS
        if many and all(
            len(fit.layout.regressors.knots) <= 2 and fit.task.windows > 2 * sample
            for fit, sample in kin
        ):  # many units of one day: their evidence is better weighed once, on all their windows
            return cls((1, 0), 0)
        if again:
            return cls((2, 1, 1), 2)
        return cls((2 if many else 3, 1, 1, 1), 3)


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
    slack = 1.0
    if 2 * sample > after.task.windows:
        slack = _WITH_REFERENCES if after.working.use_references else _WITHOUT
    used = total.counts.used - (before.earlier.counts.used if before.earlier else 0)
    moved = total.sums.chi2_of(after.coefficients - before.coefficients) * used / total.counts.used
    return moved < max(_SETTLED * used * slack, 1)
