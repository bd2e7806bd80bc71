"""How an instrument ages over years, and how its CCDs differ."""

from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, not_negative, positive, whole_number
from gaiacal.errors import SettingError
from gaiacal.instrument import clock
from gaiacal.instrument.focal_plane import FocalPlane

_RELAXATION_DAYS = 300.0
_ICE_DAYS = 200.0
_ICE_LEFT = 0.5  # of the earlier rate, after each decontamination
_FLARES, _FLARE_SHARE = 3, 0.25  # solar flares, and the share of the damage that they do
_NOT_ASTROMETRIC = {"gaia": (4, 9)}  # row and strip


class CcdTraits(NamedTuple):
    """One CCD's departures from the nominal one."""

    height_nm: float = 0.0  # as Zernike focus
    tilt_nm: float = 0.0  # the change of that focus from its middle to its edge across scan
    blur: float = 0.0  # added to the variance of its response, in pixels²
    red_response: float = 0.0  # the logarithm of its gain at 1,000 nm over that at 700
    trap_density: float = 1.0


@attrs.frozen
class Mission:
    """Years of observing, for a `Simulator`. Its events and gaps are the instrument's `events`.

    Focus relaxes, steps at an event of one telescope, and settles again after an event of all,
    which also clears the ice. Traps need a `Detector` that has them.

    Args:
        seed: Chooses the signs, the sizes within a factor of 1.5, and each CCD's traits.
        start, end: The mission's span, in UTC. By default that of Gaia DR4.
        relaxation_nm: By how much each telescope's Zernike focus relaxes.
        refocus_nm: The step of the focus at a refocusing.
        settling_nm, settling_days: The jump of the focus at a decontamination, and the time in
            which that fades.
        ice_depth: The optical depth at 500 nm that the first ice tends to.
        damage_growth: The density of traps at the end over that at the start. At the end it is
            that of the detector.
        height_nm, tilt_nm: The scatter of the CCDs' focus, and of its change from middle to edge.
        blur: The scatter of the CCDs' variance of charge diffusion, in pixels².
        red_response: The scatter of the logarithm of their gain at 1,000 nm over that at 700.
        trap_scatter: The scatter of the logarithm of their density of traps.
    """

    seed: int = attrs.field(default=0, validator=whole_number(0, 2**63))
    start: clock.TimeLike = "2014-07-25T10:30"
    end: clock.TimeLike = "2020-01-20T22:00"
    relaxation_nm: float = attrs.field(default=10.0, validator=not_negative)
    refocus_nm: float = attrs.field(default=5.0, validator=not_negative)
    settling_nm: float = attrs.field(default=3.0, validator=not_negative)
    settling_days: float = attrs.field(default=25.0, validator=positive)
    ice_depth: float = attrs.field(default=0.2, validator=not_negative)
    damage_growth: float = attrs.field(default=6.0, validator=positive)
    height_nm: float = attrs.field(default=5.0, validator=not_negative)
    tilt_nm: float = attrs.field(default=1.5, validator=not_negative)
    blur: float = attrs.field(default=0.015, validator=not_negative)
    red_response: float = attrs.field(default=0.05, validator=not_negative)
    trap_scatter: float = attrs.field(default=0.25, validator=not_negative)

    def __attrs_post_init__(self) -> None:
        if self.span[0] >= self.span[1]:
            raise SettingError("a mission must end after it starts")

    @classmethod
    def varied(cls, seed: int) -> Self:
        """A mission whose sizes and times a `seed` draws from half to twice their defaults."""
        rng = np.random.default_rng([seed, 0])
        sizes = [field for field in attrs.fields(cls) if isinstance(field.default, float)]
        return cls(seed, **{size.name: size.default * 2 ** rng.uniform(-1, 1) for size in sizes})

    @property
    def span(self) -> tuple[int, int]:
        """The mission's start and end, in nanoseconds since 1970."""
        return clock.instant(self.start), clock.instant(self.end)

    def has(self, instrument: FocalPlane, unit: Array) -> Array:
        """Whether each `unit`, an index of the `instrument`'s, observes."""
        absent = _NOT_ASTROMETRIC.get(instrument.name)
        return np.array([each[1:] != absent for each in instrument.units])[unit]

    def draw_times(self, instrument: FocalPlane, rng: np.random.Generator, count: int) -> Array:
        """`count` instants outside the `instrument`'s gaps, from `rng`, in ns since 1970."""
        time, wanted = np.zeros(count, np.int64), np.ones(count, bool)
        while wanted.any():
            time[wanted] = rng.integers(*self.span, wanted.sum())
            wanted[:] = False
            for event in instrument.events:
                wanted |= (event.start <= time) & (time < event.end)
        return time

    def focus_nm(self, instrument: FocalPlane, telescope: int, time: Array) -> Array:
        """The Zernike focus of the `instrument`'s `telescope`, at each `time` (ns since 1970)."""
        rng = np.random.default_rng([self.seed, 1, telescope])
        days = (time - self.span[0]) / clock.DAY
        focus = _signed(rng) * self.relaxation_nm * np.exp(-days / (_RELAXATION_DAYS * _near(rng)))
        for event in instrument.events:
            since, size = (time - event.end) / clock.DAY, _signed(rng)
            if event.telescope is None:
                fading = np.exp(-np.abs(since) / (self.settling_days * _near(rng)))
                focus += size * self.settling_nm * fading * (since >= 0)
            elif event.concerns(telescope):
                focus += size * self.refocus_nm * (since >= 0)
        return np.asarray(focus)

    def ice(self, instrument: FocalPlane, telescope: int, time: Array) -> Array:
        """The ice's optical depth at 500 nm in a `telescope` of the `instrument`, at each `time`.

        Times are in nanoseconds since 1970.
        """
        rng = np.random.default_rng([self.seed, 2, telescope])
        cleared = np.sort([0, *(e.end for e in instrument.events if e.telescope is None)])
        count = np.searchsorted(cleared, time, "right") - 1
        days = (time - np.maximum(cleared[count], self.span[0])) / clock.DAY
        final = self.ice_depth * _near(rng) * _ICE_LEFT**count
        return np.asarray(-final * np.expm1(-np.maximum(days, 0) / (_ICE_DAYS * _near(rng))))

    def damage(self, time: Array) -> Array:
        """The density of traps at each `time` (ns since 1970), over that at the end.

        It has a steady growth, and a few solar flares.
        """
        share = np.clip((time - self.span[0]) / (self.span[1] - self.span[0]), 0, 1)
        flares = np.random.default_rng([self.seed, 3]).random((_FLARES, 1))
        grown = (1 - _FLARE_SHARE) * share + _FLARE_SHARE * (share > flares).mean(axis=0)
        return np.asarray((1 + (self.damage_growth - 1) * grown) / self.damage_growth)

    def traits(self, ccd: int) -> CcdTraits:
        """The traits of a `ccd`, which is given by its place in the instrument's `ccds`."""
        scatters = self.height_nm, self.tilt_nm, self.blur, self.red_response, self.trap_scatter
        rng = np.random.default_rng([self.seed, 4, ccd])
        height, tilt, blur, red, traps = rng.normal(0, scatters)
        return CcdTraits(height, tilt, blur, red, np.exp(traps))


def _near(rng: np.random.Generator) -> float:
    return float(1.5 ** rng.uniform(-1, 1))


def _signed(rng: np.random.Generator) -> float:
    return _near(rng) * float(rng.choice([-1, 1]))
