"""What makes an instrument drift."""

import attrs
import numpy as np

from gaiacal.arrays import Array, finite, one_of
from gaiacal.instrument import clock
from gaiacal.instrument.focal_plane import Unit
from gaiacal.instrument.spectrum import CHANNELS_NM

CAUSES = ("refocus", "contamination", "shift", "trail")

_TRAIL_FLUX = 1e5  # electrons, at which a trail has its nominal size
_TRAIL_PIXELS = 2.0


@attrs.frozen
class Change:
    """A step or a ramp in the instrument.

    Args:
        cause: "refocus", "contamination", "shift" or "trail".
        size: For those causes, in order: nm of Zernike focus; optical depth at 500 nm; µas; and the
            share of a 100,000-electron star's charge that is delayed.
        time: When it begins, in UTC.
        ramp: Whether it grows by `size` each day from then on.
        telescope, row, strip: These select the units that it affects. By default it affects all.
    """

    cause: str = attrs.field(validator=one_of(*CAUSES))
    size: float = attrs.field(validator=finite)
    time: int = attrs.field(converter=clock.instant, repr=lambda time: str(clock.iso(time)))
    ramp: bool = False
    telescope: int | None = None
    row: int | None = None
    strip: int | None = None

    def affects(self, unit: Unit) -> bool:
        """Whether the change affects this `unit`."""
        wanted = (self.telescope, self.row, self.strip)
        return all(part in (None, given) for part, given in zip(wanted, unit, strict=True))

    def amount(self, time: Array) -> Array:
        """The change's size at each `time`, which is in nanoseconds since 1970."""
        days = (time - self.time) / clock.DAY
        return self.size * (np.maximum(days, 0) if self.ramp else days >= 0)


def transmission(optical_depth: float) -> Array:
    """The transmission in each spectral channel of a layer that scatters as 1/λ²."""
    return np.exp(-optical_depth * (500 / CHANNELS_NM) ** 2)


def trailed(electrons: Array, share: Array, flux: Array) -> Array:
    """Delay part of each sample's charge [sample, star]; faint stars lose more, as to traps."""
    from scipy.signal import lfilter

    captured = electrons * np.clip(share * (flux / _TRAIL_FLUX) ** -0.3, 0, 1)
    kept = np.exp(-1 / _TRAIL_PIXELS)  # the share of the held charge that stays for another sample
    return electrons - captured + lfilter([0, 1 - kept], [1, -kept], captured, axis=0)
