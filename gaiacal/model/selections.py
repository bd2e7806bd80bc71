"""The regressors that a component may have, in sets that each get one scale.

A set's functions are combinations of all of a unit's regressors: its `FEATURES`, then those of its
`RegressorLayout`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, as_tuple
from gaiacal.instrument.clock import DAY
from gaiacal.profiles.regressors import (
    BASE_PRODUCTS,
    FEATURES,
    FIRST_AXIS,
    KNOT_PRODUCTS,
    Jump,
    RegressorLayout,
    hats_at,
    only_shifts,
    product_values,
)
from gaiacal.profiles.variables import AGE, BUILT_IN, ORDERS

TIME = "drift"  # the cause of every factor that varies between knots
# By how much a function is expected to be smaller with each further order.
_FEATURE_DECAY = (0.3, 0.05)  # in colour, and across scan
_DECAY, _COLOUR_DECAY = 0.45, 0.35
_HIGH_DECAY = 0.7  # among the high orders, which follow kinks
# The edges of the bands of functions of time that share a scale: the trend, then ever finer bends.
_BANDS = (0, 1, 3, 7, 15, 127)
_SETTLING_DAYS = (6.0, 20.0, 70.0)
_SETTLING_SIZE = 0.5  # the size of what fades after a jump, as a share of the jump's
_WANDER = 1.5  # how far a time mode of unit RMS is expected to walk over the whole time


class RegressorSet(NamedTuple):
    """Functions of the regressors that share one scale.

    `ScalePrior` explains `causes` and `after`. Units share a set only if its `meaning` is the same.
    """

    label: str
    functions: Array  # [function, regressor], each times its size
    sizes: Array
    causes: frozenset[str] = frozenset()
    after: frozenset[str] = frozenset()
    meaning: Hashable = None
    mixing: Array | None = None  # see `PriorBasis`


@attrs.frozen(eq=False)
class Timing:
    """Knots in time, and how the windows' information is shared among them.

    Drift is measured from the profile's mean over the knots, and the signal family is that mean.
    Its weights, `anchor`, stay those of the first run that stored normal equations. If the mean
    followed the drift, earlier windows' flux would change by 1 + ε while their shift changed by δ.
    Their positions would then err by δ ε, which the stored equations, being linear, cannot show.
    """

    knots: Array
    weights: Array
    jumps: tuple[Jump, ...]
    anchor: Array

    def hats(self, times: ArrayLike) -> Array:
        """[knot, time]: the weights of linear interpolation."""
        return hats_at(self.knots, times).T

    def centred(self, functions: Array) -> Array:
        """The functions [function, knot], less their means over the windows."""
        return np.asarray(functions - np.average(functions, 1, self.weights, keepdims=True))

    def anchored(self, functions: Array) -> Array:
        """The functions [function, knot], less their means under the anchor's weights."""
        return np.asarray(functions - np.average(functions, 1, self.anchor, keepdims=True))

    def bends(self) -> Array:
        """Smooth functions [function, knot]: a trend, then a cubic spline's prior modes.

        The smoothest come first.
        """
        t = (self.knots - self.knots[0]) / np.ptp(self.knots)
        line = np.column_stack([np.ones(len(t)), t])
        beyond_line = np.eye(len(t)) - line @ np.linalg.pinv(line)
        variances, bends = np.linalg.eigh(beyond_line @ np.abs(t[:, None] - t) ** 3 @ beyond_line)
        return np.vstack([t, (bends * np.sqrt(np.maximum(variances, 1e-30))).T[:1:-1]])

    def settling(self, jump: Jump) -> Array:
        """Functions [function, knot] for a jump: a step, then exponentials that fade after it."""
        days = (self.knots - jump.end) / DAY
        fading = [_SETTLING_SIZE * np.exp(-np.abs(days) / time) for time in _SETTLING_DAYS]
        return np.array([np.ones(len(days)), *fading]) * (days >= 0)

    def walk(self) -> Array:
        """A square root [function, knot] of a time mode's prior, a random walk with jumps."""
        steps = np.triu(np.ones((len(self.knots),) * 2))[1:]
        steps *= _WANDER * np.sqrt(np.diff(self.knots) / np.ptp(self.knots))[:, None]
        return self.centred(np.vstack([steps, *map(self.settling, self.jumps)]))


class Anchor(NamedTuple):
    """The anchor weights of a `Timing`, kept by time so that they outlast a change of knots."""

    times: list[int]
    weights: list[float]

    @classmethod
    def of(cls, timing: Timing) -> "Anchor":
        used = timing.anchor > 0
        return cls(timing.knots[used].tolist(), timing.anchor[used].tolist())

    def at(self, knots: ArrayLike) -> Array:
        return np.asarray(self.weights @ hats_at(knots, self.times))


class Setting(NamedTuple):
    """What a unit's `RegressorSet`s are built from: its regressors, knots and time modes.

    `timing` and `common` are None if the unit has no knots in time.
    """

    layout: RegressorLayout
    timing: Timing | None = None
    common: Timing | None = None  # the timing of the unit's telescope
    time_modes: Array = np.zeros((0, 0))  # [time mode, common knot]

    @property
    def identity(self) -> Array:
        """A function for each regressor of the layout."""
        return np.eye(self.layout.size, len(FEATURES) + self.layout.size, len(FEATURES))

    def in_time(self, functions: Array, timing: Timing, orders: Array) -> Array:
        """Express functions [function, knot of `timing`] in the regressors.

        Each is multiplied by each row of `orders`, which has sizes for the `KNOT_PRODUCTS`.
        """
        at_knots = functions @ timing.hats(self.layout.knots)
        at_knots[~at_knots.any(axis=1), 0] = 1e-30  # every unit needs a vector for each function
        before = len(FEATURES) + self.layout.first_knot
        return np.pad(np.kron(at_knots, orders), ((0, 0), (before, 0)))


class Dependence(ABC):
    @abstractmethod
    def sets(self, setting: Setting) -> Iterator[RegressorSet]: ...

    def timing(self, setting: Setting) -> Timing | None:
        """The timing on which the sets depend, or None if they need only the layout."""
        return None


# The expected sizes of the `KNOT_PRODUCTS`, and of the `GROUP_PRODUCTS`.
_AT_KNOT, _IN_GROUP = (np.append(_COLOUR_DECAY ** np.arange(4), last) for last in (0.15, 0.35))


def _of_time(
    label: str, functions: Array, setting: Setting, timing: Timing, after: str = ""
) -> RegressorSet:
    functions = timing.centred(functions)
    sizes = np.sqrt(np.average(functions**2, 1, timing.weights))
    largest = max(float(sizes.max()), 1e-3 * np.abs(functions).max(), 1e-30)
    rows = setting.in_time(timing.anchored(functions) / largest, timing, np.diag(_AT_KNOT))
    causes, before = frozenset({TIME, label}), frozenset({after} - {""})
    return RegressorSet(label, rows, np.kron(sizes / largest, _AT_KNOT), causes, before)


@attrs.frozen
class Features(Dependence):
    """A dependence on colour and across-scan position, by polynomials of the given orders."""

    in_colour: tuple[int, ...] = attrs.field(converter=as_tuple)
    across: tuple[int, ...] = attrs.field(default=(0,), converter=as_tuple)

    @property
    def places(self) -> Array:
        wanted = np.isin(FEATURES[:, 0], self.in_colour) & np.isin(FEATURES[:, 1], self.across)
        return np.flatnonzero(wanted)

    @property
    def sizes(self) -> Array:
        orders = FEATURES[self.places]
        return np.prod(np.power(_FEATURE_DECAY, orders - orders[0]), axis=1)

    def sets(self, setting: Setting) -> Iterator[RegressorSet]:
        """One set for each order across scan."""
        functions = np.eye(len(FEATURES), len(FEATURES) + setting.layout.size)[self.places]
        functions, sizes = functions * self.sizes[:, None], self.sizes
        for order in self.across:
            rows = FEATURES[self.places, 1] == order
            yield RegressorSet(f"across {order}" * bool(order), functions[rows], sizes[rows])


def _from_the_typical(setting: Setting) -> Array:
    """The regressors, each less its value where the variables are typical.

    The base products scale only a shift, so it is the shift there that stays put while later runs
    widen a range. `Timing` says why it must.

    This also keeps the regressors from standing in for the features, by being constant where most
    stars are.
    """
    layout, functions = setting.layout, setting.identity
    nodes = chebpts1(ORDERS)
    points = layout.coordinates(nodes.repeat(ORDERS), np.tile(nodes, ORDERS), {})
    values, base = product_values(points, layout.products), len(BASE_PRODUCTS)
    typical = np.linalg.lstsq(values[:, :base], values)[0].round(12)
    functions[: len(typical.T), len(FEATURES) : len(FEATURES) + base] -= typical.T
    return functions


@attrs.frozen
class Variables(Dependence):
    """The polynomials of the built-in variables or of the user's, and their products."""

    built_in: bool

    def sets(self, setting: Setting) -> Iterator[RegressorSet]:
        layout, members = setting.layout, dict[tuple[tuple[int, ...], bool], list[int]]()
        for row, product in list(enumerate(layout.products.tolist()))[len(BASE_PRODUCTS) :]:
            places = tuple(p for p, order in zip(product[::2], product[1::2], strict=True) if order)
            if (layout.names[places[0]] in (*BUILT_IN, AGE.name)) == self.built_in:
                members.setdefault((places, only_shifts(product)), []).append(row)
        functions = _from_the_typical(setting) if members else setting.identity
        for (places, high), rows in members.items():
            axes = [layout.axes[place - FIRST_AXIS] for place in places if place >= FIRST_AXIS]
            causes = frozenset(axis.name for axis in axes)
            orders = layout.products[rows, 1::2].sum(axis=1)
            sizes = (_HIGH_DECAY if high else _DECAY) ** (orders - orders.min())
            # Age alone is the traps' mean effect, which their density scales too.
            after = causes if high or len(places) > 1 or causes == {AGE.name} else frozenset()
            label = " × ".join(layout.names[place] for place in places) + ", high orders" * high
            ranges = tuple((axis.low, axis.high) for axis in axes)
            yield RegressorSet(
                label, functions[rows] * sizes[:, None], sizes, causes, after, ranges
            )


@attrs.frozen
class Groups(Dependence):
    """How each group differs from the first. `products` are places in `GROUP_PRODUCTS`."""

    products: tuple[int, ...] = attrs.field(converter=as_tuple)

    def sets(self, setting: Setting) -> Iterator[RegressorSet]:
        layout, rows = setting.layout, list(self.products)
        sizes = _IN_GROUP[rows] / _IN_GROUP[rows].max()
        for group in range(1, len(layout.groups)):
            functions = setting.identity[layout.of_group(group)][rows] * sizes[:, None]
            meaning = layout.groups[0], layout.axes[0].low, layout.axes[0].high
            yield RegressorSet(layout.group_name(group), functions, sizes, meaning=meaning)


@attrs.frozen
class Drift(Dependence):
    """A unit's own drift in time.

    Its sets are: smooth functions, in bands of ever finer bends; a step and its settling at each
    listed event; and a plain step wherever one was found.
    """

    def timing(self, setting: Setting) -> Timing | None:
        return setting.timing

    def sets(self, setting: Setting) -> Iterator[RegressorSet]:
        if not (timing := setting.timing):
            return
        bends = timing.bends()
        for band, (first, last) in enumerate(pairwise(_BANDS)):
            if first < len(bends):
                after = f"band {band - 1}" if band > 1 else ""
                yield _of_time(f"band {band}", bends[first:last], setting, timing, after)
        for label, found in (("listed jumps", False), ("found jumps", True)):
            if jumps := [jump for jump in timing.jumps if jump.found == found]:
                functions = [timing.settling(jump)[: 1 if found else None] for jump in jumps]
                yield _of_time(label, np.vstack(functions), setting, timing)


@attrs.frozen
class TimeModes(Dependence):
    """The few functions of time that a telescope's units follow, times the orders in colour.

    With `across`, a further set has each of them times the place across scan.
    """

    across: bool = False

    def timing(self, setting: Setting) -> Timing | None:
        return setting.common

    def sets(self, setting: Setting) -> Iterator[RegressorSet]:
        for number, mode in enumerate(setting.time_modes):
            assert setting.common is not None
            found = _of_time(f"course {number}", mode[None], setting, setting.common)
            functions, sizes = found.functions, found.sizes
            yield found._replace(functions=functions[:-1], sizes=sizes[:-1])
            if self.across:
                label = f"{found.label} across"
                yield found._replace(label=label, functions=functions[-1:], sizes=sizes[-1:])


class Wander(Dependence):
    """Any change of a time mode itself, other than into another time mode."""

    def sets(self, setting: Setting) -> Iterator[RegressorSet]:
        if (timing := setting.common) and len(time_modes := setting.time_modes):
            walk, weighted = timing.walk(), time_modes * timing.weights
            walk -= walk @ weighted.T @ np.linalg.solve(time_modes @ weighted.T, time_modes)
            # The functions are the knots' piecewise-linear ones, which are sparse. The mixing
            # combines them into the random walk.
            mixing = np.linalg.qr(np.vstack([timing.anchored(walk), 0 * timing.weights])).R
            hats = setting.in_time(np.eye(len(mixing)), timing, np.ones((1, len(KNOT_PRODUCTS))))
            for n in range(len(time_modes)):
                yield RegressorSet(f"{n}", hats, np.ones(len(hats)), mixing=mixing)
