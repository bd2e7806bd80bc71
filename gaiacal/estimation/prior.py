"""What a profile is expected to look like before any data: a Gaussian process.

It is band-limited, with a smooth taper, and it falls off in the wings. The band limit matters
most. A profile times any function of period one pixel fits the data equally well, and so, with
no references, does a profile warped with that period; only the band limit tells them apart.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, as_tuple
from gaiacal.estimation.equations import Support
from gaiacal.profiles.features import FEATURES, feature_place

BANDS = 1.8 / 1.07 ** np.arange(44)[::-1]  # cycles a pixel, where the spectrum is down to 0.001
# Measured and sharp profiles have a faint floor of detail far beyond their main band.
FLOORS = (0.0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
_FLOOR_BAND = 2.0
CORE_FLUX = 0.7  # the tapered flux that the working profiles are held to


def _expectation(in_colour: int, across: int) -> tuple[int | None, float, float]:
    """A feature's parent; its expected size over the parent's; and the scatter of that, in log.

    The ratios are those of diffraction profiles with 50 to 100 nm of wavefront error. The first
    order across scan may be anything from nothing to a percent, hence its wide scatter.
    """
    if in_colour:
        ratio = 0.3 if across else 0.2 if in_colour == 1 else 0.25
        return feature_place(in_colour - 1, across), ratio, 0.7
    if across:
        return feature_place(0, across - 1), *((0.003, 2.5) if across == 1 else (0.05, 1.5))
    return None, 1.0, 1.0


PARENTS, _ratios, _scatters = zip(*(_expectation(*each) for each in FEATURES.tolist()), strict=True)
RATIOS, LOG_SCATTER = np.array(_ratios), np.array(_scatters)


@attrs.frozen
class ProfileExtent:
    """Roughly where a unit's profile is and how wide, fixed by its first windows."""

    centre: float
    fwhm: float
    free_origin: bool  # reference positions fix the origin, so the profile need not

    @classmethod
    def near(cls, centre: float, fwhm: float, free_origin: bool) -> Self:
        """Rounded, so that similar units share their modes."""
        width = 2 ** (round(4 * np.log2(fwhm)) / 4)
        return cls(round(2 * centre) / 2 if free_origin else 0.0, width, free_origin)

    @property
    def taper_radius(self) -> float:
        return 2.5 * max(1, round(self.fwhm / 2))

    def taper(self, x: Array) -> Array:
        """Tukey's biweight, which defines the core's flux and, with no references, the origin."""
        return np.maximum(1 - ((x - self.centre) / self.taper_radius) ** 2, 0) ** 2


@attrs.frozen
class Hyperparameters:
    """The prior's adjustable part: a band limit, a floor, and the expected size of each feature."""

    band: int  # a place in `BANDS`
    scales: tuple[float, ...] = attrs.field(converter=as_tuple)
    floor: float = 0.0
    term_scales: Mapping[str, float] = attrs.field(factory=dict, hash=False)  # see `Block`

    @classmethod
    def expected(cls, fwhm: float) -> Self:
        scales = RATIOS.copy()
        for feature in range(1, len(FEATURES)):
            scales[feature] *= scales[PARENTS[feature]]
        return cls(int(np.abs(np.log(BANDS * fwhm / 2.0)).argmin()), scales)


@lru_cache(maxsize=512)
def modes(support: Support, extent: ProfileExtent, band: int, floor: float) -> Array:
    """[x, 1 + mode]: the prior's mean for the first feature, then independent unit modes.

    The data cannot see the profile's scale, nor with no references its origin. The mean has the
    agreed core flux and origin, and no mode changes them.
    """
    x, limit = support.x, BANDS[band]
    highest = max(1.5 * limit, 1.2 * _FLOOR_BAND * bool(floor))
    frequency = np.linspace(0, highest, 300)
    spectrum = np.exp(-np.log(1000) * (frequency / limit) ** 2.5)
    spectrum += floor * np.exp(-((frequency / _FLOOR_BAND) ** 10))
    spectrum[0] /= 2
    knots = np.arange(x[0] - 2 / limit, x[-1] + 2 / limit, 0.5 / highest)
    waves = np.exp(2j * np.pi * np.outer(x, frequency)) * spectrum
    smoothing = (waves @ np.exp(-2j * np.pi * np.outer(frequency, knots))).real
    root = smoothing / (1 + ((knots - extent.centre) / (0.6 * extent.fwhm)) ** 2)
    root *= 0.5 / extent.fwhm / np.sqrt(np.square(root).sum(axis=1).max())

    taper = extent.taper(x) / 10
    fixed = np.array([taper] if extent.free_origin else [taper, taper * x]) @ root
    inverse = np.linalg.pinv(fixed)
    mean = root @ inverse[:, 0] * CORE_FLUX
    shapes, strengths, _ = np.linalg.svd(root - root @ inverse @ fixed, full_matrices=False)
    kept = strengths > 3e-6 * strengths[0]
    return np.column_stack([mean, shapes[:, kept] * strengths[kept]])
