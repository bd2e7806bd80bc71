"""A signal's expansion in a basis, and the error in position that its misfit causes."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, positive, rms
from gaiacal.errors import SettingError
from gaiacal.instrument.focal_plane import GAIA_UAS_PER_PIXEL
from gaiacal.templates.basis import Basis
from gaiacal.templates.sampling import resample
from gaiacal.templates.signal import Signal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VARIANCE_FLOOR = 1e-3  # of the peak: a measured wing may touch zero


def astrometric_bias(
    signal: Array, slope: Array, template: Array, variance: Array | None = None
) -> Array:
    """Eq. 5 in pixels, over the last axis: located minus true position.

    The default variance is the photon limit, the signal itself.
    """
    if variance is None:
        variance = np.maximum(signal, _VARIANCE_FLOOR * signal.max(axis=-1, keepdims=True))
    weighted = slope / variance
    return -((signal - template) * weighted).sum(axis=-1) / (slope * weighted).sum(axis=-1)


@attrs.frozen
class Template:
    """The fit of Eq. 10. Called with `x`, it gives the share of the flux in a pixel there.

    Args:
        basis: Its functions.
        coefficients: One for each function.
        signal: That which it was fitted to.
        uas_per_pixel: The scale of `bias`.
        uncertainty: The position error from the signal's own noise, in µas.
        flag: What `locate` would set for such a star.

    Examples:
        >>> signal = bank.template(1, 4, 5, temperature=4500).signal
        >>> basis = bank.template(1, 4, 5, temperature=4500).basis.truncated(3)
        >>> len(Template.fit(signal, basis).coefficients)
        3
    """

    basis: Basis = attrs.field(repr=lambda basis: f"<{basis.kind}, {basis.terms} terms>")
    coefficients: Array = array_field()
    signal: Signal = attrs.field(repr=False)  # type: ignore[misc]  # array_field has no default
    uas_per_pixel: float = attrs.field(default=GAIA_UAS_PER_PIXEL, validator=positive, repr=False)
    uncertainty: float = attrs.field(default=math.nan, eq=False)  # from its own noise, in µas
    flag: int = 0  # the colour bits of `Flag`, for a template from a bank

    def __attrs_post_init__(self) -> None:
        if len(self.coefficients) != self.basis.terms:
            raise SettingError(f"this basis takes {self.basis.terms} coefficients")

    @classmethod
    def fit(cls, signal: Signal, basis: Basis, uas_per_pixel: float = GAIA_UAS_PER_PIXEL) -> Self:
        """The projection of a `signal` on a `basis` (Eq. 15). `uas_per_pixel` scales its bias."""
        return cls(basis, basis.project(signal.on(basis.x)), signal, uas_per_pixel)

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
        return self.signal.on(self.basis.x) - self.values

    @property
    def rms_discrepancy(self) -> float:
        """As a share of the signal's peak."""
        return rms(self.discrepancy) / float(self.signal.values.max())

    @property
    def chi2(self) -> float:
        """The weighted sum of the squared discrepancy (Eq. 11)."""
        return float(np.square(self.discrepancy) @ self.basis.weight.factors)

    @property
    def bias(self) -> float:
        """Eq. 5 against its own signal, in the photon limit, in µas."""
        return self.bias_against(self.signal)

    def bias_against(self, signal: Signal) -> float:
        """The error, in µas, of a star with that signal when it is located with this template."""
        x = self.basis.x
        pixels = astrometric_bias(signal.on(x), signal.derivative(x), self.values)
        return float(pixels) * self.uas_per_pixel

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw it, its signal and their magnified difference, on Matplotlib `axes` or new ones."""
        axes = self.signal.plot(axes)
        axes.plot(self.basis.x, self.values, "--", label=f"template (bias {self.bias:.2g} µas)")
        largest = max(float(np.abs(self.discrepancy).max()), 1e-12)
        power = max(0, math.floor(math.log10(0.3 * self.signal.values.max() / largest)))
        axes.plot(
            self.basis.x, self.discrepancy * 10.0**power, label=f"discrepancy × $10^{{{power}}}$"
        )
        axes.legend()
        return axes
