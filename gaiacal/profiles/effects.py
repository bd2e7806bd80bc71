"""How a unit's profile changes with brightness, other variables, its groups and time."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebval
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, as_tuple
from gaiacal.instrument.clock import DAY
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.regressors import AMOUNT_COUNT, BASE_PRODUCTS, RegressorLayout, product_values
from gaiacal.profiles.responses import amount_responses
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.variables import AGE, BRIGHTNESS, BUILT_IN

RANGE_LIMIT = 1.03  # a coordinate beyond this is out of range; noise in the flux needs the margin
UNKNOWN_GROUP_ERROR = 0.005  # pixels: about what Gaia's gates differ by
FLUX_FACTOR_ORDERS = 5


@attrs.frozen
class Conditions:
    """One window's conditions, apart from its colour and place. Any left out are typical.

    Args:
        values: The variables' values by name, each in its own unit. Brightness is `flux`, in
            electrons.
        group: The index of the window's group among the layout's groups.
        time: Nanoseconds since 1970. By default that of the newest calibration windows.
    """

    values: Mapping[str, Any] = attrs.field(factory=dict)
    group: int = 0
    time: int | None = None


@attrs.frozen
class Effects:
    """The small changes that a window's conditions make to the signal family.

    signal(x) = family(x − a₀) + f(colour, across) × Σₖ aₖ × shapeₖ(x − a₀)

    The amounts aₖ = Σₜ regressorₜ × Cₜₖ are in pixels: a₀ is a shift, and a unit of each shape
    changes a window by as much chi-square as a shift by one pixel. f is the factor by which the
    family was scaled to unit flux after the fit. The regressors see the flux times f.

    Args:
        layout: The regressors.
        shapes: [shape, x] on the family's grid; with no x if only the shift is in use.
        coefficients: C, as [regressor, amount]. Those that the data do not support have zeros.
        covariance: The covariance of the position error that the variables add, in pixels².
        group_errors: What each group adds to the error of a position, in pixels.
        knot_errors: What each knot in time adds to the error of a position, in pixels.
        growth: How fast the knots' error grows beyond the first and last knot, in pixels a day.
        newest: The last knot with windows before it; any later one is extrapolated.
        matter: The variables beyond whose range a window is flagged.
        group_stars: The calibration windows of each group.
        group_saturation: Where a group's samples clip, in electrons; 0 for the unit's level.
        flux_factor: The Chebyshev coefficients of f in colour, at the middle of the CCD.
        across_factor: The Chebyshev coefficients of the polynomial across scan that multiplies f.
    """

    layout: RegressorLayout
    shapes: Array = array_field(ndim=2)
    coefficients: Array = array_field(ndim=2)
    covariance: Array = array_field(ndim=2)
    group_errors: Array = array_field()
    knot_errors: Array = array_field()
    growth: float = 0.0
    newest: int | None = None
    matter: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    group_stars: tuple[int, ...] = attrs.field(default=(), converter=as_tuple)
    group_saturation: tuple[float, ...] = attrs.field(default=(), converter=as_tuple)
    flux_factor: tuple[float, ...] = attrs.field(default=(1.0,), converter=as_tuple)
    across_factor: tuple[float, ...] = attrs.field(default=(1.0, 0.0, 0.0), converter=as_tuple)

    @classmethod
    def without_errors(cls, layout: RegressorLayout, shapes: Array, coefficients: Array) -> Self:
        covariance = np.zeros((len(layout.products),) * 2)
        errors = np.zeros(len(layout.groups)), np.zeros(len(layout.knots))
        newest = max(layout.knots, default=None)
        return cls(layout, shapes, coefficients, covariance, *errors, newest=newest)

    @cached_property
    def changes_anything(self) -> bool:
        return bool(self.coefficients.any())

    @cached_property
    def drifts(self) -> bool:
        return bool(self.coefficients[self.layout.first_knot :].any()) or self.ages

    @property
    def ages(self) -> bool:
        """Whether the effects of the other variables change with time."""
        return AGE.name in self._in_use

    @cached_property
    def variables(self) -> list[str]:
        """The variables, other than time, with which the profile was found to vary."""
        return [axis.name for axis in self.layout.axes if axis.name in self._in_use - {AGE.name}]

    @property
    def causes(self) -> list[str]:
        """Everything with which the profile was found to vary, apart from colour and place."""
        return [*self.variables, *["time"] * self.drifts]

    @cached_property
    def _in_use(self) -> set[str]:
        layout = self.layout
        used = layout.products[self.coefficients[: len(layout.products)].any(axis=1)]
        names = {layout.names[place] for place in used[:, ::2].ravel()}
        by_group = self.coefficients[len(layout.products) : layout.first_knot].any()
        return names | {BRIGHTNESS.name} if by_group else names

    @property
    def columns(self) -> list[str]:
        """The variables that `locate` needs: those in use, and any that the user named."""
        names = (axis.name for axis in self.layout.axes if axis.name != AGE.name)
        return [name for name in names if name in self.variables or name not in BUILT_IN]

    def scale(self, colour: ArrayLike, across: ArrayLike) -> Array:
        """The factor f at these coordinates."""
        in_colour = chebval(np.asarray(colour), self.flux_factor)
        return np.asarray(in_colour * chebval(np.asarray(across), self.across_factor))

    def coordinates(self, colour: ArrayLike, across: ArrayLike, conditions: Conditions) -> Array:
        values: dict[str, Any] = dict(conditions.values)
        if time := self.newest if conditions.time is None else conditions.time:
            values[AGE.name] = time / DAY
        if BRIGHTNESS.name in values:
            values[BRIGHTNESS.name] = values[BRIGHTNESS.name] * self.scale(colour, across)
        return self.layout.coordinates(colour, across, values)

    def out_of_range(self, colour: float, conditions: Conditions) -> list[str]:
        """The variables that matter and are beyond their calibrated range. Low flux is exempt."""
        coordinates = self.coordinates(colour, 0.0, conditions)
        faint = np.equal(self.layout.names, BRIGHTNESS.name) & (coordinates < 0)
        beyond = (np.abs(coordinates) > RANGE_LIMIT) & ~faint
        return [name for name in np.compress(beyond, self.layout.names) if name in self.matter]

    def amounts(self, colour: ArrayLike, across: ArrayLike, conditions: Conditions) -> Array:
        """The amounts aₖ under these conditions, in pixels, on a new last axis."""
        time = self.newest if conditions.time is None else conditions.time
        coordinates = self.coordinates(colour, across, conditions)
        return self.layout.values(coordinates, conditions.group, time) @ self.coefficients

    def values(
        self, family: SignalFamily, colour: Array, across: ArrayLike, conditions: Conditions
    ) -> Array:
        """The signals [colour, x] on the family's grid."""
        amounts, x = self.amounts(colour, across, conditions), family.x
        values = family.values(colour, across)
        if self.shapes.size:
            values += (amounts[:, 1:] * self.scale(colour, across)[:, None]) @ self.shapes
        pairs = zip(values, amounts[:, 0], strict=True)
        return np.array([resample(x, signal, x - shift) for signal, shift in pairs])

    def shift(self, family: SignalFamily, conditions: Conditions) -> Array:
        """How far these conditions move the image of a star of typical colour, in pixels."""
        responses = amount_responses(family, self.shapes).mean(axis=0)
        return np.asarray(self.amounts(family.typical_colour, 0.0, conditions) @ responses)

    def variance(self, colour: ArrayLike, conditions: Conditions) -> Array:
        """The variance that the coefficients' own noise adds to a position, in pixels²."""
        products = product_values(self.coordinates(colour, 0.0, conditions), self.layout.products)
        variance = np.maximum(((products @ self.covariance) * products).sum(axis=-1), 0)
        variance += self.group_errors[conditions.group] ** 2
        if knots := self.layout.knots:
            time = (self.newest or knots[-1]) if conditions.time is None else conditions.time
            beyond = max(knots[0] - time, time - knots[-1], 0) / DAY
            variance += (self.layout.hats(time) @ self.knot_errors + self.growth * beyond) ** 2
        return variance


# The empty effects of a first profile, and of an interval that was calibrated in bank format 1.
NO_EFFECTS = Effects.without_errors(
    RegressorLayout(()),
    np.zeros((AMOUNT_COUNT - 1, 0)),
    np.zeros((len(BASE_PRODUCTS), AMOUNT_COUNT)),
)
