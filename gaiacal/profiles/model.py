"""The model that `locate` fits: one unit's signals, how well they are known, and their basis."""

import math
import warnings
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, as_tuple, one_of
from gaiacal.errors import GaiacalWarning, SettingError
from gaiacal.flags import Flag
from gaiacal.instrument.clock import NO_TIME
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.profiles.basis import Basis
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.signal import Signal
from gaiacal.profiles.template import Template
from gaiacal.sources.bins import TemperatureBins
from gaiacal.sources.source import Source

COLOUR_NODES = 33  # at which uncertainties are kept, evenly spaced in the colour coordinate
SIGNAL_UNCERTAINTY_SHAPE = (7, 25)  # colours, x


@attrs.frozen
class ExpectedChi2:
    """The reduced chi-square of a typical star: floor + slope × flux.

    The floor covers understated noise, and the slope a misfit that is a share of the flux.
    """

    floor: float = 1.0
    slope: float = 0.0

    def __call__(self, flux: Array) -> Array:
        return self.floor + self.slope * flux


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


@attrs.frozen
class UnitSignals:
    """A unit's signals, and how well they are known."""

    family: SignalFamily
    origin: str = attrs.field(validator=one_of("reference", "profile"))
    expected_chi2: ExpectedChi2
    saturation: float | None
    sample: CalibrationSample
    uncertainty_limit: float  # a colour with more is uncalibrated
    uncertainty: Array = array_field()  # of a position, in pixels, at `COLOUR_NODES` colours
    signal_uncertainty: Array = array_field(ndim=2)  # on an even grid of colour and x

    def uncertainty_at(self, colour: ArrayLike) -> Array:
        return np.interp(np.asarray(colour), np.linspace(-1, 1, COLOUR_NODES), self.uncertainty)

    def supports(self, colour: ArrayLike) -> Array:
        return self.uncertainty_at(colour) <= self.uncertainty_limit

    def bin_temperatures(self, bins: TemperatureBins) -> dict[int, float]:
        """The temperature, in K, of each bin that has a usable template."""
        usable = self.supports(bins.coordinate(bins.centres))
        if not usable.any():  # the stars' colours lie between two centres
            best = np.linspace(-1, 1, COLOUR_NODES)[self.uncertainty.argmin()]
            typical = float(bins.temperature(best))
            return {int(bins.index(typical)): typical}
        return {int(index): float(bins.centres[index]) for index in np.flatnonzero(usable)}

    def signal(self, colour: float, across: float = 0.0) -> Signal:
        x, (colours, points) = self.family.x, self.signal_uncertainty.shape
        nearness = np.maximum(1 - np.abs((colour + 1) / 2 * (colours - 1) - np.arange(colours)), 0)
        coarse = nearness @ self.signal_uncertainty
        uncertainty = np.interp(x, np.linspace(x[0], x[-1], points), coarse)
        return Signal(x, self.family.values(colour, across), uncertainty)


@attrs.frozen
class UnitModel:
    """One unit's signals in one interval, and the basis in which they become templates."""

    signals: UnitSignals
    basis: Basis
    instrument: FocalPlane
    unit: Unit

    @cached_property
    def bin_temperatures(self) -> dict[int, float]:
        """The temperature, in K, of each bin that has a usable template."""
        return self.signals.bin_temperatures(self.instrument.bins)

    def bin_templates(self) -> dict[int, Template]:
        """The templates that a bank lists: one for each usable bin, at the middle of the CCD."""
        return {index: self.template(kelvin) for index, kelvin in self.bin_temperatures.items()}

    def template(
        self, temperature: float | Source | None = None, *, ac_position: float | None = None
    ) -> Template:
        signals, bins, scale = self.signals, self.instrument.bins, self.instrument.uas_per_pixel
        flag = 0
        if isinstance(temperature, Source):
            temperature = temperature.temperature
        if temperature is None or math.isnan(temperature):
            temperature = bins.default
            flag |= Flag.DEFAULT_COLOUR if bins.count > 1 else 0
        elif temperature <= 0:
            raise SettingError(f"temperature must be above 0 K, not {temperature}", temperature)
        flag |= Flag.COLOUR_CLAMPED if bins.outside(temperature) else 0
        colour = float(bins.coordinate(temperature))
        uncertainty = float(signals.uncertainty_at(colour)) * scale
        if not signals.supports(colour):
            flag |= Flag.COLOUR_UNCALIBRATED
            warnings.warn(
                f"this unit was calibrated with too few stars near {temperature:.0f} K: "
                f"its template there is uncertain by {uncertainty:.0f} µas",
                GaiacalWarning,
                stacklevel=3,
            )
        across = 0.0 if ac_position is None else float(signals.family.across(ac_position))
        fitted = Template.fit(signals.signal(colour, across), self.basis_at(across), scale)
        return attrs.evolve(fitted, uncertainty=uncertainty, flag=flag)

    def basis_at(self, across: float) -> Basis:
        """The stored basis is for mid-CCD. A learned one bends with the signals across the CCD."""
        family, basis = self.signals.family, self.basis
        if basis.kind != "learned" or across == 0 or not family.orders[:, 1].any():
            return basis
        colours = np.linspace(-1, 1, COLOUR_NODES)
        middle, here = (resample(family.x, family.values(colours, a), basis.x) for a in (0, across))
        bends = np.linalg.lstsq(basis.project(middle), here - middle, rcond=1e-6)[0]
        return Basis.orthonormalised(basis.kind, basis.functions + bends, basis.weight)

    @cached_property
    def templates(self) -> SignalFamily:
        """The plain fits. Coefficients are linear in the signal, so each shape has its own."""
        family, basis = self.signals.family, self.basis
        fits = basis.project(resample(family.x, family.shapes, basis.x)) @ basis(family.x)
        if basis.kind != "learned":
            return attrs.evolve(family, shapes=fits)
        # Since the basis bends, the discrepancy of mid-CCD holds everywhere.
        in_colour, in_across = family.orders.T
        at_middle = np.cos(in_across * np.pi / 2) * (in_colour[:, None] == in_colour)
        discrepancy = (at_middle * (in_across == 0)[:, None]) @ (family.shapes - fits)
        return attrs.evolve(family, shapes=family.shapes - discrepancy)
