"""Choosing a run's terms from its windows: the variables' ranges, the groups and the knots."""

from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import SettingError
from gaiacal.estimation.term_equations import TermEquations
from gaiacal.instrument.clock import DAY
from gaiacal.kernels.line.fit import Fit
from gaiacal.profiles.terms import MAX_KNOTS, Axis, TermLayout, variables_of
from gaiacal.profiles.variables import BACKGROUND, BRIGHTNESS, KEY_DEFAULTS, MAX_GROUPS, Variable
from gaiacal.windows.batch import BatchRows, WindowBatch

_TAIL = 1e-3  # of the sample at each end, which may hold stand-ins such as −999
_REACH = 0.15  # of the range: how far beyond those tails a value may still widen it
_MARGIN = 0.005  # of the range, for the windows that are not in the sample
_STEADY_KNOTS = 12
_FLUX_RANGE = 15.0  # flux errors: a narrower range of brightness is mostly noise


def plan_layout(
    earlier: TermEquations | None,
    rows: BatchRows,
    labels: Mapping[int, str],
    days: Collection[int],
    sample: WindowBatch,
    fitted: Fit,
    stars: Array,
) -> TermLayout:
    """One that holds the `earlier` windows and those of this run.

    `labels` are the texts of the label codes, and `days` those since 1970 that have windows.
    `stars` marks those of the `sample` that are bright enough to use.
    """
    old = earlier.layout if earlier else None
    values = dict(zip(rows.variables, sample.variables, strict=True))
    values |= {BRIGHTNESS.name: fitted.flux[stars], BACKGROUND.name: sample.background}
    variables = [axis.variable for axis in old.axes] if old else variables_of(rows.variables)
    axes = [_axis(variable, values.get(variable.name, np.zeros(0))) for variable in variables]
    if axes[0] and _equally_bright(sample.take(stars), fitted[stars]):
        axes[0] = attrs.evolve(axes[0], low=axes[0].typical, high=axes[0].typical)
    if old:
        axes = [_widened(*pair) for pair in zip(old.axes, axes, strict=True)]
    keys, groups = _groups(old, rows.keys, labels, sample.keys)
    return TermLayout(filter(None, axes), keys, groups, _knots(earlier, days))


def _equally_bright(sample: WindowBatch, fitted: Fit) -> bool:
    """By the samples' own sums: an early profile's fluxes differ with the pixel phase."""
    sky = np.where(np.isnan(sample.background), np.fmin.reduce(sample.samples), sample.background)
    low, high = np.quantile(np.nansum(sample.samples - sky, axis=0), (0.01, 0.99))
    return bool(high - low < max(_FLUX_RANGE * np.median(fitted.flux_error), 0.1 * high))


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
    if old.name == BRIGHTNESS.name and not old.varies and not new.varies:
        same = abs(np.log(new.typical / old.typical)) < 0.1
        if same:
            return old
    return attrs.evolve(old, low=min(old.low, new.low), high=max(old.high, new.high))


def _groups(
    old: TermLayout | None, wanted: Sequence[str], labels: Mapping[int, str], codes: Array
) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The commonest group of an interval's first run stays its first."""
    keys, groups = tuple(wanted), []
    if old:
        added = tuple(key for key in wanted if key in KEY_DEFAULTS and key not in old.keys)
        keys = old.keys + added
        groups = [own + tuple(KEY_DEFAULTS[key] for key in added) for own in old.groups]
    if keys:
        codes = codes[[wanted.index(key) for key in keys]]
        found, counts = np.unique(codes[:, codes.all(axis=0)], axis=1, return_counts=True)
        ordered = found.T[np.argsort(-counts, kind="stable")].tolist()
        groups += [tuple(labels[code] for code in own) for own in ordered]
    groups = list(dict.fromkeys(groups)) or [("",) * len(keys)]
    if len(groups) > MAX_GROUPS:
        raise SettingError(
            f"{' and '.join(keys)} split a unit into {len(groups)} groups, and the limit is "
            f"{MAX_GROUPS}; use fewer labels, or --variable for a column of measurements"
        )
    return keys, groups


def _knots(earlier: TermEquations | None, days: Collection[int]) -> list[int]:
    """At both ends of each day with windows, or of longer steps if there are many days.

    Sums cannot be taken apart, so no knot goes between two that have windows between them.
    """
    step, slots = 1, np.array(sorted(days), np.int64)
    while len(new := np.union1d(slots // step, slots // step + 1) * step) > MAX_KNOTS + 1:
        step *= 2
    if len(new):
        new = np.unique(np.clip(new, slots[0], slots[-1] + 1)) * DAY
    if earlier is None or not (old := earlier.layout.knots):
        return list(new.tolist())
    taken = [False, *map(earlier.has_windows_between, range(len(old) - 1)), False]
    return sorted({*old, *(knot for knot in new.tolist() if not taken[np.searchsorted(old, knot)])})


def thinned(layout: TermLayout, coefficients: Array) -> TermLayout:
    """With at most `MAX_KNOTS`, and fewer while nothing drifts: each costs 50–70 kB.

    Those go first where the solution is straight, old and dense.
    """
    knots = np.array(layout.knots, np.int64)
    values = coefficients[layout.first_knot_term :].reshape(len(knots), -1) if len(knots) else knots
    limit = MAX_KNOTS if values.any() else _STEADY_KNOTS
    while len(knots) > limit:
        days = (knots - knots[-1]) / DAY
        before, after = np.diff(days)[:-1], np.diff(days)[1:]
        share = (before / (before + after))[:, None]
        bend = np.square(values[1:-1] - (1 - share) * values[:-2] - share * values[2:]).sum(axis=1)
        crowding = before * after / np.sqrt(4 - days[1:-1])
        dropped = 1 + np.argmin(
            bend / (np.median(bend) + 1e-30) + (crowding / np.median(crowding)) ** 2
        )
        knots, values = np.delete(knots, dropped), np.delete(values, dropped, axis=0)
    return attrs.evolve(layout, knots=knots.tolist())
