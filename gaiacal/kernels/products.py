"""Adding observations to normal equations: Σ φ ⊗ u to g, and Σ φ φᵀ ⊗ I to A.

Each regressor φ scales only some shapes. A vector holds 16 shapes of one regressor: a slot. Of two
regressors, the one with fewer shapes is taken an unknown at a time, and the other in slots, so few
lanes are empty and no pair comes twice.
"""

from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel, step
from gaiacal.kernels.simd import LANES, load, spread_wide, store

_AT_ONCE = 24  # observations, whose roots then stay in the processor's cache
_SKEW = 8  # numbers: rows that are an odd number of cache lines apart do not evict each other
_TOGETHER = 3  # vectors, as many as the processor has registers for


class Regressors(NamedTuple):
    """The regressors φ of some observations. Those in one cell have the same regressors in use."""

    values: Array  # [column, observation]
    cell: Array  # of each observation
    columns: Array  # [cell, column]: the regressor in that column, or −1


class Scores(NamedTuple):
    """Observations' scores, as u = values × basis.

    There are far fewer values than shapes, so it is cheaper to sum the values.
    """

    values: Array  # [observation, value]
    basis: Array  # of each observation
    bases: Array  # [basis, value, shape]

    def summed(self, regressors: Regressors, count: int) -> Array:
        """Σ φ ⊗ u as [regressor, shape]. It is quickest where neighbours share cell and basis."""
        table = np.zeros((count + 1, *self.bases.shape[:2]))  # the last row is for −1
        starts = np.flatnonzero(
            np.diff(regressors.cell, prepend=-1) | np.diff(self.basis, prepend=-1)
        )
        for first, end in pairwise([*starts.tolist(), len(self.basis)]):
            sums = regressors.values[:, first:end] @ self.values[first:end]
            table[regressors.columns[regressors.cell[first]], self.basis[first]] += sums
        return np.tensordot(table[:-1], self.bases)


class Pairing(NamedTuple):
    """Which products of unknowns are wanted. A column is a place among the regressors in use."""

    unknowns: Array  # [unknown, 4]: its shape, column and number, and how many slots it meets
    slots: Array  # [slot, 2]: its column, and its first shape
    numbers: Array  # the numbers of the unknowns there, or −1

    @classmethod
    def of(cls, numbers: Array, wanted: Array) -> Self:
        """Pair the unknowns of the `wanted` columns with each other, and with all others.

        `numbers` [column, shape] number the unknowns, and are −1 where there is none.
        """
        present = numbers >= 0
        order = np.lexsort((-present.sum(axis=1), wanted))
        order = order[present[order].any(axis=1)]
        first, last = present[order].argmax(axis=1), present[order, ::-1].argmax(axis=1)
        counts = -((first + last - numbers.shape[1]) // LANES)
        ends, met = counts.cumsum(), np.zeros(len(numbers), int)
        met[order] = ends
        within = np.arange(counts.sum()) - (ends - counts).repeat(counts)
        slots = np.column_stack([order.repeat(counts), first.repeat(counts) + LANES * within])
        padded = np.pad(numbers, ((0, 0), (0, LANES)), constant_values=-1)
        shape, column = np.nonzero((present & wanted[:, None]).T)
        return cls(
            np.column_stack([shape, column, numbers[column, shape], met[column]]),
            np.ascontiguousarray(slots),
            padded[slots[:, :1], slots[:, 1:] + np.arange(LANES)],
        )


@kernel
def add_products(values: Array, roots: Array, rows: Array, pairing: Any, sums: Any) -> None:
    """Add Σ φ φᵀ ⊗ I over the observations in `rows` to the `sums`.

    `values` are φ [column, observation], and `roots` those of I [observation, row, shape]. `sums`
    are the head, the side and the band of `Sums`.
    """
    (_, depth, shapes), unknowns = roots.shape, pairing.unknowns
    width = shapes + -shapes % (2 * LANES) + _SKEW
    starts = np.append(0, (unknowns[:, 3] + -unknowns[:, 3] % _TOGETHER).cumsum()) * LANES
    totals, fetched = np.zeros(starts[-1]), np.zeros((_AT_ONCE, depth, width))
    phi, information = np.zeros((len(values), _AT_ONCE)), np.zeros((_AT_ONCE + 1, width))
    for first in range(0, len(rows), _AT_ONCE):
        count = min(_AT_ONCE, len(rows) - first)
        for n in range(count):
            _fetch(values[:, rows[first + n]], roots[rows[first + n]], phi[:, n], fetched[n])
        for i in range(len(unknowns)):
            if not i or unknowns[i, 0] != unknowns[i - 1, 0]:
                _fill_information(fetched, unknowns[i, 0], count, information)
            _add_slots(phi, information, count, unknowns[i], pairing.slots, totals[starts[i] :])
    for i in range(len(unknowns)):
        _scatter(totals[starts[i] :], unknowns[i], pairing, sums)


@step
def _fetch(values: Array, roots: Array, phi: Array, fetched: Array) -> None:
    for column in range(len(values)):
        phi[column] = values[column]
    for row in range(roots.shape[0]):
        for shape in range(roots.shape[1]):
            fetched[row, shape] = roots[row, shape]


@step
def _fill_information(roots: Array, shape: int, count: int, information: Array) -> None:
    """Fill `information` [observation, shape] with the entries of I in the row of this `shape`."""
    _, depth, width = roots.shape
    for n in range(count):
        for first in range(0, width - _SKEW, 2 * LANES):
            a = b = spread_wide(0.0)
            for row in range(depth):
                root, at = roots[n, row, np.uint64(shape)], (n * depth + row) * width + first
                a += root * load(roots, at)
                b += root * load(roots, at + LANES)
            store(information, n * width + first, a)
            store(information, n * width + first + LANES, b)


@step
def _add_slots(
    phi: Array, information: Array, count: int, unknown: Array, slots: Array, totals: Array
) -> None:
    ours, width, last = phi[unknown[1]], information.shape[1], unknown[3] - 1
    for k in range(0, unknown[3], _TOGETHER):
        u, v, w, at = slots[k], slots[min(k + 1, last)], slots[min(k + 2, last)], k * LANES
        of_u, of_v, of_w, from_u, from_v, from_w = phi[u[0]], phi[v[0]], phi[w[0]], u[1], v[1], w[1]
        a, b, c = load(totals, at), load(totals, at + LANES), load(totals, at + 2 * LANES)
        for n in range(count):
            a += ours[n] * of_u[n] * load(information, n * width + from_u)
            b += ours[n] * of_v[n] * load(information, n * width + from_v)
            c += ours[n] * of_w[n] * load(information, n * width + from_w)
        for place, vector in enumerate((a, b, c)):
            store(totals, at + place * LANES, vector)


@step
def _scatter(totals: Array, unknown: Array, pairing: Any, sums: Any) -> None:
    (head, side, band), ours = sums, unknown[2]
    first_link, width = side.shape[1], band.shape[1] // 2
    for slot in range(unknown[3]):
        for lane, theirs in enumerate(pairing.numbers[slot]):
            if theirs < 0 or (pairing.slots[slot, 0] == unknown[1] and theirs > ours):
                continue
            row, other, value = max(ours, theirs), min(ours, theirs), totals[slot * LANES + lane]
            link_row = row - first_link
            if link_row < 0:
                head[(row * (row + 1) >> 1) + other] += value
            elif other < first_link:
                side[link_row, other] += value
            else:
                band[link_row, other - first_link - (link_row // width - 1) * width] += value
