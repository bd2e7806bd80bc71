"""Finding all the steps and ramps in a unit's measures, from the whole series at once.

Each measure has a level, known within the templates' uncertainty, and each change has one date for
all measures. The clearest step, pulse or ramp that the others leave is added, and then every change
is dated anew beside the rest, or dropped, until nothing is left that passes the threshold.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.bank.health.alarms import CLEAR
from gaiacal.calibration.checks.changes import ChangeTests, Tested

_FALSE_ALARMS_A_DAY = 0.001  # the target, for the whole instrument
_TRIALS = 3  # one period's overlapping tests amount to this many independent ones
_SURE = 12.0  # the chi-square beyond which a date is ruled out
_BETTER = 6.0  # the chi-square by which a ramp or a pulse must beat a step, which is simpler
_MOST = 40  # the most changes that are looked for in one series


def threshold(series: int, period_days: float) -> float:
    """The alarm threshold in σ, given how many series are tested and how often."""
    chance = _FALSE_ALARMS_A_DAY * min(period_days, 1) / (series * _TRIALS)
    return max(5.0, -NormalDist().inv_cdf(chance / 2))


class _Start(NamedTuple):
    """The bin at which a step or a ramp begins, and the first and the last at which it may."""

    first: int
    ramp: bool
    earliest: int = 0
    latest: int = 0


class Detection(NamedTuple):
    """One change. Times count periods, and arrays have an entry for each measure."""

    ramp: bool
    began: float
    settled: float  # a step surely came before this, and at most as long before `began`
    detected: float  # when it stood out from the noise
    sizes: Array  # of the step, or of the ramp in one period
    sigmas: Array
    offsets: Array  # the total of this and all earlier changes, just before the next one


@attrs.frozen(eq=False)
class BinnedMeasures:
    """Some measures of one unit, in bins of time.

    Args:
        starts, length: The bins' starts and their length, in periods.
        edges: The bins at which a change is looked for. It is then dated among all bins.
        weights, values: The measures' weights and values, as [measure, bin].
        level_weights: How well each measure is known to be zero before any change.
        smallest: The least change of each measure that counts.
    """

    starts: Array
    length: float
    edges: Array
    weights: Array
    values: Array
    level_weights: Array
    smallest: Array

    def changes(self, sigmas: float) -> Iterator[Detection]:
        """The changes that pass this threshold, in order of time."""
        found, seen = list[_Start](), list[list[_Start]]()
        while found not in seen and len(found) < _MOST and (new := self._clearest(found, sigmas)):
            seen.append(found)
            found = [*found, *new]
            for _ in range(3 * len(found)):
                found = [*found[1:], *self._dated(found[1:], sigmas)] if found else []
            found.sort()
        return self._described(found, sigmas)

    def _design(self, found: list[_Start]) -> Array:
        """The design matrix [bin, function]: a column for the level, and one for each change."""
        since = [self.starts + self.length / 2 - self.starts[each.first] for each in found]
        forms = [t.clip(0) if each.ramp else t > 0 for t, each in zip(since, found, strict=True)]
        return np.column_stack([np.ones(len(self.starts)), *forms])

    def _tests(self, found: list[_Start]) -> ChangeTests:
        priors = np.pad(self.level_weights[:, None], ((0, 0), (0, len(found))))
        return ChangeTests(self.weights, self.values, self._design(found), priors)

    def _large(self, tested: Tested, reach: Array | float = 1.0) -> Array:
        """The gains of those changes that are large enough to count."""
        return np.where(np.abs(tested.sizes) * reach >= self.smallest[:, None], tested.gains, 0)

    def _gains(self, tests: ChangeTests) -> Array:
        """The chi-square that a further change would gain, as [measure, step or ramp, bin]."""
        ramps = tests.ramps(self.starts, middles := self.starts + self.length / 2)
        both = self._large(tests.steps()), self._large(ramps, middles[-1] - self.starts)
        return np.stack(both, axis=1)

    def _clearest(self, found: list[_Start], sigmas: float) -> list[_Start]:
        """The clearest further change: a step, a ramp, the two steps of a pulse, or nothing."""
        tests, edges = self._tests(found), self.edges
        gains = self._gains(tests)[..., edges].max(axis=0)
        ramp, edge = np.unravel_index(gains.argmax(), gains.shape)
        best, new = max(gains.max(), sigmas**2), [_Start(int(edges[edge]), bool(ramp))]
        new *= bool(gains.max() > sigmas**2)
        for length in 2 ** np.arange(max(len(edges) - 1, 0).bit_length()):
            pulses = self._large(tests.pulses(edges[:-length], edges[length:])).max(axis=0)
            if pulses.max() - _BETTER > best:
                best, first = pulses.max() - _BETTER, pulses.argmax()
                new = [_Start(edges[first], False), _Start(edges[first + length], False)]
        return new

    def _dated(self, others: list[_Start], sigmas: float) -> list[_Start]:
        """The likeliest change beside the others, by the measures that show it; or nothing."""
        gains = self._gains(self._tests(others))
        if (clearest := gains.max(axis=(1, 2))).max() <= sigmas**2:
            return []
        of_steps, of_ramps = gains[clearest >= min(CLEAR, sigmas) ** 2].sum(axis=0)
        ramp = bool(of_ramps.max() > of_steps.max() + _BETTER)
        gain = of_ramps if ramp else of_steps
        possible = np.flatnonzero(gain > gain.max() - _SURE)
        # Before a period is over, a step cannot be told from a larger one later in it.
        at_edges = np.intersect1d(possible, self.edges)
        choices = at_edges if len(at_edges) else possible
        return [_Start(int(choices[gain[choices].argmax()]), ramp, *possible[[0, -1]].tolist())]

    def _described(self, found: list[_Start], sigmas: float) -> Iterator[Detection]:
        """Yield a `Detection` for each change that was found.

        A large step within a bin is found as two steps, at both ends of the bin, and is given as
        one.
        """
        tests, design, together = self._tests(found), self._design(found), np.zeros(len(found) + 1)
        for n, (each, following) in enumerate(zip(found, [*found[1:], None], strict=False), 1):
            if not together.any():
                first = each
            together[n] = 1
            if following and not each.ramp and following[:2] == (each.first + 1, False):
                continue
            end = max(following.first - 1, each.first) if following else -1
            both = np.array([together, np.append(0, design[end, 1:])])
            sizes, offsets = both @ tests.amounts.T
            errors = np.sqrt(np.vecdot(both @ tests.covariance, both)).T
            significance = np.abs(sizes) / errors[0]
            shown = np.cumsum(self.weights[significance.argmax()] * design[:, n] ** 2)
            seen = np.searchsorted(shown, shown[-1] * min(sigmas / significance.max(), 1) ** 2)
            began, detected = self.starts[[first.first, seen]]
            date_error = np.abs(self.starts[[first.earliest, each.latest]] - began).max()
            date_error += 2 * self.length  # its own bin; and the next, where a second may hide
            settled = began if each.ramp else began + min(date_error, 1)
            offsets *= np.abs(offsets) > 3 * errors[1]
            yield Detection(each.ramp, began, settled, detected, sizes, significance, offsets)
            together[:] = 0
