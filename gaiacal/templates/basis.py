"""Orthonormal functions in which signals are expanded, and the weight that defines them."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from gaiacal.arrays import Array, array_field, one_of, positive, requires
from gaiacal.errors import SettingError
from gaiacal.instrument.ccd import CCD
from gaiacal.instrument.diffraction import Diffraction
from gaiacal.instrument.spectrum import Spectrum
from gaiacal.instrument.telescope import Telescope
from gaiacal.plotting import Axes, axes_for
from gaiacal.profiles.sampling import grid, resample
from gaiacal.profiles.signal import Signal

READINGS = ("multiply", "variance")
IDEAL_WIDENING = 1.06  # the paper widens its reference function by this, for small aberrations
KINDS = ("learned", "tuned", "ideal")
MAX_TERMS = 24
_BASIS_TEMPERATURE_K = 6000.0


@attrs.frozen
class Weight:
    """The weight of each point of a profile in the fit of a template: w = (F + p) / (1 + p).

    F is a reference profile of unit peak, and p a constant pedestal. This is Eq. 18 of the paper,
    Gai, Busonero & Cancelliere (2013).

    The paper can be read in two ways. Its prose has `w` multiply each squared residual
    ("multiply"); its equations have `w` take the place of the variance ("variance").

    Args:
        x: The grid, in pixels.
        reference: The reference function F, at each x.
        pedestal: The pedestal p.
        reading: Which of the paper's two readings to take.
    """

    x: Array = array_field()
    reference: Array = array_field()
    pedestal: float = attrs.field(default=0.5, validator=positive)
    reading: str = attrs.field(default="multiply", validator=one_of(*READINGS))

    @classmethod
    def around(cls, reference: Signal, pedestal: float = 0.5, reading: str = "multiply") -> Self:
        """The weight with a `reference` signal for F, and this `pedestal` and `reading`."""
        shape = np.maximum(reference.values, 0) / reference.values.max()
        return cls(reference.x, shape, pedestal, reading)

    @property
    def factors(self) -> Array:
        """The factor on each point in a scalar product (Eq. 13)."""
        w = (self.reference + self.pedestal) / (1 + self.pedestal)
        return w if self.reading == "multiply" else 1 / w


def successive_derivatives(parent: Signal, x: Array, count: int) -> Array:
    """The parent and its derivatives (Eq. 7) at `x`: [order, x].

    Differences would amplify rounding. The parent is band-limited, so a damped sum of sinusoids
    fits it, and that has exact derivatives.
    """
    band = min(3.2 / parent.fwhm, 0.4 / (parent.x[1] - parent.x[0]))
    frequency = np.arange(0, band, 0.4 / np.ptp(parent.x))
    angular = 2j * np.pi * frequency
    damping = np.exp(-6 * (frequency / band) ** 2)
    waves = damping * np.exp(np.outer(parent.x, angular))
    design = np.concatenate([waves.real, waves.imag], axis=1)
    cosines, sines = np.split(np.linalg.lstsq(design, parent.values, rcond=1e-6)[0], 2)
    amplitudes = damping * (cosines - 1j * sines) * angular ** np.arange(count)[:, None]
    functions = (amplitudes @ np.exp(np.outer(angular, x))).real
    functions[0] = parent.on(x)
    return functions


def ideal_signal(telescope: Telescope, ccd: CCD, x: Array, widening: float = 1.0) -> Signal:
    """The paper's parent function: a 6,000 K star through a perfect telescope."""
    shares = Spectrum.blackbody(_BASIS_TEMPERATURE_K).shares
    return Signal(x, Diffraction(telescope, ccd).ideal(x / widening, shares)[0] / widening)


@attrs.frozen(repr=False)
class Basis:
    """The functions that templates are sums of. They are orthonormal under `weight` (Eq. 13).

    Equation numbers are those of Gai, Busonero & Cancelliere (2013).

    Args:
        kind: "learned", "tuned", "ideal", or a name of your own.
        weight: The weight under which the functions are orthonormal. It holds the grid.
        functions: The functions' values, as [term, x].
    """

    kind: str = attrs.field(validator=requires(lambda name: name.strip(), "a name"))
    weight: Weight
    functions: Array = array_field(ndim=2)

    def __attrs_post_init__(self) -> None:
        if self.functions.shape[1] != len(self.x):
            raise SettingError("a basis and its weight must share one grid")
        if not np.allclose(self.project(self.functions), np.eye(self.terms), atol=1e-5):
            raise SettingError("the functions are not orthonormal; use Basis.orthonormalised")

    def __repr__(self) -> str:
        return f"<Basis {self.kind!r}: {self.terms} terms, {self.x[0]:g} to {self.x[-1]:g} pixels>"

    @classmethod
    def with_positive_peaks(cls, kind: str, functions: Array, weight: Weight) -> Self:
        """Like `orthonormalised` with this `kind` and `weight`, but first flip each of the
        `functions` so that its largest extreme is positive.
        """
        largest = np.take_along_axis(functions, np.abs(functions).argmax(1, keepdims=True), 1)
        return cls.orthonormalised(kind, functions * np.sign(largest), weight)

    @classmethod
    def orthonormalised(cls, kind: str, functions: ArrayLike, weight: Weight) -> Self:
        """A basis of this `kind`, by Gram-Schmidt on `functions` [term, x] under the `weight`."""
        root = np.sqrt(weight.factors)
        q, r = np.linalg.qr((np.asarray(functions) * root).T)
        return cls(kind, weight, (q * np.where(np.diag(r) < 0, -1, 1)).T / root)

    @classmethod
    def ideal(
        cls, telescope: Telescope, ccd: CCD, x: Array, terms: int = 6, weight: Weight | None = None
    ) -> Self:
        """The diffraction-limited profile and its derivatives (Eqs. 6–9).

        Args:
            telescope, ccd: The telescope and the CCD that make the profile.
            x: An even grid, in pixels.
            terms: How many functions.
            weight: By default built on the same profile, 6% wider.
        """
        weight = weight or Weight.around(ideal_signal(telescope, ccd, x, IDEAL_WIDENING))
        shares = Spectrum.blackbody(_BASIS_TEMPERATURE_K).shares
        functions = Diffraction(telescope, ccd).ideal(weight.x, shares, _checked(terms))
        return cls.orthonormalised("ideal", functions, weight)

    @classmethod
    def tuned(cls, signals: Sequence[Signal], terms: int = 6, weight: Weight | None = None) -> Self:
        """The even part of the mean signal (Eqs. 19–20), and its derivatives.

        Args:
            signals: The signals to average.
            terms: How many functions.
            weight: By default built on that even part.
        """
        parent = Signal.mean(signals).symmetrised()
        weight = weight or Weight.around(parent)
        functions = successive_derivatives(parent, weight.x, _checked(terms))
        return cls.orthonormalised("tuned", functions, weight)

    @classmethod
    def learned(
        cls, signals: Sequence[Signal], terms: int = 6, weight: Weight | None = None
    ) -> Self:
        """The principal components of one unit's signals.

        Args:
            signals: The unit's signals at several colours.
            terms: How many functions. If the signals span fewer, derivatives of their mean follow.
            weight: By default built on the even part of that mean.
        """
        mean = Signal.mean(signals)
        weight = weight or Weight.around(mean.symmetrised())
        root = np.sqrt(weight.factors)
        stack = np.array([signal.on(weight.x) for signal in signals]) * root
        _, strengths, components = np.linalg.svd(stack, full_matrices=False)
        functions = components[strengths > 1e-11 * strengths[0]][: _checked(terms)] / root
        if missing := terms - len(functions):
            spares = successive_derivatives(mean, weight.x, missing + 1)[1:]
            functions = np.concatenate([functions, spares])
        return cls.with_positive_peaks("learned", functions, weight)

    @property
    def x(self) -> Array:
        """The basis' grid, in pixels."""
        return self.weight.x

    @property
    def terms(self) -> int:
        """The number of functions in the basis."""
        return len(self.functions)

    def __call__(self, x: ArrayLike) -> Array:
        """Every function at `x`: [term, *x.shape]."""
        return resample(self.x, self.functions, x)

    def project(self, values: Array) -> Array:
        """The coefficients (Eq. 15) of values on this basis' grid: [..., x] to [..., term]."""
        return (values * self.weight.factors) @ self.functions.T

    def truncated(self, terms: int) -> Self:
        """The basis cut down to its first `terms` functions."""
        return attrs.evolve(self, functions=self.functions[: _checked(terms)])

    def as_stored(self) -> Self:
        """The basis as a bank stores it: at every tenth of a pixel, and in single precision."""
        x, basis = grid(self.x[0], self.x[-1]), self
        reference = np.interp(x, self.x, self.weight.reference).astype(np.float32)
        weight = attrs.evolve(self.weight, x=x, reference=reference)
        if len(x) != len(self.x) or not np.allclose(x, self.x):
            basis = self.orthonormalised(self.kind, self(x), weight)
        return type(self)(self.kind, weight, basis.functions.astype(np.float32))

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw each function, on Matplotlib `axes` or on new ones."""
        axes = axes_for(axes, f"functions of the basis {self.kind!r}")
        for order, function in enumerate(self.functions):
            axes.plot(self.x, function, label=f"ψ{order}")
        axes.legend(ncols=2)
        return axes


def _checked(terms: int) -> int:
    if not 1 <= terms <= MAX_TERMS:
        raise SettingError(f"a basis has 1 to {MAX_TERMS} terms, not {terms}", terms)
    return terms
