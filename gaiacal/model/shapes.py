"""The shapes that the model's coefficients scale, and what a profile is expected to look like.

The prior is a Gaussian process: band-limited, with a smooth taper, and falling off in the wings.
The band limit matters most. A profile times any function of period one pixel fits the data equally
well, and so, with no references, does a profile warped with that period; only the band limit tells
them apart.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.family import SignalFamily, Support
from gaiacal.profiles.regressors import AMOUNT_COUNT
from gaiacal.profiles.responses import typical_weights
from gaiacal.profiles.sampling import STEPS_PER_PIXEL, resample

LIMITS = 1.8 / 1.07 ** np.arange(44)[::-1]  # cycles a pixel, where the spectrum is down to 0.001
SAFE_LIMIT = int(np.searchsorted(LIMITS, 1.0)) - 1  # the last below one cycle a pixel
# Measured and sharp profiles have a faint floor of detail far beyond their main band.
FLOORS = (0.0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
CORE_FLUX = 0.7  # the tapered flux that the working profiles are held to
SMOOTH_SIZES = 0.75 ** np.arange(AMOUNT_COUNT - 1)  # the smooth shapes' expected relative sizes

_FLOOR_LIMIT = 2.0  # cycles a pixel
_TYPICAL_CYCLES = 2.0  # the cycles of the expected band limit that fit in a profile's width
_TAPER_RADIUS = 2.5  # pixels of radius for every two pixels of the profile's width
_CORE = 0.6  # the prior has fallen to half at this share of the width from the centre
_NEGLIGIBLE = 3e-6  # a shape below this share of the strongest is dropped
_HEADROOM, _HEADROOM_SIZE = 5, 0.03  # steps by which a basis lets the band widen, and their weight
_SKY = 0.01  # the sky, over the peak, in the weights under which fine shapes are orthogonal
_EVEN_SKY = 0.2  # a sky so bright evens the weights, which puts the smooth shapes in the core
_SLOPE_DETAIL = 0.05  # the size of the weakest shapes that a slope has
_SEEN_SHAPES = 3.0  # the weight of seen differences between profiles, which changes resemble


@attrs.frozen
class Extent:
    """Roughly where a unit's profile is and how wide, fixed by its first windows."""

    centre: float
    fwhm: float
    referenced: bool  # reference positions fix the origin; else the taper does

    @classmethod
    def near(cls, centre: float, fwhm: float, referenced: bool) -> Self:
        """An extent with rounded values, so that similar units have the same shapes."""
        width = 2 ** (round(4 * np.log2(fwhm)) / 4)
        return cls(round(2 * centre) / 2 if referenced else 0.0, width, referenced)

    @property
    def taper_radius(self) -> float:
        return _TAPER_RADIUS * max(1, round(self.fwhm / 2))

    def gauge(self, x: Array) -> Array:
        """Weights [2, x] that measure the core's flux and first moment, with Tukey's biweight."""
        offset = x - self.centre
        taper = np.maximum(1 - (offset / self.taper_radius) ** 2, 0) ** 2 / STEPS_PER_PIXEL
        return np.array([taper, taper * offset])


class Band(NamedTuple):
    """The spatial frequencies that the prior allows in a profile.

    `limit` picks the band limit from `LIMITS`. `floor` is the relative level of any faint detail
    beyond that limit, out to two cycles a pixel.
    """

    limit: int  # a place in `LIMITS`
    floor: float = 0.0

    @classmethod
    def expected(cls, fwhm: float) -> "Band":
        return cls(int(np.abs(np.log(LIMITS * fwhm / _TYPICAL_CYCLES)).argmin()))

    @property
    def aliases(self) -> bool:
        """Whether the band is so wide that it hardly pins the profile down."""
        return bool(self.floor) or self.limit > SAFE_LIMIT

    def widened(self, steps: int) -> "Band":
        return Band(min(self.limit + steps, len(LIMITS) - 1), self.floor)


@lru_cache(maxsize=256)
def prior_shapes(support: Support, extent: Extent, band: Band) -> Array:
    """[1 + shape, x]: the prior's mean, then independent changes of it, largest first.

    The data cannot see the profile's scale, nor with no references its origin. The mean has the
    agreed core flux and origin, and no change alters them.
    """
    x, limit = support.x, LIMITS[band.limit]
    highest = max(1.5 * limit, 1.2 * _FLOOR_LIMIT * bool(band.floor))
    frequency = np.linspace(0, highest, 300)
    spectrum = np.exp(-np.log(1000) * (frequency / limit) ** 2.5)
    spectrum += band.floor * np.exp(-((frequency / _FLOOR_LIMIT) ** 10))
    spectrum[0] /= 2
    knots = np.arange(x[0] - 2 / limit, x[-1] + 2 / limit, 0.5 / highest)
    waves = np.exp(2j * np.pi * np.outer(x, frequency)) * spectrum
    smoothing = (waves @ np.exp(-2j * np.pi * np.outer(frequency, knots))).real
    root = smoothing / (1 + ((knots - extent.centre) / (_CORE * extent.fwhm)) ** 2)
    root *= 0.5 / extent.fwhm / np.sqrt(np.square(root).sum(axis=1).max())
    fixed = extent.gauge(x) @ root
    inverse = np.linalg.pinv(fixed)
    shapes, strengths, _ = np.linalg.svd(root - root @ inverse @ fixed, full_matrices=False)
    kept = strengths > _NEGLIGIBLE * strengths[0]
    return np.vstack([root @ inverse[:, 0] * CORE_FLUX, (shapes * strengths).T[kept]])


@attrs.frozen(eq=False, slots=False)
class FineShapes:
    """A basis for whole profiles: a mean, its slope, and changes in the order of their prior size.

    Args:
        support, extent: The profiles' range in x, and their centre and width.
        band: The band that the basis was made for. It also spans narrower and somewhat wider ones.
        values: [shape, x]. A unit of each change alters a window about as much as a pixel's shift.
        sizes: Each shape's expected size under that band's prior, in pixels.
    """

    support: Support
    extent: Extent
    band: Band
    values: Array
    sizes: Array

    @staticmethod
    @lru_cache(maxsize=64)
    def of(support: Support, extent: Extent, band: Band) -> "FineShapes":
        mean, *changes = prior_shapes(support, extent, band)
        wider = band.widened(_HEADROOM)
        wider = wider._replace(floor=max(FLOORS) * band.widened(1).aliases)
        root = np.vstack([changes, _HEADROOM_SIZE * prior_shapes(support, extent, wider)[1:]])
        weights = np.sqrt(_weights(support, extent))
        _, sizes, shapes = np.linalg.svd(root * weights, full_matrices=False)
        kept = sizes > _NEGLIGIBLE * sizes[0]
        values = np.vstack([mean, -np.gradient(mean, support.x), shapes[kept] / weights])
        return FineShapes(support, extent, band, values, np.append([1.0, 1.0], sizes[kept]))

    def holds(self, support: Support, band: Band) -> bool:
        """Whether the basis covers this support and band, and leaves the band room to widen."""
        room = band.limit <= self.band.limit + _HEADROOM // 2
        room &= self.band.widened(1).aliases or not band.aliases
        return room and self.support | support == self.support

    @cached_property
    def weights(self) -> Array:
        """The weight at each x under which the changes are orthogonal."""
        return _weights(self.support, self.extent)

    @cached_property
    def _duals(self) -> Array:
        first, gauge = self.values[:2], self.extent.gauge(self.support.x)
        duals = np.linalg.solve(gauge @ first.T, gauge)
        others = self.values[2:] * self.weights
        return np.vstack([duals, others - others @ first.T @ duals])

    def slope_of(self, family: SignalFamily) -> Array:
        """Minus the family's typical slope, as amounts of the shapes.

        Fine detail is damped, since the prior would have to take it out again wherever the slope is
        scaled up.
        """
        amounts = self.amounts(-np.gradient(family.typical, family.x), family.x)
        return np.asarray(amounts * self.sizes**4 / (self.sizes**4 + _SLOPE_DETAIL**4))

    def amounts(self, functions: Array, x: Array | None = None) -> Array:
        """Project functions [..., x] on the basis, which gives amounts [..., shape].

        `x` is their grid; by default it is the support's own.
        """
        if x is not None and not np.array_equal(x, self.support.x):
            functions = resample(x, functions, self.support.x)
        return np.asarray(functions @ self._duals.T)


def _weights(support: Support, extent: Extent) -> Array:
    """The inverse variances of a Moffat profile, scaled so that its slope has a norm of 1."""
    moffat = CORE_FLUX / extent.fwhm * moffat_profile(support.x - extent.centre, extent.fwhm)
    weights = 1 / (moffat + _SKY * moffat.max())
    return np.asarray(weights / (weights @ np.gradient(moffat, support.x) ** 2))


def moffat_profile(offset: Array, fwhm: float) -> Array:
    """A Moffat profile of unit peak, with wings that fall as 1 / x⁴."""
    return np.asarray((1 + 4 * (2**0.5 - 1) * (offset / fwhm) ** 2) ** -2.0)


def smooth_shapes(family: SignalFamily, seen: Array, extent: Extent, band: Band) -> Array:
    """[shape, x]: a stretch, then the band-limited changes that a typical window sees best.

    `seen` [any, x] are differences between profiles. No shape changes the flux or the origin. In a
    typical window they are independent, and each has about as much information as a shift.
    """
    x, profile = family.x, family.typical
    slope, weights = np.gradient(profile, x), typical_weights(family, _EVEN_SKY)
    nuisances = np.array([profile, slope])
    of_flux = weights * profile / np.sqrt(weights @ profile**2)[:, None]
    metric = np.diag(weights.mean(axis=0)) - of_flux.T @ of_flux / len(of_flux)
    of_shift = slope @ metric @ slope
    metric -= np.outer(metric @ slope, metric @ slope) / of_shift

    def overlaps(first: Array, second: Array) -> Array:
        return np.asarray(first @ metric @ second.T)

    stretch = (-(x - extent.centre) * slope - profile)[None]
    stretch /= np.sqrt(overlaps(stretch, stretch))
    expected = prior_shapes(Support.of(family), extent, Band(band.limit))[1:]
    others = np.vstack([expected, _SEEN_SHAPES * seen])
    others -= overlaps(others, stretch) @ stretch
    best = np.linalg.eigh(overlaps(others, others))[1][:, ::-1]
    shapes = np.vstack([stretch, best.T @ others, np.zeros((AMOUNT_COUNT, len(x)))])
    shapes, kept = shapes[: AMOUNT_COUNT - 1], np.array([np.ones(len(x)), extent.gauge(x)[1]])
    shapes -= np.linalg.solve(kept @ nuisances.T, kept @ shapes.T).T @ nuisances
    strengths = np.maximum(overlaps(shapes, shapes).diagonal(), 1e-12 * of_shift)
    return np.asarray(shapes * np.sqrt(of_shift / strengths)[:, None])
