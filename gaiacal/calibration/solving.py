"""Solving like units together, with the priors' scales and band chosen by the evidence."""

from collections.abc import Callable, Sequence
from functools import cache

import attrs
import numpy as np

from gaiacal.calibration.unit_fit import Statistics, UnitFit
from gaiacal.errors import CalibrationError
from gaiacal.inference.evidence import starting_scales, sweep
from gaiacal.inference.priors import DataSet, Scales
from gaiacal.inference.solver import Posterior, Solution
from gaiacal.model import profile
from gaiacal.model.components import COMPONENTS, ShapeKind
from gaiacal.model.phases import with_even_phases
from gaiacal.model.priors import Learned, Priors, own_drift
from gaiacal.model.selections import Features
from gaiacal.model.shapes import FLOORS, LIMITS, SAFE_LIMIT, Band
from gaiacal.profiles.family import Support
from gaiacal.threads import parallel_map

_OF_FEATURES = [
    each
    for each in COMPONENTS
    if isinstance(each.regressors, Features) and each.shapes[0] in (ShapeKind.FINE, ShapeKind.SLOPE)
]
# The chi-square by which a last step may move each window in the matrix. It leaves 4% of the noise.
SETTLED = 1.0
_SETTLED_UNREFERENCED = 0.005  # the limit without references, where steps shrink only slowly
_UNALIKE = 3.0  # above this typical reduced chi-square, stars are taken to differ in width
_PRICE_OF_RIPPLES = 0.5  # in log evidence a star: a chi-square of 1, of a window's 4 to 30


def solved(
    fits: Sequence[UnitFit],
    totals: Sequence[Statistics],
    sweeps: int = 0,
    final: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> list[UnitFit]:
    """Solve a group of similar units together, by one Newton step, and return their new fits.

    First the evidence chooses the priors' scales, up to `sweeps` times; `tick` is called after
    each. Unless the solution is `final`, its uncertainties may be left uncomputed. Raises
    `LinAlgError` if the equations have no solution.
    """
    members = [fit.member(total) for fit, total in zip(fits, totals, strict=True)]
    components = COMPONENTS if fits[0].layout.regressors.axes else _OF_FEATURES
    priors = Priors(members, fits[0].task.instrument.shape[1:], components)
    # Until the end, no errors are needed, unless to fix the pixel phases.
    quick = not final and fits[0].working.use_references and bool(fits[0].layout.regressors.axes)

    def chosen(n: int) -> dict[str, float]:
        return {key[0]: scales[key] for each in data[n].factors if (key := each.key) in scales}

    def updated(n: int, posterior: Posterior) -> UnitFit:
        names = {each.prior.name for each in data[n].factors}
        others = {name: scale for name, scale in fits[n].scales.items() if name not in names}
        fit = attrs.evolve(fits[n], scales=others | chosen(n), setting=priors.settings[n])
        return _with_posterior(fit, posterior, data[n], totals[n], len(fits), final)

    data = priors.data_sets([Learned(fit.coefficients, fit.cti_model) for fit in fits])
    scales = _scales_of(fits, data)
    for left in range(sweeps - 1, -1, -1):
        scales, settled, found = sweep(data, scales, lambda _, posterior: posterior)
        tick()
        if quick and (settled or not left):
            found = [each.of_only(chosen(n)) for n, each in enumerate(found)]
            return parallel_map(lambda pair: updated(*pair), enumerate(found))
        data = priors.data_sets(list(map(Learned.of, found, data)))
        scales = starting_scales(data, scales)
        del found
        if settled:
            break
    solution = Solution(data, scales)
    tick()
    return solution.each(updated, with_covariance=not quick)


def movement(before: UnitFit, after: UnitFit, total: Statistics) -> float:
    """The mean chi-square by which a step has moved a window."""
    return total.sums.chi2_of(after.coefficients - before.coefficients) / total.counts.used


def has_settled(before: UnitFit, after: UnitFit, total: Statistics, in_matrix: float = 1.0) -> bool:
    """Whether a step was small enough to be the last.

    `in_matrix` is the share of the windows that were in the step's matrix.
    """
    limit = SETTLED * in_matrix
    if not after.working.use_references:
        limit = min(limit, _SETTLED_UNREFERENCED)
    return movement(before, after, total) < max(limit, 1 / total.counts.used)


def _scales_of(fits: Sequence[UnitFit], data: Sequence[DataSet]) -> Scales:
    known = {
        factor.key: scale
        for fit, each in zip(fits, data, strict=True)
        for factor in each.factors
        if (scale := fit.scales.get(factor.prior.name))
    }
    return starting_scales(data, known)


def _with_posterior(
    fit: UnitFit, posterior: Posterior, data: DataSet, total: Statistics, units: int, final: bool
) -> UnitFit:
    layout, counts, working = fit.layout, total.counts, fit.working
    support = Support.of(working.family)
    if total.phases is not None:
        posterior = with_even_phases(
            posterior, layout, fit.band, working.family, total.phases, counts
        )
    coefficients, cti_model = Learned.of(posterior, data)
    if not np.isfinite(coefficients).all():
        raise CalibrationError("its fit diverged; check the samples for absurd values")
    coefficients = profile.without_negligible(layout, coefficients, counts.information * units**0.5)
    family = profile.family_of(layout, coefficients, support, counts.typical_colour)
    effects = profile.effects_of(layout, coefficients, support, working.effects.group_saturation)
    effects = attrs.evolve(
        effects, group_stars=counts.groups[: len(effects.layout.groups)].tolist()
    )
    fit = fit.with_working(family=family, effects=effects)
    if posterior.amount_covariance is not None:
        fits_sky = working.sky is not None
        errors = profile.PositionErrors.of(layout, posterior, total.sums, family, fits_sky)
        effects = errors.given_to(effects, counts, fit.task.instrument.bins)
        fit = fit.with_working(effects=effects, uncertainty=errors.by_colour(counts))
    signal = profile.signal_uncertainty(layout, posterior, support) if final else None
    alone = layout.amounts_of(own_drift(posterior))
    return attrs.evolve(
        fit,
        coefficients=coefficients,
        cti_model=cti_model,
        own_drift=alone,
        signal_uncertainty=signal,
    )


def with_best_band(fit: UnitFit, total: Statistics, rounds: int) -> UnitFit:
    """The fit with the band limit, the floor and the scales that the evidence prefers.

    They are found by hill climbing, with only the components of the features free.
    """
    member, grid = fit.member(total), fit.task.instrument.shape[1:]
    held = fit.coefficients * (fit.layout.unknowns.shape < fit.layout.first_fine)

    @cache
    def data(band: Band) -> list[DataSet]:
        priors = Priors([member._replace(band=band)], grid, _OF_FEATURES)
        (alone,) = priors.data_sets([Learned(held)])
        return [attrs.evolve(alone, offset=alone.offset + held)]

    def scales(band: Band) -> Scales:
        return _scales_of([fit], data(band))

    def climbed(band: Band) -> tuple[float, Band]:
        start = best = Solution(data(band), scales(band)).log_evidence, band
        for direction in (-1, 1):
            while 0 <= (limit := best[1].limit + direction) < len(LIMITS):
                trial = band._replace(limit=limit)
                if (evidence := Solution(data(trial), scales(trial)).log_evidence) <= best[0]:
                    break
                best = evidence, trial
            if best is not start:
                break
        return best

    # Where stars differ in width, ripples would let each one's position make up for its width. So
    # a band that allows ripples must then explain much of every star's misfit.
    unalike = not fit.working.use_references and member.chi2 > _UNALIKE
    price, band = _PRICE_OF_RIPPLES * total.counts.used * unalike, fit.band
    for _ in range(rounds):
        found = sweep(data(band), scales(band), lambda *_: None)[0]
        fit = attrs.evolve(fit, scales={**fit.scales, **{k[0]: s for k, s in found.items()}})
        best, before = climbed(band), band
        if best[1].aliases:  # see if a floor explains it better
            safe = Band(min(best[1].limit, SAFE_LIMIT))
            best = max(best, *(climbed(safe._replace(floor=floor)) for floor in FLOORS))
            best = max(best, (Solution(data(safe), scales(safe)).log_evidence + price, safe))
        if (band := best[1]) == before:
            break
    return attrs.evolve(fit, band=band, own_drift=None)
