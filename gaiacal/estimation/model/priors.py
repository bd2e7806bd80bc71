"""From the list of components to the solver's data sets, for units that are kin."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from gaiacal.arrays import Array
from gaiacal.estimation.model.courses import MIN_UNITS, Channels, learned_courses
from gaiacal.estimation.model.layout import Layout
from gaiacal.estimation.model.shapes import SMOOTH_SIZES, Band, prior_shapes
from gaiacal.inference.priors import DataSet, Factor, Loadings, ScalePrior
from gaiacal.inference.solver import Posterior
from gaiacal.inference.sums import Sums
from gaiacal.instrument.focal_plane import Unit
from gaiacal.profiles.components import COMPONENTS, Component, Scope, Shapes
from gaiacal.profiles.regressors import MAX_KNOTS, Jump
from gaiacal.profiles.selections import Courses, Drift, Features, RegressorSet, Setting, Timing
from gaiacal.threads import parallel_map

_MIN_STARS = 40  # with fewer, the noise is too little known for the evidence to call for anything
_SHAPES_OF_MISFIT = 6.0  # about a window's degrees of freedom, over those that a misfit is in
_UNITS_A_POLYNOMIAL = 2  # over the field
_FIELD_SIZE, _FIELD_DECAY = 0.2, 0.5  # of its first order, over the mean's; and of each further one
_DEPARTURE_SCATTER = 2.5
_SHIFT_A_SHAPE = 0.12  # what a change of the wavefront does to the origin, over its fine scale
_OVER_THE_FIELD = (
    None,
    24,
    18,
    12,
    10,
    8,
)  # loadings of a factor: each has an unknown for every polynomial
_ONE = np.ones(1)
_LEARNED = (Shapes.RESPONSE, Shapes.LAW)
_IN_TIME_ALONE = 0.4  # of the law's size: a common drift may be that of the optics instead


class Member(NamedTuple):
    """One unit in one interval."""

    unit: Unit
    start: int  # of the interval
    layout: Layout
    sums: Sums
    band: Band
    stars: int
    information: float  # Σ 1 / position_error², in pixels⁻²
    chi2: float  # of a typical star
    spread_across: bool
    bins: Array  # its stars in each bin of colour


class Learned(NamedTuple):
    """What a solution gives the components that build on it."""

    coefficients: Array
    law: Array | None = None  # their part that all units have alike, as from traps

    @classmethod
    def of(cls, posterior: Posterior, data: DataSet) -> "Learned":
        names = {each.prior.name for each in data.factors if each.prior.lends}
        return cls(posterior.coefficients, posterior.part(names))


def own_course(posterior: Posterior) -> Array:
    """The part of the coefficients that is one interval's alone, at the knots and elsewhere."""
    return posterior.part({name for name in posterior.by_name if name.endswith(" interval")})


def common_band(bands: Sequence[Band]) -> Band:
    """Together, units see more detail than most of them do alone."""
    return sorted(bands, key=lambda band: band[::-1])[3 * len(bands) // 4].widened(len(bands) > 3)


class Priors:
    """Those of some kin, whose sums stay the same while the solution improves."""

    def __init__(
        self,
        members: Sequence[Member],
        grid: tuple[int, ...],
        components: Sequence[Component] = COMPONENTS,
    ) -> None:
        """`grid` has the numbers of rows and strips."""
        self._members, self._grid = members, grid
        enough = sum(member.stars for member in members) >= _MIN_STARS
        colours = np.count_nonzero(np.sum([member.bins for member in members], axis=0))
        self._components = [_with_colours(c, colours) for c in components if c.size or enough]
        self._band = common_band([member.band for member in members])
        self._units = Counter(unit.telescope for unit in {member.unit for member in members})
        self._owners = {scope: len({_owner(scope, m) for m in members}) for scope in Scope}
        timings = [_timing(member) for member in members]
        self._common = {
            telescope: _common_timing(members, timings, telescope)
            for telescope, units in self._units.items()
            if units >= MIN_UNITS and enough
        }
        self.settings = [
            _setting(member, timing, self._common.get(member.unit.telescope))
            for member, timing in zip(members, timings, strict=True)
        ]
        self._made: dict[Hashable, list[tuple[RegressorSet, Loadings]]] = {}
        self._fixed = [list(self._factors(n, None)) for n in range(len(members))]

    def data_sets(self, learned: Sequence[Learned]) -> list[DataSet]:
        for telescope, timing in self._common.items():
            if timing:
                self._learn_courses(telescope, timing, learned)
        self._made.clear()
        return [
            DataSet(
                member.sums,
                self._offset(member),
                [*self._fixed[number], *self._factors(number, learned[number])],
                member.information,
                (member.unit.telescope, member.unit, member.start),
                # The weights allow for a misfit that is spread over all samples. Where stars differ
                # from each other it is all in the first few shapes, whose scores then scatter more.
                1 / min(member.chi2, _SHAPES_OF_MISFIT),
            )
            for number, member in enumerate(self._members)
        ]

    def _learn_courses(self, telescope: int, timing: Timing, learned: Sequence[Learned]) -> None:
        members = self._members
        numbers = [n for n, setting in enumerate(self.settings) if setting.common is timing]
        channels = parallel_map(
            lambda n: Channels.of(
                members[n].sums, learned[n].coefficients, members[n].layout.regressors.knots, timing
            ),
            numbers,
        )
        chi2 = min(float(np.median([members[n].chi2 for n in numbers])), _SHAPES_OF_MISFIT)
        courses = learned_courses(channels, timing, chi2)
        for n in numbers:
            self.settings[n] = self.settings[n]._replace(courses=courses)

    def _offset(self, member: Member) -> Array:
        layout, table = member.layout, np.zeros(member.layout.unknowns.present.shape)
        table[0] = _fine_shapes(layout, self._band)[0][0]
        return table[layout.unknowns.present]

    def _factors(self, number: int, learned: Learned | None) -> Iterator[Factor]:
        """Those that build on a solution if there is one, and else the others."""
        member = self._members[number]
        for component in self._components:
            selection = component.regressors
            builds = isinstance(selection, Courses) or component.shapes[0] in _LEARNED
            flat = isinstance(selection, Features) and selection.across and not member.spread_across
            if builds != (learned is not None) or flat:
                continue
            scopes = list(self._scopes(component, member))
            for shapes in component.shapes:
                for scope, order, weights in scopes:
                    band = self._band if scope >= Scope.CCD else member.band
                    band = band if shapes is Shapes.FINE else self._band
                    for found, loadings in self._loadings(number, component, shapes, band, learned):
                        prior = _scale_prior(
                            component,
                            shapes,
                            scope,
                            order,
                            scope is scopes[-1][0],
                            found.label,
                            found.causes,
                            found.after,
                        )
                        owner = _owner(scope, member), found.meaning
                        yield Factor(prior, owner, loadings, weights, _OVER_THE_FIELD[order])

    def _scopes(self, component: Component, member: Member) -> Iterator[tuple[Scope, int, Array]]:
        """From the narrowest, each with an order over the field and the weights of that order."""
        owners = np.inf
        for scope in sorted(component.scopes):
            if scope is Scope.FIELD:
                units = self._units[member.unit.telescope]
                for order, weights in _field(member.unit, self._grid, component.field_order, units):
                    yield scope, order, weights
            elif self._owners[scope] < owners:
                owners = self._owners[scope]
                yield scope, 0, _ONE

    def _loadings(
        self, number: int, component: Component, shapes: Shapes, band: Band, learned: Learned | None
    ) -> list[tuple[RegressorSet, Loadings]]:
        member, setting = self._members[number], self.settings[number]
        if shapes in _LEARNED:
            assert learned is not None
            found = (
                (each, _learned_loadings(member, setting, each, learned))
                for each in component.regressors.sets(setting)
            )
            return [(each, loadings) for each, loadings in found if loadings]
        if (timing := component.regressors.timing(setting)) is None:
            return _timeless(member.layout, component, shapes, band)
        if (key := (component, shapes, band, member.layout, timing)) not in self._made:
            self._made[key] = _all_loadings(member.layout, component, shapes, band, setting)
        return self._made[key]


@lru_cache(maxsize=1024)
def _with_colours(component: Component, colours: int) -> Component:
    """Orders that so few colours cannot tell from the mean keep their expected scales. Else the
    evidence would raise them all at once, each to explain what only the mean has to.
    """
    unseen = isinstance(each := component.regressors, Features) and min(each.in_colour) >= max(
        colours, 1
    )
    return attrs.evolve(component, scatter=0.0) if unseen else component


def _owner(scope: Scope, member: Member) -> Hashable:
    unit = member.unit
    return {
        Scope.INTERVAL: (unit, member.start),
        Scope.UNIT: unit,
        Scope.CCD: unit[1:],
        Scope.INSTRUMENT: None,
    }.get(scope, unit.telescope)


@lru_cache(maxsize=4096)
def _scale_prior(
    component: Component,
    shapes: Shapes,
    scope: Scope,
    order: int,
    widest: bool,
    label: str,
    causes: frozenset[str],
    after: frozenset[str],
) -> ScalePrior:
    share = _FIELD_SIZE * _FIELD_DECAY ** (order - 1) if order else component.departure
    where = f"{'@' if widest else '±'} {scope.name.lower()}{f' {order}' * bool(order)}"
    name = " ".join(filter(None, (component.name, label, f"({shapes.name.lower()})", where)))
    size = component.size and component.size * (
        1 if widest else max(share, component.departure * _FIELD_DECAY**order)
    )
    scatter = (
        component.scatter
        if widest or not component.scatter
        else max(component.scatter, _DEPARTURE_SCATTER)
    )
    if after:  # a refinement, which is not tried in each unit until all units together show it
        causes |= {refinement := f"{component.name} {label} {shapes.name}"}
        after = (
            after
            if widest or component.scopes[0] is not Scope.INSTRUMENT
            else frozenset({refinement})
        )
    if component.follows:
        leader = f"{component.follows} ({Shapes.FINE.name.lower()}) {where}"
        return ScalePrior(name, size, component.scatter, causes, after, (leader, _SHIFT_A_SHAPE))
    # The law is what all units have alike, and a shift in time that is not the optics'.
    lends = scope is Scope.INSTRUMENT or component.regressors == Drift(common=True)
    return ScalePrior(name, size, scatter, causes, after, lends=lends, borrows=shapes is Shapes.LAW)


@lru_cache(maxsize=4096)
def _field(unit: Unit, grid: tuple[int, ...], highest: int, units: int) -> list[tuple[int, Array]]:
    """For each order that so many units can bear: its products of Legendre polynomials."""
    rows, strips = (
        legvander((2 * place - 1) / size - 1, size - 1)[0] * np.sqrt(2 * np.arange(size) + 1)
        for place, size in zip(unit[1:], grid, strict=True)
    )
    orders = np.add.outer(range(len(rows)), range(len(strips)))
    return [
        (order, np.outer(rows, strips)[orders == order])
        for order in range(1, min(highest, orders.max()) + 1)
        if _UNITS_A_POLYNOMIAL * (orders <= order).sum() <= units
    ]


@lru_cache(maxsize=64)
def _fine_shapes(layout: Layout, band: Band) -> tuple[Array, Array]:
    """The prior's mean and its changes as [·, shape], and the size of each change."""
    amounts = layout.fine.amounts(prior_shapes(layout.fine.support, layout.extent, band))
    amounts[1:, :2] = 0  # as they are, but for rounding
    axes, sizes, _ = np.linalg.svd(amounts[1:], full_matrices=False)
    return layout.of_fine(np.vstack([amounts[0], axes.T @ amounts[1:]])), sizes


def _combinations(layout: Layout, shapes: Shapes, band: Band) -> tuple[Array, Array]:
    """[combination, shape], each times its size; and those sizes."""
    identity = np.eye(layout.unknowns.present.shape[1])
    if shapes is Shapes.FINE:
        combinations, sizes = _fine_shapes(layout, band)
        return combinations[1:], sizes
    if shapes is Shapes.SMOOTH:
        sizes = SMOOTH_SIZES[: len(layout.smooth)]
        return identity[1 : layout.first_fine] * sizes[:, None], sizes
    moves = layout.of_fine(layout.slope) if shapes is Shapes.SLOPE else identity[0]
    return moves[None] * layout.extent.referenced, _ONE


def _all_loadings(
    layout: Layout, component: Component, shapes: Shapes, band: Band, setting: Setting
) -> list[tuple[RegressorSet, Loadings]]:
    if not (sets := list(component.regressors.sets(setting))):
        return []
    combinations = _combinations(layout, shapes, band)
    found = (_loadings(layout, each, *combinations) for each in sets)
    return [each for each in found if each]


@lru_cache(maxsize=512)
def _timeless(
    layout: Layout, component: Component, shapes: Shapes, band: Band
) -> list[tuple[RegressorSet, Loadings]]:
    return _all_loadings(layout, component, shapes, band, Setting(layout.regressors))


def _loadings(
    layout: Layout, found: RegressorSet, combinations: Array, sizes: Array
) -> tuple[RegressorSet, Loadings] | None:
    """Units that have other unknowns get other rows, and then do not share the factor."""
    rows = layout.unknowns.products(found.functions, combinations)
    sizes = np.outer(found.sizes, sizes).ravel()
    order = np.argsort(-sizes.round(12), kind="stable")
    order = order[np.diff(rows.indptr)[order] * sizes[order] > 0]
    found = found._replace(meaning=(found.meaning, hash(tuple(order.tolist()))))
    return (found, Loadings(rows[order], sizes[order])) if len(order) else None


def _learned_loadings(
    member: Member, setting: Setting, found: RegressorSet, learned: Learned
) -> Loadings | None:
    unknowns = member.layout.unknowns
    if found.course is None:
        if learned.law is None or not learned.law.any():
            return None
        # Traps both shift and reshape, but other effects only reshape.
        shifts, at_knots = unknowns.shape == 0, np.arange(len(unknowns)) >= unknowns.head
        rows = learned.law * np.array([shifts, ~shifts, _IN_TIME_ALONE * at_knots])
        size = max(member.sums.chi2_of(learned.law), 0) / member.information
        return Loadings(sparse.csr_array(rows), np.full(len(rows), size**0.5)) if size else None
    assert setting.common is not None and setting.timing is not None
    knots = member.layout.regressors.knots
    courses = np.vstack([np.ones(len(knots)), setting.courses @ setting.common.hats(knots)])
    weights = np.sqrt(setting.timing.weights)[:, None]
    values = learned.coefficients[unknowns.head :].reshape(len(knots), -1)
    response = np.linalg.lstsq(courses.T * weights, values * weights, rcond=1e-3)[0][
        1 + found.course
    ]
    rows = found.functions[:, unknowns.regressor] * np.append(
        np.zeros(unknowns.head), np.tile(response, len(knots))
    )
    size = float(np.linalg.norm(response))
    return Loadings(sparse.csr_array(rows), found.sizes * size, found.mixing) if size else None


def _setting(member: Member, timing: Timing | None, common: Timing | None) -> Setting:
    """Units with their telescope's knots take its timing, and so can share their loadings."""
    if timing and common and np.array_equal(timing.knots, common.knots):
        timing = common if {*timing.jumps} == {*common.jumps} else timing
    return Setting(member.layout.regressors, timing, timing and common)


def _timing(member: Member) -> Timing | None:
    """None unless it has windows with a time."""
    layout, width = member.layout.regressors, member.sums.unknowns.link_size
    if not layout.knots:
        return None
    # The first unknown of each knot, with itself and with that of the knot before.
    diagonal, before = member.sums.band[::width, width], member.sums.band[::width, 0]
    weights = np.maximum(diagonal + before + np.append(before[1:], 0), 0)
    return Timing(np.array(layout.knots), weights, layout.jumps) if weights.any() else None


def _common_timing(
    members: Sequence[Member], timings: Sequence[Timing | None], telescope: int
) -> Timing | None:
    """With the knots and the jumps that most of the telescope's units have."""
    pairs = [
        (m, t) for m, t in zip(members, timings, strict=True) if t and m.unit.telescope == telescope
    ]
    if (units := len({member.unit for member, _ in pairs})) < MIN_UNITS:
        return None
    counts = Counter(knot for _, timing in pairs for knot in timing.knots.tolist())
    usual = [knot for knot, count in counts.most_common(MAX_KNOTS) if 3 * count > units]
    knots = np.unique([*usual, min(counts), max(counts)])
    jumps = Counter(jump for _, timing in pairs for jump in timing.jumps)
    jumps.update(Jump(m.start, m.start) for m, _ in pairs if m.start > knots[0])
    common = Timing(
        knots, np.zeros(len(knots)), tuple(j for j, count in jumps.items() if 3 * count > units)
    )
    common.weights[:] = sum(common.hats(timing.knots) @ timing.weights for _, timing in pairs)
    return common
