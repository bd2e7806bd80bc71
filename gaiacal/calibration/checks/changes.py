"""How much a step, a pulse or a ramp explains of a series, beside smooth functions.

With weights W, values y and smooth functions F whose amounts have the prior precision P, let

    Q = W − W F (Fᵀ W F + P)⁻¹ Fᵀ W.

A change of form c then has the size cᵀ Q y / cᵀ Q c, and it gains size × cᵀ Q y in chi-square.
Running sums from the series' end give these for every start. Calibration's search for steps and
the monitor's alarms both use this.
"""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array

_RIDGE = 1e-9  # the share added to a diagonal: smooth functions may be alike where there are data
# A change is taken for one of the smooth functions if they leave less than this share of its
# weighted square.
_DISTINCT = 1e-5


class Tested(NamedTuple):
    """[channel, start]: a change's best size, and the chi-square that it gains."""

    sizes: Array
    gains: Array


class ChangeTests:
    """Tests of changes in several channels that share their bins.

    Args:
        weights, values: [channel, bin].
        smooth: F, as [bin, function].
        priors: The diagonal of P, as [channel, function].
    """

    def __init__(self, weights: Array, values: Array, smooth: Array, priors: Array) -> None:
        weighted = weights[..., None] * smooth
        normal = weighted.mT @ smooth
        normal += np.eye(smooth.shape[1]) * (_RIDGE * normal + priors[:, None] + 1e-30)
        self.covariance = np.linalg.inv(normal)
        self.amounts = (self.covariance @ (weighted.mT @ values[..., None]))[..., 0]
        self._terms = np.dstack([weights, weights * (values - self.amounts @ smooth.T), weighted])
        self._after = _from_each_on(self._terms)

    def steps(self) -> Tested:
        """Test a step at the start of each bin."""
        return self._tested(self._after[:, :-1], self._after[:, :-1, 0])

    def pulses(self, first: Array, end: Array) -> Tested:
        """Test a change that holds from each `first` bin up to its `end`."""
        within = self._after[:, first] - self._after[:, end]
        return self._tested(within, within[..., 0])

    def ramps(self, starts: Array, middles: Array) -> Tested:
        """Test a ramp from each bin's start, which rises by 1 in one unit of these times."""
        starts, middles = starts[:, None] - middles[-1], middles[:, None] - middles[-1]
        moments = _from_each_on(self._terms * middles)[:, :-1]
        overlaps = moments - starts * self._after[:, :-1]
        squares = _from_each_on(self._terms[..., :1] * middles**2)[:, :-1]
        return self._tested(overlaps, (squares - starts * (moments + overlaps)[..., :1])[..., 0])

    def _tested(self, overlaps: Array, squares: Array) -> Tested:
        """The sizes and the gains of changes c, from their `overlaps` and their `squares` cᵀ W c.

        The overlaps are cᵀ times the weights, times the weighted residuals, and times W F.
        """
        pulls, shared = overlaps[..., 1], overlaps[..., 2:]
        precisions = squares - np.vecdot(shared @ self.covariance, shared)
        sizes = pulls / np.where(precisions > _DISTINCT * np.abs(squares), precisions, np.inf)
        return Tested(sizes, sizes * pulls)


def _from_each_on(terms: Array) -> Array:
    """Sums over the bins on the second axis, from each bin on; and last an empty sum."""
    return np.pad(terms, ((0, 0), (0, 1), (0, 0)))[:, ::-1].cumsum(axis=1)[:, ::-1]
