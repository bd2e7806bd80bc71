"""The model that `locate` fits, which hands out signals and templates."""

import math
import warnings
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, rms
from gaiacal.errors import GaiacalWarning, SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.clock import NO_TIME
from gaiacal.instrument.focal_plane import FocalPlane, Unit
from gaiacal.instrument.source import Source
from gaiacal.instrument.spectrum import electrons
from gaiacal.kernels.line.fit import Fit, fit
from gaiacal.kernels.line.flagging import allow_for_the_unseen
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.coverage import Coverage, History
from gaiacal.profiles.effects import UNKNOWN_GROUP_ERROR, Conditions
from gaiacal.profiles.regressors import chebyshev, label_of
from gaiacal.profiles.signal import Signal
from gaiacal.profiles.signals import UnitSignals
from gaiacal.profiles.variables import BRIGHTNESS, BUILT_IN, KEY_DEFAULTS
from gaiacal.templates.basis import Basis
from gaiacal.templates.locating import TrialStars
from gaiacal.templates.mixing import all_amounts, mixing_of
from gaiacal.templates.template import Template
from gaiacal.windows.batch import WindowBatch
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
    """One unit's calibration in one validity interval: its profile and template for any star.

    `TemplateBank.model` and `fit_unit` give one.

    Args:
        signals: The signal as a function of colour, place, brightness and the other variables.
        basis: The functions of its templates, which are the same for every star.
        instrument: The focal plane.
        unit: The unit that the model describes.
        history: What the bank knows of the model's interval, such as alarms.
    """

    signals: UnitSignals = attrs.field(repr=False)
    basis: Basis = attrs.field(repr=False)
    instrument: FocalPlane = attrs.field(repr=False)
    unit: Unit
    history: History = attrs.field(factory=History, repr=False, eq=False)

    @cached_property
    def coverage(self) -> Coverage:
        """The conditions that the calibration has seen, and the cost of lying outside them."""
        events = [each for each in self.instrument.events if each.concerns(self.unit.telescope)]
        return Coverage.of(self.signals, events, self.history)

    @property
    def variables(self) -> dict[str, tuple[float, float]]:
        """The calibrated range of each variable that the signal varies with.

        Colour, place and time are not listed.
        """
        effects, colour = self.signals.effects, self.signals.family.typical_colour
        ranges = {axis.name: np.array([axis.low, axis.high]) for axis in effects.layout.axes}
        factors = {BRIGHTNESS.name: np.polynomial.Chebyshev(effects.flux_factor)(colour)}
        return {n: tuple((ranges[n] / factors.get(n, 1)).tolist()) for n in effects.variables}

    @property
    def groups(self) -> list[dict[str, str]]:
        """The groups of windows that have their own profile, each like `{"gate": "12"}`.

        `template` uses the first group by default.
        """
        return self.signals.effects.layout.group_labels

    @property
    def drifts(self) -> bool:
        """Whether the data showed the signal to change in time."""
        return self.signals.effects.drifts

    def signal(self, temperature: float | Source | None = None, **conditions: Any) -> Signal:
        """The signal that `locate` fits to a star.

        `temperature` and `conditions` are as for `template`.
        """
        signal = self.template(temperature, **conditions).signal
        assert signal is not None
        return signal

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
            magnitude: The star's G magnitude. By default that of a typical calibration star.
            time: When it is observed, in UTC. By default the time of the newest calibration data.
            ac_position: Its position across scan, in pixels. By default the middle of the CCD.
            **columns: Any other condition, named as in a window table, such as `flux` in
                electrons, `injection_distance` in lines, or `gate`. By default a typical value,
                and the first of `groups`.
        """
        if isinstance(temperature, Source):
            magnitude = temperature.magnitude if magnitude is None else magnitude
            temperature = temperature.temperature
        signals, scale = self.signals, self.instrument.uas_per_pixel
        colour, flag = self._colour(number_in("temperature", temperature, "K"))
        conditions, known = self.conditions(magnitude, time, columns)
        place = number_in("ac_position", ac_position, "pixel")
        uncertainty, unseen = self._uncertainty(colour, place, conditions)
        flag, gaps = flag | unseen, ["no stars of that time, place or faintness"] * bool(unseen)
        if not signals.supports(colour):
            flag |= Flag.COLOUR_UNCALIBRATED
            gaps.append(f"too few stars near {self.instrument.bins.temperature(colour):.0f} K")
        if beyond := signals.effects.out_of_range(colour, conditions):
            flag |= Flag.OUT_OF_RANGE
            gaps.append(f"no stars of that {' or '.join(beyond)}")
        if not known:
            flag = flag | Flag.UNKNOWN_GROUP
            uncertainty = math.hypot(uncertainty, UNKNOWN_GROUP_ERROR)
            gaps.append("no stars of that group")
        if gaps:
            message = f"this unit was calibrated with {' and '.join(gaps)}: its template there "
            message += f"is uncertain by {uncertainty * scale:.0f} µas or more"
            warnings.warn(message, GaiacalWarning, stacklevel=3)
        across = float(signals.family.across(place))
        signal = signals.signal(colour, across, conditions)
        signal = attrs.evolve(signal, uas_per_pixel=scale, position_uncertainty=uncertainty)
        amounts = signals.effects.amounts(colour, across, conditions)
        return Template(self.basis, self.coefficients(colour, across, amounts), signal, flag=flag)

    def conditions(
        self, magnitude: float | None, time: clock.TimeLike | None, columns: dict[str, Any]
    ) -> tuple[Conditions, bool]:
        """Turn `template`'s `magnitude`, `time` and `columns` into the model's `Conditions`.

        Also return whether the group that they name was calibrated.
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
        """The templates that a bank lists: one for each usable bin, under typical conditions."""
        return {index: self.template(kelvin) for index, kelvin in self.bin_temperatures.items()}

    @cached_property
    def mixing(self) -> Array:
        """The table [amount, order in colour, term] from which `coefficients` are computed."""
        return mixing_of(self.signals, self.basis)

    def coefficients(self, colour: ArrayLike, across: ArrayLike, amounts: Array) -> Array:
        """The template coefficients [..., term] of some stars.

        `colour` and `across` are the stars' colours and positions across scan, scaled to run from
        −1 to 1. `amounts` [..., shape] are the shift and the changes of shape that their other
        conditions cause, from `Effects.amounts`.
        """
        by_order = np.tensordot(all_amounts(np.asarray(across), amounts), self.mixing, 1)
        in_colour = chebyshev(colour, np.arange(self.mixing.shape[1]))
        return np.asarray((in_colour[..., None] * by_order).sum(axis=-2))

    def window_coefficients(self, batch: WindowBatch, fitted: Fit) -> Array:
        """The template coefficients [window, term] of a `batch`, once `fitted` with the signals."""
        across = self.signals.family.across(batch.ac_position)
        return self.coefficients(batch.colour, across, fitted.amounts)

    def packed_templates(
        self, packed: PackedProfiles, place: int, coefficients: Array
    ) -> PackedProfiles:
        """The templates of these `coefficients`, packed for the kernels.

        They take the noise model of the signals at index `place` among the `packed` profiles.
        """
        return packed.combinations(place, self.basis(self.signals.family.x), coefficients)

    @cached_property
    def template_cost(self) -> float:
        """The RMS distance, in µas, between where the templates and the signals put a star.

        It is measured on noise-free windows of all calibrated conditions.
        """
        batch, packed, fitted = TrialStars.of(self.signals, self.instrument.bins)
        templates = self.packed_templates(packed, 0, self.window_coefficients(batch, fitted))
        apart = fit(batch, templates, np.arange(len(batch))).position - fitted.position
        return rms(apart[np.isfinite(apart)]) * self.instrument.uas_per_pixel

    def _uncertainty(
        self, colour: float, place: float, conditions: Conditions
    ) -> tuple[float, int]:
        """The uncertainty of a template's positions in pixels, and its flag.

        The flag is `UNSEEN` if `locate` would give that to a typical calibration star under these
        conditions. Any condition that is left out is taken to be as in the calibration.
        """
        sample, bounds, fitted = self.signals.sample, self.coverage.bounds[0], Fit.empty(1)
        place = (bounds["ac_low"] + bounds["ac_high"]) / 2 if math.isnan(place) else place
        time = NO_TIME if conditions.time is None else conditions.time
        star = WindowBatch.of(np.zeros((4, 1)), colour=colour, ac_position=place, time=time)
        fitted.flux[:] = conditions.values.get(BRIGHTNESS.name, sample.typical_flux)
        photons = sample.windows / sample.information * sample.typical_flux / max(fitted.flux[0], 1)
        fitted.flag[:], fitted.position_error[:] = 0, math.sqrt(photons)
        allow_for_the_unseen(star, self.coverage, np.zeros(1, np.int32), fitted)
        cost = math.sqrt(max(fitted.position_error[0] ** 2 - photons, 0))
        uncertainty = math.hypot(self.signals.uncertainty_at(colour, conditions), cost)
        return uncertainty, int(fitted.flag[0])

    def _colour(self, temperature: float) -> tuple[float, int]:
        bins, flag = self.instrument.bins, 0
        if math.isnan(temperature):
            temperature, flag = bins.default, Flag.DEFAULT_COLOUR if bins.count > 1 else 0
        elif temperature <= 0:
            raise SettingError(f"temperature must be above 0 K, not {temperature}", temperature)
        flag |= Flag.COLOUR_CLAMPED if bins.outside(temperature) else 0
        return float(bins.coordinate(temperature)), flag
