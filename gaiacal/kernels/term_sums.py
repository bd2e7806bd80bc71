"""The kernel that adds windows to the normal equations of the terms."""

import math
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.lanes import GROUP, KNOT, KNOT_SHARE, aligned_doubles
from gaiacal.kernels.packed_effects import MAX_TERMS, term_slots
from gaiacal.kernels.polynomials import fill_chebyshev
from gaiacal.kernels.simd import LANES, load, row_adder, store
from gaiacal.profiles.terms import GROUP_TERMS, KNOT_TERMS, MAX_COORDINATES, MODES
from gaiacal.profiles.variables import ORDERS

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
_GROUP_SLOTS = tuple(term_slots(np.array(GROUP_TERMS))[:, 0].tolist())
_PER_GROUP, _PER_KNOT = len(GROUP_TERMS), len(KNOT_TERMS)
_MAX_IN_CELL = MAX_TERMS + _PER_GROUP + 2 * _PER_KNOT
_POLYNOMIALS = (KNOT_SHARE + 1) * LANES
_VALUES = _POLYNOMIALS + MAX_COORDINATES * ORDERS * LANES
_PRODUCT = _VALUES + _MAX_IN_CELL * LANES


@step
def _fill_values(slots: Array, first_knot: int, work: Array, columns: Array) -> int:
    """The terms that are not zero in these windows' group and time. Returns their number."""
    for axis in range(MAX_COORDINATES):
        fill_chebyshev(load(work, axis * LANES), work, _POLYNOMIALS + axis * ORDERS * LANES, ORDERS)
    count, table = len(slots), work[_POLYNOMIALS:]
    for term in range(count):
        value = load(table, slots[term, 0] * LANES) * load(table, slots[term, 1] * LANES)
        store(work, _VALUES + term * LANES, value)
        columns[term] = term
    group = int(work[GROUP * LANES])
    if group > 0:
        for term in range(_PER_GROUP):
            store(work, _VALUES + count * LANES, load(table, _GROUP_SLOTS[term] * LANES))
            columns[count], count = len(slots) + (group - 1) * _PER_GROUP + term, count + 1
    knot = int(work[KNOT * LANES])
    if knot >= 0:
        share = load(work, KNOT_SHARE * LANES)
        for term in range(2 * _PER_KNOT):
            hat = share if term >= _PER_KNOT else 1.0 - share
            store(work, _VALUES + count * LANES, hat * load(table, term % _PER_KNOT * LANES))
            columns[count], count = first_knot + knot * _PER_KNOT + term, count + 1
    return count


@kernel
def add_terms(conditions: Array, scores: Array, order: Array, layout: Any, sums: Any) -> None:
    """Add windows in an `order` that keeps those of one group and knot together.

    `layout` is the terms' slots, the first that only shifts, the first term of the knots, and for
    each two terms their row in the matrix. `sums` are that matrix [row, `PAIR_WIDTH`] and the
    vectors [term, `PAIRS_AT`].
    """
    (slots, first_shift, first_knot, row_of), (matrix, vectors) = layout, sums
    work, columns = aligned_doubles(_PRODUCT + LANES), np.zeros(_MAX_IN_CELL, np.int64)
    gradients = aligned_doubles(LANES * PAIRS_AT).reshape(LANES, -1)
    pairs = aligned_doubles(LANES * PAIR_WIDTH).reshape(LANES, -1)
    shifts, first = aligned_doubles(LANES * _SHIFT_WIDTH).reshape(LANES, -1), 0
    while first < len(order):
        lead, count = conditions[order[first]], 0
        while count < min(LANES, len(order) - first):
            row = order[first + count]
            if conditions[row, GROUP] != lead[GROUP] or conditions[row, KNOT] != lead[KNOT]:
                break
            for column in range(KNOT_SHARE + 1):
                value = conditions[row, column]
                clamped = max(-1.0, min(value, 1.0)) if column < MAX_COORDINATES else value
                work[column * LANES + count] = clamped
            for column in range(PAIRS_AT):
                gradients[count, column] = scores[row, column]
            for column in range(MODE_PAIRS):
                pairs[count, column] = scores[row, PAIRS_AT + column]
            for column in range(MODES):
                shifts[count, column] = pairs[count, column]
            count += 1
        for i in range(_fill_values(slots, first_knot, work, columns)):
            value = load(work, _VALUES + i * LANES)
            _add_vectors(
                vectors, columns[i] * PAIRS_AT, work, _VALUES + i * LANES, count, gradients
            )
            for j in range(i + 1):
                store(work, _PRODUCT, value * load(work, _VALUES + j * LANES))
                place = row_of[columns[i], columns[j]] * PAIR_WIDTH
                if first_shift <= i < len(slots) or first_shift <= j < len(slots):
                    _add_shifts(matrix, place, work, _PRODUCT, count, shifts)
                else:
                    _add_pairs(matrix, place, work, _PRODUCT, count, pairs)
        first += count
