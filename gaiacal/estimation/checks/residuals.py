"""What windows that were fitted with a model say against it, in a few channels."""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import convolve1d

from gaiacal.arrays import Array
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.kernels.line.fit import fit_with_shapes
from gaiacal.profiles.responses import shape_costs
from gaiacal.windows.batch import WindowBatch

_CHANNELS = 5


class Residuals(NamedTuple):
    """Values and weights [channel, window], each in pixels of position.

    The channels are the offset from the reference, its part that goes with colour, and the three
    of `ShapeResiduals`, which count by how far they move a typical star.
    """

    values: Array
    weights: Array
    typical_error: float = 0.0  # of the brighter stars' positions, in pixels

    @classmethod
    def of(cls, batch: WindowBatch, working: WorkingProfile) -> Self:
        if not len(batch):
            return cls(*np.zeros((2, _CHANNELS, 0)))
        fitted, shapes = fit_with_shapes(batch, working.packed)
        expected = working.expected_chi2(fitted.flux)
        variance = np.abs(fitted.position_error**2 - fitted.doubt) * expected
        variance += working.reference_scatter**2 + batch.stated_reference_error**2
        offset = (
            (fitted.position - batch.reference_position)
            if working.use_references
            else np.nan * variance
        )
        weight = np.where(np.isfinite(offset * variance), 1 / variance, 0)
        colour = batch.colour - np.average(batch.colour, weights=weight + 1e-30)
        colour /= max(colour.std(), 1e-3)
        colour[np.abs(colour) < 1e-6] = np.nan
        costs = shape_costs(working.family)[:, None]
        values = np.vstack([offset, offset / colour, shapes.amounts * costs])
        weights = np.vstack([weight, weight * colour**2, shapes.weights / expected / costs**2])
        known = np.isfinite(values * weights) & fitted.located
        return cls(
            np.where(known, values, 0),
            np.where(known, weights, 0),
            float(np.nanmean(fitted.position_error**-2)) ** -0.5 if known.any() else 0.0,
        )

    def binned(self, place: Array, count: int) -> "Residuals":
        """Weighted means. A channel or bin that scatters more than its weights say counts less."""
        weights, sums = (
            np.array([np.bincount(place, row, count) for row in rows])
            for rows in (self.weights, self.weights * self.values)
        )
        means = sums / np.maximum(weights, 1e-300)
        squares, counts = (
            np.array([np.bincount(place, row, count) for row in rows])
            for rows in (self.weights * (self.values - means[:, place]) ** 2, self.weights > 0)
        )
        dof = np.maximum(counts - 1, 0)
        overall = squares.sum(axis=1, keepdims=True) / dof.sum(axis=1, keepdims=True).clip(1)
        # With its neighbours, and twice as far above 1 as chance would put it.
        nearby, dof = (convolve1d(each, np.ones(5), mode="constant") for each in (squares, dof))
        local = nearby / dof.clip(1) / (1 + 2 * np.sqrt(2 / dof.clip(1)))
        return Residuals(means, weights / np.maximum(np.maximum(overall, local), 1))

    def explained(self, design: Array) -> tuple[Array, Array]:
        """By channel: the chi-square that `design` [window, function] takes, and its amounts."""
        weighted = design.T * self.weights[:, None]
        normal, pulls = weighted @ design, weighted @ self.values[..., None]
        amounts = np.linalg.pinv(normal, 1e-11, hermitian=True) @ pulls
        return (pulls * amounts).sum(axis=(1, 2)), amounts[..., 0]

    def gains_of_steps(self, smooth: Array) -> Array:
        """For a step at each window: the chi-square that it explains beyond `smooth`."""
        weights, left = self.weights, self.values - self.explained(smooth)[1] @ smooth.T

        def from_here_on(values: Array) -> Array:
            return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]

        cross = from_here_on(weights[..., None] * smooth)
        inverse = np.linalg.pinv(smooth.T * weights[:, None] @ smooth, 1e-11, hermitian=True)
        free = from_here_on(weights) - (cross @ inverse * cross).sum(axis=-1)
        floor = 1e-5 * weights.sum(axis=1, keepdims=True) + 1e-300
        return np.asarray((from_here_on(weights * left) ** 2 / np.maximum(free, floor)).sum(axis=0))
