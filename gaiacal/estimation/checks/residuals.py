"""What windows that were fitted with a model say against it, in a few channels."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.responses import shape_costs
from gaiacal.estimation.screens.screening import WorkingProfile
from gaiacal.kernels.line.fit import fit_with_shapes
from gaiacal.windows.batch import WindowBatch


@attrs.frozen(eq=False)
class Residuals:
    """Values and weights [channel, window], each in pixels of position.

    The channels are the offset from the reference, its part that goes with colour, and the three
    of `ShapeResiduals`, which count by how far they move a typical star.
    """

    values: Array
    weights: Array
    typical_error: float = 0.0  # of the brighter stars' positions, in pixels

    @classmethod
    def of(cls, batch: WindowBatch, working: WorkingProfile) -> Self:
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
        """Weighted means. A channel that scatters more than its weights say gets less weight."""
        weights, sums = (
            np.array([np.bincount(place, row, count) for row in rows])
            for rows in (self.weights, self.weights * self.values)
        )
        means = sums / np.maximum(weights, 1e-300)
        squares = (self.weights * (self.values - means[:, place]) ** 2).sum(axis=1)
        dof = np.maximum((self.weights > 0).sum(axis=1) - (weights > 0).sum(axis=1), 1)
        return Residuals(means, weights / np.maximum(squares / dof, 1)[:, None])

    def explained(self, design: Array) -> tuple[Array, Array]:
        """By channel: the chi-square that a fit of `design` [window, term] takes, and its terms."""
        weighted = design.T * self.weights[:, None]
        normal, pulls = weighted @ design, weighted @ self.values[..., None]
        terms = np.linalg.pinv(normal, 1e-11, hermitian=True) @ pulls
        return (pulls * terms).sum(axis=(1, 2)), terms[..., 0]
