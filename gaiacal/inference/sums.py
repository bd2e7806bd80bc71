"""The normal equations of one data set. They add, so data may come in any order and any parts.

An unknown is the coefficient of one regressor φ times one shape. An observation with scores u and
information I for the shapes' amounts adds φ ⊗ u to the gradient g and φ φᵀ ⊗ I to the matrix A:

    ln likelihood = g · (θ − θ₀) − (θ − θ₀) · A (θ − θ₀) / 2

The last regressors form a chain of links, such as piecewise-linear functions of time, each of which
overlaps only its neighbours. So A has three parts: a dense head for the other regressors, a
block-tridiagonal band for the chain, and the side that couples the two.
"""

from functools import cached_property, lru_cache
from typing import Any, Self

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from gaiacal.arrays import Array, group_rows
from gaiacal.kernels.matrices import add_transposed_product, mirror
from gaiacal.kernels.products import Pairing, Regressors, Scores, add_products

# The side is most of the matrix, and is kept in single precision. To outweigh that rounding, the
# diagonals of the head and the band are raised by these shares; their geometric mean is what
# counts. This slack pulls a solution towards the anchor, so sums that are carried on leave it out:
# run after run, it would hold the solution to the past.
_HEAD_SLACK, _BAND_SLACK = 1e-11, 1e-3


@attrs.frozen(eq=False, slots=False)
class Unknowns:
    """Which shapes each regressor scales, in the order of the regressors.

    Args:
        present: [regressor, shape]: whether that pair is an unknown.
        links: How many links the chain has.
        per_link: How many regressors each link has. All links scale the same shapes.
    """

    present: Array
    links: int = 0
    per_link: int = 0

    def __len__(self) -> int:
        return len(self.regressor)

    @cached_property
    def regressor(self) -> Array:
        return np.nonzero(self.present)[0]

    @cached_property
    def shape(self) -> Array:
        return np.nonzero(self.present)[1]

    @cached_property
    def place(self) -> Array:
        """[regressor, shape]: the unknown's number, or −1."""
        return np.where(self.present, self.present.cumsum().reshape(self.present.shape) - 1, -1)

    @cached_property
    def head(self) -> int:
        """The number of unknowns before the chain."""
        return int(self.present[: len(self.present) - self.links * self.per_link].sum())

    @property
    def link_size(self) -> int:
        return (len(self) - self.head) // max(self.links, 1)

    def spread(self, values: Array) -> Array:
        """Arrange one value for each unknown as [regressor, shape], with zeros elsewhere."""
        table = np.zeros(self.present.shape)
        table[self.present] = values
        return table

    def gradient(self, regressors: Regressors, scores: Scores) -> Array:
        """The gradient g = Σ φ ⊗ u, with an entry for each unknown."""
        return scores.summed(regressors, len(self.present))[self.present]

    def products(self, functions: Array, shapes: Array) -> Any:
        """Each function times each combination of shapes, in terms of the unknowns.

        `functions` is [function, regressor], and `shapes` is [combination, shape]. The result is a
        sparse [function × combination, unknown]. Terms that match no unknown are left out.
        """
        function, regressor = np.nonzero(functions)
        combination, shape = np.nonzero(shapes)
        place = self.place[regressor[:, None], shape]
        kept = place >= 0
        values = np.outer(functions[function, regressor], shapes[combination, shape])[kept]
        rows = (function[:, None] * len(shapes) + combination)[kept]
        size = (len(functions) * len(shapes), len(self))
        return sparse.csr_array((values, (rows, place[kept])), size)


@attrs.frozen(eq=False)
class Sums:
    """The matrix A and the gradient g, about the coefficients θ₀ in `anchor`.

    Only the lower triangle of A is kept.
    """

    unknowns: Unknowns
    anchor: Array
    gradient: Array
    head: Array  # the lower triangle, packed row after row
    side: Array  # [unknown of the chain, unknown of the head]
    band: Array  # [unknown of the chain, unknown of the link before and then of its own]

    @classmethod
    def empty(cls, unknowns: Unknowns, anchor: Array) -> Self:
        head, chain = unknowns.head, len(unknowns) - unknowns.head
        triangle, side = np.zeros(head * (head + 1) // 2), np.zeros((chain, head), np.float32)
        band = np.zeros((chain, 2 * unknowns.link_size))
        return cls(unknowns, anchor, np.zeros(len(unknowns)), triangle, side, band)

    def add_information(self, regressors: Regressors, roots: Array) -> None:
        """Add observations to A. Each one's `roots` R [observation, row, shape] give I = Rᵀ R."""
        sums, cells = (self.head, self.side, self.band), regressors.columns

        def add(columns: Array, wanted: Array, rows: Array) -> None:
            if pairing := _pairing(self.unknowns, tuple(columns.tolist()), tuple(wanted.tolist())):
                add_products(regressors.values, roots, rows, pairing, sums)

        everywhere = (cells == cells[0]).all(axis=0)
        add(np.where(everywhere, cells[0], -1), everywhere, np.arange(len(roots)))
        for cell, rows in group_rows(regressors.cell).items():
            add(cells[cell], ~everywhere, rows)

    def add_matrix(self, matrix: Array) -> None:
        """Add a whole matrix to A, where there is no chain."""
        self.head[:] += matrix[np.tril_indices(len(matrix))]

    def absorb(self, other: "Sums") -> None:
        """Add other sums of the same unknowns to these."""
        self.gradient[:] += other.gradient_at(self.anchor, slack=False)
        self.head[:] += other.head
        self.side[:] += other.side
        self.band[:] += other.band

    def scale(self, factor: float) -> None:
        """Multiply the data's weight by `factor`, in place."""
        for part in (self.gradient, self.head, self.side, self.band):
            part *= factor

    def gradient_at(self, coefficients: Array, slack: bool = True) -> Array:
        if coefficients is self.anchor:
            return self.gradient
        return self.gradient - self.times(coefficients - self.anchor, slack)

    def about(self, anchor: Array) -> Self:
        """The same likelihood, expanded about another anchor.

        Rounding in A matters only as far as θ is from the anchor.
        """
        return attrs.evolve(self, anchor=anchor, gradient=self.gradient_at(anchor, slack=False))

    def times(self, change: Array, slack: bool = True) -> Array:
        """The product A × `change`."""
        head, band = self.unknowns.head, self._half_band(slack)
        first, chain = change[:head], change[head:]
        diagonal = self.head[np.arange(1, head + 1).cumsum() - 1]
        of_head = blas.dspmv(head, 1, self.head, first) + slack * _HEAD_SLACK * diagonal * first
        # Unlike `@`, `einsum` makes no copy of the side in double precision.
        of_head += np.einsum("i,ij", chain, self.side)
        of_chain = np.einsum("ij,j", self.side, first) + band @ chain + chain @ band
        return np.append(of_head, of_chain)

    def chi2_of(self, change: Array) -> float:
        return float(change @ self.times(change))

    def projected(self, rows: Any, slack: bool = True) -> Array:
        """The dense matrix rows × A × rowsᵀ, for sparse `rows`."""
        head, count = self.unknowns.head, rows.shape[0]
        half, result = np.zeros((head, count)), np.zeros((count, count))
        lower = lapack.dtpttr(head, self.head)[0].T  # the head will be lower + lowerᵀ
        lower[np.diag_indices(head)] *= (1 + slack * _HEAD_SLACK) / 2
        add_transposed_product(half, rows, 0, lower)
        add_transposed_product(half, rows, head, self.side)
        add_transposed_product(result, rows, 0, half)
        if (chained := np.flatnonzero(np.diff((second := rows[:, head:]).indptr))).size:
            second = second[chained]
            half = (second @ self._half_band(slack)).toarray()
            result[np.ix_(chained, chained)] += second @ half.T
        return mirror(result, True)

    def transformed(self, unknowns: Unknowns, effects: Any, anchor: Array) -> "Sums":
        """These sums in terms of other unknowns.

        `effects` is a sparse [new, old]: what each new unknown adds to the present ones.
        """
        matrix, result = self.projected(effects, slack=False), Sums.empty(unknowns, anchor)
        head, width = unknowns.head, unknowns.link_size
        result.gradient[:] = effects @ self.gradient_at(anchor @ effects, slack=False)
        result.head[:], result.side[:] = matrix[np.tril_indices(head)], matrix[head:, :head]
        chain = np.pad(np.tril(matrix[head:, head:]), ((0, 0), (width, 0)))
        for first in range(0, len(chain), width or 1):
            rows = slice(first, first + width)
            result.band[rows] = chain[rows, first : first + 2 * width]
        return result

    def _half_band(self, slack: bool) -> Any:
        """A sparse lower triangle L, such that L + Lᵀ is the chain's part of A."""
        size, width = len(self.band), self.unknowns.link_size or 1
        rows, columns = np.indices(self.band.shape)
        columns += (rows // width - 1) * width
        # The first link has none before it, and those places hold zeros.
        ends = np.arange(size + 1) * self.band.shape[1]
        halves = np.where(rows == columns, (1 + slack * _BAND_SLACK) / 2, 1) * self.band
        return sparse.csr_array((halves.ravel(), columns.clip(0).ravel(), ends), (size, size))


@lru_cache(maxsize=1024)
def _pairing(unknowns: Unknowns, columns: tuple[int, ...], wanted: tuple[bool, ...]) -> Any:
    """The `Pairing` of one cell's columns, or None if the wanted ones have no unknowns.

    It is cached, since data sets that are alike have the same cells.
    """
    numbers = np.where(np.array(columns)[:, None] >= 0, unknowns.place[list(columns)], -1)
    return Pairing.of(numbers, np.array(wanted)) if (numbers[list(wanted)] >= 0).any() else None
