"""The smooth functions of a window's colour, place and conditions that scale a profile's shapes."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, as_tuple
from gaiacal.profiles.variables import (
    ACROSS,
    AGE,
    BRIGHTNESS,
    BUILT_IN,
    COLOUR,
    MAX_NAMED,
    PAIR_ORDERS,
    Component,
    Variable,
    describe,
)

# (order in colour, order across scan). Banks refer to these by their place: only append.
FEATURES = np.array(
    [
        (in_colour, across)
        for across, highest in enumerate((COLOUR.order, *ACROSS.products[COLOUR.name]))
        for in_colour in range(highest + 1)
    ]
)
AMOUNT_COUNT = 16  # the small changes that a regressor scales: a shift, then smooth shapes
FIRST_AXIS = 2  # colour and the place across scan are coordinates 0 and 1
MAX_COORDINATES = FIRST_AXIS + len(BUILT_IN) + MAX_NAMED + 1  # the last is for `AGE`
MAX_KNOTS = 128

# A product is a coordinate and an order for each of three Chebyshev polynomials.
_IN_COLOUR = tuple((0, order, 0, 0, 0, 0) for order in range(4))
BASE_PRODUCTS = (*_IN_COLOUR, (1, 1, 0, 0, 0, 0))  # the signal family has these already
KNOT_PRODUCTS = BASE_PRODUCTS  # each knot's piecewise-linear hat multiplies these
GROUP_PRODUCTS = (*_IN_COLOUR, (FIRST_AXIS, 1, 0, 0, 0, 0))  # brightness is the first axis


def feature_values(colour: ArrayLike, across: ArrayLike, orders: Array = FEATURES) -> Array:
    """The features at coordinates from −1 to 1, on a new last axis."""
    return chebyshev(colour, orders[:, 0]) * chebyshev(across, orders[:, 1])


def chebyshev(coordinate: ArrayLike, orders: Array) -> Array:
    """Tₙ(u) = cos(n arccos u) for each of the orders n, on a new last axis."""
    return np.cos(np.multiply.outer(np.arccos(np.clip(coordinate, -1.0, 1.0)), orders))


def label_of(value: Any) -> str:
    """One text for a label, whether it came as 12, 12.0 or "12"."""
    text = str(value).strip()
    if text.lower() in ("true", "false"):
        return text.lower()
    whole, point, rest = text.partition(".")
    return whole if point and whole.lstrip("-").isdecimal() and not rest.strip("0") else text


def label_code(key: str, label: str) -> int:
    """A number for one label of one key. A group's code is the sum over its keys."""
    text = f"{key}={label}".encode(errors="replace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=7).digest())


def only_shifts(product: Sequence[int]) -> bool:
    """Whether this product is of such a high order that it scales only the shift.

    High orders matter to positions, but are too small to see in shapes, and cost much more.
    """
    return sum(product[1::2]) > (4 if product[2] < FIRST_AXIS else 3)


class Jump(NamedTuple):
    """Two neighbouring knots between which the profile may change at once."""

    start: int
    end: int
    found: bool = False  # whether it was found in the windows, rather than listed as an event


@attrs.frozen
class Axis:
    """A variable, the range of values in which it was calibrated, and a typical one."""

    variable: Variable
    low: float
    high: float
    typical: float

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def varies(self) -> bool:
        return self.high > self.low

    def warped(self, values: ArrayLike) -> Array:
        """The values on the scale in which the profile is smooth."""
        offset = self.variable.log_offset
        if offset is None:
            return np.asarray(values, float)
        return np.log(np.maximum(np.add(values, offset), 1.0))

    def unwarped(self, warped: ArrayLike) -> Array:
        offset = self.variable.log_offset
        return np.asarray(warped, float) if offset is None else np.exp(warped) - offset

    def quantiles(self, shares: Array) -> Array:
        """The variable's values at `shares` from 0 to 1 of its range; 0.5 is the typical value."""
        ends = self.warped([self.low, self.typical, self.high])
        return self.unwarped(np.interp(shares, (0, 0.5, 1), ends))

    @property
    def middle_and_scale(self) -> tuple[float, float]:
        """The two numbers in: coordinate = (warped value − middle) × scale."""
        low, high = self.warped([self.low, self.high]).tolist()
        return (low + high) / 2, 2 / (high - low) if high > low else 0.0

    def coordinate(self, values: ArrayLike) -> Array:
        """The coordinate of these values: from −1 to 1 within the range, and not clamped."""
        middle, scale = self.middle_and_scale
        return (self.warped(values) - middle) * scale


@attrs.frozen
class RegressorLayout:
    """Which regressors a unit has beside its features, in this order:

    - `BASE_PRODUCTS`, then the polynomials of each axis and their products, with those that
      `only_shifts` last;
    - `GROUP_PRODUCTS` for each group but the first, which are zero outside that group;
    - `KNOT_PRODUCTS` for each knot, times a hat that falls to zero at the neighbouring knots.

    Args:
        axes: The variables, brightness first.
        keys: The columns that split the unit into groups.
        groups: Each group's labels, one for each key.
        knots: Rising instants, in nanoseconds since 1970.
        jumps: The pairs of knots between which the profile may change at once.
    """

    axes: tuple[Axis, ...] = attrs.field(converter=as_tuple)
    keys: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    groups: tuple[tuple[str, ...], ...] = attrs.field(default=((),), converter=as_tuple)
    knots: tuple[int, ...] = attrs.field(default=(), converter=as_tuple)
    jumps: tuple[Jump, ...] = attrs.field(default=(), converter=as_tuple)

    @cached_property
    def names(self) -> list[str]:
        """The names of the coordinates."""
        return [COLOUR.name, ACROSS.name, *(axis.name for axis in self.axes)]

    @cached_property
    def products(self) -> Array:
        """The regressors that apply to every window, as [product, 6]."""
        found = list(BASE_PRODUCTS)
        varying = [COLOUR.name, ACROSS.name, *(axis.name for axis in self.axes if axis.varies)]
        place = {name: self.names.index(name) for name in varying}
        for variable in (axis.variable for axis in self.axes if axis.varies):
            first = place[variable.name]
            found += [(first, order, 0, 0, 0, 0) for order in range(1, variable.order + 1)]
            found += [
                (first, order, place[other], theirs, 0, 0)
                for other, highest in variable.products.items()
                if other in place
                for order, top in enumerate(highest, 1)
                for theirs in range(1, top + 1)
            ]
            if variable.pair and place.keys() >= set(variable.pair):
                second, third = (place[name] for name in variable.pair)
                found += [(first, 1, second, m, third, n) for m, n in PAIR_ORDERS]
        return np.array(sorted(found, key=only_shifts))

    @property
    def first_knot(self) -> int:
        return len(self.products) + (len(self.groups) - 1) * len(GROUP_PRODUCTS)

    @property
    def size(self) -> int:
        return self.first_knot + len(self.knots) * len(KNOT_PRODUCTS)

    def of_group(self, group: int) -> slice:
        """The slice of the regressors that belong to a group. It is empty for the first group."""
        end = len(self.products) + group * len(GROUP_PRODUCTS)
        return slice(end - len(GROUP_PRODUCTS) * bool(group), end)

    @cached_property
    def group_codes(self) -> list[int]:
        return [sum(map(label_code, self.keys, labels)) for labels in self.groups]

    @property
    def group_labels(self) -> list[dict[str, str]]:
        """Each group's label for each key."""
        return [dict(zip(self.keys, labels, strict=True)) for labels in self.groups]

    def group_name(self, group: int) -> str:
        return ", ".join(map(" ".join, zip(self.keys, self.groups[group], strict=True)))

    def coordinates(self, colour: ArrayLike, across: ArrayLike, values: Mapping[str, Any]) -> Array:
        """The coordinates [..., coordinate]. A variable not in `values` takes its typical value."""
        of_axes = (axis.coordinate(values.get(axis.name, axis.typical)) for axis in self.axes)
        return np.stack(np.broadcast_arrays(colour, across, *of_axes), axis=-1)

    def hats(self, time: ArrayLike) -> Array:
        return hats_at(self.knots, time)

    def values(self, coordinates: Array, group: int = 0, time: int | None = None) -> Array:
        """Every regressor, on the last axis. With no time, those of the knots are zero."""
        result = np.zeros((*coordinates.shape[:-1], self.size))
        result[..., : len(self.products)] = product_values(coordinates, self.products)
        if group:
            result[..., self.of_group(group)] = product_values(coordinates, GROUP_PRODUCTS)
        if self.knots and time is not None:
            products = product_values(coordinates, KNOT_PRODUCTS)
            at_knots = products[..., None, :] * self.hats(time)[:, None]
            result[..., self.first_knot :] = at_knots.reshape(*at_knots.shape[:-2], -1)
        return result


def hats_at(knots: ArrayLike, time: ArrayLike) -> Array:
    """The weights [..., knot] of linear interpolation in time, held constant beyond the ends."""
    places = np.arange(np.size(knots))
    place = np.interp(np.asarray(time, float), np.asarray(knots, float), places)
    return np.maximum(1 - np.abs(np.subtract.outer(place, places)), 0)


def product_values(coordinates: Array, products: ArrayLike) -> Array:
    """The values [..., product] of these products at the clamped coordinates [..., coordinate]."""
    products = np.asarray(products)
    polynomials = chebyshev(coordinates, np.arange(products[:, 1::2].max() + 1))
    return np.asarray(polynomials[..., products[:, ::2], products[:, 1::2]].prod(axis=-1))


def variables_of(columns: Sequence[str], components: Sequence[Component]) -> list[Variable]:
    """The variables of a calibration that reads these columns, in the order of its axes."""
    names = [BRIGHTNESS.name, *(name for name in BUILT_IN if name in (*columns, "background"))]
    names += [name for name in columns if name not in BUILT_IN]
    described = {name: describe(name, names[:place]) for place, name in enumerate(names)}
    return [*(described | {each.column: each.variable for each in components}).values(), AGE]
