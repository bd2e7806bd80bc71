"""What some observations bring to the gradient: regressors φ, and scores u."""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.jit import kernel
from gaiacal.simd import LANES, load, store


class Regressors(NamedTuple):
    """Observations in one cell have the same regressors in use."""

    values: Array  # [column, observation]
    cell: Array  # of each observation
    columns: Array  # [cell, column]: the regressor in that column, or −1


class Scores(NamedTuple):
    """u = values × basis. With far fewer values than shapes, sums of those are the cheaper."""

    values: Array  # [observation, value], in whole vectors
    basis: Array  # of each observation
    bases: Array  # [basis, value, shape]

    def summed(self, regressors: Regressors, count: int) -> Array:
        """Σ φ ⊗ u as [regressor, shape]. It is quickest where neighbours share cell and basis."""
        table = np.zeros((count + 1, *self.bases.shape[:2]))  # the last row is for −1
        _add_scores(*regressors, self.values, self.basis, table)
        return np.tensordot(table[:-1], self.bases)


@kernel
def _add_scores(
    values: Array, cell: Array, columns: Array, scores: Array, basis: Array, table: Array
) -> None:
    (count, width), first = scores.shape, 0
    for end in range(1, count + 1):
        if end < count and cell[end] == cell[first] and basis[end] == basis[first]:
            continue
        for column, regressor in enumerate(columns[cell[first]]):
            into, given = table[regressor, basis[first]], values[column, first:end]
            for at in range(0, width, LANES):
                total = load(into, at)
                for n in range(end - first):
                    total += given[n] * load(scores, (first + n) * width + at)
                store(into, at, total)
        first = end
