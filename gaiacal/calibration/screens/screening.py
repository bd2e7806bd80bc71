"""Which windows are used, and with what weight. The monitor shares the tests of flux and fit."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.kernels.line.fit import Fit, chi2_quantile, fit, fit_with_shapes
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.effects import NO_EFFECTS, Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.signals import COLOUR_NODES
from gaiacal.windows.batch import BatchRows, WindowBatch
from gaiacal.windows.flags import FAILED, Flag
from gaiacal.windows.reasons import FIRST_RULE, Reason

MIN_SIGNAL_TO_NOISE = 10.0
MEDIAN_SQUARE = 0.4549  # the median square of a unit normal variable
_EXACT = 1e-7  # pixels: the error of a reference position that has none
_ONE_SAMPLE = 0.8  # a cosmic ray is blamed if one sample has this share of the excess chi-square

# The flags that bar a window, each with its reason, in order of precedence.
_BARRING = {
    Flag.UNKNOWN_UNIT: Reason.UNKNOWN_UNIT,
    Flag.BAD_VALUE: Reason.BAD_VALUE,
    Flag.SATURATED: Reason.SATURATED,
    Flag.TOO_FEW_SAMPLES: Reason.TOO_FEW_SAMPLES,
    Flag.NO_STAR: Reason.TOO_FAINT,
    FAILED: Reason.NOT_FITTED,
    Flag.COLOUR_CLAMPED: Reason.COLOUR_OUT_OF_RANGE,
    Flag.VARIABLE_MISSING | Flag.UNKNOWN_GROUP: Reason.MISSING_VARIABLE,
    Flag.OUT_OF_RANGE: Reason.VARIABLE_OUT_OF_RANGE,
}


def too_faint(fitted: Fit, min_signal_to_noise: float = MIN_SIGNAL_TO_NOISE) -> Array:
    """Whether each star's flux is too low for its error; False where the fit failed."""
    return np.asarray(fitted.flux < min_signal_to_noise * fitted.flux_error)


def fits_poorly(fitted: Fit, sigmas: Array | float, expected: Array) -> Array:
    """Whether each reduced chi-square is so many `sigmas` above the `expected` one."""
    return np.asarray(fitted.chi2 > chi2_quantile(sigmas, fitted.dof) * expected)


def barred(batch: WindowBatch, flag: Array, needs_colour: bool = False) -> Array:
    """The `Reason` for which each window is excluded, or barred by its `flag`; else 0."""
    barring = _BARRING | {Flag.DEFAULT_COLOUR * needs_colour: Reason.NO_COLOUR}
    screens = [batch.excluded > 0, *(flag & int(flags) > 0 for flags in barring)]
    return np.select(screens, [batch.excluded + FIRST_RULE - 1, *barring.values()])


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

    @np.errstate(over="ignore", invalid="ignore")  # a window may have absurd values
    def judge(self, batch: WindowBatch, fitted: Fit) -> Array:
        """Each window's `Reason`: the first screen that rejects it, or else 0, which is `USED`."""
        expected_chi2, variance, offset, spread = self._noise(batch, fitted)
        # The working profile's uncertainty widens the tests, so rare colours are not shut out.
        node = np.rint((batch.colour + 1) * ((COLOUR_NODES - 1) / 2)).astype(np.intp)
        of_profile = np.take(self.uncertainty, node, mode="clip") ** 2 + fitted.model_variance
        usual = expected_chi2 * (1 + of_profile / variance)
        far = offset**2 > self.sigmas**2 * (variance + spread + of_profile)
        reasons = barred(batch, fitted.flag, self.needs_colour)
        screens = [reasons > 0, too_faint(fitted, self.min_signal_to_noise)]
        screens += [fits_poorly(fitted, self.sigmas, usual), far]
        return np.select(
            screens, [reasons, Reason.TOO_FAINT, Reason.POOR_FIT, Reason.WRONG_REFERENCE]
        )

    def candidates(self, batch: WindowBatch, fitted: Fit) -> Array:
        """Whether each window is neither barred nor too faint, however well or badly it fits."""
        allowed = barred(batch, fitted.flag, self.needs_colour) == Reason.USED
        return np.asarray(allowed & ~too_faint(fitted, self.min_signal_to_noise))

    def accepts(self, batch: WindowBatch, fitted: Fit | None = None) -> Array:
        """Whether each window passes the screens. Pass their fits if they are at hand."""
        return self.judge(batch, fitted or fit(batch, self.packed)) == Reason.USED

    @np.errstate(over="ignore", invalid="ignore")
    def stars(self, batch: WindowBatch, fitted: Fit) -> Array:
        """A record for each window, of where it is linearised and how much it weighs.

        A star's best position is the weighted mean of the fitted one and its reference.
        """
        expected_chi2, variance, offset, spread = self._noise(batch, fitted)
        precision = 1 / (spread + self.source_errors.of(batch))
        pull = offset / (1 + variance * precision)
        sky, scatter = self.sky or (0.0, np.inf)
        best = fitted.position - offset + pull + fitted.amounts[:, 0]
        free, share = np.isnan(batch.background), np.minimum(1, self.flux_cap / fitted.flux)
        fields = {
            "first_x": batch.window_start - best,  # the first sample's offset from the star
            "fitted_node": fitted.node,
            "colour": batch.colour,
            "across": fitted.conditions[:, 1],  # a working profile always fills the conditions
            "flux": fitted.flux,
            "level": fitted.background,
            "free": free,  # 1 if that background was fitted
            "read_variance": batch.read_noise**2 + self.excess.variance,
            "precision": precision,  # of the reference position; 0 with none
            "pull": pull,  # the best position minus the reference
            "level_precision": free / scatter**2,  # of the background, from other windows
            "level_pull": sky - fitted.background,  # the usual background minus this one
            "scale": 1 / expected_chi2,  # a factor on the samples' weights
            "share": share,  # the share of its own weight that the window is given
            "information": share / variance,  # the window's weight, as 1 / position_error²
        }
        return np.rec.fromarrays(list(fields.values()), [(name, float) for name in fields])

    def _noise(self, batch: WindowBatch, fitted: Fit) -> tuple[Array, Array, Array, Array]:
        """What the screens and the weights expect of each window.

        That is its reduced chi-square; its position's variance without the profile's; its offset
        from its reference position; and that reference's variance, which is infinite with none.
        """
        expected_chi2, whole = self.expected_chi2(fitted.flux), fitted.position_error**2
        variance = np.maximum(whole - fitted.model_variance, 1e-6 * whole) * expected_chi2
        offset, stated = fitted.position - batch.reference_position, batch.stated_reference_error
        known = np.isfinite(offset) & (stated < 1e9) & self.use_references
        spread = self.reference_scatter**2 + _EXACT**2 + stated**2
        return expected_chi2, variance, np.where(known, offset, 0), np.where(known, spread, np.inf)

    def name_poor_fits(self, batch: WindowBatch, reasons: Array) -> None:
        """Put the likely cause of each poor fit into `reasons`. This changes only the counts."""
        rows = np.flatnonzero(reasons == Reason.POOR_FIT)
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

        def mean(ours: Any, theirs: Any) -> Any:
            return np.average([ours, theirs], 0, [share, 1 - share]).tolist()

        chi2 = mean(attrs.astuple(self.expected_chi2), attrs.astuple(earlier.expected_chi2))
        noise = mean(attrs.astuple(self.excess), attrs.astuple(earlier.excess))
        sky = self.sky and earlier.sky and tuple(mean(self.sky, earlier.sky))
        return attrs.evolve(
            self,
            expected_chi2=ExpectedChi2(*chi2),
            excess=ExcessNoise(*noise),
            reference_scatter=mean(self.reference_scatter**2, earlier.reference_scatter**2) ** 0.5,
            flux_cap=max(self.flux_cap, earlier.flux_cap),
            sigmas=self.sigmas if 2 * share > 1 else earlier.sigmas,
            sky=sky or self.sky or earlier.sky,
        )
