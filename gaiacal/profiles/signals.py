"""A unit's signals under all conditions, and how well they are known."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, as_tuple, one_of
from gaiacal.instrument.clock import NO_TIME
from gaiacal.instrument.colour import TemperatureBins
from gaiacal.profiles.effects import NO_EFFECTS, Conditions, Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.signal import Signal
from gaiacal.profiles.stamp import StampProfile
from gaiacal.profiles.variables import KEY_DEFAULTS

COLOUR_NODES = 33  # uncertainties are kept at this many evenly spaced colour coordinates
SIGNAL_UNCERTAINTY_SHAPE = (7, 25)  # colours, x
TYPICAL = Conditions()


class Seen(NamedTuple):
    """Where and when a calibration's windows were. Older banks did not record that."""

    days: Sequence[Sequence[float]] = ()  # since 1970: the start and the end of each stretch
    across: Sequence[float] = ()  # the ends of their range across scan, as coordinates from −1 to 1
    gated_peak: float | None = None  # electrons: a window with a higher sample may have had a gate


@attrs.frozen
class CalibrationSample:
    """The windows that a calibration rests on, over all the runs that fed it."""

    windows: int
    stars_by_bin: tuple[int, ...] = attrs.field(converter=as_tuple)
    rejected: dict[str, int]
    information: float  # the sum of 1 / position_error², in pixels⁻²
    typical_flux: float
    band_limit: float  # cycles a pixel, where the expected spectrum is down to 0.001
    reference_scatter: float  # pixels, beyond the stated errors
    rejection_sigma: float
    first_time: int = NO_TIME
    last_time: int = NO_TIME
    validation: dict[str, Any] = attrs.field(factory=dict)  # on the newest run's held-out stars
    seen: Seen = attrs.field(factory=Seen)


@attrs.frozen
class UnitSignals:
    """The signal family, the effects on top of it, and what is known of their errors."""

    family: SignalFamily
    origin: str = attrs.field(validator=one_of("reference", "profile"))
    expected_chi2: ExpectedChi2
    saturation: float | None
    sample: CalibrationSample
    uncertainty_limit: float  # a colour with a larger uncertainty counts as uncalibrated
    uncertainty: Array = array_field()  # of a position, in pixels, at `COLOUR_NODES` colours
    signal_uncertainty: Array = array_field(ndim=2)  # on an even grid of colour and x
    effects: Effects = NO_EFFECTS
    excess: ExcessNoise = attrs.field(factory=ExcessNoise)
    unmodelled: float = 0.0  # pixels: what held-out stars showed the model to lack
    stamp: StampProfile | None = None  # the two-dimensional profile, if there is one

    def values(self, colour: Array, across: ArrayLike, conditions: Conditions = TYPICAL) -> Array:
        """The signals [colour, x] on the family's grid."""
        return self.effects.values(self.family, colour, across, conditions)

    def signal(
        self, colour: float, across: float = 0.0, conditions: Conditions = TYPICAL
    ) -> Signal:
        x, (colours, points) = self.family.x, self.signal_uncertainty.shape
        nearness = np.maximum(1 - np.abs((colour + 1) / 2 * (colours - 1) - np.arange(colours)), 0)
        coarse = nearness @ self.signal_uncertainty
        uncertainty = np.interp(x, np.linspace(x[0], x[-1], points), coarse)
        return Signal(x, self.values(np.array([colour]), across, conditions)[0], uncertainty)

    def uncertainty_at(self, colour: ArrayLike, conditions: Conditions = TYPICAL) -> Array:
        """A position's uncertainty in pixels, from the family, effects and unmodelled errors."""
        variance = self._family_uncertainty(colour) ** 2 + self.unmodelled**2
        return np.sqrt(variance + self.effects.variance(colour, conditions))

    @property
    def gated_peak(self) -> float:
        """The level, in electrons, above which a window's highest sample suggests a gate.

        It is infinite if no gate was calibrated. For an older bank with gates, which did not record
        it, it is the peak of a typical star.
        """
        gates = {labels.get("gate") for labels in self.effects.layout.group_labels}
        if gates <= {None, KEY_DEFAULTS["gate"]}:
            return math.inf
        return self.sample.seen.gated_peak or self.sample.typical_flux * self.family.typical.max()

    def supports(self, colour: ArrayLike) -> Array:
        """Whether the calibration had enough stars near each colour."""
        return self._family_uncertainty(colour) <= self.uncertainty_limit

    def bin_temperatures(self, bins: TemperatureBins) -> dict[int, float]:
        """The temperature, in K, of each bin that has a usable template."""
        centres = bins.centres
        usable = self.supports(bins.coordinate(centres))
        if not usable.any():  # the stars' colours lie between two centres
            best = np.linspace(-1, 1, COLOUR_NODES)[self.uncertainty.argmin()]
            typical = float(bins.temperature(best))
            return {int(bins.index(typical)): typical}
        return {int(index): float(centres[index]) for index in np.flatnonzero(usable)}

    def _family_uncertainty(self, colour: ArrayLike) -> Array:
        return np.interp(np.asarray(colour), np.linspace(-1, 1, COLOUR_NODES), self.uncertainty)
