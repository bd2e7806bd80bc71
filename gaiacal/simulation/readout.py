"""From the expected light of windows to the samples that EPOCH_IMAGE holds."""

import numpy as np
import pandas as pd

from gaiacal.arrays import Array, joined_with_nan
from gaiacal.simulation.dirt import log_uniform, struck


def read_out(
    rng: np.random.Generator | None,
    windows: pd.DataFrame,
    across: Array,
    shares: Array,
    across_first: bool,
    cosmic_rays: float,
) -> list[Array]:
    """Each window's samples, with noise and cosmic rays if there is a generator.

    A window that has several samples `across` scan spreads its light by its entry of `shares`.
    """
    expected = windows.filter(regex=r"^s\d").to_numpy()
    sky, noise = windows["background"].to_numpy(), windows["read_noise"].to_numpy()
    lengths, samples = np.isfinite(expected).sum(axis=1), [np.zeros(0)] * len(windows)
    for n_al, n_ac in np.unique([lengths, across], axis=1).T:
        alike = np.flatnonzero((lengths == n_al) & (across == n_ac))
        spread = np.ones((len(alike), n_al, 1))
        if n_ac > 1:
            spread = shares[np.cumsum(across > 1)[alike] - 1, :n_al]
            spread = spread.reshape(len(alike), n_al, n_ac, -1).sum(axis=-1)
        level = sky[alike, None, None]
        pixels = (expected[alike, :n_al, None] - level) * spread + level / n_ac
        if rng:
            pixels = rng.poisson(np.maximum(pixels, 0))
            pixels = pixels + rng.normal(0, noise[alike, None, None], pixels.shape)
            hit = struck(rng, cosmic_rays, len(alike))
            place = (rng.integers(size, size=len(hit)) for size in (n_al, n_ac))
            pixels[hit, *place] += log_uniform(rng, 200, 50_000, len(hit))
        ordered = pixels if across_first else pixels.swapaxes(1, 2)
        for row, window in zip(alike, ordered, strict=True):
            samples[row] = window.ravel().astype(np.float32)
    return samples


def packed(windows: list[Array], padded: bool) -> Array:
    """One transit's windows in one array: end to end, or each padded to the largest."""
    if padded:
        return joined_with_nan([window[None] for window in windows], 0).ravel()
    return np.concatenate(windows)
