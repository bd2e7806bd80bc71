"""Grouping the fits that can share their unknowns, and giving each group matching layouts."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import attrs
import numpy as np

from gaiacal.arrays import grouped
from gaiacal.calibration.screens.screening import too_faint
from gaiacal.calibration.screens.thresholds import clipping_level
from gaiacal.calibration.unit_fit import Statistics, UnitFit
from gaiacal.inference.solver import A_FEW
from gaiacal.instrument.clock import SECOND
from gaiacal.kernels.line.fit import fit as fit_windows
from gaiacal.model import planning
from gaiacal.model.knots import planned_knots
from gaiacal.model.layout import Layout
from gaiacal.model.priors import common_band
from gaiacal.model.profile import effects_of, family_of
from gaiacal.model.shapes import CORE_FLUX, Extent
from gaiacal.model.time_modes import MIN_UNITS
from gaiacal.profiles.family import NODES_PER_PIXEL, Support
from gaiacal.profiles.regressors import FEATURES, Axis, Jump, RegressorLayout
from gaiacal.threads import parallel_map
from gaiacal.windows.batch import WindowBatch

_NEW_GROUP_ERROR = 0.03  # pixels: lets a new group's stars past the screens, however they differ


def alike_groups(fits: Mapping[int, UnitFit]) -> list[list[int]]:
    """The keys of the fits, in groups that can share their unknowns.

    Stored sums are tied to their smooth shapes. So a fit with such sums joins only a group that has
    the same shapes, while a fit without may join any group that is alike.
    """
    groups: list[list[int]] = []
    usual = Counter(fit.layout.extent for fit in fits.values())
    for key in sorted(fits, key=lambda n: (not fits[n].earlier, -usual[fits[n].layout.extent])):
        home = next((group for group in groups if _joins(fits[key], fits[group[0]])), None)
        if home is None:
            groups.append(home := [])
        home.append(key)
    return groups


def _joins(fit: UnitFit, first: UnitFit) -> bool:
    ours, theirs = fit.layout, first.layout
    if fit.task.era != first.task.era or not planning.alike(ours.extent, theirs.extent):
        return False
    if not fit.earlier:
        return True
    centre = Support(*[round(NODES_PER_PIXEL * ours.extent.centre)] * 2)
    core, other = (each.smooth[:, centre.within(each.fine.support)] for each in (ours, theirs))
    return ours.extent == theirs.extent and np.allclose(core, other)


def telescope_of(fit: UnitFit) -> Hashable:
    """A key that is the same for the units of one telescope and interval, which drift together."""
    return fit.task.name.telescope, fit.task.bounds


def days_seen(fits: Sequence[UnitFit]) -> dict[Hashable, set[int]]:
    """The days with windows, for each `telescope_of` that has enough units to share its drift."""
    alike = [each for each in grouped(fits, telescope_of).values() if len(each) >= MIN_UNITS]
    return {telescope_of(each[0]): set().union(*(f.task.days for f in each)) for each in alike}


def planned(fits: Sequence[UnitFit], samples: Sequence[WindowBatch]) -> list[UnitFit]:
    """Give like units layouts that hold their samples, their steps and the bank's sums.

    The first fit's shapes are kept, if it has smooth shapes already.
    """
    first, instrument = fits[0].layout, fits[0].task.instrument
    band = max(fit.band for fit in fits)._replace(floor=max(fit.band.floor for fit in fits))
    band = max(band, common_band([fit.band for fit in fits]))
    families = [fit.working.family for fit in fits]
    earlier = first if len(first.smooth) else None
    fine, smooth, slope = planning.shared_shapes(families, first.extent, band, earlier)
    timings = [_knots(fit, fits) for fit in fits]
    found = parallel_map(
        lambda n: _axes(fits[n], samples[n], timings[n][0], first.extent), range(len(fits))
    )
    windows = [fit.windows for fit in fits]
    # A shape that a few units together could not detect is not needed by any.
    information = A_FEW * max(
        count * each + (fit.earlier.counts.information if fit.earlier else 0)
        for count, (_, each), fit in zip(windows, found, fits, strict=True)
    )
    groups, stored = _groups(fits, samples), any(fit.earlier for fit in fits)
    layouts: dict[Hashable, Layout] = {}

    def layout_of(number: int, axes: list[Axis]) -> Layout:
        fit, regressors = fits[number], RegressorLayout(axes, *groups[number], *timings[number])
        ac_range = instrument.ccd_of(fit.task.unit).ac_range
        ac_range = ac_range or planning.across_range(
            fit.layout.ac_range, samples[number].ac_position
        )
        colours, most = instrument.bins.count > 1, max(windows)
        features = planning.feature_shape_counts(fine, information, most, colours, bool(ac_range))
        if fit.earlier and fine is fit.layout.fine:
            features = np.maximum(features, fit.layout.shape_counts[: len(FEATURES)])
        others = planning.regressor_shape_counts(regressors, most, first.extent.referenced)
        shape_counts = np.append(features, others)
        layout = Layout(regressors, ac_range, fine, smooth, slope, shape_counts, stored)
        return layouts.setdefault((regressors, ac_range, shape_counts.tobytes()), layout)

    common = planning.common_axes([axes for axes, _ in found])
    chosen = [layout_of(number, axes) for number, axes in enumerate(common)]
    return parallel_map(lambda n: in_layout(fits[n], chosen[n], samples[n]), range(len(fits)))


def in_layout(fit: UnitFit, layout: Layout, sample: WindowBatch | None = None) -> UnitFit:
    """The fit converted to another layout, with as nearly the same profile as that can make.

    If a `sample` is given, the level at which each group saturates is found from it.
    """
    working, old, earlier = fit.working, fit.layout, fit.earlier
    change = old.expressed_in(layout)
    coefficients = fit.coefficients @ change
    cti_model = None if fit.cti_model is None else fit.cti_model @ change
    if earlier:
        sums = earlier.sums.transformed(layout.unknowns, layout.expressed_in(old), coefficients)
        earlier = Statistics(sums, earlier.counts, earlier.phases)
    regressors, support = layout.regressors, Support.of(working.family)
    levels = dict(enumerate(working.effects.group_saturation))
    stated = fit.task.instrument.ccd_of(fit.task.unit).saturation
    if sample is not None and len(regressors.groups) > 1 and not stated:
        codes = sample.keys[list(map(fit.task.rows.keys.index, regressors.keys))].sum(axis=0)
        for n, code in enumerate(regressors.group_codes):
            levels[n] = levels.get(n) or clipping_level(sample.samples[:, codes == code]) or 0.0
    effects = effects_of(layout, coefficients, support, levels.values())
    is_new = np.arange(len(regressors.groups)) >= len(working.effects.layout.groups)
    fit = fit.with_working(
        family=family_of(layout, coefficients, support, working.family.typical_colour),
        effects=attrs.evolve(effects, group_errors=_NEW_GROUP_ERROR * is_new),
    )
    return attrs.evolve(
        fit,
        layout=layout,
        coefficients=coefficients,
        earlier=earlier,
        cti_model=cti_model,
        own_drift=None,
    )


def _axes(
    fit: UnitFit, sample: WindowBatch, knots: Sequence[int], extent: Extent
) -> tuple[list[Axis], float]:
    """A unit's axes, and the mean information of one of its windows, in pixels⁻²."""
    fitted, family = fit_windows(sample, fit.working.packed), fit.working.family
    stars = fitted.located & ~too_faint(fitted, fit.working.min_signal_to_noise)
    fitted = fitted[stars]
    # Convert the fluxes to the normalisation of the profile that all these units share.
    scale = family.typical @ extent.gauge(family.x)[0] / CORE_FLUX
    fitted = attrs.evolve(fitted, flux=fitted.flux * scale)
    earlier = fit.layout.regressors if fit.earlier else None
    rows, components = fit.task.rows, fit.task.components
    axes = planning.unit_axes(earlier, rows, components, sample.take(stars), fitted, knots)
    return axes, float((fitted.position_error**-2).sum()) / max(len(sample), 1)


def _groups(
    fits: Sequence[UnitFit], samples: Sequence[WindowBatch]
) -> list[tuple[tuple[str, ...], list[tuple[str, ...]]]]:
    """Each fit's keys and groups. Where they may, all take the same group as their first."""
    olds = [fit.layout.regressors if fit.layout.regressors.axes else None for fit in fits]
    found = [
        planning.unit_groups(old, fit.task.rows.keys, fit.task.labels, sample.keys)
        for old, fit, sample in zip(olds, fits, samples, strict=True)
    ]
    usual = Counter(groups[0] for _, groups in found).most_common(1)[0][0]
    return [
        (keys, groups if old else sorted(groups, key=lambda group: (group != usual, group)))
        for old, (keys, groups) in zip(olds, found, strict=True)
    ]


def _knots(fit: UnitFit, alike: Sequence[UnitFit]) -> tuple[list[int], list[Jump]]:
    task = fit.task
    telescope = [other.task for other in alike if telescope_of(other) == telescope_of(fit)]
    if len(telescope) < MIN_UNITS or not task.days:
        telescope = [task]
    events = (each for each in task.instrument.events if each.concerns(task.name.telescope))
    jumps = [Jump(event.start, max(event.end, event.start + SECOND)) for event in events]
    jumps += [Jump(step.start, step.end, found=True) for step in fit.steps]
    days, earlier, taken = set().union(*(each.days for each in telescope)), None, []
    if fit.earlier:
        sums, earlier = fit.earlier.sums, fit.layout.regressors
        width = sums.unknowns.link_size or 1
        taken = (sums.band[width::width, :1] != 0).ravel().tolist()
    windows = [each.windows for each in telescope]
    return planned_knots(days, windows, task.bounds, jumps, earlier, taken)
