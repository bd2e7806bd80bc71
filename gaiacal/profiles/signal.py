"""A super-resolved profile."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, frozen_array, positive
from gaiacal.errors import SettingError
from gaiacal.instrument.focal_plane import GAIA_UAS_PER_PIXEL
from gaiacal.plotting import Axes, axes_for
from gaiacal.profiles.sampling import STENCIL, full_width, grid, resample


@attrs.frozen(repr=False)
class Signal:
    """A star's profile along scan, including the pixel's response, with its uncertainty.

    `signal(x)` is the share of the star's flux in a pixel centred x pixels from it.

    Args:
        x: An even grid, in pixels.
        values: The share of a star's light in a sample at each x.
        uncertainty: The standard error of each value, if it is known.
        uas_per_pixel: The scale of the instrument, by default Gaia's.
        position_uncertainty: The position error from the signal's own noise, in pixels, if known.
    """

    x: Array = array_field()
    values: Array = array_field()
    uncertainty: Array = attrs.field(
        default=attrs.Factory(lambda self: np.zeros_like(self.values), takes_self=True),
        converter=frozen_array,
        eq=False,
        repr=False,
    )

    uas_per_pixel: float = attrs.field(default=GAIA_UAS_PER_PIXEL, validator=positive, repr=False)
    position_uncertainty: float = attrs.field(default=np.nan, eq=False, repr=False)

    def __repr__(self) -> str:
        return f"<Signal from {self.x[0]:g} to {self.x[-1]:g} pixels, FWHM {self.fwhm:.3f}>"

    def __attrs_post_init__(self) -> None:
        if not self.x.shape == self.values.shape == self.uncertainty.shape:
            raise SettingError("x, values and uncertainty must have the same length")
        steps = np.diff(self.x)
        if len(self.x) < STENCIL or steps.min() <= 0 or np.ptp(steps) > 1e-6 * steps[0]:
            raise SettingError(f"x must rise in even steps, through {STENCIL} points or more")
        if self.values.max() <= 0 or not (self.uncertainty >= 0).all():
            raise SettingError("a signal needs a positive peak and no negative uncertainty")

    @classmethod
    def mean(cls, signals: Sequence["Signal"]) -> Self:
        """The average (Eq. 19), over the range that most of the signals cover.

        Its uncertainty is their mean one, since signals of one calibration share their errors.
        """
        if not signals:
            raise SettingError("give at least one signal")
        x = signals[0].x
        if not all(np.array_equal(signal.x, x) for signal in signals):
            x = grid(*np.median([signal.x[[0, -1]] for signal in signals], axis=0))
        values = np.mean([each.on(x) for each in signals], axis=0)
        errors = np.mean([np.interp(x, each.x, each.uncertainty) for each in signals], axis=0)
        in_position = float(np.mean([each.position_uncertainty for each in signals]))
        return cls(x, values, errors, signals[0].uas_per_pixel, in_position)

    def __call__(self, x: ArrayLike) -> Array:
        return resample(self.x, self.values, x)

    def derivative(self, x: ArrayLike) -> Array:
        """The slope at `x`, in shares of the flux a pixel."""
        return resample(self.x, self.values, x, derivative=True)

    def on(self, x: Array) -> Array:
        """Like calling the signal, but with no interpolation where `x` is its own grid."""
        return self.values if np.array_equal(x, self.x) else self(x)

    @property
    def fwhm(self) -> float:
        """The full width at half maximum, in pixels."""
        return full_width(self.x, self.values)

    def shifted(self, pixels: float) -> Self:
        """The same signal, moved towards larger x by this number of `pixels`."""
        return attrs.evolve(self, values=self(self.x - pixels))

    def mirrored(self) -> Self:
        """The signal reflected about x = 0."""
        return attrs.evolve(
            self, x=-self.x[::-1], values=self.values[::-1], uncertainty=self.uncertainty[::-1]
        )

    def symmetrised(self) -> Self:
        """The signal's even part (Eq. 20)."""
        return attrs.evolve(self, values=(self.values + self(-self.x)) / 2)

    def widened(self, factor: float) -> Self:
        """The signal stretched about x = 0 by a `factor`, with the same flux."""
        return attrs.evolve(self, values=self(self.x / factor) / factor)

    def plot(self, axes: Axes | None = None, label: str = "signal") -> Axes:
        """Draw the signal with a band of 1σ and a `label`, on Matplotlib `axes` or on new ones."""
        axes = axes_for(axes, "share of the flux in a pixel")
        (line,) = axes.plot(self.x, self.values, label=label)
        low, high = self.values - self.uncertainty, self.values + self.uncertainty
        axes.fill_between(self.x, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
        return axes
