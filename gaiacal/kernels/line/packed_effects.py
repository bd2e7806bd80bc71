"""`Effects`, laid out for the kernels."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY
from gaiacal.profiles.effects import FLUX_FACTOR_ORDERS, UNKNOWN_GROUP_ERROR, Effects
from gaiacal.profiles.model.regressors import AMOUNT_COUNT, FIRST_AXIS, MAX_COORDINATES, MAX_KNOTS
from gaiacal.profiles.model.variables import ACROSS, AGE, BACKGROUND, BUILT_IN, MAX_GROUPS, ORDERS
from gaiacal.simd import LANES
from gaiacal.windows.batch import BatchRows

FIRST_AMOUNT_SLOT = (ACROSS.order + 1) * ORDERS  # the shapes' amounts follow the family's features
FROM_BACKGROUND, FROM_TIME, ABSENT = (
    -1,
    -2,
    -3,
)  # in place of an axis' row in `WindowBatch.variables`
NONE, PLACED, ACTIVE = range(3)  # a profile has no effects; has regressors to learn; has amounts
_MAX_PRODUCTS = 160
_KNOT_ROOM = MAX_KNOTS + 1

_COUNTS = ("axes", "pairs", "products", "groups", "knots", "start", "key_rows")
_AXIS = np.dtype(
    [
        ("row", np.int64),
        ("log_offset", float),  # NaN: linear
        ("middle", float),
        ("scale", float),
        ("typical", float),  # a coordinate
        ("required", np.uint8),
        ("matters", np.uint8),
    ],
    align=True,
)
EFFECT = np.dtype(
    [
        # Counts; and where rows of coefficients start, after the profile's own start.
        *((name, np.int64) for name in _COUNTS),
        ("newest", np.int64),
        ("growth", float),  # pixels a nanosecond
        ("by_group", bool),
        ("drifts", bool),
        ("flux_factor", np.float32, FLUX_FACTOR_ORDERS),
        ("across_factor", np.float32, 3),
        *((name, _AXIS[name], MAX_COORDINATES) for name in _AXIS.names or ()),
        ("slots", np.uint16, (_MAX_PRODUCTS, 3)),  # of each one's polynomials; `pairs` have two
        ("codes", np.int64, MAX_GROUPS),
        ("group_variance", np.float32, MAX_GROUPS + 1),  # the last is an unknown group's
        ("group_saturation", np.float32, MAX_GROUPS + 1),
        ("times", np.int64, _KNOT_ROOM),
        ("knot_error", np.float32, _KNOT_ROOM),
    ],
    align=True,
)


def product_slots(products: Array) -> Array:
    """[product, 3]: where the kernels keep each one's polynomials."""
    return products[:, ::2] * ORDERS + products[:, 1::2]


def pack_effects(effects: Effects, rows: BatchRows, learning: bool) -> tuple[Array, Array]:
    """An `EFFECT`, and a vector of coefficients for each product in use, then each group and knot.

    While `learning`, every coordinate is wanted, and not only those of the products in use.
    """
    layout, packed = effects.layout, np.zeros(1, EFFECT)
    effect, static = packed[0], len(layout.products)
    wanted = layout.names if learning else [*effects.columns, *[AGE.name] * effects.ages]
    for place, axis in enumerate(layout.axes, FIRST_AXIS):
        row = rows.variables.index(axis.name) if axis.name in rows.variables else ABSENT
        effect["row"][place] = {BACKGROUND.name: FROM_BACKGROUND, AGE.name: FROM_TIME}.get(
            axis.name, row
        )
        offset = axis.variable.log_offset
        effect["log_offset"][place] = np.nan if offset is None else offset
        effect["middle"][place], effect["scale"][place] = axis.middle_and_scale
        effect["typical"][place] = axis.coordinate(axis.typical)
        effect["matters"][place] = axis.name in effects.matter
        effect["required"][place] = axis.name in effects.matter or axis.name not in (
            *BUILT_IN,
            AGE.name,
        )
        effect["axes"] = place + 1 if axis.name in wanted else effect["axes"]
    used = np.flatnonzero(effects.coefficients[:static].any(axis=1))
    used = used[np.argsort(layout.products[used, -1] > 0, kind="stable")]
    effect["pairs"], effect["products"] = (layout.products[used, -1] == 0).sum(), len(used)
    effect["slots"][: len(used)] = product_slots(layout.products[used])
    effect["flux_factor"][: len(effects.flux_factor)] = effects.flux_factor
    effect["across_factor"] = effects.across_factor
    groups = effect["groups"] = len(layout.groups)
    effect["key_rows"] = sum(1 << rows.keys.index(key) for key in layout.keys if key in rows.keys)
    effect["by_group"], effect["codes"][:groups] = effect["key_rows"], layout.group_codes
    effect["group_variance"][: groups + 1] = np.square([*effects.group_errors, UNKNOWN_GROUP_ERROR])
    effect["group_saturation"][: len(effects.group_saturation)] = effects.group_saturation
    knots = effect["knots"] = len(layout.knots)
    effect["times"][:knots], effect["knot_error"][:knots] = layout.knots, effects.knot_errors
    effect["drifts"], effect["growth"] = effects.drifts, effects.growth / DAY
    effect["newest"] = effects.newest or 0
    table = np.zeros((len(used) + layout.size - static, LANES), np.float32)
    table[:, :AMOUNT_COUNT] = effects.coefficients[[*used, *range(static, layout.size)]]
    return packed, table.ravel()
