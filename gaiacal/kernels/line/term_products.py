"""Products of terms, as sums of far fewer moments.

Since Tₘ Tₙ = (Tₘ₊ₙ + T|ₘ₋ₙ|) / 2, the product of two terms is a short sum of products of single
Chebyshev polynomials, the *moments*. Windows are summed once for each moment, and the sums are
then dealt out to the pairs of terms. A knot's hats are (T₀ ∓ T₁) / 2 in one more coordinate, which
runs from −1 at that knot to 1 at the next.
"""

import itertools
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.terms import GROUP_TERMS, KNOT_TERMS, MAX_COORDINATES, only_shifts
from gaiacal.profiles.variables import ORDERS

BETWEEN_KNOTS = MAX_COORDINATES  # that coordinate
MOMENT_ORDERS = 2 * ORDERS - 1
FACTORS = 4  # of a moment, at most

Term = tuple[int, ...]
Moment = tuple[tuple[int, int], ...]  # the coordinate and order of each factor
Polynomial = dict[Moment, float]

_MOMENT = np.dtype([("slots", np.int64, FACTORS), ("of_shapes", bool), ("of_a_term", bool)])
_SHARE = np.dtype(
    [
        ("first", np.int64),
        ("second", np.int64),
        ("moment", np.int64),
        ("weight", float),
        ("of_shapes", bool),  # false if either term only shifts
    ]
)


class TermProducts(NamedTuple):
    """For the terms of one group and knot: the layout's own, the group's, then both knots'."""

    moments: Array
    shares: Array  # of each moment in each pair of terms


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    result: Polynomial = defaultdict(float)
    for (one, a), (other, b) in itertools.product(first.items(), second.items()):
        left, right = dict(one), dict(other)
        choices = [
            {(axis, abs(left.get(axis, 0) + sign * right.get(axis, 0))) for sign in (1, -1)}
            for axis in sorted(left | right)
        ]
        for factors in (moments := list(itertools.product(*choices))):
            result[tuple(factor for factor in factors if factor[1])] += a * b / len(moments)
    return {moment: weight for moment, weight in result.items() if weight}


def _polynomial(term: Term) -> Polynomial:
    return {tuple(factor for factor in zip(term[::2], term[1::2], strict=True) if factor[1]): 1.0}


@lru_cache(maxsize=32)
def term_products(terms: tuple[Term, ...]) -> TermProducts:
    """The first of the `terms` must be the constant."""
    hats = [{(): 0.5, ((BETWEEN_KNOTS, 1),): slope} for slope in (-0.5, 0.5)]
    each = [_polynomial(term) for term in (*terms, *GROUP_TERMS)]
    each += [_times(hat, _polynomial(term)) for hat in hats for term in KNOT_TERMS]
    shifting = {place for place, term in enumerate(terms) if only_shifts(term)}
    places: dict[Moment, int] = {}
    listed = [
        (i, j, places.setdefault(moment, len(places)), weight, not shifting & {i, j})
        for i in range(len(each))
        for j in range(i + 1)
        for moment, weight in sorted(_times(each[i], each[j]).items())
    ]
    shares, moments = np.array(listed, _SHARE), np.zeros(len(places), _MOMENT)
    for moment, place in places.items():
        moments["slots"][place, : len(moment)] = [axis * MOMENT_ORDERS + n for axis, n in moment]
    moments["of_shapes"][shares["moment"][shares["of_shapes"]]] = True
    moments["of_a_term"][shares["moment"][shares["second"] == 0]] = True
    return TermProducts(moments, shares)
