"""Choosing the unknowns from the windows: the variables' ranges, the groups and the shapes.

Units with like profiles form a group. They get the same shapes and coordinates, so that a
coefficient means the same in each and can be shared.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import chain

import attrs
import numpy as np

from gaiacal.arrays import Array, grouped
from gaiacal.errors import SettingError
from gaiacal.instrument.clock import DAY
from gaiacal.kernels.line.fit import Fit
from gaiacal.model.components import COMPONENTS, ShapeKind
from gaiacal.model.layout import Layout
from gaiacal.model.selections import Features
from gaiacal.model.shapes import Band, Extent, FineShapes, smooth_shapes
from gaiacal.profiles.family import SignalFamily, Support
from gaiacal.profiles.regressors import (
    BASE_PRODUCTS,
    FEATURES,
    Axis,
    RegressorLayout,
    only_shifts,
    variables_of,
)
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.variables import (
    ACROSS,
    AGE,
    BACKGROUND,
    BRIGHTNESS,
    KEY_DEFAULTS,
    MAX_GROUPS,
    Component,
    Variable,
)
from gaiacal.windows.batch import BatchRows, WindowBatch

_TAIL = 1e-3  # the share ignored at each end of a sample, where stand-ins such as −999 may lie
_REACH = 0.15  # of the range: how far beyond those tails a value may still widen it
_MARGIN = 0.005  # of the range, for the windows that are not in the sample
_FLUX_RANGE = 15.0  # flux errors: a narrower range of brightness is mostly noise
_SAME_FLUX = 0.1  # fluxes that differ by less than this share count as equal
_OWN_RANGE = 0.25  # a unit that covers less of all like units' range keeps its own range
_AGEING_DAYS = 90.0  # over a shorter time, a detector is taken not to age
_ALIKE_WIDTH, _ALIKE_CENTRE = 2.1, 1.0  # the limits of `alike`: a ratio, and a distance in pixels
_UNSEEN = 0.5  # the chi-square that a fine shape's prior must reach, or it is left out
# Few windows can be fitted anew later, so their shapes need only allow for this share of the
# prior's size.
_FEW_WINDOWS_ROOM = 0.25
# How many shapes each regressor scales. A unit with `_MANY` windows gets the second of each pair.
_MANY = 50_000
_BY_ORDER = ((0, 16, 8, 4, 2), (0, 16, 16, 12, 8))  # by a product's total order
_IN_GROUP = ((16, 8, 3, 1, 4), (16, 16, 8, 4, 12))
_AT_KNOT = ((14, 7, 2, 1, 5), (16, 14, 6, 2, 4))


def alike(first: Extent, second: Extent) -> bool:
    """Whether two units' profiles are so alike that they can share their unknowns."""
    return (
        first.referenced == second.referenced
        and (first.referenced or first.taper_radius == second.taper_radius)
        and abs(first.centre - second.centre) <= _ALIKE_CENTRE
        and 1 / _ALIKE_WIDTH < first.fwhm / second.fwhm < _ALIKE_WIDTH
    )


def shared_shapes(
    families: Sequence[SignalFamily], extent: Extent, band: Band, earlier: Layout | None
) -> tuple[FineShapes, Array, Array]:
    """The `fine`, `smooth` and `slope` of a `Layout`, which units with these profiles share.

    An `earlier` layout's shapes stay, extended if need be.
    """
    support = reduce(Support.__or__, map(Support.of, families))
    if earlier is not None:
        old = earlier.fine
        if old.holds(support, band):
            return old, earlier.smooth, earlier.slope
        fine = FineShapes.of(support | old.support, old.extent, band)
        smooth = resample(old.support.x, earlier.smooth, fine.support.x)
        return fine, smooth, fine.amounts(earlier.slope @ old.values, old.support.x)
    fine, x = FineShapes.of(support, extent, band), support.x
    # Use the profiles that reach furthest, since the others' wings would have to be guessed.
    longest = sorted(families, key=lambda family: -len(family.x))[: -(-len(families) // 2)]
    typical = np.array([family.on(x).typical for family in longest])
    mean = SignalFamily(support.first_step, typical.mean(axis=0, keepdims=True))
    seen = [family.on(x).shapes[1:] for family in longest] + [typical - mean.typical]
    smooth = smooth_shapes(mean, np.vstack(seen) / len(longest) ** 0.5, extent, band)
    return fine, smooth, fine.slope_of(mean)


def feature_shape_counts(
    fine: FineShapes, information: float, windows: int, colours: bool, across: bool
) -> Array:
    """How many fine shapes each feature scales.

    A shape is kept if this much `information` could detect it, were the feature's effect large.
    """
    room = _FEW_WINDOWS_ROOM if windows < _MANY and not fine.band.floor else 1
    sizes = np.zeros(len(FEATURES))
    for each in COMPONENTS:
        if ShapeKind.FINE in each.shapes and isinstance(each.regressors, Features) and each.size:
            largest = room * each.size * np.exp(each.scatter)
            sizes[each.regressors.places] += largest * each.regressors.sizes
    shape_counts = 2 + (np.outer(sizes, fine.sizes[2:]) ** 2 * information > _UNSEEN).sum(axis=1)
    unknown = FEATURES[:, 0] * (not colours) + FEATURES[:, 1] * (not across)
    return np.asarray(shape_counts * (unknown == 0))


def regressor_shape_counts(layout: RegressorLayout, windows: int, referenced: bool) -> Array:
    """How many of the shift and the smooth shapes each regressor scales. Few windows need few."""
    many, products = windows >= _MANY, layout.products[len(BASE_PRODUCTS) :].tolist()
    return np.array(
        [
            # The base products have no prior. Their sums tell how the other regressors follow
            # colour and place.
            *[2 - referenced] * len(BASE_PRODUCTS),
            *(1 if only_shifts(each) else _BY_ORDER[many][sum(each[1::2])] for each in products),
            *_IN_GROUP[many] * (len(layout.groups) - 1),
            *_AT_KNOT[many] * len(layout.knots),
        ]
    )


def across_range(earlier: tuple[float, ...], ac_position: Array) -> tuple[float, ...]:
    """The range across scan that holds the `earlier` range and this sample.

    It is empty if no window has a position across scan.
    """
    if (axis := _axis(ACROSS, ac_position)) is None:
        return earlier
    ends = [*earlier, axis.low, axis.high]
    return (min(ends), max(ends)) if np.ptp(ends) else (axis.low - 1, axis.high + 1)


def unit_axes(
    earlier: RegressorLayout | None,
    rows: BatchRows,
    components: Sequence[Component],
    stars: WindowBatch,
    fitted: Fit,
    knots: Sequence[int],
) -> list[Axis]:
    """A unit's axes, with ranges that hold the `earlier` windows and these `stars`.

    The stars are the sample's windows that are bright enough to use.
    """
    values = dict(zip(rows.variables, stars.variables, strict=True))
    values |= {BRIGHTNESS.name: fitted.flux, BACKGROUND.name: stars.background}
    if earlier:
        variables = [axis.variable for axis in earlier.axes]
    else:
        variables = variables_of(rows.variables, components)
    axes = [_axis(variable, values.get(variable.name, np.zeros(0))) for variable in variables[:-1]]
    if axes[0] and _equally_bright(stars, fitted):
        axes[0] = attrs.evolve(axes[0], low=axes[0].typical, high=axes[0].typical)
    first, last = np.divide([knots[0], knots[-1]] if knots else [0, 0], DAY).tolist()
    ends = (first, last) if last - first > _AGEING_DAYS else (first, first)
    if earlier:
        axes = [_widened(*pair) for pair in zip(earlier.axes[:-1], axes, strict=True)]
    return [*filter(None, axes), Axis(AGE, *ends, ends[1])]


def common_axes(each: Sequence[Sequence[Axis]]) -> list[list[Axis]]:
    """The axes of like units, widened to one range for each variable."""
    common = {}
    for name, axes in grouped(chain.from_iterable(each), lambda axis: axis.name).items():
        typical = float(np.median([axis.typical for axis in axes]))
        common[name] = attrs.evolve(reduce(_widened, axes), typical=typical)

    def chosen(axis: Axis) -> Axis:
        wide = common[axis.name]
        narrow = np.ptp(wide.coordinate([axis.low, axis.high])) < 2 * _OWN_RANGE
        return axis if narrow and wide.varies and axis.name != AGE.name else wide

    return [list(map(chosen, axes)) for axes in each]


def _equally_bright(sample: WindowBatch, fitted: Fit) -> bool:
    """Whether all these stars have about the same flux.

    It compares the sums of their samples, since an early profile's fluxes vary with pixel phase.
    """
    low, high = np.quantile(np.nansum(sample.samples - sample.sky_guess, axis=0), (0.01, 0.99))
    return bool(high - low < max(_FLUX_RANGE * np.median(fitted.flux_error), _SAME_FLUX * high))


def _axis(variable: Variable, values: Array) -> Axis | None:
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    scale = Axis(variable, 0.0, 0.0, 0.0)
    warped = scale.warped(values)
    low, middle, high = np.quantile(warped, (_TAIL, 0.5, 1 - _TAIL), method="nearest")
    near = warped[np.abs(warped - (low + high) / 2) <= (0.5 + _REACH) * (high - low)]
    ends = np.array([near.min(), near.max()]) + np.array([-_MARGIN, _MARGIN]) * (high - low)
    return Axis(variable, *scale.unwarped([*ends, middle]).tolist())


def _widened(old: Axis, new: Axis | None) -> Axis:
    if new is None:
        return old
    steady = old.name == BRIGHTNESS.name and not old.varies and not new.varies
    if steady and abs(np.log(new.typical / old.typical)) < _SAME_FLUX:
        return old
    return attrs.evolve(old, low=min(old.low, new.low), high=max(old.high, new.high))


def unit_groups(
    old: RegressorLayout | None, wanted: Sequence[str], labels: Mapping[int, str], codes: Array
) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """A unit's keys and groups: the `old` groups, and then new ones from the commonest down.

    So the commonest group of an interval's first run stays its first group.
    """
    keys, groups = tuple(wanted), []
    if old:
        added = tuple(key for key in wanted if key in KEY_DEFAULTS and key not in old.keys)
        keys = old.keys + added
        groups = [group + tuple(KEY_DEFAULTS[key] for key in added) for group in old.groups]
    if keys:
        codes = codes[[wanted.index(key) for key in keys]]
        found, counts = np.unique(codes[:, codes.all(axis=0)], axis=1, return_counts=True)
        ordered = found.T[np.argsort(-counts, kind="stable")].tolist()
        groups += [tuple(labels[code] for code in group) for group in ordered]
    groups = list(dict.fromkeys(groups)) or [("",) * len(keys)]
    if len(groups) > MAX_GROUPS:
        raise SettingError(
            f"{' and '.join(keys)} split a unit into {len(groups)} groups, and the limit is "
            f"{MAX_GROUPS}; use fewer labels, or --variable for a column of measurements"
        )
    return keys, groups
