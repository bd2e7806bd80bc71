"""The posterior of all unknowns, by elimination along the tree of data sets.

With Z the scaled prior bases of `priors`, the unknowns u have the precision and the gradient

    H = 1 + Σ Z A Zᵀ          q = Σ Z (g − A (μ − θ₀))          summed over the data sets.

H is a nested block-arrowhead matrix. Each branch eliminates the unknowns o that no other branch
has, and gives its parent the equations of the rest r. With L Lᵀ = Hₒₒ, K = L⁻¹ Hₒᵣ and y = L⁻¹ qₒ,
it passes on

    Hᵣᵣ − Kᵀ K          qᵣ − Kᵀ y          and  y·y / 2 − ln det L  to the log evidence.

On the way back, a branch that is told the mean m and the covariance V of the rest has

    mean = L⁻ᵀ (y − K m)          cov(o, r) = −L⁻ᵀ K V          cov(o, o) = L⁻ᵀ (1 + K V Kᵀ) L⁻¹.

Branches are independent both ways, so they run side by side on threads.
"""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import attrs
import numpy as np
from scipy import sparse

from gaiacal.arrays import Array, grouped
from gaiacal.inference.elimination import Elimination
from gaiacal.inference.priors import DataSet, Factor, Key, PriorBasis, Scales
from gaiacal.kernels.matrices import add_lower, mirror
from gaiacal.threads import stream_map, thread_count

Result = TypeVar("Result")
# The chi-square limits of `unseen`, and the numbers of data sets at which they apply.
_UNSEEN, _DATA_SETS = (0.1, 1.0), (16, 120)
A_FEW = 2  # data sets


class Link(NamedTuple):
    """A child's unknown `child` is the sum of `weight` × its parent's unknown `parent`."""

    child: Array
    parent: Array
    weight: Array


@attrs.frozen(eq=False, slots=False)
class Posterior:
    """The posterior of one data set's coefficients, θ = μ + amounts × rows."""

    offset: Array
    rows: Any
    by_name: Mapping[str, tuple[int, Array]]  # each factor's first row, and its amounts
    amount_covariance: Array | None

    @cached_property
    def coefficients(self) -> Array:
        return self.offset + self.part(self.by_name)

    def part(self, names: Container[str]) -> Array:
        """What these factors add to the coefficients."""
        amounts = np.zeros(self.rows.shape[0])
        for name, (first, values) in self.by_name.items():
            amounts[first : first + len(values)] += values * (name in names)
        return np.asarray(amounts @ self.rows)

    def of_only(self, names: Container[str]) -> Self:
        """The posterior with only the named factors, to drop those that were merely tried."""
        return attrs.evolve(self, by_name={n: self.by_name[n] for n in self.by_name if n in names})

    def covariance(self, functionals: Any) -> Array:
        """The covariance of linear `functionals` [functional, coefficient], dense or sparse."""
        on_amounts = functionals @ self.rows.T
        return np.asarray(on_amounts @ (on_amounts @ self.amount_covariance).T)

    def told(self, functionals: Array, change: Array, covariance: Array) -> Self:
        """The posterior updated by a further measurement of linear functions of the coefficients.

        The measurement moves the mean of these `functionals` [functional, coefficient] by `change`,
        and leaves them with this `covariance`.
        """
        assert self.amount_covariance is not None
        before = self.covariance(functionals)
        gain = np.linalg.solve(before, functionals @ self.rows.T @ self.amount_covariance)
        offset = self.offset + change @ gain @ self.rows
        after = self.amount_covariance + gain.T @ (covariance - before) @ gain
        return attrs.evolve(self, offset=offset, amount_covariance=after)


def _places(sizes: Mapping[Any, int]) -> dict[Any, slice]:
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))


class _Leaf:
    """One data set in the tree. Its parent sees only the amounts of its shared vectors."""

    def __init__(self, number: int, data: DataSet, choice: "_FactorChoice") -> None:
        self._number, self._data, self._choice = number, data, choice
        factors = [factor for factor in data.factors if choice.counts.get(factor.key)]
        self._shared = [factor for factor in factors if choice.members[factor.key] > 1]
        self._own = [factor for factor in factors if choice.members[factor.key] == 1]
        self.sizes, self.members = choice.sizes(self._shared), Counter(f.key for f in self._shared)
        used: dict[PriorBasis, int] = {}
        for factor in (*self._shared, *self._own):
            used[factor.basis] = max(used.get(factor.basis, 0), choice.counts[factor.key])
        self._places, self._rows = _places(used), _stacked(used, len(data.offset))
        self.size = max((self._places[factor.basis].stop for factor in self._shared), default=0)
        mixings = ((part, each.mixing) for each, part in self._places.items())
        self._mixings = [(part, mixing) for part, mixing in mixings if mixing is not None]
        self._own_places = _places(choice.sizes(self._own))
        self._own_link = self._link(self._own, self._own_places)

    def link(self, places: Mapping[Key, slice]) -> Link:
        return self._link(self._shared, places)

    def _link(self, factors: Sequence[Factor], places: Mapping[Key, slice]) -> Link:
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for factor in factors:
            count, part = self._choice.counts[factor.key], places[factor.key]
            first = self._places[factor.basis].start
            amounts = first + np.arange(part.stop - part.start) % count
            weights = self._choice.scales[factor.key] * factor.weights.repeat(count)
            parts.append((amounts, np.arange(part.start, part.stop), weights))
        return Link(*map(np.concatenate, zip(*parts, strict=True)))

    def upward(self) -> tuple[Array, Array, float]:
        sums, offset, (picks, _, weight) = self._data.sums, self._data.offset, self._own_link
        gradient = sums.gradient_at(offset)
        matrix, vector = sums.projected(self._rows), self._rows @ gradient
        for part, mixing in self._mixings:
            matrix[part], vector[part] = mixing @ matrix[part], mixing @ vector[part]
            matrix[:, part] = matrix[:, part] @ mixing.T
        rows, rest = matrix[picks] * weight[:, None], slice(self.size)
        eliminated = Elimination(rows[:, picks] * weight, rows[:, rest], vector[picks] * weight)
        evidence = (sums.gradient + gradient) @ (offset - sums.anchor) / 2 + eliminated.evidence
        self._eliminated = eliminated
        return *eliminated.reduced(matrix[rest, rest], vector[rest]), float(evidence)

    def downward(self, link: Link, mean: Array, covariance: Array | None, visit: "_Visit") -> None:
        """Find this data set's posterior from the mean and covariance of its parent's unknowns."""
        shares = link.weight * mean[link.parent]
        eliminated = self._eliminated
        own = eliminated.mean(np.bincount(link.child, shares, self.size))
        shares, by_name = np.append(shares, own * self._own_link.weight), {}
        factors = (*self._shared, *self._own)
        places = _places(self._choice.sizes(factors))
        for factor in factors:
            values = shares[places[factor.key]].reshape(len(factor.weights), -1).sum(axis=0)
            if factor.basis.mixing is not None:
                values = values @ factor.basis.mixing
            by_name[factor.prior.name] = self._places[factor.basis].start, values
        whole = None
        if covariance is not None:
            of_shared = np.zeros((self.size, self.size))
            add_lower(of_shared, link.child, covariance, link.parent, link.weight)
            mirror(of_shared)
            if visit.factor:
                blocks = eliminated.blocks(of_shared, self._own_places.values())
                for (key, part), block in zip(self._own_places.items(), blocks, strict=True):
                    visit.factor(key, own[part], block)
            if visit.with_covariance:
                whole = self._of_amounts(eliminated.covariance(of_shared))
        del self._eliminated
        posterior = Posterior(self._data.offset, self._rows, by_name, whole)
        visit.results[self._number] = visit.work(self._number, posterior)

    def _of_amounts(self, covariance: Array) -> Array:
        """The covariance of all amounts, from that of the own unknowns and the shared amounts."""
        whole, (picks, _, weight) = np.zeros((self._rows.shape[0],) * 2), self._own_link
        places = np.append(picks, np.arange(self.size))
        weight = np.append(weight, np.ones(self.size))
        add_lower(whole, places, covariance, np.arange(len(places)), weight)
        mirror(whole)
        for part, mixing in self._mixings:
            whole[part] = mixing.T @ whole[part]
            whole[:, part] = whole[:, part] @ mixing
        return whole


def _stacked(used: Mapping[PriorBasis, int], columns: int) -> Any:
    """Stack the first rows of each prior basis, as many as are `used`.

    SciPy's slices and `vstack` would take ten times as long.
    """
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(1, int))]
    for basis, count in used.items():
        rows, end = basis.rows, basis.rows.indptr[count]
        parts.append((rows.data[:end], rows.indices[:end], np.diff(rows.indptr[: count + 1])))
    values, places, lengths = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, places, lengths.cumsum()), (len(lengths) - 1, columns))


class _Branch:
    """Data sets that are neighbours in the tree, and the unknowns that they alone have."""

    def __init__(self, children: Sequence["_Node"], everywhere: Mapping[Key, int]) -> None:
        self._children = children
        self.members: Counter[Key] = sum((child.members for child in children), Counter())
        sizes = {key: size for child in children for key, size in child.sizes.items()}
        self._own = {key: n for key, n in sizes.items() if self.members[key] == everywhere[key]}
        self.sizes: dict[Key, int] = {key: n for key, n in sizes.items() if key not in self._own}
        self._places = _places(self._own | self.sizes)
        self._links = [child.link(self._places) for child in children]

    def link(self, places: Mapping[Key, slice]) -> Link:
        parent = np.r_[(slice(0), *(places[key] for key in self.sizes))]
        return Link(np.arange(len(parent)), parent, np.ones(len(parent)))

    def upward(self) -> tuple[Array, Array, float]:
        """Eliminate the branch's own unknowns.

        Returns the matrix and the gradient of the rest, and the log evidence so far.
        """
        count, evidence = sum(self._own.values()), 0.0
        vector = np.zeros(count + sum(self.sizes.values()))
        matrix, own, rest = np.zeros((len(vector), len(vector))), slice(count), slice(count, None)
        found = self._each(lambda n: self._children[n].upward())
        for link, (block, gradient, part) in zip(self._links, found, strict=True):
            add_lower(matrix, link.parent, block, link.child, link.weight)
            vector[link.parent] += link.weight * gradient[link.child]
            evidence += part
        mirror(matrix)
        self._eliminated = done = Elimination(matrix[own, own], matrix[own, rest], vector[own])
        return *done.reduced(matrix[rest, rest], vector[rest]), evidence + done.evidence

    def downward(self, link: Link, mean: Array, covariance: Array | None, visit: "_Visit") -> None:
        """Pass the posterior on to the children.

        `mean` and `covariance` are those of the parent's unknowns; the latter is None if unwanted.
        """
        mean = np.append(self._eliminated.mean(mean[link.parent]), mean[link.parent])
        if covariance is not None:
            covariance = self._eliminated.covariance(covariance[np.ix_(link.parent, link.parent)])
            if visit.factor:
                for key, part in _places(self._own).items():
                    visit.factor(key, mean[part], covariance[part, part])
        del self._eliminated
        children, links = self._children, self._links
        list(self._each(lambda n: children[n].downward(links[n], mean, covariance, visit)))

    def _each(self, work: Callable[[int], Result]) -> Iterator[Result]:
        """Apply `work` to each child's number.

        Threads are used at the tree's first level that has a branch for each thread, or else at its
        widest.
        """
        numbers = range(len(self._children))
        widest = max(len(getattr(child, "_children", ())) for child in self._children)
        here = len(numbers) > min(widest, thread_count() - 1)
        return stream_map(work, numbers) if here else map(work, numbers)


_Node = _Branch | _Leaf


class _Visit(NamedTuple):
    work: Callable[[int, Posterior], Any]
    results: dict[int, Any]  # of `work`, by the data set's number
    factor: Callable[[Key, Array, Array], None] | None
    with_covariance: bool


class _FactorChoice(NamedTuple):
    """For each factor: its scale, how many of its basis vectors are in use, and its data sets."""

    scales: Scales
    counts: Mapping[Key, int]
    members: Mapping[Key, int]

    def sizes(self, factors: Iterable[Factor]) -> dict[Key, int]:
        return {factor.key: self.counts[factor.key] * len(factor.weights) for factor in factors}


def _tree(leaves: Sequence[tuple[tuple[Any, ...], _Leaf]], members: Mapping[Key, int]) -> _Node:
    if len(leaves) == 1:
        return leaves[0][1]
    branches = grouped(leaves, lambda leaf: leaf[0][0]).values()
    children = [_tree([(path[1:], leaf) for path, leaf in each], members) for each in branches]
    return _Branch(children, members) if len(children) > 1 else children[0]


def unseen(data: Sequence[DataSet]) -> float:
    """The chi-square that an unknown must be able to add, or it is left out.

    The limit is lower for few data sets, where unknowns cost little to keep.
    """
    return float(np.interp(len(data), _DATA_SETS, _UNSEEN))


def reaches(data: Iterable[DataSet]) -> dict[Key, Array]:
    """For each factor: the chi-square that each of its basis vectors could add, at a scale of 1.

    The chi-square is summed over the factor's data sets or, if they are many, over `A_FEW` of them.
    """
    found: dict[Key, tuple[Array, list[float]]] = {}
    for each in data:
        for factor in each.factors:
            first = factor.basis.sizes[: factor.most]
            sizes, weights = found.setdefault(factor.key, (first, []))
            weight = each.information * np.square(factor.weights).mean()
            weights.append(weight * (factor.basis.sizes[0] / sizes[0]) ** 2)
    return {key: sizes**2 * sum(w) * min(A_FEW / len(w), 1) for key, (sizes, w) in found.items()}


class Solution:
    """The joint solution of several data sets, at given scales of their priors.

    Raises `LinAlgError` if their normal equations are not positive definite.
    """

    def __init__(
        self, data: Sequence[DataSet], scales: Scales, counts: Mapping[Key, int] | None = None
    ) -> None:
        """`counts` says how many vectors each factor uses; by default, all above `unseen`."""
        if counts is None:
            limit, reached = unseen(data), reaches(data).items()
            counts = {key: int((r * scales.get(key, 0.0) ** 2 > limit).sum()) for key, r in reached}
        members = Counter(factor.key for each in data for factor in each.factors)
        choice = _FactorChoice(scales, counts, members)
        leaves = [(each.path, _Leaf(n, each, choice)) for n, each in enumerate(data)]
        self._root = _tree(leaves, members)
        self.log_evidence = self._root.upward()[2]

    def each(
        self,
        work: Callable[[int, Posterior], Result],
        with_covariance: bool = False,
        of_factor: Callable[[Key, Array, Array], None] | None = None,
    ) -> list[Result]:
        """Call `work` with each data set's number and posterior, and return the results.

        It runs on threads, with few posteriors in memory at once, and may be called only once.
        `of_factor` is called with each factor's key, and the mean and the covariance of its
        unknowns.
        """
        visit = _Visit(work, {}, of_factor, with_covariance)
        covariance = np.zeros((0, 0)) if with_covariance or of_factor else None
        self._root.downward(self._root.link({}), np.zeros(0), covariance, visit)
        return [visit.results[number] for number in sorted(visit.results)]
