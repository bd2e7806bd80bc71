"""What a bank holds about one unit."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, as_tuple, one_of
from gaiacal.instrument.clock import NO_TIME
from gaiacal.profiles.basis import Basis
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.signal import Signal
from gaiacal.windows.lookup import COLOUR_NODES, Lookup, Misfit


@attrs.frozen
class Interval:
    """The half-open span of time in which one calibration holds for one unit."""

    unit: int
    start: int
    end: int
    series: int  # stays the same while data are added and the ends move
    calibration: int
    id: int = attrs.field(default=0, eq=False)


@attrs.frozen
class Evidence:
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
    misfit: Misfit
    saturation: float | None
    evidence: Evidence
    uncertainty_limit: float  # a colour with more is uncalibrated
    uncertainty: Array = array_field()  # of a position, in pixels, at `COLOUR_NODES` colours
    signal_uncertainty: Array = array_field(ndim=2)  # on an even grid of colour and x

    def uncertainty_at(self, colour: ArrayLike) -> Array:
        return np.interp(np.asarray(colour), np.linspace(-1, 1, COLOUR_NODES), self.uncertainty)

    def supports(self, colour: ArrayLike) -> Array:
        return self.uncertainty_at(colour) <= self.uncertainty_limit

    def signal(self, colour: float, across: float = 0.0) -> Signal:
        x, (colours, points) = self.family.x, self.signal_uncertainty.shape
        nearness = np.maximum(1 - np.abs((colour + 1) / 2 * (colours - 1) - np.arange(colours)), 0)
        coarse = nearness @ self.signal_uncertainty
        uncertainty = np.interp(x, np.linspace(x[0], x[-1], points), coarse)
        return Signal(x, self.family.values(colour, across), uncertainty)

    def lookup(self, family: SignalFamily | None = None) -> Lookup:
        return Lookup.of(
            family or self.family,
            self.misfit,
            self.saturation,
            self.uncertainty,
            self.uncertainty_limit,
        )


@attrs.frozen
class UnitCalibration:
    """A unit's signals, and the basis in which they become templates."""

    signals: UnitSignals
    basis: Basis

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

    def lookup(self, correct: bool) -> Lookup:
        """With `correct`, each template has its stored discrepancy added back."""
        return self.signals.lookup(None if correct else self.templates)
