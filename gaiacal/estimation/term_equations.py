"""The normal equations of the terms: a small dense system beside the signal family's.

A window with terms φ, scores s and information I (see `kernels.term_sums`) adds φ φᵀ ⊗ I to the
matrix and φ ⊗ (s + I a) to the gradient, a being the amounts that it was fitted with.
"""

from functools import lru_cache
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.kernels.line.lanes import GROUP, KNOT
from gaiacal.kernels.line.term_products import term_products
from gaiacal.kernels.line.term_sums import (
    APPLIED_AT,
    MODE_PAIRS,
    PAIR_OF,
    PAIR_WIDTH,
    PAIRS_AT,
    add_terms,
)
from gaiacal.profiles.terms import (
    BASE_TERMS,
    FIRST_AXIS,
    GROUP_TERMS,
    KNOT_TERMS,
    MAX_KNOTS,
    MODES,
    TermLayout,
    term_values,
)

BASE = len(BASE_TERMS)
BASE_SCALE = 0.05  # pixels: a prior on the base terms so wide that it only keeps them finite
ROUNDING = 3e-7  # added to the diagonal, as a share: single precision may have made it negative


@lru_cache(maxsize=256)
def _rows(static: int, groups: int, knots: int) -> Array:
    """[term, term]: the pair's row in the matrix; the last, which stays zero, if it never meets."""
    others = [
        np.arange(groups - 1).repeat(len(GROUP_TERMS)),
        np.arange(knots).repeat(len(KNOT_TERMS)),
    ]
    owner = np.concatenate([np.zeros(static), *others])
    kind = np.repeat([0, 1, 2], [static, *map(len, others)])
    apart = (kind[:, None] == kind) & (np.abs(owner[:, None] - owner) >= np.maximum(kind, 1))
    meet = np.tril(~apart)
    rows = np.where(meet, np.cumsum(meet).reshape(meet.shape) - 1, 0)
    return np.where(apart, meet.sum(), np.maximum(rows, rows.T))


def _rows_of(layout: TermLayout) -> Array:
    return _rows(len(layout.terms), len(layout.groups), len(layout.knots))


@attrs.frozen(eq=False)
class TermEquations:
    """log likelihood = gradient · C − C · matrix · C / 2, for coefficients C [term, mode]."""

    layout: TermLayout
    matrix: Array  # [pair of terms, pair of modes]
    vectors: Array  # [term]: Σ φ s, then Σ φ I a
    stars: Array  # in each group

    @classmethod
    def empty(cls, layout: TermLayout) -> Self:
        matrix = aligned_zeros((_rows_of(layout)[-1, -1] + 2, PAIR_WIDTH))
        vectors = aligned_zeros((layout.size, PAIRS_AT))
        return cls(layout, matrix, vectors, np.zeros(len(layout.groups), np.int64))

    def add(self, conditions: Array, scores: Array) -> None:
        """Add windows, from their rows of `Fit.conditions` and of scores."""
        layout, group = self.layout, conditions[:, GROUP].astype(np.uint16)
        cell = group * np.uint16(4 * MAX_KNOTS) + (conditions[:, KNOT] + 1).astype(np.uint16)
        cells = np.argsort(cell, kind="stable"), np.unique(cell, return_counts=True)[1].cumsum()
        products = tuple(term_products(tuple(map(tuple, layout.terms.tolist()))))
        places = len(layout.terms), layout.first_knot_term, _rows_of(layout)
        add_terms(conditions, scores, cells, products, places, (self.matrix, self.vectors))
        self.stars[:] += np.bincount(group, minlength=len(self.stars))

    def __add__(self, other: "TermEquations") -> "TermEquations":
        parts = self.matrix + other.matrix, self.vectors + other.vectors, self.stars + other.stars
        return TermEquations(self.layout, *parts)

    @property
    def gradient(self) -> Array:
        return self.vectors[:, :APPLIED_AT] + self.vectors[:, APPLIED_AT:]

    def by_pair(self) -> Array:
        """[term, term, pair of modes]"""
        return self.matrix[_rows_of(self.layout), :MODE_PAIRS]

    @property
    def weights(self) -> Array:
        """[term, term]: the information on a shift or, with no references, on the first shape."""
        return (self.matrix[:, PAIR_OF[0, 0]] + 1e-6 * self.matrix[:, PAIR_OF[1, 1]])[
            _rows_of(self.layout)
        ]

    def with_base(self, terms: int | None = None) -> Array:
        """[term × mode, base term × mode], for all terms or the first few."""
        blocks = self.matrix[_rows_of(self.layout)[:terms, :BASE]][..., PAIR_OF]
        return blocks.transpose(0, 2, 1, 3).reshape(-1, BASE * MODES)

    def base_amounts(self, gradient: Array) -> Array:
        """[base term, mode]: the coefficients that explain a gradient in the base terms alone."""
        matrix = self.with_base(BASE)
        matrix += np.diag(matrix.diagonal() * ROUNDING + BASE_SCALE**-2)
        return np.linalg.solve(matrix, gradient.ravel()).reshape(BASE, MODES)

    def left_for_family(self, coefficients: Array) -> Array:
        """[base term, mode]: what the family must take over, if these are the coefficients.

        Its equations hold each window's residual from the amounts that it was fitted with.
        """
        now = coefficients.ravel() @ self.with_base()
        return self.base_amounts(self.vectors[:BASE, APPLIED_AT:].ravel() - now)

    def after_family_change(self, amounts: Array) -> Self:
        """Once the family has changed by these [base term, mode], the scores are that much less."""
        vectors = self.vectors.copy()
        vectors[:, :APPLIED_AT] -= (self.with_base() @ amounts.ravel()).reshape(-1, MODES)
        return attrs.evolve(self, vectors=vectors)

    def distance(self, change: Array) -> float:
        """The chi-square of a change in the coefficients, beyond what the family can take over."""
        used = np.flatnonzero(change.any(axis=1))
        blocks = self.matrix[_rows_of(self.layout)[np.ix_(used, used)]][..., PAIR_OF]
        whole = ((blocks @ change[used][:, :, None])[..., 0].sum(axis=1) * change[used]).sum()
        shared = change.ravel() @ self.with_base()
        return float(whole - shared @ self.base_amounts(shared).ravel())

    def in_layout(self, layout: TermLayout) -> "TermEquations":
        """For wider ranges, more groups or other knots. Only dropping a knot loses anything."""
        if layout == self.layout:
            return self
        change, result = _change_of_terms(self.layout, layout), TermEquations.empty(layout)
        pairs = change @ np.tensordot(change, self.by_pair(), 1)
        result.matrix[_rows_of(layout), :MODE_PAIRS] = pairs
        result.matrix[~result.in_use()] = 0
        result.vectors[:] = change @ self.vectors
        result.stars[: len(self.stars)] = self.stars
        return result

    def has_windows_between(self, knot: int) -> bool:
        """Between this knot and the next."""
        first = self.layout.first_knot_term + knot * len(KNOT_TERMS)
        return bool(self.matrix[_rows_of(self.layout)[first, first + len(KNOT_TERMS)]].any())

    def in_use(self) -> Array:
        """The places of `matrix` that mean anything."""
        rows, widths = _rows_of(self.layout), np.full(len(self.matrix), MODE_PAIRS)
        widths[rows[self.layout.shift_terms]], widths[-1] = MODES, 0
        return np.asarray(np.arange(PAIR_WIDTH) < widths[:, None])

    def to_arrays(self) -> dict[str, Array]:
        """The matrix in single precision: see `ROUNDING`."""
        return {
            "term_matrix": self.matrix[self.in_use()].astype(np.float32),
            "term_vectors": self.vectors,
            "group_stars": self.stars,
        }

    @classmethod
    def from_arrays(cls, layout: TermLayout, arrays: dict[str, Array]) -> Self:
        result = cls.empty(layout)
        result.matrix[result.in_use()] = arrays["term_matrix"]
        result.vectors[:], result.stars[:] = arrays["term_vectors"], arrays["group_stars"]
        return result


def _change_of_terms(old: TermLayout, new: TermLayout) -> Array:
    """M, such that new terms = M × old terms for every window that the old layout has had.

    Every polynomial comes with all those of lower order, so M is exact, and a fit to a few
    hundred points finds it.
    """
    points = np.random.default_rng(0).uniform(-1, 1, (400, len(old.names)))
    values = {}
    for place, axis in enumerate(old.axes, FIRST_AXIS):
        middle, scale = axis.middle_and_scale
        points[:, place] *= axis.varies
        values[axis.name] = axis.unwarped(middle + points[:, place] / (scale or 1))
    moved = new.coordinates(points[:, 0], points[:, 1], values)

    def fitted(before: Array, after: Array) -> Array:
        return np.linalg.lstsq(term_values(points, before), term_values(moved, after))[0].T

    change = np.zeros((new.size, old.size))
    change[: len(new.terms), : len(old.terms)] = fitted(old.terms, new.terms)
    within_group = fitted(*[np.array(GROUP_TERMS)] * 2)
    for group in range(1, len(old.groups)):
        change[new.group_terms(group), old.group_terms(group)] = within_group
    if old.knots:
        hats = np.kron(new.hats(old.knots).T, np.eye(len(KNOT_TERMS)))
        change[new.first_knot_term :, old.first_knot_term :] = hats
    return change
