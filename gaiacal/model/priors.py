"""Building the solver's data sets from the components, for units that are fitted together."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial.legendre import legvander

from gaiacal.arrays import Array
from gaiacal.inference.priors import DataSet, Factor, ScalePrior
from gaiacal.inference.solver import Posterior
from gaiacal.instrument.focal_plane import Unit
from gaiacal.model.components import COMPONENTS, OF_DIFFRACTION, Scope, ShapeKind, Term
from gaiacal.model.member import Member, common_timing, setting_of, timing_of
from gaiacal.model.prior_bases import (
    Found,
    cti_bases,
    fine_shapes,
    prior_bases,
    response_bases,
    timeless_bases,
)
from gaiacal.model.selections import Dependence, Features, TimeModes, Timing
from gaiacal.model.shapes import Band
from gaiacal.model.time_modes import Channels, learned_time_modes
from gaiacal.threads import parallel_map

_DEPARTURE_SCATTER = 2.5  # the least scatter of a scale's logarithm in the narrower scopes
_SPREAD_ACROSS = 0.02  # if the across-scan coordinate scatters less, no change with it is fitted
_MIN_STARS = 40  # with fewer, the noise is too little known for the evidence to call for anything
_SHAPES_OF_MISFIT = 6.0  # about a window's degrees of freedom, over those that a misfit is in
# A polynomial of the first order over the field has this share of a component's scale, and each
# further order this share of the one before.
_FIELD_SIZE, _FIELD_DECAY = 0.2, 0.5
# The most basis vectors that a factor may use, by its order over the field. Each has an unknown
# for every polynomial of that order.
_OVER_THE_FIELD = (None, 24, 18, 12, 10, 8)
_ONE = np.ones(1)
_LEARNED = (ShapeKind.RESPONSE, ShapeKind.CTI)
_UNITS_A_POLYNOMIAL = 2
_Level = tuple[Scope, int, bool]  # a scope, an order over the field, and whether it is the widest
Causes = frozenset[str]


class Learned(NamedTuple):
    """The parts of a solution that the next solution's components build on."""

    coefficients: Array
    cti_model: Array | None = None  # what the detector adds: the part that all units share

    @classmethod
    def of(cls, posterior: Posterior, data: DataSet) -> "Learned":
        names = {each.prior.name for each in data.factors if each.prior.lends or each.prior.borrows}
        return cls(posterior.coefficients, posterior.part(names))


def own_drift(posterior: Posterior) -> Array:
    """The part of the coefficients that is one interval's alone, at the knots and elsewhere."""
    return posterior.part({name for name in posterior.by_name if name.endswith(" interval")})


def common_band(bands: Sequence[Band]) -> Band:
    """The band that these units share. Together they see more detail than most of them alone."""
    return sorted(bands, key=lambda band: band[::-1])[3 * len(bands) // 4].widened(len(bands) > 3)


class Priors:
    """The priors of a group of like units, whose sums stay the same while a solution improves."""

    def __init__(
        self, members: Sequence[Member], grid: tuple[int, ...], terms: Sequence[Term] = COMPONENTS
    ) -> None:
        """`grid` has the focal plane's numbers of rows and strips."""
        self._members, self._grid = members, grid
        enough = sum(member.counts.used for member in members) >= _MIN_STARS
        colours = np.count_nonzero(np.sum([member.counts.bins for member in members], axis=0))
        self._components = [_with_colours(c, colours) for c in terms if c.size or enough]
        self._band = common_band([member.band for member in members])
        self._units = Counter(unit.telescope for unit in {member.unit for member in members})
        self._owners = {scope: len({_owner(scope, m) for m in members}) for scope in Scope}
        timings = [timing_of(member) for member in members]
        telescopes = self._units if enough else ()
        self._common = {each: common_timing(members, timings, each) for each in telescopes}
        self.settings = [
            setting_of(member, timing, self._common.get(member.unit.telescope))
            for member, timing in zip(members, timings, strict=True)
        ]
        self._made: dict[Hashable, list[Found]] = {}
        self._fixed = [list(self._factors(n, None)) for n in range(len(members))]

    def data_sets(self, learned: Sequence[Learned]) -> list[DataSet]:
        for telescope, timing in self._common.items():
            if timing:
                self._learn_time_modes(telescope, timing, learned)
        self._made.clear()
        return [
            DataSet(
                member.sums,
                self._offset(member),
                [*self._fixed[number], *self._factors(number, learned[number])],
                member.counts.information,
                (member.unit.telescope, member.unit, member.start),
                # The weights allow for a misfit that is spread over all samples. Where stars differ
                # from each other it is all in the first few shapes, whose scores then scatter more.
                1 / min(member.chi2, _SHAPES_OF_MISFIT),
            )
            for number, member in enumerate(self._members)
        ]

    def _learn_time_modes(self, telescope: int, timing: Timing, learned: Sequence[Learned]) -> None:
        members = self._members
        numbers = [n for n, setting in enumerate(self.settings) if setting.common is timing]

        def channels(n: int) -> Channels:
            knots = members[n].layout.regressors.knots
            return Channels.of(members[n].sums, learned[n].coefficients, knots, timing)

        chi2 = min(float(np.median([members[n].chi2 for n in numbers])), _SHAPES_OF_MISFIT)
        time_modes = learned_time_modes(parallel_map(channels, numbers), timing, chi2)
        for n in numbers:
            self.settings[n] = self.settings[n]._replace(time_modes=time_modes)

    def _offset(self, member: Member) -> Array:
        layout, table = member.layout, np.zeros(member.layout.unknowns.present.shape)
        table[0] = fine_shapes(layout, self._band)[0][0]
        return table[layout.unknowns.present]

    def _factors(self, number: int, learned: Learned | None) -> Iterator[Factor]:
        """Yield the prior factors of the unit at index `number`.

        Given the last solution as `learned`, it yields only the factors that depend on that, such
        as the time modes'. Given None, it yields only the others.
        """
        member = self._members[number]
        for component in self._components:
            selection = component.regressors
            builds = isinstance(selection, TimeModes) or component.shapes[0] in _LEARNED
            across = isinstance(selection, Features) and 0 not in selection.across
            if builds != (learned is not None) or (
                across and member.counts.across[1] <= _SPREAD_ACROSS
            ):
                continue
            scopes = list(self._scopes(component, member))
            for shapes in component.shapes:
                for scope, order, weights in scopes:
                    is_own = shapes is ShapeKind.FINE and scope < Scope.CCD
                    band = member.band if is_own else self._band
                    level = scope, order, scope is scopes[-1][0]
                    for found, basis in self._prior_bases(number, selection, shapes, band, learned):
                        named = found.label, found.causes, found.after
                        prior = _scale_prior(component, shapes, level, *named)
                        owner = _owner(scope, member), found.meaning
                        yield Factor(prior, owner, basis, weights, _OVER_THE_FIELD[order])

    def _scopes(self, component: Term, member: Member) -> Iterator[tuple[Scope, int, Array]]:
        """Yield (scope, order, weights) for each level at which a component is shared.

        The narrowest comes first. For `Scope.FIELD`, the weights are the polynomials of that order
        at the unit's place in the focal plane. Other scopes have order 0 and one weight of 1.
        """
        owners = np.inf
        for scope in sorted(component.scopes):
            if scope is Scope.FIELD:
                units = self._units[member.unit.telescope]
                found = field_polynomials(member.unit, self._grid, component.field_order, units)
                yield from ((scope, order, weights) for order, weights in found)
            elif self._owners[scope] < owners:
                owners = self._owners[scope]
                yield scope, 0, _ONE

    def _prior_bases(
        self,
        number: int,
        selection: Dependence,
        shapes: ShapeKind,
        band: Band,
        learned: Learned | None,
    ) -> Iterable[Found]:
        """Scopes with the same basis get one cached object, which the solver stacks only once."""
        member, setting = self._members[number], self.settings[number]
        if learned and shapes is ShapeKind.CTI:
            return cti_bases(member, selection.sets(setting), learned.cti_model)
        if learned and shapes is ShapeKind.RESPONSE:
            return response_bases(member, selection.sets(setting), setting, learned.coefficients)
        if (prior := self._members[0].optics if shapes in OF_DIFFRACTION else band) is None:
            return []
        if (timing := selection.timing(setting)) is None:
            return timeless_bases(member.layout, selection, shapes, prior)
        if (key := (selection, shapes, prior, member.layout, timing)) not in self._made:
            self._made[key] = prior_bases(member.layout, selection, shapes, prior, setting)
        return self._made[key]


@lru_cache(maxsize=1024)
def _with_colours(component: Term, colours: int) -> Term:
    """The component, with its scales fixed if there are too few colours to fit its orders.

    Such orders cannot be told from the mean. The evidence would raise them all at once, each to
    explain what only the mean has to.
    """
    selection = component.regressors
    unseen = isinstance(selection, Features) and min(selection.in_colour) >= max(colours, 1)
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
    component: Term, shapes: ShapeKind, level: _Level, label: str, causes: Causes, after: Causes
) -> ScalePrior:
    scope, order, widest = level
    share = _FIELD_SIZE * _FIELD_DECAY ** (order - 1) if order else component.departure
    where = f"{'@' if widest else '±'} {scope.name.lower()}{f' {order}' * bool(order)}"
    name = " ".join(filter(None, (component.name, label, f"({shapes.name.lower()})", where)))
    size, scatter = component.size, component.scatter
    if not widest:
        size = size and size * max(share, component.departure * _FIELD_DECAY**order)
        scatter = scatter and max(scatter, _DEPARTURE_SCATTER)
    if after:  # a refinement, which is not tried in each unit until all units together show it
        causes |= {refinement := f"{component.name} {label} {shapes.name}"}
        if not widest and component.scopes[0] is Scope.INSTRUMENT:
            after = frozenset({refinement})
    lends = scope is Scope.INSTRUMENT  # the law of the traps is what all units have alike
    return ScalePrior(
        name, size, scatter, causes, after, lends=lends, borrows=shapes is ShapeKind.CTI
    )


@lru_cache(maxsize=4096)
def field_polynomials(
    unit: Unit, grid: tuple[int, ...], highest: int, units: int
) -> list[tuple[int, Array]]:
    """The Legendre polynomials over the focal plane at this unit's CCD, as (order, values).

    Orders run from 1 to `highest`, but stop where there would be under two `units` a polynomial.
    """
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
