"""A rough profile from windows alone, to start the fit."""

from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, robust_scatter
from gaiacal.errors import CalibrationError
from gaiacal.estimation.model.shapes import CORE_FLUX, Extent, moffat_profile
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.support import NODES_PER_PIXEL, Support
from gaiacal.windows.batch import WindowBatch

_MAX_REFERENCE_OFFSET = 3.0  # pixels
_MAX_REACH = 17 * NODES_PER_PIXEL


@attrs.frozen(eq=False)
class FirstLook:
    """Centroids and widths of the windows that clearly hold a star."""

    rows: Array
    centroid: Array  # after the first sample
    fwhm: float
    shapes: Array  # [sample, window] over each window's sum; NaN where there is no sample

    @classmethod
    def at(cls, batch: WindowBatch) -> Self:
        present = np.isfinite(batch.samples)
        samples = np.where(present, batch.samples, np.nan)
        level = np.where(np.isnan(batch.background), np.fmin.reduce(samples), batch.background)
        with np.errstate(invalid="ignore", over="ignore"):
            star = np.where(present, samples - level, 0)
            peak = star.max(axis=0)
            noise = np.sqrt(np.maximum(peak + level, 0) + batch.read_noise**2 + 1)
            clear = (peak > 4 * noise) & (present.sum(axis=0) > 2) & np.isfinite(batch.window_start)
        clear &= star.min(axis=0) > -peak - 5 * noise  # no absurd value
        rows = np.flatnonzero(clear & (batch.read_noise >= 0))
        core = np.maximum(star[:, rows] / peak[rows] - 0.25, 0)
        centroid = np.arange(len(core)) @ core / core.sum(axis=0)
        widths = np.minimum(core / 0.5, 1).sum(axis=0)
        fwhm = max(float(np.median(widths)), 1.0) if len(rows) else np.nan
        shapes = np.where(present, star, np.nan)[:, rows] / np.maximum(star[:, rows], 0).sum(axis=0)
        return cls(rows, centroid, fwhm, shapes)

    def reference_offset(self, batch: WindowBatch) -> float:
        """Where the peak is, after the reference position."""
        offsets = self.centroid + (batch.window_start - batch.reference_position)[self.rows]
        offsets = offsets[np.isfinite(offsets)]
        offset, scatter = float(np.median(offsets)), robust_scatter(offsets)
        if abs(offset) > _MAX_REFERENCE_OFFSET or scatter > 0.6:
            raise CalibrationError(
                f"its stars are {offset:.1f} ± {scatter:.1f} pixels from their reference_position; "
                "give that in the coordinate of window_start, or use --ignore-references"
            )
        return offset

    def profile(self, support: Support, extent: Extent, peak_x: float) -> Array:
        """The windows stacked on their centroids and smoothed, on the support's grid."""
        x = support.x
        steps = np.rint(
            (np.arange(len(self.shapes))[:, None] - self.centroid + peak_x - x[0]) * STEPS_PER_PIXEL
        )
        inside = np.isfinite(self.shapes) & (steps >= 0) & (steps < len(x))
        places = steps[inside].astype(int)
        smoothing = np.exp(-0.5 * ((x[:, None] - x) / max(0.3, 0.12 * self.fwhm)) ** 2)
        stacked = smoothing @ np.bincount(places, self.shapes[inside], len(x))
        stacked /= smoothing @ np.bincount(places, minlength=len(x)) + 1e-3
        # A little of a Moffat profile keeps the wings positive, and so the first weights sane.
        moffat = moffat_profile(x - peak_x, self.fwhm)
        shape = np.maximum(stacked, 0) + 0.1 * stacked.max() * moffat
        return shape * CORE_FLUX / (shape @ extent.gauge(x)[0])


def reach(samples: Array, first_x: Array) -> Support:
    """The offsets that more than a few windows cover, given each one's offset of sample 0."""
    present, few = np.isfinite(samples), min(max(len(first_x) // 50, 1), 30, len(first_x) - 1)
    first = np.partition(first_x + present.argmax(axis=0), few)[few]
    last = -np.partition(present[::-1].argmax(axis=0) - first_x - len(samples) + 1, few)[few]
    low, high = round(first * NODES_PER_PIXEL - 0.2), round(last * NODES_PER_PIXEL + 0.2)
    return Support(max(low, -_MAX_REACH), min(high, _MAX_REACH))
