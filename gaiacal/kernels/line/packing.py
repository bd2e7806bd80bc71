"""Profiles laid out for the kernels.

All samples of a window share one pixel phase. So around nodes 0.2 pixel apart a profile is kept
as quintics, and the nodes of one phase lie side by side: a few vector loads fetch a shape for a
whole window. Each quintic holds to 0.22 pixel from its node, so a fit seldom needs two.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.instrument.clock import DAY
from gaiacal.kernels.simd import LANES
from gaiacal.profiles.effects import FLUX_FACTOR_ORDERS, UNKNOWN_GROUP_ERROR, Effects
from gaiacal.profiles.family import MARGIN_STEPS, NODES_PER_PIXEL, SignalFamily
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.regressors import (
    AMOUNT_COUNT,
    FEATURES,
    FIRST_AXIS,
    MAX_COORDINATES,
    MAX_KNOTS,
)
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.signals import COLOUR_NODES, UnitSignals
from gaiacal.profiles.variables import ACROSS, AGE, BACKGROUND, BUILT_IN, MAX_GROUPS, ORDERS
from gaiacal.windows.batch import BatchRows

FIRST_AMOUNT_SLOT = (ACROSS.order + 1) * ORDERS  # the shapes' amounts follow the family's features
# In place of a row of the batch's variables: where an axis takes its value from.
FROM_BACKGROUND, FROM_TIME, ABSENT = -1, -2, -3
NONE, PLACED, ACTIVE = range(3)  # a profile has no effects; only regressors to learn; or amounts
_NOT_COLUMNS = {BACKGROUND.name: FROM_BACKGROUND, AGE.name: FROM_TIME}
_MAX_PRODUCTS = 160
_KNOT_ROOM = MAX_KNOTS + 1

_COUNTS = ("axes", "pairs", "products", "groups", "knots", "start", "key_rows")
EFFECT = np.dtype(
    [
        # Counts; and where rows of coefficients start, after the profile's own start.
        *((name, np.int64) for name in _COUNTS),
        ("newest", np.int64),
        ("growth", float),  # pixels a nanosecond
        ("drifts", bool),
        ("flux_factor", np.float32, FLUX_FACTOR_ORDERS),
        ("across_factor", np.float32, 3),
        ("row", np.int64, MAX_COORDINATES),
        ("log_offset", float, MAX_COORDINATES),  # NaN: linear
        # `typical` is a coordinate.
        *((name, float, MAX_COORDINATES) for name in ("middle", "scale", "typical")),
        *((name, np.uint8, MAX_COORDINATES) for name in ("required", "matters")),
        ("slots", np.uint16, (_MAX_PRODUCTS, 3)),  # of each product's polynomials; `pairs` use two
        ("codes", np.int64, MAX_GROUPS),
        ("group_variance", np.float32, MAX_GROUPS + 1),  # the last is an unknown group's
        ("group_saturation", np.float32, MAX_GROUPS + 1),
        ("times", np.int64, _KNOT_ROOM),
        ("knot_error", np.float32, _KNOT_ROOM),
    ],
    align=True,
)
REACH = 0.22  # pixels from its node over which a quintic holds
POWERS = 6
MAX_SHAPES = len(FEATURES) + AMOUNT_COUNT - 1

PADDING = 256  # zeros around the coefficients, for windows that overhang a profile


def product_slots(products: Array) -> Array:
    """Where the kernels keep each product's polynomials, as [product, 3]."""
    return products[:, ::2] * ORDERS + products[:, 1::2]


def pack_effects(effects: Effects, rows: BatchRows, learning: bool) -> tuple[Array, Array]:
    """Pack `effects` as an `EFFECT` record and a table of coefficients.

    The table has a vector for each product in use, and then those of each group and each knot.

    While `learning`, every coordinate is wanted, and not only those of the products in use.
    """
    layout, packed = effects.layout, np.zeros(1, EFFECT)
    effect, static = packed[0], len(layout.products)
    wanted = layout.names if learning else [*effects.columns, *[AGE.name] * effects.ages]
    for place, axis in enumerate(layout.axes, FIRST_AXIS):
        row = rows.variables.index(axis.name) if axis.name in rows.variables else ABSENT
        effect["row"][place] = _NOT_COLUMNS.get(axis.name, row)
        offset = axis.variable.log_offset
        effect["log_offset"][place] = np.nan if offset is None else offset
        effect["middle"][place], effect["scale"][place] = axis.middle_and_scale
        effect["typical"][place] = axis.coordinate(axis.typical)
        effect["matters"][place] = axis.name in effects.matter
        is_named = axis.name not in (*BUILT_IN, AGE.name)
        effect["required"][place] = is_named or axis.name in effects.matter
        effect["axes"] = place + 1 if axis.name in wanted else effect["axes"]
    used = np.flatnonzero(effects.coefficients[:static].any(axis=1))
    used = used[np.argsort(layout.products[used, -1] > 0, kind="stable")]
    effect["pairs"], effect["products"] = (layout.products[used, -1] == 0).sum(), len(used)
    effect["slots"][: len(used)] = product_slots(layout.products[used])
    effect["flux_factor"][: len(effects.flux_factor)] = effects.flux_factor
    effect["across_factor"] = effects.across_factor
    groups = effect["groups"] = len(layout.groups)
    effect["key_rows"] = sum(1 << rows.keys.index(key) for key in layout.keys if key in rows.keys)
    effect["codes"][:groups] = layout.group_codes
    effect["group_variance"][: groups + 1] = np.square([*effects.group_errors, UNKNOWN_GROUP_ERROR])
    effect["group_saturation"][: len(effects.group_saturation)] = effects.group_saturation
    knots = effect["knots"] = len(layout.knots)
    effect["times"][:knots], effect["knot_error"][:knots] = layout.knots, effects.knot_errors
    effect["drifts"], effect["growth"] = effects.drifts, effects.growth / DAY
    effect["newest"] = effects.newest or 0
    table = np.zeros((len(used) + layout.size - static, LANES), np.float32)
    table[:, :AMOUNT_COUNT] = effects.coefficients[[*used, *range(static, layout.size)]]
    return packed, table.ravel()


def _quintic_operator() -> Array:
    """The matrix from nine grid values to the quintic that matches them best within `REACH`."""
    steps = np.arange(-MARGIN_STEPS, MARGIN_STEPS + 1)
    points = REACH * np.cos(np.pi * (np.arange(POWERS) + 0.5) / POWERS)
    interpolate = np.vander(points * STEPS_PER_PIXEL, len(steps)) @ np.linalg.inv(np.vander(steps))
    return np.linalg.solve(np.vander(points, increasing=True), interpolate)


_TO_QUINTIC = _quintic_operator()

HEADER = np.dtype(
    [
        ("start", np.int64),  # in the stack's coefficients
        ("pixels", np.int64),  # the number of quintics of one shape and phase
        ("shapes", np.int64),
        ("rough_shapes", np.int64),  # how many of the first shapes give a good flux
        ("effect", np.int64),  # `NONE`, `PLACED` or `ACTIVE`
        ("first_node", np.int64),
        ("last_node", np.int64),
        *((name, np.float32) for name in ("peak_x", "peak", "ac_middle", "ac_scale", "saturation")),
        *((name, np.float32) for name in ("chi2_floor", "chi2_slope", "uncertainty_limit")),
        *((name, np.float32) for name in ("extra_variance", "noise_factor", "scatter_variance")),
        ("feature", np.uint16, MAX_SHAPES),  # where the kernels keep each shape's feature
        ("uncertainty", np.float32, COLOUR_NODES),
    ],
    align=True,
)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts, out=aligned_zeros((sum(map(len, parts)),), np.float32))


class PackedProfiles(NamedTuple):
    """One or more profiles: a header for each, and coefficients [phase, shape, pixel, power]."""

    headers: Array
    coefficients: Array
    effects: Array  # an `EFFECT` for each profile

    @classmethod
    def of(
        cls,
        family: SignalFamily,
        expected_chi2: ExpectedChi2,
        saturation: float | None,
        excess: ExcessNoise,
        effects: Effects,
        rows: BatchRows,
        learning: bool = False,
    ) -> Self:
        """Pack one profile. Its `family` must start at a node."""
        shapes, slots = family.shapes, family.orders @ (1, ORDERS)
        if effects.coefficients[:, 1:].any():
            shapes = np.concatenate([shapes, effects.shapes])
            slots = np.append(slots, FIRST_AMOUNT_SLOT + np.arange(AMOUNT_COUNT - 1))
        packed = cls.of_each(family.first_step, shapes[None], family.typical[None])
        header, (low, high) = packed.headers[0], family.ac_range
        header["feature"][: len(slots)], header["rough_shapes"] = slots, min(len(family.shapes), 3)
        header["ac_middle"], header["ac_scale"] = (low + high) / 2, 2 / (high - low)
        header["chi2_floor"], header["chi2_slope"] = expected_chi2.floor, expected_chi2.slope
        header["extra_variance"], header["noise_factor"] = excess.variance, excess.factor
        header["scatter_variance"], header["saturation"] = excess.scatter**2, saturation or math.inf
        if not (learning or effects.changes_anything or effects.columns or effects.layout.keys):
            return packed
        header["effect"] = ACTIVE if effects.changes_anything else PLACED
        effect, table = pack_effects(effects, rows, learning)
        effect["start"] = len(packed.coefficients) - header["start"]
        return cls(packed.headers, _joined([packed.coefficients, table]), effect)

    @classmethod
    def of_signals(cls, signals: UnitSignals, rows: BatchRows) -> Self:
        """Pack a bank's signals, for batches that have these `rows`."""
        noise = signals.expected_chi2, signals.saturation, signals.excess
        packed = cls.of(signals.family, *noise, signals.effects, rows)
        packed.headers["uncertainty"] = signals.uncertainty
        packed.headers["uncertainty_limit"] = signals.uncertainty_limit
        packed.headers["scatter_variance"] += signals.unmodelled**2
        return packed

    def expected_chi2(self, profile: Array | int, flux: Array) -> Array:
        """The reduced chi-square of a good fit, for stars with these profiles and fluxes."""
        floor, slope = self.headers["chi2_floor"][profile], self.headers["chi2_slope"][profile]
        return np.asarray(floor + slope * flux)

    def saturation(self, profile: Array, group: Array) -> Array:
        """The electrons at which samples clip, for windows with these profiles and groups."""
        of_group = self.effects["group_saturation"][profile, group]
        return np.where(of_group > 0, of_group, self.headers["saturation"][profile])

    @classmethod
    def of_each(cls, first_step: int, shapes: Array, typical: Array) -> Self:
        """Pack many profiles on one grid: `shapes` [profile, shape, x], `typical` [profile, x]."""
        near = sliding_window_view(shapes, 2 * MARGIN_STEPS + 1, axis=2)[:, :, ::2]
        count, shape_count, nodes, _ = near.shape
        pixels = math.ceil(nodes / NODES_PER_PIXEL)
        table = np.zeros((count, shape_count, pixels * NODES_PER_PIXEL, POWERS), np.float32)
        table[:, :, :nodes] = near @ _TO_QUINTIC.T
        table = np.moveaxis(
            table.reshape(count, shape_count, pixels, NODES_PER_PIXEL, POWERS), 3, 1
        )

        headers = np.zeros(count, HEADER)
        headers["start"] = PADDING + np.arange(count) * table[0].size
        headers["pixels"], headers["shapes"] = pixels, shape_count
        headers["first_node"] = (first_step + MARGIN_STEPS) // 2
        headers["last_node"] = headers["first_node"] + nodes - 1
        headers["peak"] = typical.max(axis=1)
        smooth = 2 * typical  # as `first_guess` sees it
        smooth[:, STEPS_PER_PIXEL:] += typical[:, :-STEPS_PER_PIXEL]
        smooth[:, :-STEPS_PER_PIXEL] += typical[:, STEPS_PER_PIXEL:]
        core = np.maximum(smooth - smooth.max(axis=1, keepdims=True) / 2, 1e-30)
        middle = core @ np.arange(core.shape[1]) / core.sum(axis=1)
        headers["peak_x"] = (middle + first_step) / STEPS_PER_PIXEL
        headers["saturation"] = headers["uncertainty_limit"] = math.inf
        headers["chi2_floor"] = headers["noise_factor"] = 1
        padding = np.zeros(PADDING, np.float32)
        return cls(headers, _joined([padding, table.ravel(), padding]), np.zeros(count, EFFECT))

    def combinations(self, profile: int, functions: Array, coefficients: Array) -> "PackedProfiles":
        """A profile for each row of `coefficients` [window, function], with that `profile`'s noise.

        The `functions` [function, x] must be on the grid of that profile.
        """
        header, count = self.headers[profile], len(coefficients)
        packed = PackedProfiles.of_each(0, functions[:, None], functions)
        tables = packed.coefficients[PADDING:-PADDING].reshape(len(functions), -1)
        headers, padding = np.full(count, header), packed.coefficients[:PADDING]
        headers["start"] = PADDING + np.arange(count) * tables.shape[1]
        headers["shapes"], headers["effect"] = 1, NONE
        mixed = (coefficients.astype(np.float32) @ tables).ravel()
        return PackedProfiles(headers, _joined([padding, mixed, padding]), np.zeros(1, EFFECT))

    @classmethod
    def stack(cls, packs: Sequence["PackedProfiles"]) -> Self:
        """Join several single profiles into one pack, in the order of the sequence."""
        if not packs:
            return cls(np.zeros(0, HEADER), np.zeros(0, np.float32), np.zeros(0, EFFECT))
        headers = np.concatenate([packed.headers for packed in packs], dtype=HEADER)
        sizes = np.array([len(packed.coefficients) for packed in packs])
        headers["start"] += np.cumsum(sizes) - sizes
        effects = np.concatenate([packed.effects for packed in packs], dtype=EFFECT)
        return cls(headers, _joined([packed.coefficients for packed in packs]), effects)
