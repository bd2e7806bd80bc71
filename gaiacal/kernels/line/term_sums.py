"""The kernel that adds windows to the normal equations of the terms."""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.line.lanes import GROUP, KNOT, KNOT_SHARE, aligned_doubles
from gaiacal.kernels.line.term_products import BETWEEN_KNOTS, FACTORS, MOMENT_ORDERS
from gaiacal.kernels.shared.polynomials import fill_chebyshev
from gaiacal.kernels.shared.simd import LANES, load, row_adder, store
from gaiacal.profiles.terms import GROUP_TERMS, KNOT_TERMS, MAX_COORDINATES, MODES

# A window's row of scores: s, the gradient of its log likelihood in each amount; I a, with a the
# amounts that it was fitted with; and the upper triangle of its information matrix I, whose first
# row is the shift's.
APPLIED_AT, PAIRS_AT = MODES, 2 * MODES
MODE_PAIRS = MODES * (MODES + 1) // 2
PAIR_WIDTH = 8 * math.ceil(MODE_PAIRS / 8)
SCORE_WIDTH = PAIRS_AT + MODE_PAIRS

PAIR_OF = np.zeros((MODES, MODES), np.int64)
PAIR_OF[np.triu_indices(MODES)] = PAIR_OF.T[np.triu_indices(MODES)] = range(MODE_PAIRS)

_SHIFT_WIDTH = 8 * math.ceil(MODES / 8)
_add_vectors, _add_pairs, _add_shifts = map(row_adder, (PAIRS_AT, PAIR_WIDTH, _SHIFT_WIDTH))
_SUM_WIDTH = PAIRS_AT + PAIR_WIDTH
_PER_GROUP, _PER_KNOT = len(GROUP_TERMS), len(KNOT_TERMS)
_POLYNOMIALS = (BETWEEN_KNOTS + 1) * LANES
_MOMENT = _POLYNOMIALS + (BETWEEN_KNOTS + 1) * MOMENT_ORDERS * LANES


@step
def _fill_lanes(conditions: Array, scores: Array, rows: Array, work: Array, parts: Any) -> None:
    gradients, pairs, shifts = parts
    for lane, row in enumerate(rows):
        for axis in range(MAX_COORDINATES):
            work[axis * LANES + lane] = max(-1.0, min(conditions[row, axis], 1.0))
        share = conditions[row, KNOT_SHARE] if conditions[row, KNOT] >= 0 else 0.0
        work[BETWEEN_KNOTS * LANES + lane] = 2.0 * share - 1.0
        for column in range(PAIRS_AT):
            gradients[lane, column] = scores[row, column]
        for column in range(MODE_PAIRS):
            pairs[lane, column] = scores[row, PAIRS_AT + column]
        for column in range(MODES):
            shifts[lane, column] = pairs[lane, column]
    for axis in range(BETWEEN_KNOTS + 1):
        at = _POLYNOMIALS + axis * MOMENT_ORDERS * LANES
        fill_chebyshev(load(work, axis * LANES), work, at, MOMENT_ORDERS)


@step
def _add_moments(moments: Array, count: int, work: Array, parts: Any, totals: Array) -> None:
    gradients, pairs, shifts = parts
    for n, moment in enumerate(moments):
        value = load(work, _POLYNOMIALS + moment.slots[0] * LANES)
        for factor in range(1, FACTORS):
            value *= load(work, _POLYNOMIALS + moment.slots[factor] * LANES)
        store(work, _MOMENT, value)
        if moment.of_a_term:
            _add_vectors(totals, n * _SUM_WIDTH, work, _MOMENT, count, gradients)
        if moment.of_shapes:
            _add_pairs(totals, n * _SUM_WIDTH + PAIRS_AT, work, _MOMENT, count, pairs)
        else:
            _add_shifts(totals, n * _SUM_WIDTH + PAIRS_AT, work, _MOMENT, count, shifts)


@step
def _term_in_layout(term: int, group: int, knot: int, static: int, first_knot: int) -> int:
    """−1 for those of the first group, and of the knots where there are none."""
    if term < static:
        return term
    if term < static + _PER_GROUP:
        return term + (group - 1) * _PER_GROUP if group > 0 else -1
    return first_knot + knot * _PER_KNOT + term - static - _PER_GROUP if knot >= 0 else -1


@step
def _deal_out(shares: Array, totals: Array, lead: Array, layout: Any, sums: Any) -> None:
    (static, first_knot, row_of), (matrix, vectors) = layout, sums
    group, knot = int(lead[GROUP]), int(lead[KNOT])
    for share in shares:
        first = _term_in_layout(share.first, group, knot, static, first_knot)
        second = _term_in_layout(share.second, group, knot, static, first_knot)
        if first < 0 or second < 0:
            continue
        weight, total, row = share.weight, totals[share.moment], matrix[row_of[first, second]]
        for column in range(MODE_PAIRS if share.of_shapes else MODES):
            row[column] += weight * total[PAIRS_AT + column]
        for column in range(PAIRS_AT if second == 0 else 0):
            vectors[first, column] += weight * total[column]


@kernel
def add_terms(
    conditions: Array, scores: Array, cells: Any, products: Any, layout: Any, sums: Any
) -> None:
    """Add windows, a cell at a time: those of one group and knot.

    `cells` are the windows' rows in that order, and the place in those where each cell ends.
    `products` are `TermProducts`. `layout` is the number of terms that hold for every window, the
    first term of the knots, and for each two terms their row in the matrix. `sums` are that matrix
    [row, `PAIR_WIDTH`] and the vectors [term, `PAIRS_AT`].
    """
    (order, ends), (moments, shares), start = cells, products, 0
    work = aligned_doubles(_MOMENT + LANES)
    totals = aligned_doubles(len(moments) * _SUM_WIDTH).reshape(len(moments), -1)
    parts = (
        aligned_doubles(LANES * PAIRS_AT).reshape(LANES, -1),
        aligned_doubles(LANES * PAIR_WIDTH).reshape(LANES, -1),
        aligned_doubles(LANES * _SHIFT_WIDTH).reshape(LANES, -1),
    )
    for end in ends:
        totals[:] = 0.0
        for first in range(start, end, LANES):
            rows = order[first : min(first + LANES, end)]
            _fill_lanes(conditions, scores, rows, work, parts)
            _add_moments(moments, len(rows), work, parts, totals)
        _deal_out(shares, totals, conditions[order[start]], layout, sums)
        start = end
