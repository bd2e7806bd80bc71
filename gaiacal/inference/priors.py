"""What is expected of the coefficients, and what several data sets share.

The coefficients of one data set are an offset plus a sum of factors,

    θ = μ + Σ σ × Σₖ weightₖ × uₖ × loadings,        every u ~ N(0, 1).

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
    """What is expected of one scale.

    Args:
        name: Its key.
        expected: The scale of a factor that always exists; None if the data must call for it.
        scatter: Of the scale's logarithm around that; 0 fixes it.
        causes: What it stands for. The first factor of a cause needs the most evidence.
        after: If any, it is tried only once a factor with one of these causes is in use.
        lends, borrows: The loadings of a factor that borrows are what those that lend were found to
            add. It could then stand in for them, so they keep their scales while it is in use.
    """

    name: str
    expected: float | None = None
    scatter: float = 0.0
    causes: frozenset[str] = frozenset()
    after: frozenset[str] = frozenset()
    lends: bool = False
    borrows: bool = False


@attrs.frozen(eq=False)
class Loadings:
    """What a unit of each of a factor's unknowns adds to the coefficients.

    Args:
        rows: A sparse [unknown, coefficient].
        sizes: Falling. A row adds about its size² × `DataSet.information` to chi-square.
        mixing: If given, the loadings are this square matrix times the rows, and all are in use.
    """

    rows: Any
    sizes: Array
    mixing: Array | None = None


@attrs.frozen(eq=False)
class Factor:
    """One part of a data set's prior.

    It uses at `most` the first so many of its loadings, and is seen by a `share` of the data.
    """

    prior: ScalePrior
    owner: Hashable
    loadings: Loadings
    weights: Array = attrs.field(factory=lambda: np.ones(1))
    most: int | None = None
    share: float = 1.0
    key: Key = attrs.field(init=False)

    @key.default
    def _name_and_owner(self) -> Key:
        return self.prior.name, self.owner


@attrs.frozen(eq=False)
class DataSet:
    """Sums, and their prior.

    Args:
        sums: The data.
        offset: μ.
        factors: The rest of the prior.
        information: See `Loadings.sizes`.
        path: Its place in a tree whose branches share more than the whole does. Any tree gives the
            same result, but a good one gives it sooner. All paths are equally long, and differ.
        trust: The share of their weight that the data have in calling for a factor; below 1 where
            they scatter by more than their weights say.
    """

    sums: Sums
    offset: Array
    factors: Sequence[Factor]
    information: float
    path: tuple[Hashable, ...] = ()
    trust: float = 1.0
