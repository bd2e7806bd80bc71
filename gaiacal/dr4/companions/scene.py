"""One source's windows, modelled as one star or as a pair.

Each window has a flux and a position of its own, so attitude and variability play no part. The
source may also differ from its colour's profile in any way that is the same at every scan angle.
Residuals and derivatives are given in σ, with what those unknowns can explain taken out.
"""

from functools import cached_property
from typing import NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, medians
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import unit_samples
from gaiacal.profiles.family import NODES_PER_PIXEL
from gaiacal.windows.batch import WindowBatch

# The indices of a pair's unknowns, which are all the companion's relative to the primary: its
# offset in mas at 2017.5, the logarithm of the flux ratio, the difference in the colour coordinate,
# and its motion in mas a year.
EAST, NORTH, LOG_RATIO, COLOUR, EASTWARD, NORTHWARD = range(6)
_WIDER, _REDDER = 0.5, 0.15  # pixels, and of the colour coordinate: steps for derivatives
_OUTLIER = 3.5  # the σ by which a window's chi-square may exceed the others of its transit
_LONGEST_STEP = 0.5  # pixels


@attrs.frozen(eq=False)
class Scans:
    """One source's windows, and how each lay on the sky.

    Args:
        batch: The sums across scan.
        packed, profile: The profiles, and each window's place among them.
        per_mas: [window, east or north]: how many pixels a mas is along scan.
        angle_deg, years: The scan angle, and the time from 2017.5.
        transit: A number for each window's transit.
    """

    batch: WindowBatch
    packed: PackedProfiles
    profile: Array
    per_mas: Array
    angle_deg: Array
    years: Array
    transit: Array

    def take(self, rows: Array) -> Self:
        columns = (each[rows] for each in attrs.astuple(self, recurse=False)[2:])
        return type(self)(self.batch.take(rows), self.packed, *columns)

    def star(self, place: Array, flux: Array, redder: float = 0.0) -> Array:
        """One star's samples [value or slope, window, sample], for a flux of 1.

        `place` is in pixels after the first sample, and `redder` is added to the colour coordinate.
        """
        batch = attrs.evolve(self.batch, colour=np.clip(self.batch.colour + redder, -1, 1))
        return unit_samples(batch, self.packed, self.profile, place, flux)[0].swapaxes(0, 1)

    def apart(self, pair: Array) -> Array:
        """How far the companion is from the primary in each window, in pixels."""
        offsets = pair[[EAST, NORTH]] + np.outer(self.years, pair[[EASTWARD, NORTHWARD]])
        return np.asarray(np.vecdot(offsets, self.per_mas))


class Light(NamedTuple):
    """A scene's light [window, sample] and its derivatives, for a total flux of 1."""

    whole: Array
    slope: Array  # the derivative by the primary's position
    by_pair: Array  # the derivatives by the pair's unknowns, on a last axis


@attrs.frozen(eq=False, slots=False)
class Scene:
    """A model of a source's windows.

    Args:
        scans: The windows.
        place: The primary's position in each window, in pixels after the first sample.
        flux: The electrons of both stars together, in each window.
        kept: Whether each window counts.
        pair: The pair's unknowns, indexed by `EAST` and the rest. A single star has none.
        settled: Whether the pair has been fitted, so that its unknowns are among the common ones.
    """

    scans: Scans
    place: Array
    flux: Array
    kept: Array
    pair: Array = attrs.field(factory=lambda: np.zeros(0))
    settled: bool = False

    @cached_property
    def light(self) -> Light:
        scans, pair = self.scans, self.pair
        if not len(pair):
            whole, slope = scans.star(self.place, self.flux)
            return Light(whole, slope, np.zeros((*whole.shape, 0)))
        # The catalog's colour is that of both stars together.
        share, place = 1 / (1 + np.exp(-pair[LOG_RATIO])), self.place + scans.apart(pair)
        first, second, redder = (
            scans.star(at, self.flux, colour - share * pair[COLOUR])
            for at, colour in ((self.place, 0), (place, pair[COLOUR]), (place, pair[COLOUR] + 0.05))
        )
        bluer = scans.star(self.place, self.flux, -share * pair[COLOUR] - 0.05)
        by_colour = share * (1 - share) * (redder - second + bluer - first)[0] / 0.05
        moves = share * second[1] * scans.per_mas.T[..., None]
        by_ratio = share * (1 - share) * (second - first)[0]
        by_pair = np.dstack([*moves, by_ratio, by_colour, *moves * scans.years[:, None]])
        whole, slope = (1 - share) * first + share * second
        return Light(whole, slope, by_pair)

    @cached_property
    def weights(self) -> Array:
        """The flux over each sample's noise, as [window, sample]; 0 where a sample is not used."""
        batch, headers = self.scans.batch, self.scans.packed.headers[self.scans.profile]
        floor = batch.background.clip(0) + batch.read_noise**2 + headers["extra_variance"]
        variance = (self.flux[:, None] * self.light.whole).clip(0) + floor.clip(1)[:, None]
        nodes = NODES_PER_PIXEL * (np.arange(len(batch.samples))[:, None] - self.place)
        used = (headers["first_node"] <= nodes) & (nodes <= headers["last_node"])
        used &= np.isfinite(batch.samples)
        return np.where(used.T, self.flux[:, None] / variance**0.5, 0)

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        """The derivatives [window, sample, flux or position] in σ, and the fit's covariance."""
        design = np.dstack(self.light[:2]) * self.weights[..., None]
        return design, np.linalg.inv(design.mT @ design + 1e-6 * np.eye(2))

    def beyond_own(self, changes: Array) -> Array:
        """The `changes` [window, sample, change] in σ, less what flux and position can fit."""
        (design, covariance), changes = self._own, changes * self.weights[..., None]
        return np.asarray(changes - design @ (covariance @ (design.mT @ changes)))

    @cached_property
    def _misfit(self) -> Array:
        """The samples minus the model, as [window, sample, 1] in shares of the flux."""
        batch = self.scans.batch
        light = np.nan_to_num(batch.samples - batch.background) / self.flux
        return np.asarray((light.T - self.light.whole)[..., None])

    @cached_property
    def common(self) -> Array:
        """An orthonormal set [window, sample, change] of the changes that all windows share.

        They are in width, skew and kurtosis, to second order in colour, and in the sky.
        """
        scans, place, flux, whole = self.scans, self.place, self.flux, self.light.whole
        before, after = (scans.star(place + step, flux) for step in (-_WIDER, _WIDER))
        single = scans.star(place, flux)
        sky = 0 * whole + 1 / flux[:, None]
        changes = [*(before + after - 2 * single), (after - before)[1], sky]
        changes += [scans.star(place, flux, step)[0] - single[0] for step in (-_REDDER, _REDDER)]
        changes += [*self.light.by_pair.transpose(2, 0, 1)] * self.settled
        left = self.beyond_own(np.dstack(changes)) * self.kept[:, None, None]
        flat = left.reshape(-1, len(changes))
        flat = flat / (np.linalg.norm(flat, axis=0) + 1e-30)
        sizes, axes = np.linalg.eigh(flat.T @ flat)
        return (flat @ (axes / np.sqrt(sizes.clip(1e-6)))).reshape(left.shape)

    def beyond_all(self, changes: Array) -> Array:
        """Like `beyond_own`, but with what the `common` changes can fit taken out too."""
        left = self.beyond_own(changes)
        return np.asarray(left - self.common @ np.tensordot(self.common, left, ((0, 1), (0, 1))))

    @cached_property
    def residuals(self) -> Array:
        """The residuals [window, sample] in σ, less what the own and common unknowns can fit."""
        return self.beyond_all(self._misfit)[..., 0]

    @property
    def chi2(self) -> Array:
        """Each window's chi-square, not reduced."""
        return np.asarray(np.square(self.residuals).sum(axis=1))

    @property
    def place_error(self) -> Array:
        """The error of each window's position in pixels, from the noise of the samples."""
        return np.sqrt(self._own[1][:, 1, 1])

    def screened(self) -> Self:
        """The scene without windows that fit far worse than their transit, as with cosmic rays."""
        dof = (np.count_nonzero(self.weights, axis=1) - 2).clip(1)
        excess = self.chi2 / dof / chi2_quantile(0.0, dof)
        usual = np.maximum(medians(excess, self.scans.transit), max(np.median(excess), 1))
        return attrs.evolve(self, kept=self.chi2 < usual * dof * chi2_quantile(_OUTLIER, dof))

    def stepped(self, change: Array | None = None) -> Self:
        """The scene after this change of the pair, and a Gauss-Newton step in each window's own
        flux and position.
        """
        (design, covariance), pair, left = self._own, self.pair, self._misfit
        if change is not None:
            pair, left = pair + change, left - self.light.by_pair @ change[:, None]
        step = (covariance @ (design.mT @ (left * self.weights[..., None])))[..., 0]
        place = self.place + step[:, 1].clip(-_LONGEST_STEP, _LONGEST_STEP)
        flux = self.flux * (1 + step[:, 0].clip(-0.5, 1))
        return attrs.evolve(self, place=place, flux=flux, pair=pair)
