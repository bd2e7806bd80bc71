"""The smooth functions of a window's conditions that scale small changes in its profile."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, as_tuple
from gaiacal.profiles.features import chebyshev
from gaiacal.profiles.variables import (
    ACROSS,
    BRIGHTNESS,
    BUILT_IN,
    COLOUR,
    MAX_NAMED,
    Variable,
    describe,
)

MODES = 16  # the changes that a term scales: a shift, then shapes. A multiple of 4, up to 16
FIRST_AXIS = 2  # colour and the place across scan are coordinates 0 and 1
MAX_COORDINATES = FIRST_AXIS + len(BUILT_IN) + MAX_NAMED
MAX_KNOTS = 32  # that an interval keeps between runs; a run may add as many again

# A term is (coordinate, order, coordinate, order): the product of two Chebyshev polynomials.
KNOT_TERMS = tuple((0, order, 0, 0) for order in range(4))  # what each knot in time scales
GROUP_TERMS = (*KNOT_TERMS, (FIRST_AXIS, 1, 0, 0))  # and each group: brightness is the first axis
BASE_TERMS = (*KNOT_TERMS, (1, 1, 0, 0))  # which the signal family has already


def label_code(key: str, label: str) -> int:
    """A number for one label of one key. A group's code is the sum over its keys."""
    text = f"{key}={label}".encode(errors="replace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=7).digest())


def only_shifts(term: Sequence[int]) -> bool:
    """High orders matter to positions, but are too small to see in shapes, and cost much more."""
    _, order, other, other_order = term
    return order + other_order > (4 if other < FIRST_AXIS else 3)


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

    @property
    def middle_and_scale(self) -> tuple[float, float]:
        """coordinate = (warped value − middle) × scale"""
        low, high = self.warped([self.low, self.high]).tolist()
        return (low + high) / 2, 2 / (high - low) if high > low else 0.0

    def coordinate(self, values: ArrayLike) -> Array:
        """From −1 to 1 within the range, and not clamped."""
        middle, scale = self.middle_and_scale
        return (self.warped(values) - middle) * scale


@attrs.frozen
class TermLayout:
    """Which terms a unit has, in this order:

    - `BASE_TERMS`, then the polynomials of each axis and their products, with those that
      `only_shifts` last;
    - `GROUP_TERMS` for each group but the first, which are zero outside that group;
    - `KNOT_TERMS` for each knot, times a hat that falls to zero at the neighbouring knots.

    Args:
        axes: The variables, brightness first.
        keys: The columns that split the unit into groups.
        groups: Each group's labels, one for each key.
        knots: Rising instants, in nanoseconds since 1970.
    """

    axes: tuple[Axis, ...] = attrs.field(converter=as_tuple)
    keys: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    groups: tuple[tuple[str, ...], ...] = attrs.field(default=((),), converter=as_tuple)
    knots: tuple[int, ...] = attrs.field(default=(), converter=as_tuple)

    @cached_property
    def names(self) -> list[str]:
        """Of the coordinates."""
        return [COLOUR.name, ACROSS.name, *(axis.name for axis in self.axes)]

    @cached_property
    def terms(self) -> Array:
        """[term, 4]: those that hold for every window."""
        terms = list(BASE_TERMS)
        varying = {COLOUR.name, ACROSS.name, *(axis.name for axis in self.axes if axis.varies)}
        for own, axis in enumerate(self.axes, FIRST_AXIS):
            if axis.varies:
                terms += [(own, order, 0, 0) for order in range(1, axis.variable.order + 1)]
                terms += [
                    (own, order, self.names.index(other), theirs)
                    for other, highest in axis.variable.products.items()
                    if other in varying
                    for order, top in enumerate(highest, 1)
                    for theirs in range(1, top + 1)
                ]
        return np.array(sorted(terms, key=only_shifts))

    @cached_property
    def shift_terms(self) -> slice:
        """Those that scale no shape."""
        return slice(len(self.terms) - sum(map(only_shifts, self.terms.tolist())), len(self.terms))

    @property
    def first_knot_term(self) -> int:
        return len(self.terms) + (len(self.groups) - 1) * len(GROUP_TERMS)

    @property
    def size(self) -> int:
        return self.first_knot_term + len(self.knots) * len(KNOT_TERMS)

    def group_terms(self, group: int) -> slice:
        """Empty for the first group."""
        end = len(self.terms) + group * len(GROUP_TERMS)
        return slice(end - len(GROUP_TERMS) * bool(group), end)

    @cached_property
    def group_codes(self) -> list[int]:
        return [sum(map(label_code, self.keys, labels)) for labels in self.groups]

    def group_name(self, group: int) -> str:
        return ", ".join(map(" ".join, zip(self.keys, self.groups[group], strict=True)))

    def coordinates(self, colour: ArrayLike, across: ArrayLike, values: Mapping[str, Any]) -> Array:
        """[..., coordinate]. A variable that is not in `values` has its typical one."""
        own = (axis.coordinate(values.get(axis.name, axis.typical)) for axis in self.axes)
        return np.stack(np.broadcast_arrays(colour, across, *own), axis=-1)

    def hats(self, time: ArrayLike) -> Array:
        """[..., knot]: the weights of linear interpolation, held beyond the ends."""
        knots = np.array(self.knots, float)
        return np.stack(
            [np.interp(np.asarray(time, float), knots, row) for row in np.eye(len(knots))], axis=-1
        )

    def values(self, coordinates: Array, group: int = 0, time: int | None = None) -> Array:
        """Every term, on the last axis. With no time, those of the knots are zero."""
        result = np.zeros((*coordinates.shape[:-1], self.size))
        result[..., : len(self.terms)] = term_values(coordinates, self.terms)
        if group:
            result[..., self.group_terms(group)] = term_values(coordinates, GROUP_TERMS)
        if self.knots and time is not None:
            own = term_values(coordinates, KNOT_TERMS)[..., None, :] * self.hats(time)[:, None]
            result[..., self.first_knot_term :] = own.reshape(*own.shape[:-2], -1)
        return result

    def to_dict(self) -> dict[str, Any]:
        axes = [attrs.asdict(axis) for axis in self.axes]
        return {"axes": axes, "keys": self.keys, "groups": self.groups, "knots": self.knots}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Each variable is as it was described when the bank was written."""
        axes = [Axis(**axis | {"variable": _variable(axis["variable"])}) for axis in fields["axes"]]
        return cls(axes, fields["keys"], map(tuple, fields["groups"]), fields["knots"])


def _variable(fields: Mapping[str, Any]) -> Variable:
    products = {name: tuple(orders) for name, orders in fields["products"].items()}
    return Variable(**{**fields, "products": products, "aliases": tuple(fields["aliases"])})


def term_values(coordinates: Array, terms: ArrayLike) -> Array:
    """[..., term] from [..., coordinate], which are clamped."""
    first, first_order, second, second_order = np.asarray(terms).T
    polynomials = chebyshev(coordinates, np.arange(max(first_order.max(), second_order.max()) + 1))
    return polynomials[..., first, first_order] * polynomials[..., second, second_order]


def variables_of(columns: Sequence[str]) -> list[Variable]:
    """Those of a calibration that reads these columns as variables, in the order of its axes."""
    names = [BRIGHTNESS.name, *(name for name in BUILT_IN if name in (*columns, "background"))]
    names += [name for name in columns if name not in BUILT_IN]
    return [describe(name, names[:place]) for place, name in enumerate(names)]
