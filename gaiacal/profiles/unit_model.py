"""The model that `locate` fits, which hands out signals and templates."""

import math
import warnings
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.errors import GaiacalWarning, SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.instrument.source import Source
from gaiacal.instrument.spectrum import electrons
from gaiacal.profiles.effects import UNKNOWN_GROUP_ERROR, Conditions
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.regressors import label_of
from gaiacal.profiles.signals import COLOUR_NODES, UnitSignals
from gaiacal.profiles.variables import BRIGHTNESS, BUILT_IN, KEY_DEFAULTS
from gaiacal.templates.basis import Basis
from gaiacal.templates.sampling import resample
from gaiacal.templates.signal import Signal
from gaiacal.templates.template import Template
from gaiacal.windows.flags import Flag


def number_in(name: str, value: Any, unit: str | None = None) -> float:
    """A number in `unit`, from a plain one or an astropy quantity. None gives NaN."""
    try:
        if hasattr(value, "to_value"):
            from astropy import units

            value = value.to_value(unit, units.temperature())
        return math.nan if value is None else float(value)
    except (TypeError, ValueError) as error:
        wanted = f"one number{f', in {unit}' if unit else ''}"
        raise SettingError(f"{name} must be {wanted}, not {value!r}", value) from error


@attrs.frozen
class UnitModel:
    """One unit's signals in one interval, and the basis in which they become templates.

    `TemplateBank.model` gives one.

    Args:
        signals: The signal as a function of colour, place, brightness and the other variables.
        basis: The functions of its templates, at the middle of the CCD.
        instrument: The focal plane.
        unit: Whose model it is.
    """

    signals: UnitSignals = attrs.field(repr=False)
    basis: Basis = attrs.field(repr=False)
    instrument: FocalPlane = attrs.field(repr=False)
    unit: Unit

    @property
    def variables(self) -> dict[str, tuple[float, float]]:
        """Beside colour and place, what the signal varies with, and the calibrated ranges."""
        effects, colour = self.signals.effects, self.signals.family.typical_colour
        ranges = {axis.name: np.array([axis.low, axis.high]) for axis in effects.layout.axes}
        factors = {BRIGHTNESS.name: np.polynomial.Chebyshev(effects.flux_factor)(colour)}
        return {n: tuple((ranges[n] / factors.get(n, 1)).tolist()) for n in effects.variables}

    @property
    def groups(self) -> list[dict[str, str]]:
        """Each group's label for each key. The first is the one that `template` takes unasked."""
        return self.signals.effects.layout.group_labels

    @property
    def drifts(self) -> bool:
        """Whether the data showed the signal to change in time."""
        return self.signals.effects.drifts

    def signal(self, temperature: float | Source | None = None, **conditions: Any) -> Signal:
        """What `locate` fits to a star. `temperature` and `conditions` are as for `template`."""
        return self.template(temperature, **conditions).signal

    def template(
        self,
        temperature: float | Source | None = None,
        *,
        magnitude: float | None = None,
        time: clock.TimeLike | None = None,
        ac_position: float | None = None,
        **columns: Any,
    ) -> Template:
        """The template of one star. Numbers may be astropy quantities.

        Args:
            temperature: The colour temperature in K, or a `Source`, which has a magnitude too.
            magnitude: In G. By default that of a typical calibration star.
            time: In UTC. By default that of the newest calibration windows.
            ac_position: Across scan, in pixels. By default the middle of the CCD.
            **columns: Any other variable or key by its column's name, such as `flux` in
                electrons, `injection_distance` in lines, or `gate`. By default a typical value,
                and the first of `groups`.
        """
        if isinstance(temperature, Source):
            magnitude = temperature.magnitude if magnitude is None else magnitude
            temperature = temperature.temperature
        signals, scale = self.signals, self.instrument.uas_per_pixel
        colour, flag = self._colour(number_in("temperature", temperature, "K"))
        conditions, known = self.conditions(magnitude, time, columns)
        uncertainty = float(signals.uncertainty_at(colour, conditions))
        doubts = []
        if not signals.supports(colour):
            flag |= Flag.COLOUR_UNCALIBRATED
            doubts.append(f"too few stars near {self.instrument.bins.temperature(colour):.0f} K")
        if beyond := signals.effects.out_of_range(colour, conditions):
            flag |= Flag.OUT_OF_RANGE
            doubts.append(f"no stars of that {' or '.join(beyond)}")
        if not known:
            flag = flag | Flag.UNKNOWN_GROUP
            uncertainty = math.hypot(uncertainty, UNKNOWN_GROUP_ERROR)
            doubts.append("no stars of that group")
        if doubts:
            message = f"this unit was calibrated with {' and '.join(doubts)}: its template there "
            message += f"is uncertain by {uncertainty * scale:.0f} µas or more"
            warnings.warn(message, GaiacalWarning, stacklevel=3)
        across = float(signals.family.across(number_in("ac_position", ac_position, "pixel")))
        signal = signals.signal(colour, across, conditions)
        fitted = Template.fit(signal, self.basis_at(across), scale)
        return attrs.evolve(fitted, uncertainty=uncertainty * scale, flag=flag)

    def conditions(
        self, magnitude: float | None, time: clock.TimeLike | None, columns: dict[str, Any]
    ) -> tuple[Conditions, bool]:
        """`template`'s `magnitude`, `time` and `columns` in the model's terms, and whether their
        group is known.
        """
        effects, groups = self.signals.effects, self.groups
        names = {*BUILT_IN, *(axis.name for axis in effects.layout.axes)}
        if unknown := columns.keys() - names - groups[0].keys() - KEY_DEFAULTS.keys():
            raise SettingError(
                f"{self.unit} has no variable or key {min(unknown)}; give "
                f"{', '.join(sorted({*names, *groups[0]}))}, or calibrate with it"
            )
        labels = groups[0] | {k: label_of(v) for k, v in columns.items() if k not in names}
        values = {k: number_in(k, v) for k, v in columns.items() if k in names}
        if not math.isnan(magnitude := number_in("magnitude", magnitude, "mag")):
            exposure_s = self.instrument.exposure_s(self.instrument.index(*self.unit), labels)
            values[BRIGHTNESS.name] = float(electrons(magnitude, exposure_s))
        matching = [n for n, group in enumerate(groups) if group.items() <= labels.items()]
        given = {name: value for name, value in values.items() if not math.isnan(value)}
        instant = None if time is None else clock.instant(time)
        return Conditions(given, min(matching, default=0), instant), bool(matching)

    @cached_property
    def bin_temperatures(self) -> dict[int, float]:
        """The temperature, in K, of each bin that has a usable template."""
        return self.signals.bin_temperatures(self.instrument.bins)

    def bin_templates(self) -> dict[int, Template]:
        """Those that a bank lists: one for each usable bin, under typical conditions."""
        return {index: self.template(kelvin) for index, kelvin in self.bin_temperatures.items()}

    def basis_at(self, across: float) -> Basis:
        """At a coordinate from −1 to 1 across the CCD. A learned basis bends with the signals."""
        family, basis = self.signals.family, self.basis
        if basis.kind != "learned" or across == 0 or not family.orders[:, 1].any():
            return basis
        family, colours = self.signals.typical_family, np.linspace(-1, 1, COLOUR_NODES)
        middle, here = (resample(family.x, family.values(colours, a), basis.x) for a in (0, across))
        bends = np.linalg.lstsq(basis.project(middle), here - middle, rcond=1e-6)[0]
        return Basis.orthonormalised(basis.kind, basis.functions + bends, basis.weight)

    @cached_property
    def uncorrected_family(self) -> SignalFamily:
        """The signal family without the templates' discrepancy, for `locate(correct=False)`."""
        family, basis = self.signals.typical_family, self.basis
        # Coefficients are linear in the signal, so each shape has its own discrepancy.
        fits = basis.project(resample(family.x, family.shapes, basis.x)) @ basis(family.x)
        discrepancy = family.shapes - fits
        if basis.kind == "learned":  # since it bends, the discrepancy of mid-CCD holds everywhere
            in_colour, in_across = family.orders.T
            at_middle = np.cos(in_across * np.pi / 2) * (in_colour[:, None] == in_colour)
            discrepancy = (at_middle * (in_across == 0)[:, None]) @ discrepancy
        shapes = self.signals.family.all_shapes[list(family.features)]
        return attrs.evolve(family, shapes=shapes - discrepancy)

    def typical_templates(self, colours: Array) -> Array:
        """[colour, x]: what `locate(correct=False)` fits at these coordinates of `colours`."""
        discrepancy = self.signals.family.values(colours) - self.uncorrected_family.values(colours)
        return self.signals.typical_family.values(colours) - discrepancy

    def _colour(self, temperature: float) -> tuple[float, int]:
        bins, flag = self.instrument.bins, 0
        if math.isnan(temperature):
            temperature, flag = bins.default, Flag.DEFAULT_COLOUR if bins.count > 1 else 0
        elif temperature <= 0:
            raise SettingError(f"temperature must be above 0 K, not {temperature}", temperature)
        flag |= Flag.COLOUR_CLAMPED if bins.outside(temperature) else 0
        return float(bins.coordinate(temperature)), flag
