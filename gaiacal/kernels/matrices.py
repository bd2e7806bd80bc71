"""Products and sums of large matrices, for which SciPy's sparse ones are several times slower."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel
from gaiacal.kernels.simd import LANES, load, spread_wide, store

_WIDTH = 3 * LANES  # columns: as many as the processor has registers for
_TILE = 32


def add_transposed_product(total: Array, rows: Any, first: int, dense: Array) -> None:
    """Add (rows[:, first : first + len(dense)] × dense)ᵀ to the total, for sparse rows."""
    _add_product(total, rows.indptr.astype(int), rows.indices.astype(int) - first, rows.data, dense)


@kernel
def _add_product(total: Array, ends: Array, places: Array, values: Array, dense: Array) -> None:
    block, row_total = np.zeros((len(dense), _WIDTH)), np.empty(_WIDTH)
    for left in range(0, dense.shape[1], _WIDTH):
        width = min(_WIDTH, dense.shape[1] - left)
        for i in range(len(dense)):
            for j in range(width):
                block[i, j] = dense[i, np.uint64(left + j)]
        for row in range(len(ends) - 1):
            a = b = c = spread_wide(0.0)
            used = False
            for k in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
                if 0 <= places[k] < len(dense):
                    at, used = places[k] * _WIDTH, True
                    a += values[k] * load(block, at)
                    b += values[k] * load(block, at + LANES)
                    c += values[k] * load(block, at + 2 * LANES)
            for place, vector in enumerate((a, b, c)):
                store(row_total, place * LANES, vector)
            for j in range(width * used):
                total[np.uint64(left + j), row] += row_total[j]


@kernel
def add_lower(target: Array, places: Array, source: Array, picks: Array, weight: Array) -> None:
    """target[places[i], places[j]] += weight[i] × weight[j] × source[picks[i], picks[j]]

    The result is right only on the target's diagonal and below it. Runs of neighbouring entries are
    added together.
    """
    apart = (np.diff(places) != 1) | (np.diff(picks) != 1) | (np.diff(weight) != 0)
    ends = np.append(np.flatnonzero(apart) + 1, len(places))
    for i in range(len(places)):
        into, given, first = target[places[i]], source[picks[i]], 0
        for end in ends:
            if places[first] <= places[i]:
                place, pick, factor = places[first], picks[first], weight[i] * weight[first]
                for j in range(end - first):
                    into[np.uint64(place + j)] += factor * given[np.uint64(pick + j)]
            first = end


@kernel
def mirror(matrix: Array, with_upper: bool = False) -> Array:
    """Make a matrix symmetric, in place, and return it.

    The lower triangle is copied into the upper; or, `with_upper`, it becomes matrix + matrixᵀ.
    """
    for top in range(0, len(matrix), _TILE):
        for left in range(0, top + 1, _TILE):
            for i in range(top, min(top + _TILE, len(matrix))):
                for j in range(left, min(left + _TILE, i + 1)):
                    both = matrix[i, j] + matrix[j, i] if with_upper else matrix[i, j]
                    matrix[i, j] = matrix[j, i] = both
    return matrix
