"""The paper's sets of aberrated signals."""

from collections.abc import Callable
from functools import cache
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.instrument.spectrum import channel_shares, planck_photons
from gaiacal.profiles.sampling import grid, resample
from gaiacal.profiles.signal import Signal
from gaiacal.simulation.optics import Optics
from gaiacal.simulation.wavefront import MAX_RMS_NM, RADIAL, Wavefront, random_coefficients
from gaiacal.threads import parallel_map

X = grid(-6.5, 6.5)  # the paper's ±65 µm at 1 µm
WIDE_X = grid(-9, 9)  # for derivatives that are right up to the ends of X
INNER = slice(25, -25)

MIXES: dict[str, Array] = {  # factors on the default scatter, which is 1 / radial order
    "default": np.ones_like(RADIAL),
    "equal": RADIAL,
    "low orders": np.arange(len(RADIAL)) < 11,
    "even only": RADIAL % 2 == 0,
}


@cache
def optics() -> Optics:
    gaia = FocalPlane.load()
    return Optics(gaia.telescopes[0], gaia.ccds[0], WIDE_X)


@attrs.frozen
class Recipe:
    """What the paper states about a set, and the choices that it leaves open."""

    name: str
    mean_rms_nm: float
    scatter_rms_nm: float
    hottest: float
    mix: str = "default"
    keep_tilt: bool = False

    def wavefronts(self, rng: np.random.Generator, count: int) -> list[Wavefront]:
        """Draw wavefronts with gamma-distributed RMS errors, of Table 1's mean and scatter."""
        shape, telescope = (self.mean_rms_nm / self.scatter_rms_nm) ** 2, optics().telescope
        sizes = np.minimum(rng.gamma(shape, self.mean_rms_nm / shape, count), MAX_RMS_NM)
        drawn = [Wavefront(row) for row in random_coefficients(rng, (count,)) * MIXES[self.mix]]
        if not self.keep_tilt:
            drawn = [wavefront.without_tilt(telescope) for wavefront in drawn]
        return [each.scaled_to(size, telescope) for each, size in zip(drawn, sizes, strict=True)]


SAS = Recipe("SAS", 36.12, 15.78, 25_000.0)
LAS = Recipe("LAS", 77.72, 39.04, 30_000.0)


def profiles(wavefronts: list[Wavefront], temperatures: Callable[[int], Array]) -> Array:
    """Profiles [wavefront, temperature, x] on `WIDE_X`, at each wavefront's own temperatures."""

    def one(number: int) -> Array:
        shares = channel_shares(planck_photons(temperatures(number)))
        return shares @ optics().monochromatic(wavefronts[number])

    return np.array(parallel_map(one, range(len(wavefronts))))


@attrs.frozen(eq=False)
class SignalSet:
    """Signals on `WIDE_X`, each also with its temperature off by each of `errors`."""

    recipe: Recipe
    wavefronts: list[Wavefront]
    temperatures: Array
    errors: tuple[float, ...]
    wide: Array  # [instance, error, x]

    @classmethod
    def draw(
        cls, recipe: Recipe, count: int, seed: int, errors: tuple[float, ...] = (0.0,)
    ) -> Self:
        rng = np.random.default_rng([seed, round(recipe.mean_rms_nm)])
        temperatures = 3000 * (recipe.hottest / 3000) ** rng.random(count)
        wavefronts = recipe.wavefronts(rng, count)
        wide = profiles(wavefronts, lambda number: temperatures[number] * np.add(1, errors))
        return cls(recipe, wavefronts, temperatures, errors, wide)

    @property
    def mean(self) -> Signal:
        return Signal(WIDE_X, self.wide[:, 0].mean(axis=0))

    @property
    def rms_nm(self) -> Array:
        return np.array([wavefront.rms_nm(optics().telescope) for wavefront in self.wavefronts])


def values_and_slopes(wide: Array) -> tuple[Array, Array]:
    """The values and the slopes, on the paper's grid `X`, of signals on `WIDE_X`."""
    return wide[..., INNER], wide @ resample(WIDE_X, np.eye(len(WIDE_X)), X, derivative=True)
