"""Iterating on a sample of a unit's windows, until one Newton step on all of them will do."""

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import CalibrationError, ConflictError
from gaiacal.estimation.checkpoint import FitCheckpoint
from gaiacal.estimation.checks.steps import step_before, usable
from gaiacal.estimation.effects import blank_effects
from gaiacal.estimation.equations import Support
from gaiacal.estimation.prior import Hyperparameters, ProfileExtent
from gaiacal.estimation.screens import coverage
from gaiacal.estimation.screens.first_look import FirstLook, reach
from gaiacal.estimation.screens.noise import excess_noise, extra_variance, learned_sky
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.estimation.screens.thresholds import adapted, clipping_level
from gaiacal.estimation.term_planning import plan_layout
from gaiacal.estimation.term_prior import effect_shapes
from gaiacal.estimation.unit_fit import Task, UnitFit
from gaiacal.kernels.line.fit import Fit, chi2_quantile, fit
from gaiacal.profiles.effects import Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import feature_place
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.profiles.terms import TermLayout
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag


def _features(*highest_in_colour: int) -> tuple[int, ...]:
    """Up to these orders in colour, for each order across scan."""
    highest = enumerate(highest_in_colour)
    return tuple(feature_place(c, across) for across, top in highest for c in range(top + 1))


_WARM_UP = (_features(1), _features(2, 0))  # of a new unit's first rounds
_FEATURES = _features(4, 1, 0)
_SETTLED = 0.1  # the mean chi-square by which a round may still move a window


def run_pilot(task: Task, sample: WindowBatch, checkpoint: FitCheckpoint | None) -> UnitFit:
    """Raises `CalibrationError` if the windows cannot give a profile."""
    state = _resumed(task, sample, checkpoint) if checkpoint else _started(task, sample)
    rounds = [*(() if checkpoint else _WARM_UP), *[_FEATURES] * task.settings.iterations]
    tuned = checkpoint is not None
    for number, features in enumerate(rounds):
        state, fitted = _adapted(state, sample)
        if number or checkpoint:
            state, fitted = _with_noise(state, sample, fitted)
        if number == (0 if checkpoint else len(_WARM_UP)):
            state, fitted = _on_final_support(state, sample, fitted)
            state, fitted = _adapted(_with_terms(state, sample, fitted), sample)
        statistics = state.statistics_of(sample, fitted)
        total = state.with_earlier(statistics)
        coverage.require_coverage(total.counts, task.settings.min_stars)
        before, final = state.working, features is _FEATURES
        state = state.solved(total, features, rounds=2 if final and not tuned else 0)[0]
        moved = state.moved_from(before, statistics)
        if (
            final
            and tuned
            and moved < max(_SETTLED * statistics.counts.used * _slack(sample, task), 1)
        ):
            break
        tuned |= final
    state, fitted = _adapted(state, sample)
    used = state.accepts(sample, fitted)
    working = attrs.evolve(state.working, excess=excess_noise(state.working, sample.take(used)))
    chi2 = np.median((fitted.chi2 / chi2_quantile(0.0, fitted.dof))[used]) if used.any() else 1.0
    return attrs.evolve(state, working=working, typical_chi2=float(chi2))


def _with_noise(state: UnitFit, sample: WindowBatch, fitted: Fit) -> tuple[UnitFit, Fit]:
    """With the variance that the noise model lacks, and the sky if that is fitted."""
    working = state.working
    if (
        working.expected_chi2 == ExpectedChi2()
        and not working.excess.variance
        and not np.isnan(sample.background).any()
    ):
        return state, fitted
    used = state.accepts(sample, fitted)
    good = sample.take(used), fitted[used]
    excess = attrs.evolve(working.excess, variance=extra_variance(working, *good))
    better = attrs.evolve(working, excess=excess, sky=learned_sky(working, *good))
    state = attrs.evolve(state, working=better)
    return (state, fitted) if excess == working.excess else _adapted(state, sample)


def _slack(sample: WindowBatch, task: Task) -> float:
    """A sample that is all the data must converge fully, since no larger step follows."""
    return 0.05 if 2 * len(sample) > task.windows else 1.0


def _adapted(state: UnitFit, sample: WindowBatch) -> tuple[UnitFit, Fit]:
    fitted = fit(sample, state.working.packed)
    candidates = _candidates(state.working, sample) & (
        fitted.flux > state.task.settings.min_signal_to_noise * fitted.flux_error
    )
    return attrs.evolve(
        state,
        working=adapted(
            state.working, sample, fitted, candidates, state.task.settings.rejection_sigma
        ),
    ), fitted


def _on_final_support(state: UnitFit, sample: WindowBatch, fitted: Fit) -> tuple[UnitFit, Fit]:
    """As far as the good windows reach; cosmic rays may have misled the first look."""
    family, used = state.working.family, state.accepts(sample, fitted)
    if used.sum() < state.task.settings.min_stars:
        return state, fitted
    support = reach(sample.samples[:, used], (sample.window_start - fitted.position)[used])
    support |= Support.of(family) if state.earlier else support
    if support == Support.of(family):
        return state, fitted
    return _adapted(attrs.evolve(state, working=state.working.on(support.x)), sample)


def _with_terms(state: UnitFit, sample: WindowBatch, fitted: Fit) -> UnitFit:
    """With terms for this run's windows. An interval that began in format 1 can have none."""
    task, working, earlier = state.task, state.working, state.earlier
    old = earlier.statistics.terms if earlier else None
    if earlier and old is None:
        return state
    stars = fitted.located & (fitted.flux > task.settings.min_signal_to_noise * fitted.flux_error)
    layout = plan_layout(old, task.rows, task.labels, task.days, sample, fitted, stars)
    shapes = working.shapes
    if shapes is None:
        shapes = effect_shapes(working.family, state.extent, state.hyperparameters.band)
    blank = blank_effects(layout, shapes, len(old.stars) if old else 1)
    if earlier and old:
        statistics = attrs.evolve(earlier.statistics, terms=old.in_layout(layout))
        state = attrs.evolve(state, earlier=attrs.evolve(earlier, statistics=statistics))
    state = attrs.evolve(state, working=attrs.evolve(working, effects=blank, rows=task.rows))
    if state.hyperparameters.term_scales:  # the same solution, in the new layout's terms
        state = state.solved(state.with_earlier(state.nothing_new), working.family.features)[0]
    effects = state.working.effects or blank
    effects = attrs.evolve(
        effects,
        group_errors=np.maximum(effects.group_errors, blank.group_errors),
        group_saturation=_group_saturation(layout, sample, task, working.effects),
    )
    return attrs.evolve(state, working=attrs.evolve(state.working, effects=effects))


def _group_saturation(
    layout: TermLayout, sample: WindowBatch, task: Task, before: Effects | None
) -> list[float]:
    """Where each group's samples clip, if the instrument does not say and there are several."""
    if len(layout.groups) == 1 or task.instrument.ccd_of(task.unit).saturation:
        return []
    codes = sample.keys[[task.rows.keys.index(key) for key in layout.keys]].sum(axis=0)
    known = dict(enumerate(before.group_saturation if before else ()))
    return [
        known.get(group) or clipping_level(sample.samples[:, codes == code]) or 0.0
        for group, code in enumerate(layout.group_codes)
    ]


def _candidates(working: WorkingProfile | None, sample: WindowBatch) -> Array:
    barring = FAILED | Flag.COLOUR_CLAMPED | Flag.SATURATED
    barring |= Flag.DEFAULT_COLOUR if working and working.needs_colour else 0
    return (sample.flag & int(barring) == 0) & (sample.excluded == 0)


def _started(task: Task, sample: WindowBatch) -> UnitFit:
    settings, ccd = task.settings, task.instrument.ccd_of(task.unit)
    batch = sample.take(_candidates(None, sample))
    coloured = batch.flag & Flag.DEFAULT_COLOUR.value == 0
    needs_colour = bool(coloured.sum() >= min(settings.min_stars, len(batch) / 2))
    batch = batch.take(coloured) if needs_colour else batch
    look = FirstLook.at(batch)
    coverage.require_stars(len(look.rows), settings.min_stars, _losses(sample, batch, look))
    referenced = _referenced(task, batch, look) and task.origin != "profile"
    if task.origin == "reference" and not referenced:
        raise CalibrationError(
            "its origin is that of the reference positions, and these windows have none, so a new "
            "interval would move it; give windows with a reference_position"
        )
    peak_x = look.reference_offset(batch) if referenced else 0.0
    support = reach(batch.samples[:, look.rows], peak_x - look.centroid)
    extent = ProfileExtent.near(peak_x, look.fwhm, referenced)
    coverage.require_room(look.fwhm, support, peak_x)
    family = SignalFamily(
        support.first_step,
        look.profile(support, extent, peak_x)[None],
        ac_range=ccd.ac_range or _range_of(batch.ac_position),
    )
    saturation = ccd.saturation or clipping_level(batch.samples)
    working = WorkingProfile(family, referenced, needs_colour, saturation, uncertainty=0.02)
    return UnitFit(task, extent, Hyperparameters.expected(look.fwhm), working, None)


def _resumed(task: Task, sample: WindowBatch, checkpoint: FitCheckpoint) -> UnitFit:
    working = checkpoint.working
    batch = sample.take(_candidates(working, sample))
    look = FirstLook.at(batch)
    referenced = _referenced(task, batch, look) and task.origin != "profile"
    if referenced and not working.use_references:
        raise ConflictError(
            f"{task.instrument.units[task.unit]} was calibrated without reference positions, so "
            "its origin is its own, and these windows have them; use --ignore-references, "
            "--new-interval or a new bank"
        )
    if referenced:
        look.reference_offset(batch)
    saturation = working.saturation or clipping_level(batch.samples)
    working = attrs.evolve(working, saturation=saturation, rows=task.rows)
    clear = usable(sample, working, task.settings.min_signal_to_noise)
    step = step_before(clear, working, checkpoint.statistics.counts.span[1])
    return UnitFit(task, checkpoint.extent, checkpoint.hyperparameters, working, checkpoint, step)


def _referenced(task: Task, batch: WindowBatch, look: FirstLook) -> bool:
    return bool(np.isfinite(batch.reference_position[look.rows]).sum() >= task.settings.min_stars)


def _range_of(ac_position: Array) -> tuple[float, float]:
    known = ac_position[np.isfinite(ac_position)]
    return (float(known.min()), float(known.max())) if len(known) and np.ptp(known) else (-1.0, 1.0)


def _losses(sample: WindowBatch, batch: WindowBatch, look: FirstLook) -> dict[str, int]:
    losses = {
        "not clean in the catalog": int((sample.excluded > 0).sum()),
        "bad value": int((sample.flag & FAILED > 0).sum()),
        "saturated": int((sample.flag & Flag.SATURATED.value > 0).sum()),
        "colour out of range": int((sample.flag & Flag.COLOUR_CLAMPED.value > 0).sum()),
        "too faint, or with unusable noise or samples": len(batch) - len(look.rows),
    }
    return {reason: count for reason, count in losses.items() if count}
