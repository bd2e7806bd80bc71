"""Which windows are used, and with what weight. The monitor applies the same tests."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numba.extending import register_jitable

from gaiacal.arrays import Array, read_only
from gaiacal.jit import kernel, step
from gaiacal.kernels.line.fit import Fit, chi2_quantiles, fit, fit_with_shapes
from gaiacal.kernels.line.lanes import AMOUNTS, MODEL_VARIANCE, across_coordinate
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.scores import STAR
from gaiacal.profiles.effects import NO_EFFECTS, Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.signals import COLOUR_NODES
from gaiacal.windows.batch import MAX_SAMPLES, BatchRows, WindowBatch
from gaiacal.windows.flags import FAILED, Flag
from gaiacal.windows.reasons import FIRST_RULE, Reason

MIN_SIGNAL_TO_NOISE = 10.0
MEDIAN_SQUARE = 0.4549  # the median square of a unit normal variable
_EXACT = 1e-7  # pixels: the error of a reference position that has none
_ONE_SAMPLE = 0.8  # a cosmic ray is blamed if one sample has this share of the excess chi-square
_JUDGED = (
    *("window_start", "colour", "ac_position", "background", "read_noise"),
    *("reference_position", "reference_error", "time", "excluded"),
)
_RULES = np.dtype(
    [
        ("min_signal_to_noise", float),
        ("flux_cap", float),
        ("sigmas", float),
        ("chi2_limits", float, MAX_SAMPLES + 1),
        ("reference_scatter", float),
        ("sky", float),
        ("sky_precision", float),
        ("use_references", bool),
        ("needs_colour", bool),
        ("uncertainty", float, COLOUR_NODES),
    ],
    align=True,
)

# The flags that bar a window, each with its reason, in order of precedence.
_BARRING = np.array(
    [
        (Flag.UNKNOWN_UNIT, Reason.UNKNOWN_UNIT),
        (Flag.BAD_VALUE, Reason.BAD_VALUE),
        (Flag.SATURATED, Reason.SATURATED),
        (Flag.TOO_FEW_SAMPLES, Reason.TOO_FEW_SAMPLES),
        (Flag.NO_STAR, Reason.TOO_FAINT),
        (FAILED, Reason.NOT_FITTED),
        (Flag.COLOUR_CLAMPED, Reason.COLOUR_OUT_OF_RANGE),
        (Flag.VARIABLE_MISSING | Flag.UNKNOWN_GROUP, Reason.MISSING_VARIABLE),
        (Flag.OUT_OF_RANGE, Reason.VARIABLE_OUT_OF_RANGE),
    ]
)


@register_jitable
def too_faint(flux: Any, flux_error: Any, min_signal_to_noise: float) -> Any:
    return flux < min_signal_to_noise * flux_error


@register_jitable
def fits_poorly(chi2: Any, limit: Any, expected: Any) -> Any:
    """Whether a reduced chi-square is too high. Noise seldom passes `limit` × `expected`."""
    return chi2 > limit * expected


@register_jitable
def far_from_reference(offset: Any, variance: Any, sigmas: Any) -> Any:
    return offset * offset > sigmas * sigmas * variance


class SourceErrors(NamedTuple):
    """Errors that sources repeat in each of their windows, so that those cannot average them away.

    A source with n windows and an error σ weighs as if each had (n − 1) σ² more variance.
    """

    source: Array = np.zeros(0, np.int64)  # the sources' ids, in rising order
    variance: Array = np.zeros(0)  # each source's (n − 1) σ², in pixels²

    def of(self, batch: WindowBatch) -> Array:
        """The variance that each window's reference gains."""
        if not len(self.source):
            return np.zeros(len(batch))
        place = np.searchsorted(self.source[:-1], batch.source)
        return np.where(self.source[place] == batch.source, self.variance[place], 0)


@attrs.frozen(eq=False)
class WorkingProfile:
    """A working profile for one unit, and what its stars must be like to be used."""

    family: SignalFamily
    use_references: bool
    needs_colour: bool
    saturation: float | None = None
    expected_chi2: ExpectedChi2 = attrs.field(factory=ExpectedChi2)
    reference_scatter: float = 0.0  # pixels, beyond the stated errors
    flux_cap: float = math.inf  # a brighter star weighs as much as one of this flux
    uncertainty: Array | float = 0.0  # of the profile, in pixels, by colour
    sigmas: float = 4.0  # beyond which a chi-square or an offset from the reference is rejected
    min_signal_to_noise: float = MIN_SIGNAL_TO_NOISE  # of the flux

    effects: Effects = NO_EFFECTS
    rows: BatchRows = attrs.field(factory=BatchRows)
    excess: ExcessNoise = attrs.field(factory=ExcessNoise)
    sky: tuple[float, float] | None = None  # the level and scatter of backgrounds that are fitted
    source_errors: SourceErrors = attrs.field(factory=SourceErrors)

    @cached_property
    def packed(self) -> PackedProfiles:
        """The profile as the kernels take it.

        Its errors are those of the noise model alone; the screens scale them.
        """
        noise = self.expected_chi2, self.saturation, ExcessNoise(self.excess.variance)
        return PackedProfiles.of(self.family, *noise, self.effects, self.rows, learning=True)

    @property
    def is_as_expected(self) -> bool:
        """Whether the stated noise alone explains the stars' chi-square."""
        return self.expected_chi2 == ExpectedChi2() and not self.excess.variance

    def on(self, x: Array) -> Self:
        """The same working profile on another stretch `x` of the standard grid."""
        effects = attrs.evolve(self.effects, shapes=resample(self.family.x, self.effects.shapes, x))
        return attrs.evolve(self, family=self.family.on(x), effects=effects)

    @cached_property
    def _rule(self) -> Array:
        sky = (self.sky[0], self.sky[1] ** -2) if self.sky else (0, 0)
        limits = self.flux_cap, self.sigmas, chi2_quantiles(self.sigmas), self.reference_scatter
        rule = *limits, *sky, self.use_references, self.needs_colour, self.uncertainty
        return np.array([(self.min_signal_to_noise, *rule)], _RULES)

    def judge(self, batch: WindowBatch, fitted: Fit) -> tuple[Array, Array]:
        """Each window's `Reason`, and for those that are used, its `STAR`."""
        columns = (*(getattr(batch, name) for name in _JUDGED), self.source_errors.of(batch))
        windows = tuple(map(read_only, columns))
        stars, rules = np.empty(len(batch), STAR), (self.packed.headers, self._rule)
        return _judge(windows, fitted.columns(), rules, stars), stars

    def accepts(self, batch: WindowBatch, fitted: Fit | None = None) -> Array:
        """Whether each window passes the screens. Pass their fits if they are at hand."""
        return self.judge(batch, fitted or fit(batch, self.packed))[0] == Reason.USED

    def explain(self, batch: WindowBatch, reasons: Array) -> None:
        """Name the likely cause of each poor fit. This changes the counts, not the profile."""
        rows = np.flatnonzero(reasons == Reason.POOR_FIT)
        if not len(rows):
            return
        poor = batch.take(rows)
        fitted, shapes = fit_with_shapes(poor, self.packed)
        one_sample = np.abs(shapes.spike) > _ONE_SAMPLE * (fitted.chi2 - 1) * fitted.dof
        flat_top = (poor.samples == np.nanmax(poor.samples, axis=0)).sum(axis=0) > 1
        reasons[rows] = np.select(
            [flat_top, one_sample & (shapes.spike > 0), shapes.amounts[0] > 0],
            [Reason.SATURATED, Reason.COSMIC_RAY, Reason.COMPANION],
            Reason.POOR_FIT,
        )

    def blended(self, earlier: "WorkingProfile", share: float) -> Self:
        """This profile with its screens averaged with those of the `earlier` runs.

        `share` is this run's share of all the windows.
        """

        def mean(ours: Any, theirs: Any, power: int = 1) -> Any:
            powers = np.power([ours, theirs], power)
            return (np.average(powers, 0, [share, 1 - share]) ** (1 / power)).tolist()

        chi2 = mean(attrs.astuple(self.expected_chi2), attrs.astuple(earlier.expected_chi2))
        noise = mean(attrs.astuple(self.excess), attrs.astuple(earlier.excess))
        sky = self.sky and earlier.sky and tuple(mean(self.sky, earlier.sky))
        return attrs.evolve(
            self,
            expected_chi2=ExpectedChi2(*chi2),
            excess=ExcessNoise(*noise),
            reference_scatter=mean(self.reference_scatter, earlier.reference_scatter, 2),
            flux_cap=max(self.flux_cap, earlier.flux_cap),
            sigmas=self.sigmas if 2 * share > 1 else earlier.sigmas,
            sky=sky or self.sky or earlier.sky,
        )


@step
def _barred(flag: int, excluded: int, needs_colour: bool) -> int:
    if excluded:
        return FIRST_RULE + excluded - 1
    if flag:
        for entry in range(len(_BARRING)):
            if flag & _BARRING[entry, 0]:
                return _BARRING[entry, 1]
    return Reason.NO_COLOUR.value if needs_colour and flag & Flag.DEFAULT_COLOUR.value else 0


@kernel
def _judge(windows: Any, fitted: Any, rules: Any, stars: Array) -> Array:
    start, colour, ac_position, background, read_noise, reference, stated = windows[:7]
    time, excluded, repeated = windows[7:]
    position, error, flux, flux_error, chi2, flag, level, dof, conditions, node = fitted
    header, rule, reasons = rules[0][0], rules[1][0], np.zeros(len(stars), np.int8)
    for row in range(len(stars)):
        reasons[row] = _barred(flag[row], excluded[row], rule.needs_colour)
        if not reasons[row] and too_faint(flux[row], flux_error[row], rule.min_signal_to_noise):
            reasons[row] = Reason.TOO_FAINT.value
        if reasons[row]:
            continue
        # The working profile's uncertainty widens the tests, so rare colours are not shut out.
        nearest = int((colour[row] + 1) * (COLOUR_NODES - 1) / 2 + 0.5)
        model_variance = rule.uncertainty[nearest] ** 2 + conditions[row, MODEL_VARIANCE]
        expected_chi2 = header.chi2_floor + header.chi2_slope * flux[row]
        variance = max(error[row] ** 2 - conditions[row, MODEL_VARIANCE], 1e-6 * error[row] ** 2)
        variance *= expected_chi2
        usual = expected_chi2 * (1 + model_variance / variance)
        if fits_poorly(chi2[row], rule.chi2_limits[dof[row]], usual):
            reasons[row] = Reason.POOR_FIT.value
            continue
        star, best = stars[row], position[row]
        star.precision = star.pull = 0.0
        if rule.use_references and math.isfinite(reference[row]) and not abs(stated[row]) > 1e9:
            spread = rule.reference_scatter**2 + _EXACT**2
            spread += stated[row] ** 2 if math.isfinite(stated[row]) else 0.0
            offset = position[row] - reference[row]
            if far_from_reference(offset, variance + spread + model_variance, rule.sigmas):
                reasons[row] = Reason.WRONG_REFERENCE.value
                continue
            spread += repeated[row]
            star.precision, star.pull = 1 / spread, offset * spread / (variance + spread)
            best = reference[row] + star.pull
        star.first_x = start[row] - best - conditions[row, AMOUNTS]
        star.colour, star.time, star.fitted_node = colour[row], time[row], node[row]
        star.across = across_coordinate(header, ac_position[row])
        star.flux, star.level = flux[row], level[row]
        star.read_variance = read_noise[row] ** 2 + header.extra_variance
        star.free = 1.0 if math.isnan(background[row]) else 0.0
        star.level_precision = star.free * rule.sky_precision
        star.level_pull = rule.sky - level[row]
        star.scale, star.share = 1 / expected_chi2, min(1.0, rule.flux_cap / flux[row])
        star.information = star.share / variance
    return reasons
