"""One unit's unknowns in one interval: which shapes each regressor scales."""

from functools import cached_property
from itertools import product
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.inference.sums import Unknowns
from gaiacal.jit import kernel
from gaiacal.kernels.line.lanes import GROUP, KNOT, KNOT_SHARE
from gaiacal.kernels.line.packing import product_slots
from gaiacal.kernels.products import Regressors
from gaiacal.kernels.simd import LANES, fill_chebyshev, load, maximum, minimum, store
from gaiacal.model.shapes import Extent, FineShapes
from gaiacal.profiles.family import Support
from gaiacal.profiles.regressors import (
    AMOUNT_COUNT,
    BASE_PRODUCTS,
    FEATURES,
    GROUP_PRODUCTS,
    KNOT_PRODUCTS,
    MAX_COORDINATES,
    RegressorLayout,
    feature_values,
    product_values,
)
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.variables import ORDERS

_FEATURE_PRODUCTS = np.insert(FEATURES, [0, 1, 2, 2], [0, 1, 0, 0], axis=1)
_SHARE = MAX_COORDINATES  # in the kernel, the row after the coordinates
_POINTS = 600  # more than any layout has products


@kernel
def _products(conditions: Array, rows: Array, slots: Array) -> Array:
    """The values [product, window] of the products of polynomials that `slots` names.

    The last ones are weighted for the knot before each window, and then for the knot after it.
    """
    values = np.empty((len(slots), len(rows) + LANES), np.float32)
    table = np.ones((_SHARE + 1, ORDERS * LANES), np.float32)
    given = np.zeros_like(table)
    axes, hats = slots.max() // ORDERS + 1, len(slots) - 2 * len(KNOT_PRODUCTS)
    for first in range(0, len(rows), LANES):
        for lane, row in enumerate(rows[first : first + LANES]):
            for axis in range(axes):
                given[axis, lane] = conditions[row, axis]
            given[_SHARE, lane] = conditions[row, KNOT_SHARE]
        for at in range(0, axes * ORDERS * LANES, ORDERS * LANES):
            fill_chebyshev(minimum(maximum(load(given, at), -1.0), 1.0), table, at, ORDERS)
        share = load(given[_SHARE], 0)
        for k, (a, b, c) in enumerate(slots):
            value = load(table, a * LANES) * load(table, b * LANES) * load(table, c * LANES)
            if k >= hats:
                value *= 1.0 - share if k < hats + len(KNOT_PRODUCTS) else share
            store(values, k * values.shape[1] + first, value)
    return values[:, : len(rows)]


@attrs.frozen(eq=False, slots=False)
class Layout:
    """The regressors and the shapes of one unit's model, and which pairs are unknowns.

    The regressors are the `FEATURES`, which scale the fine shapes, and then those of `regressors`,
    which scale a shift and the smooth shapes. The shapes' order is: shift, smooth, fine.

    Args:
        regressors: The variables, groups and knots. It has no axes while a first profile is found.
        ac_range: The across-scan pixels at which the coordinate is −1 and 1; empty if unknown.
        fine: The fine shapes. Other units may share them, so their support may be wider than this
            unit's own.
        smooth: The smooth shapes [shape, x], on the same support.
        slope: Minus the slope of a typical profile, as amounts of the fine shapes.
        shape_counts: For each regressor, how many of its shapes it scales.
        has_stored_sums: Whether any unit of its group adds to the sums of an earlier run.
    """

    regressors: RegressorLayout
    ac_range: tuple[float, ...]
    fine: FineShapes
    smooth: Array
    slope: Array
    shape_counts: Array
    has_stored_sums: bool = False

    @property
    def extent(self) -> Extent:
        return self.fine.extent

    @cached_property
    def _typical(self) -> Array:
        """The profile that `slope` integrates to. Its scale is arbitrary, and it is half a grid
        step early.
        """
        return np.asarray(-(self.slope @ self.fine.values).cumsum())

    @cached_property
    def moving(self) -> Array:
        """The change that moves the profile, as amounts of the fine shapes.

        It is the `slope`. With stored sums, enough of the profile is subtracted for the core to
        keep its flux. Otherwise this change and other components could together scale the profile.
        Sums cannot see a scale, so the sums of runs that disagree would shrink the profile, and
        with it their difference, to nothing.
        """
        if not self.has_stored_sums:
            return self.slope
        profile = self.fine.amounts(self._typical)
        return np.asarray(self.slope - profile * self.slope[0] / profile[0])

    @cached_property
    def centre(self) -> float:
        """The centre of a typical profile's core, in pixels."""
        core = np.maximum(self._typical - self._typical.max() / 2, 0)
        return float(np.average(self.fine.support.x, weights=core)) + 0.5 / STEPS_PER_PIXEL

    @property
    def first_fine(self) -> int:
        return 1 + len(self.smooth)

    @cached_property
    def unknowns(self) -> Unknowns:
        is_feature = np.arange(len(self.shape_counts)) < len(FEATURES)
        first = np.where(is_feature, self.first_fine, 0)[:, None]
        shapes = np.arange(self.first_fine + self.shape_counts[: len(FEATURES)].max())
        present = (first <= shapes) & (shapes < first + self.shape_counts[:, None])
        present[:, 0] &= self.extent.referenced
        return Unknowns(present, len(self.regressors.knots), len(KNOT_PRODUCTS))

    def of_fine(self, amounts: Array) -> Array:
        """Turn amounts of the fine shapes into amounts [..., shape] of this layout's shapes."""
        result = np.zeros((*amounts.shape[:-1], self.unknowns.present.shape[1]))
        result[..., self.first_fine :] = amounts[..., : result.shape[-1] - self.first_fine]
        return result

    def shapes_on(self, support: Support) -> Array:
        """The values [shape, x] of all shapes on this support. The shift's row is zero."""
        every = np.vstack([np.zeros(len(self.fine.support.x)), self.smooth, self.fine.values])
        return every[: self.unknowns.present.shape[1], support.within(self.fine.support)]

    def amounts_of(self, coefficients: Array) -> Array:
        """[regressor of `regressors`, amount]: the coefficients of the shift and smooth shapes."""
        table = self.unknowns.spread(coefficients)[len(FEATURES) :, : self.first_fine]
        return np.pad(table, ((0, 0), (0, AMOUNT_COUNT - self.first_fine)))

    def cells(self, conditions: Array) -> Array:
        """Each window's cell, which stands for its group and the two knots around it.

        Windows of one cell have the same regressors.
        """
        knots = len(self.regressors.knots)
        cells = conditions[:, GROUP] * (knots + 1) + (conditions[:, KNOT] + 1) * bool(knots)
        return cells.astype(np.intp)

    def values(self, conditions: Array, cells: Array, rows: Array) -> Regressors:
        """The regressors of the windows at these `rows`.

        The rows index `Fit.conditions` and `cells`.
        """
        slots, columns = self._columns
        return Regressors(_products(conditions, rows, slots), cells[rows], columns)

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The slots of the products that a window may have; and their regressors in each cell."""
        layout, per_knot = self.regressors, len(KNOT_PRODUCTS)
        static = np.vstack([_FEATURE_PRODUCTS, layout.products])
        used = np.flatnonzero(self.shape_counts[: len(static)])
        in_group = np.arange(len(GROUP_PRODUCTS) * (len(layout.groups) > 1))
        columns, of_knots = [], len(FEATURES) + layout.first_knot + np.arange(2 * per_knot)
        for group, knot in product(range(len(layout.groups)), range(-1, len(layout.knots))):
            of_group = len(FEATURES) + layout.of_group(group).start + in_group
            at_knot = np.where(knot >= 0, of_knots + knot * per_knot, -1)
            columns.append([*used, *np.where(group > 0, of_group, -1), *at_knot])
        products = [static[used], np.array(GROUP_PRODUCTS)[in_group], np.array(KNOT_PRODUCTS * 2)]
        return product_slots(np.vstack(products)), np.array(columns)

    def expressed_in(self, other: "Layout") -> Any:
        """A sparse matrix [unknown, unknown of `other`] that converts coefficients to `other`.

        They then make the same change of the profile, as far as that layout can.
        """
        shapes = np.zeros((self.unknowns.present.shape[1], other.unknowns.present.shape[1]))
        common = min(self.first_fine, other.first_fine)
        shapes[:common, :common] = np.eye(common)
        fine = np.eye(len(self.fine.values))
        if other.fine is not self.fine:
            fine = other.fine.amounts(self.fine.values, self.fine.support.x)
        shapes[self.first_fine :] = other.of_fine(fine[: len(shapes) - self.first_fine])
        every = other.unknowns.products(change := self._regressors_in(other), shapes)
        if common > 1 and other.regressors.axes:
            # Over another range a polynomial has a constant part. No base product has its smooth
            # shapes, so they go to the features.
            lacking = 1 + np.flatnonzero(~other.unknowns.present[len(FEATURES), 1:common])
            as_fine, smooth = np.zeros_like(shapes), self.smooth[lacking - 1]
            as_fine[lacking] = other.of_fine(other.fine.amounts(smooth, self.fine.support.x))
            of_base = change[:, len(FEATURES) :][:, : len(BASE_PRODUCTS)]
            every += other.unknowns.products(of_base @ other.base_as_features, as_fine)
        return every[np.flatnonzero(self.unknowns.present)]

    @cached_property
    def base_as_features(self) -> Array:
        """Each base product in terms of the features, as [base product, feature].

        Where there is only one colour, its coordinate is 0.
        """
        colour, across = np.random.default_rng(0).uniform(-1, 1, (2, _POINTS))
        present = self.shape_counts[: len(FEATURES)] > 0
        colour *= present[FEATURES[:, 0] > 0].any()
        points = np.column_stack([colour, across * bool(self.ac_range)])
        base = product_values(points, BASE_PRODUCTS)
        return _fitted(base, feature_values(colour, across) * present)

    def _regressors_in(self, other: "Layout") -> Array:
        """Each regressor in terms of those of `other`, as [regressor, regressor of `other`].

        It is fitted over the other layout's ranges. Every polynomial comes with all those of lower
        order, so the fit is exact if those ranges are no wider.
        """
        ours, theirs, count = self.regressors, other.regressors, len(FEATURES)
        change = np.zeros((len(self.shape_counts), len(other.shape_counts)))
        rng = np.random.default_rng(0)
        colour, across = rng.uniform(-1, 1, (2, _POINTS))
        our_across, their_across = across * 0, across * bool(other.ac_range)
        if self.ac_range and other.ac_range:
            pixels = np.interp(across, (-1, 1), other.ac_range)
            our_across = np.interp(pixels, self.ac_range, (-1, 1))
        theirs_only = feature_values(colour, their_across) * (other.shape_counts[:count] > 0)
        change[:count, :count] = _fitted(feature_values(colour, our_across), theirs_only)
        if not (ours.axes and theirs.axes):
            return change
        values = {}
        for axis in theirs.axes:
            ends = axis.warped([axis.low, axis.high])
            values[axis.name] = axis.unwarped(np.interp(rng.random(_POINTS), (0, 1), ends))
        points = [ours.coordinates(colour, our_across, values)]
        points += [theirs.coordinates(colour, their_across, values)]
        rest = change[count:, count:]
        static = _fitted(*map(product_values, points, (ours.products, theirs.products)))
        rest[: len(ours.products), : len(theirs.products)] = static
        in_group = _fitted(*(product_values(each, GROUP_PRODUCTS) for each in points))
        at_knot = _fitted(*(product_values(each, KNOT_PRODUCTS) for each in points))
        for group in range(1, min(len(ours.groups), len(theirs.groups))):
            rest[ours.of_group(group), theirs.of_group(group)] = in_group
        if ours.knots and theirs.knots:
            hats = np.kron(ours.hats(theirs.knots).T, at_knot)
            rest[ours.first_knot :, theirs.first_knot :] = hats
        return change


def _fitted(values: Array, basis: Array) -> Array:
    """Least-squares amounts [value, function of the basis] that make `values` from `basis`.

    Both are given at the same points. Amounts as small as rounding are set to zero.
    """
    amounts = np.linalg.lstsq(basis, values, rcond=1e-13)[0].T
    return np.where(np.abs(amounts) > 1e-9, amounts, 0)
