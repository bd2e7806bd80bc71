"""Choosing the priors' scales, and which factors exist, by the evidence.

Given the other factors, let λ be the eigenvalues of a factor's information and q its gradient
along their axes, both for a scale of 1. Compared with no factor, a scale σ has the log evidence

    E(σ) = ½ Σ [σ² q² / (1 + σ² λ) − ln(1 + σ² λ)].

λ and q follow from the posterior of its unknowns at any σ, so a factor that is not in use is tried
at a scale too small to matter. The owners of one name add their E, each as a mixture: it has the
common scale or, with a small chance, any other. So an odd owner gets a scale of its own, and has no
say in the common one.

Factors overlap, and each one's scale would rise to explain the whole misfit alone. So a scale grows
by at most the square of MacKay's ratio, √(Σ u² / Σ (1 − var u)), which shares the misfit out.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from gaiacal.arrays import Array
from gaiacal.inference.priors import DataSet, Key, ScalePrior, Scales
from gaiacal.inference.solver import A_FEW, Posterior, Solution, reaches, unseen

Result = TypeVar("Result")
_SCALES = np.geomspace(1e-7, 10, 81)
# The log evidence needed for a cause's first factor, for a further one, and for an owner's own
# scale.
_NEW_CAUSE = 8.0  # noise gains this much once in 30,000 times
_FURTHER_FACTOR = 1.5
_ODD_OWNER = 10.0
_PROBE = 0.2  # the chi-square that a factor may add while it is tried
# A trial uses a factor's first `_PROBED` basis vectors, but none that reaches less than this share
# of the strongest one's chi-square.
_PROBE_DEPTH, _PROBED = 0.05, 6
# A factor that explains more chi-square is strong. Two such might each give way to the other.
_STRONG = 10.0
# In one sweep, a strong factor keeps at least a share of its scale that lies between these two.
# Within them, the scale stays large enough for the factor's present values.
_STEEPEST_FALL, _GENTLEST_FALL = 0.15, 0.6
_ROUNDING = 1e-4  # the least λ: with none, rounding in q would call for any scale
_SETTLED = 0.5  # one scale's gain in log evidence that is not worth another sweep


class _Curve(NamedTuple):
    evidence: Array  # E at each of `_SCALES`
    explained: float  # the chi-square that the factor holds at present, if the others stay
    held: float  # the present size of its unknowns, in units of the tried scale
    tried: float  # the scale at which the factor was tried
    power: float  # the sum of the squares of its unknowns
    measured: float  # the effective number of its unknowns that the data fix


def starting_scales(data: Sequence[DataSet], known: Mapping[Key, float]) -> Scales:
    """The scales to start from: the `known` ones, else those that the priors expect.

    A factor whose prior fixes its scale always gets the expected one.
    """
    scales = {}
    for factor in (factor for each in data for factor in each.factors):
        prior, old = factor.prior, known.get(factor.key)
        if scale := (old or prior.expected) if prior.scatter else (prior.expected or old):
            scales[factor.key] = scale
    return scales


def sweep(
    data: Sequence[DataSet], scales: Scales, work: Callable[[int, Posterior], Result]
) -> tuple[Scales, bool, list[Result]]:
    """Choose each factor's best scale, given the others' present ones.

    Returns the new scales, whether the present ones were about as good, and the results of `work`
    on each data set's posterior. Those posteriors are at the present scales, and have no
    covariance.
    """
    priors = {factor.key: factor.prior for each in data for factor in each.factors}
    trust = {factor.key: each.trust for each in data for factor in each.factors}
    members = Counter(factor.key for each in data for factor in each.factors)
    known = {cause for key in scales for cause in priors[key].causes}
    tried, counts, limit = dict(scales), {}, unseen(data)
    for key, reach in (reached := reaches(data)).items():
        prior, strongest = priors[key], reach.max(initial=0)
        if strongest and (key in scales or not prior.after or prior.after & known):
            tried[key] = max(scales.get(key, 0.0), (_PROBE / strongest) ** 0.5)
            # Basis vectors that reach equally far are tried together, as a `mixing` needs.
            probed = (reach >= max(reach[:_PROBED][-1], _PROBE_DEPTH * strongest)).sum()
            counts[key] = int(max(probed, (reach * tried[key] ** 2 > limit).sum()))
    curves: dict[str, dict[Key, _Curve]] = defaultdict(dict)

    def measure(key: Key, mean: Array, covariance: Array) -> None:
        weight = 1.0 if priors[key].expected else trust[key]
        reach = np.resize(reached[key][: counts[key]], len(mean)) * tried[key] ** 2
        explained, sharing = reach @ mean**2, max(members[key] / A_FEW, 1)
        curves[key[0]][key] = _Curve(
            _evidence(mean, covariance, tried[key], weight),
            explained * sharing * weight,
            (explained / reach.sum()) ** 0.5,
            tried[key],
            float(mean @ mean),
            len(mean) - covariance.trace(),
        )

    results = Solution(data, tried, counts).each(work, of_factor=measure)
    choices = [_Choice(priors[next(iter(own))], own, scales) for _, own in sorted(curves.items())]
    better = {key: scale for key, scale in scales.items() if key[0] not in curves}
    settled = True
    for choice, in_use in zip(choices, _in_use(choices), strict=True):
        better |= (chosen := choice.scales(in_use))
        settled &= choice.is_as_good(chosen, in_use)
    if any(priors[key].borrows for key in scales):
        lent = {key: scale for key, scale in scales.items() if priors[key].lends}
        better |= {key: max(scale, better.get(key, 0.0)) for key, scale in lent.items()}
    return better, settled, results


def _evidence(mean: Array, covariance: Array, scale: float, trust: float) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    variances, along = np.clip(variances, 1e-15, 1 - _ROUNDING), mean @ axes
    information, pull = (1 / variances - 1) * trust, along / variances * trust
    squares = (_SCALES[:, None] / scale) ** 2
    seen = 1 + squares * information
    return np.asarray((squares * pull**2 / seen - np.log(seen)).sum(axis=1) / 2)


class _Choice:
    """Chooses the scales of all the factors that have one name."""

    def __init__(self, prior: ScalePrior, curves: Mapping[Key, _Curve], before: Scales) -> None:
        self.prior, self._keys = prior, sorted(curves, key=repr)
        self._curves = np.array([curves[key].evidence for key in self._keys])
        self._before = np.array([before.get(key, 0.0) for key in self._keys])
        self._strong = np.array([curves[key].explained > _STRONG for key in self._keys])
        held = np.median([curve.held for curve in curves.values()])
        if prior.expected:
            self._strong |= sum(curve.explained for curve in curves.values()) > _STRONG
        self._fall = np.clip(held, _STEEPEST_FALL, _GENTLEST_FALL)
        tried, power, measured = np.array([curves[key][-3:] for key in self._keys]).T
        self._highest = tried * max(power.sum() / max(measured.sum(), _ROUNDING), 1)
        odd = self._curves.max(axis=1, keepdims=True) - _ODD_OWNER
        if len(curves) == 1:
            odd[:] = -np.inf
        self._total = np.logaddexp(self._curves, odd).sum(axis=0) - np.logaddexp(0, odd).sum()
        if prior.expected:
            self._total -= (np.log(_SCALES / prior.expected) / (prior.scatter or 1e-3)) ** 2 / 2
        self.was_in_use = bool(2 * np.count_nonzero(self._before) > len(curves))
        self.is_strong = self.was_in_use and bool(self._strong.any())
        self.gain = np.inf if prior.expected else float(self._total.max())

    def scales(self, in_use: bool) -> Scales:
        best = int(self._total.argmax())
        common = np.full(len(self._keys), _SCALES[best] * in_use)
        if self.prior.expected and not self.prior.scatter:
            return dict.fromkeys(self._keys, self.prior.expected)
        if self.prior.expected:
            common = np.minimum(common, self._highest)
        if len(self._keys) > 1:
            odd = self._curves.max(axis=1) - self._curves[:, best] * in_use > _ODD_OWNER
            common[odd] = _SCALES[self._curves[odd].argmax(axis=1)]
        if in_use:
            common = np.maximum(common, self._fall * self._before * self._strong)
        return {key: scale for key, scale in zip(self._keys, common.tolist(), strict=True) if scale}

    def is_as_good(self, chosen: Scales, in_use: bool) -> bool:
        """Whether the previous scales had nearly as much evidence as the `chosen` ones."""
        after = np.array([chosen.get(key, 0.0) for key in self._keys])
        now, then = (
            self._curves[range(len(after)), np.searchsorted(_SCALES[:-1], 0.99 * scales)]
            for scales in (after, self._before)
        )
        leaves = self.is_strong and not in_use
        return not leaves and abs((now - then).sum()) < _SETTLED * (4 + len(after) ** 0.5)


def _in_use(choices: Sequence[_Choice]) -> list[bool]:
    """Decide which factors stay in use.

    Two factors may explain the same thing, so only one strong factor is dropped at a time.
    """

    def margin(choice: _Choice) -> float:
        supported = any(
            other.prior.causes & choice.prior.causes
            and other is not choice
            and (other.was_in_use or other.gain > _NEW_CAUSE)
            for other in candidates
        )
        return choice.gain - (_FURTHER_FACTOR if supported else _NEW_CAUSE)

    candidates = [c for c in choices if c.gain > _NEW_CAUSE or c.is_strong]
    weakest = min((c for c in choices if c.is_strong), key=margin, default=None)
    return [(c.is_strong and c is not weakest) or margin(c) > 0 for c in choices]
