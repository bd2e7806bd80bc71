"""A detector that is not linear: traps, brighter-fatter, gates and the flight windows."""

from functools import lru_cache
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, as_tuple, finite, not_negative, requires, whole_number
from gaiacal.errors import SettingError
from gaiacal.jit import kernel

LEAD = 6  # samples before a window whose charge fills traps too
_FULL_WELL = 190_000.0  # electrons
_INJECTED, _INJECTED_LINES = 17_000.0, 4


@kernel
def _transfer(
    samples: Array, held: Array, gamma: Array, alpha: Array, beta: float, release: Array
) -> None:
    """Pass samples [line, window] over traps that hold `held` [window, species], in place."""
    for line in range(len(samples)):
        for k in range(len(gamma)):
            for window in range(samples.shape[1]):  # innermost, since windows are independent
                charge, captured = samples[line, window], 0.0
                if charge > 0.01:
                    cloud = charge**beta
                    room = (gamma[k] * cloud - held[window, k]) / (gamma[k] * cloud / charge + 1)
                    captured = max(room * (1 - np.exp(-alpha[k] * charge / cloud)), 0.0)
                freed = (held[window, k] + captured) * release[k]
                held[window, k] += captured - freed
                samples[line, window] += freed - captured


@attrs.frozen
class Traps:
    """The charge distortion model of Short et al. (2013), for a TDI column.

    A sample of S electrons passes traps that hold n. They capture
    (γ Sᵝ − n) / (γ Sᵝ⁻¹ + 1) × (1 − exp(−α S¹⁻ᵝ)), and free a share 1 − exp(−1 / τ) of their
    charge. The defaults delay a G 19 star by about 500 µas.

    Args:
        capacities: γ for each species: the electrons that it takes from a cloud of one electron.
        release_lines: τ for each species, in TDI lines.
        capture_rates: α for each species.
        beta: How a cloud's volume grows with its charge.
    """

    capacities: tuple[float, ...] = attrs.field(default=(1.1, 2.2, 4.4), converter=as_tuple)
    release_lines: tuple[float, ...] = attrs.field(default=(2.0, 90.0, 1000.0), converter=as_tuple)
    capture_rates: tuple[float, ...] = attrs.field(default=(0.05, 0.02, 0.005), converter=as_tuple)
    beta: float = attrs.field(
        default=0.3, validator=requires(lambda b: 0 < b < 1, "between 0 and 1")
    )

    def __attrs_post_init__(self) -> None:
        species = self.capacities, self.release_lines, self.capture_rates
        positive = all(value > 0 for each in species for value in each)
        if len(set(map(len, species))) > 1 or not positive:
            raise SettingError(
                "give each species a positive capacity, release time and capture rate"
            )

    def transferred(self, samples: Array, held: Array | None = None) -> tuple[Array, Array]:
        """`samples` [line, window] after the traps, and what those then hold, in electrons.

        `held` [window, species] is what they held before; by default nothing.
        """
        samples = np.array(samples, float)
        held = np.zeros((samples.shape[1], len(self.capacities))) if held is None else held.copy()
        gamma, alpha = np.array(self.capacities, float), np.array(self.capture_rates, float)
        release = -np.expm1(-1 / np.array(self.release_lines))
        _transfer(samples, held, gamma, alpha, self.beta, release)
        return samples, held

    def held_after(self, lines: Array, background: Array, period: int) -> Array:
        """The electrons [window, species] in the traps, so many `lines` after a charge injection.

        `background` is in electrons a sample, and the injections' `period` in lines.
        """
        from scipy.interpolate import RegularGridInterpolator

        levels = np.log1p(background)
        grid = np.linspace(levels.min(), levels.max() + 1e-6, 12 if np.ptp(levels) else 2)
        table = _history(self, tuple(np.expm1(grid)), period)
        held = RegularGridInterpolator((np.arange(period), grid), table)
        return np.asarray(held((lines, levels)))


@lru_cache(maxsize=8)
def _history(traps: Traps, backgrounds: tuple[float, ...], period: int) -> Array:
    """The traps' charge [line, background, species] through one period, in the steady state."""
    sky = np.array([backgrounds])
    injected = _INJECTED * (np.arange(period) < _INJECTED_LINES)[:, None]
    held = traps.transferred(sky + injected)[1]
    history = [traps.transferred(sky.repeat(_INJECTED_LINES, axis=0) + _INJECTED, held)[1]]
    while len(history) < period:
        history.append(traps.transferred(sky, history[-1])[1])
    return np.array(history)


@attrs.frozen
class Gate:
    """A TDI gate, which bright stars get. It sees its own part of the CCD, and so of the optics.

    Args:
        number: The gate's number in the instrument's `gates`, which give its exposure.
        brighter_than: It is used for stars brighter than this G magnitude, unless a later gate is.
        focus_nm: Its Zernike focus in nm, relative to that with no gate.
        shift_uas: The shift of its images, in µas.
    """

    number: int = attrs.field(validator=whole_number(1, 99))
    brighter_than: float = attrs.field(validator=finite)
    focus_nm: float = attrs.field(default=0.0, validator=finite)
    shift_uas: float = attrs.field(default=0.0, validator=finite)


@attrs.frozen
class Detector:
    """A simulated detector, linear by default. `flight()` has the effects at about Gaia's sizes.

    Args:
        traps: The charge traps, if any. With them, windows get an `injection_distance`.
        injection_period: Lines between two charge injections.
        brighter_fatter: The share by which an image widens if its peak fills the well.
        gates: The TDI gates, from faint to bright. With any, windows get a `gate`.
        flight_lengths: Whether windows have the lengths of flight: 18 samples down to G 16 and 12
            beyond; in strip 1, 18, 12 and 6.
    """

    traps: Traps | None = None
    injection_period: int = attrs.field(default=2000, validator=whole_number(100, 100_000))
    brighter_fatter: float = attrs.field(default=0.0, validator=not_negative)
    gates: tuple[Gate, ...] = attrs.field(default=(), converter=as_tuple)
    flight_lengths: bool = False

    @classmethod
    def flight(cls) -> Self:
        """Gaia's detector in flight.

        It has traps, brighter-fatter of 1.5%, gates for stars brighter than G 12.5, and the flight
        windows.
        """
        limits = {12: 12.5, 11: 12.0, 10: 11.5, 9: 10.8, 8: 10.0, 7: 9.2, 4: 8.5}
        gates = [Gate(n, limit, 0.5 * (13 - n), 60.0 * (13 - n)) for n, limit in limits.items()]
        return cls(Traps(), brighter_fatter=0.015, gates=gates, flight_lengths=True)

    def gate_of(self, magnitude: Array) -> Array:
        """For each G `magnitude`, the place of its gate in `gates`, from 1; 0 for no gate."""
        place = np.zeros(len(magnitude), int)
        for number, gate in enumerate(self.gates, 1):
            place[magnitude < gate.brighter_than] = number
        return place

    def recorded(
        self,
        electrons: Array,
        background: Array,
        injection_distance: Array,
        trap_density: Array | None = None,
    ) -> Array:
        """The samples [sample, window] that the detector records, in electrons and without noise.

        Args:
            electrons: [sample, window]: the electrons that are expected of the star.
            background: For each window, in electrons a sample.
            injection_distance: For each window, the lines since the last charge injection.
            trap_density: For each window, a factor on what the traps take and give back.
        """
        samples = electrons + background
        if self.brighter_fatter:
            # Charge pushes later charge over each boundary, towards the emptier pixel.
            flow = np.diff(samples, axis=0) * (samples[1:] + samples[:-1]) / 2
            flow *= 1.5 * self.brighter_fatter / _FULL_WELL
            samples[:-1] += flow
            samples[1:] -= flow
        if self.traps:
            lines = np.maximum(injection_distance - LEAD, 0)
            held = self.traps.held_after(lines, background, self.injection_period)
            trapped = self.traps.transferred(samples, held)[0]
            thinned = trap_density is not None
            samples = samples + trap_density * (trapped - samples) if thinned else trapped
        return samples
