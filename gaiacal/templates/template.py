"""A signal's expansion in a basis, and the error in position that its misfit causes."""

import math
from functools import cached_property
from typing import Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, positive, rms
from gaiacal.errors import SettingError
from gaiacal.instrument.focal_plane import GAIA_UAS_PER_PIXEL
from gaiacal.kernels.line.fit import RESULT_COLUMNS, fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.plotting import Axes
from gaiacal.profiles.family import MARGIN_STEPS, NODES_PER_PIXEL, Support
from gaiacal.profiles.sampling import resample
from gaiacal.profiles.signal import Signal
from gaiacal.templates.basis import Basis
from gaiacal.windows.batch import WindowBatch

_VARIANCE_FLOOR = 1e-3  # of the peak: a measured wing may touch zero


def astrometric_bias(
    signal: Array, slope: Array, template: Array, variance: Array | None = None
) -> Array:
    """The located minus the true position, in pixels: Eq. 5, summed over the last axis.

    The default variance is the photon limit, the signal itself.
    """
    if variance is None:
        variance = np.maximum(signal, _VARIANCE_FLOOR * signal.max(axis=-1, keepdims=True))
    weighted = slope / variance
    return -((signal - template) * weighted).sum(axis=-1) / (slope * weighted).sum(axis=-1)


@attrs.frozen(repr=False)
class Template:
    """A star's profile, approximated by a sum of a few basis functions (Eq. 10).

    `template(x)` is the share of the star's flux in a pixel centred x pixels from it. Equation
    numbers are those of Gai, Busonero & Cancelliere (2013).

    Args:
        basis: The functions that the template is a sum of.
        coefficients: The coefficient of each function.
        signal: The signal that it was fitted to, if any. Without one, `bias` and the like are NaN.
        uas_per_pixel: A pixel's angle in µas, for `bias`; by default the signal's, or else Gaia's.
        uncertainty: The position error from the signal's own noise, in µas; by default the
            signal's.
        flag: The flags that `locate` would set for such a star.

    Examples:
        >>> signal = bank.template(1, 4, 5, temperature=4500).signal
        >>> basis = bank.template(1, 4, 5, temperature=4500).basis.truncated(3)
        >>> len(Template.fit(signal, basis).coefficients)
        3
    """

    basis: Basis
    coefficients: Array = array_field()
    signal: Signal | None = attrs.field(default=None, repr=False)
    uas_per_pixel: float = attrs.field(validator=positive, repr=False)
    uncertainty: float = attrs.field(eq=False)
    flag: int = 0

    @uas_per_pixel.default
    def _scale_of_the_signal(self) -> float:
        return self.signal.uas_per_pixel if self.signal else GAIA_UAS_PER_PIXEL

    @uncertainty.default
    def _that_of_the_signal(self) -> float:
        return self.signal.position_uncertainty * self.uas_per_pixel if self.signal else math.nan

    def __attrs_post_init__(self) -> None:
        if len(self.coefficients) != self.basis.terms:
            raise SettingError(f"this basis takes {self.basis.terms} coefficients")

    def __repr__(self) -> str:
        numbers = ", ".join(f"{each:.4g}" for each in self.coefficients)
        return f"<Template in the {self.basis.kind} basis: {numbers}>"

    @classmethod
    def fit(cls, signal: Signal, basis: Basis, uas_per_pixel: float | None = None) -> Self:
        """The projection of a `signal` on a `basis` (Eq. 15).

        `uas_per_pixel` scales its bias, and is by default the signal's.
        """
        coefficients = basis.project(signal.on(basis.x))
        return cls(basis, coefficients, signal, uas_per_pixel or signal.uas_per_pixel)

    def locate(
        self,
        samples: ArrayLike,
        *,
        background: ArrayLike | None = None,
        read_noise: ArrayLike = 0.0,
    ) -> pd.DataFrame:
        """Fit windows with this template, and return a table like that of `TemplateBank.locate`.

        Args:
            samples: One window's samples in electrons, or an array [window, sample]. NaN masks a
                sample. Positions count from the first sample, in pixels.
            background: The background in electrons per sample: one value, or one for each window.
                By default it is fitted.
            read_noise: The read noise in electrons: one value, or one for each window.
        """
        try:
            values: Array = np.atleast_2d(np.ma.filled(np.ma.asarray(samples, float), np.nan))
            sky, noise = np.asarray(background, float), np.asarray(read_noise, float)
            batch = WindowBatch.of(values.T, background=sky, read_noise=noise)
        except (ValueError, TypeError) as error:
            raise SettingError(
                "give samples as [window, sample], and background and read_noise as one number or "
                f"one for each window ({error})"
            ) from error
        first, last = np.rint(self.basis.x[[0, -1]] * NODES_PER_PIXEL).astype(int).tolist()
        support = Support(first + MARGIN_STEPS // 2, last - MARGIN_STEPS // 2)
        profile = self(support.x)[None]
        packed = PackedProfiles.of_each(support.first_step, profile[None], profile)
        packed.headers["uncertainty"] = np.nan_to_num(self.uncertainty / self.uas_per_pixel)
        found = fit(batch, packed)
        found.flag[:] |= self.flag
        return pd.DataFrame({name: getattr(found, name) for name in RESULT_COLUMNS})

    @cached_property
    def values(self) -> Array:
        """The template on its basis' grid."""
        return self.coefficients @ self.basis.functions

    def __call__(self, x: ArrayLike) -> Array:
        return resample(self.basis.x, self.values, x)

    def derivative(self, x: ArrayLike) -> Array:
        """The slope at `x` pixels, in shares of the flux a pixel."""
        return resample(self.basis.x, self.values, x, derivative=True)

    @property
    def discrepancy(self) -> Array:
        """Signal minus template (Eq. 1), on the basis' grid."""
        return self.signal.on(self.basis.x) - self.values if self.signal else np.nan * self.values

    @property
    def rms_discrepancy(self) -> float:
        """The RMS of the discrepancy, as a share of the signal's peak."""
        return rms(self.discrepancy) / float((self.signal or self).values.max())

    @property
    def chi2(self) -> float:
        """The weighted sum of the squared discrepancy (Eq. 11)."""
        return float(np.square(self.discrepancy) @ self.basis.weight.factors)

    @property
    def bias(self) -> float:
        """The position bias against the template's own signal, in µas (Eq. 5, photon limit)."""
        return self.bias_against(self.signal) if self.signal else math.nan

    def bias_against(self, signal: Signal) -> float:
        """The position error, in µas, of a star with that signal, located with this template."""
        x = self.basis.x
        pixels = astrometric_bias(signal.on(x), signal.derivative(x), self.values)
        return float(pixels) * self.uas_per_pixel

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw the template, its signal and their magnified difference.

        They go on Matplotlib `axes`, or on new ones.
        """
        if self.signal is None:
            return Signal(self.basis.x, self.values).plot(axes, "template")
        axes = self.signal.plot(axes)
        axes.plot(self.basis.x, self.values, "--", label=f"template (bias {self.bias:,.1f} µas)")
        largest = max(float(np.abs(self.discrepancy).max()), 1e-12)
        power = max(0, math.floor(math.log10(0.3 * self.signal.values.max() / largest)))
        label = f"discrepancy × $10^{{{power}}}$"
        axes.plot(self.basis.x, self.discrepancy * 10.0**power, label=label)
        axes.legend(loc="upper right", fontsize="small")
        return axes
