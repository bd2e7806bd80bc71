"""The residuals of windows against the profile that they were fitted with."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

from gaiacal.arrays import Array
from gaiacal.calibration.screens.screening import WorkingProfile
from gaiacal.kernels.line.fit import Fit, ShapeResiduals, fit_with_shapes
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.responses import shape_costs
from gaiacal.profiles.signals import COLOUR_NODES
from gaiacal.windows.batch import NO_SOURCE, WindowBatch

_CHANNELS = 5
# The least noise, as a share of a position's whole variance, which the kernel has only in single
# precision.
_LEAST_NOISE = 1e-5


class Residuals(NamedTuple):
    """Each window's residuals, in pixels. Calibration's checks and the monitor both use these."""

    fit: Fit
    shapes: ShapeResiduals  # their weights allow for the `expected_chi2`
    expected_chi2: Array
    offset: Array  # from the reference position
    noise: Array  # the variance of the fitted position, without the profile's own
    variance: Array  # `noise` plus the variance of the reference position
    of_colour: Array  # the profile's variance at this colour; `fit.model_variance` has the rest

    @classmethod
    def of(
        cls,
        batch: WindowBatch,
        packed: PackedProfiles,
        profile: Array | int,
        reference_scatter: Array | float,
    ) -> Self:
        """Fit the windows and measure their residuals. The first three arguments are `fit`'s."""
        fitted, shapes = fit_with_shapes(batch, packed, profile)
        factor = packed.headers["noise_factor"][profile]
        scatter = packed.headers["scatter_variance"][profile]
        node = (batch.colour + 1) * ((COLOUR_NODES - 1) / 2)
        below = np.minimum(node.astype(int), COLOUR_NODES - 2)
        lower, upper = (packed.headers["uncertainty"][profile, below + n] for n in (0, 1))
        of_colour = (lower + (node - below) * (upper - lower)) ** 2
        expected, whole = packed.expected_chi2(profile, fitted.flux), fitted.position_error**2
        noise = (whole - of_colour - fitted.model_variance - scatter).clip(_LEAST_NOISE * whole)
        noise *= expected / factor
        shapes = shapes._replace(weights=shapes.weights / expected)
        offset = fitted.position - batch.reference_position
        variance = noise + np.square(reference_scatter) + batch.stated_reference_error**2
        return cls(fitted, shapes, expected, offset, noise, variance, of_colour)

    @classmethod
    def against(cls, batch: WindowBatch, working: WorkingProfile) -> Self:
        """The residuals against a working profile. Offsets are NaN unless it uses references."""
        found = cls.of(batch, working.packed, 0, working.reference_scatter)
        found = found._replace(variance=found.variance + working.source_errors.of(batch))
        return found if working.use_references else found._replace(offset=np.nan * found.offset)


def _totals(values: Array, place: Array, count: int) -> Array:
    """The sums [channel, bin] of values [channel, window], where `place` is each window's bin."""
    return np.array([np.bincount(place, row, count) for row in values])


def source_numbers(source: Array) -> Array:
    """Small numbers that tell windows' sources apart. A window with no source gets its own."""
    numbers = pd.factorize(source)[0]
    return np.where(source == NO_SOURCE, len(source) + np.arange(len(source)), numbers)


class ResidualChannels(NamedTuple):
    """Values and weights [channel, window], each in pixels of position.

    The channels are the offset from the reference, its part that goes with colour, and the three
    of `ShapeResiduals`, which count by how far they move a typical star.
    """

    values: Array
    weights: Array
    typical_error: float = 0.0  # the position error of the brighter stars, in pixels
    source: Array = np.zeros(0, np.int64)  # of each window, as in `WindowBatch`; bins have none

    @classmethod
    def of(cls, found: Residuals, batch: WindowBatch, rows: Array, family: SignalFamily) -> Self:
        """The channels of the windows at these rows."""
        if not len(rows):
            return cls(np.zeros((_CHANNELS, 0)), np.zeros((_CHANNELS, 0)), 0.0, batch.source[rows])
        offset, variance, colour = found.offset[rows], found.variance[rows], batch.colour[rows]
        weight = np.where(np.isfinite(offset * variance), 1 / variance, 0)
        colour -= np.average(colour, weights=weight + 1e-30)
        colour /= max(colour.std(), 1e-3)
        colour[np.abs(colour) < 1e-6] = np.nan
        costs, shapes = shape_costs(family)[:, None], found.shapes
        values = np.vstack([offset, offset / colour, shapes.amounts.take(rows, 1) * costs])
        weights = np.vstack([weight, weight * colour**2, shapes.weights.take(rows, 1) / costs**2])
        known = np.isfinite(values * weights)
        values, weights = np.where(known, [values, weights], 0)
        typical_error = float(np.mean(found.fit.position_error[rows] ** -2)) ** -0.5
        return cls(values, weights, typical_error, batch.source[rows])

    def binned(self, place: Array, count: int) -> "ResidualChannels":
        """The weighted means in `count` bins, where `place` is each window's bin.

        A channel or a bin gets less weight if its sources scatter too much.
        """
        if (self.source != NO_SOURCE).any():
            source = source_numbers(self.source)
            pair, pairs = pd.factorize(source * count + place)
            return self._means(pair, len(pairs)).binned(pairs % count, count)
        means, weights, *_ = self._means(place, count)
        squares = _totals(self.weights * (self.values - means[:, place]) ** 2, place, count)
        counts = _totals(self.weights > 0, place, count)
        dof = np.maximum(counts - 1, 0)
        overall = squares.sum(axis=1, keepdims=True) / dof.sum(axis=1, keepdims=True).clip(1)
        # Pool each bin's scatter with its neighbours', and discount the 2σ that chance could add.
        nearby, dof = (convolve1d(each, np.ones(5), mode="constant") for each in (squares, dof))
        local = nearby / dof.clip(1) / (1 + 2 * np.sqrt(2 / dof.clip(1)))
        return ResidualChannels(means, weights / np.maximum(np.maximum(overall, local), 1))

    def _means(self, place: Array, count: int) -> "ResidualChannels":
        weights = _totals(self.weights, place, count)
        sums = _totals(self.weights * self.values, place, count)
        return ResidualChannels(sums / np.maximum(weights, 1e-300), weights)

    def explained(self, design: Array) -> tuple[Array, Array]:
        """By channel: the chi-square that `design` [window, function] explains, and its amounts."""
        weighted = design.T * self.weights[:, None]
        normal, pulls = weighted @ design, weighted @ self.values[..., None]
        amounts = np.linalg.pinv(normal, 1e-11, hermitian=True) @ pulls
        return (pulls * amounts).sum(axis=(1, 2)), amounts[..., 0]
