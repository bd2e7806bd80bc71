"""What is expected of the coefficients, and what several data sets share.

The coefficients of one data set are an offset plus a sum of factors,

    θ = μ + Σ σ × Σₖ weightₖ × uₖ × basis,        every u ~ N(0, 1).

Factors with the same name and owner have the same unknowns u, in whichever data set they stand.
The weights make what is shared vary from one data set to the next, as over a field of view. Each
name has one scale σ, from which an owner departs only if its own data insist.
"""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.inference.sums import Sums

Key: TypeAlias = tuple[str, Hashable]  # a factor's name and owner
Scales: TypeAlias = dict[Key, float]  # 0, or absent, where a factor is not in use


@attrs.frozen
class ScalePrior:
    """The prior of one factor's scale σ.

    Args:
        name: Identifies the scale. It is the first part of a factor's `Key`.
        expected: The scale of a factor that always exists; None if the data must call for it.
        scatter: The scatter of the scale's logarithm around `expected`; 0 fixes the scale.
        causes: The effects that the factor models. A cause's first factor needs the most evidence.
        after: If not empty, the factor is tried only once one with any of these causes is in use.
        lends, borrows: A borrowing factor's basis is the fitted effect of the lending factors.
            It could then replace them, so their scales do not fall while it is in use.
    """

    name: str
    expected: float | None = None
    scatter: float = 0.0
    causes: frozenset[str] = frozenset()
    after: frozenset[str] = frozenset()
    lends: bool = False
    borrows: bool = False


@attrs.frozen(eq=False)
class PriorBasis:
    """How much each of a factor's unknowns, at a value of 1, adds to the coefficients.

    Args:
        rows: A sparse matrix [unknown, coefficient].
        sizes: Each row's size, largest first. A row adds about its size² × `DataSet.information` to
            chi-square.
        mixing: If given, the basis is this square matrix times the rows, and all of it is in use.
    """

    rows: Any
    sizes: Array
    mixing: Array | None = None


@attrs.frozen(eq=False)
class Factor:
    """One part of a data set's prior. `most` limits how many of its basis vectors are used."""

    prior: ScalePrior
    owner: Hashable
    basis: PriorBasis
    weights: Array = attrs.field(factory=lambda: np.ones(1))
    most: int | None = None
    key: Key = attrs.field(init=False)

    @key.default
    def _name_and_owner(self) -> Key:
        return self.prior.name, self.owner


@attrs.frozen(eq=False)
class DataSet:
    """One data set's normal equations, and the prior of its coefficients.

    Args:
        sums: The normal equations.
        offset: The prior's mean μ.
        factors: The rest of the prior.
        information: See `PriorBasis.sizes`.
        path: The data set's place in a tree, whose branches group the sets that share the most. Any
            tree gives the same result, but a good one gives it sooner. All paths are equally long,
            and differ.
        trust: Scales the data's weight when the evidence decides whether a factor exists. It is
            below 1 where the data scatter by more than their weights say.
    """

    sums: Sums
    offset: Array
    factors: Sequence[Factor]
    information: float
    path: tuple[Hashable, ...] = ()
    trust: float = 1.0
