"""The samples that a profile gives a star: the inverse of the fit."""

from typing import Any

import numpy as np

from gaiacal.arrays import Array, aligned_zeros
from gaiacal.jit import kernel
from gaiacal.kernels.line import lanes as at
from gaiacal.kernels.line import two_stars as two
from gaiacal.kernels.line.conditions import place_window
from gaiacal.kernels.line.fit import kernel_windows
from gaiacal.kernels.line.packed_effects import ACTIVE
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.scoring import apply_effects
from gaiacal.windows.batch import WindowBatch


def expected_samples(
    batch: WindowBatch, packed: PackedProfiles, profile: Array | int, position: Array, flux: Array
) -> Array:
    """[value or its derivative by position, sample, window] in electrons, with no background.

    It is NaN where `profile` is −1, or the position or the flux is not finite.
    """
    profiles = np.broadcast_to(np.asarray(profile, np.int32), len(batch))
    result = np.full((2, *batch.samples.shape), np.nan)
    pages = (aligned_zeros((size,), np.float32) for size in (at.SCRATCH_SIZE, at.SAMPLES))
    scratch = at.scratch_in.py_func(*pages)  # type: ignore[attr-defined]
    stars = np.array([position - batch.window_start, np.broadcast_to(flux, len(batch))], float)
    _predict(kernel_windows(batch, profiles, packed), stars, packed.arrays, scratch, result)
    return result


@kernel
def _predict(windows: Any, stars: Array, packed: Any, scratch: Any, result: Array) -> None:
    window, owner, page = two.new_window(len(windows.samples)), np.zeros(1, np.int32), scratch.lanes
    for row in range(stars.shape[1]):
        owner[0], place, flux = windows.profile[row], stars[0, row], stars[1, row]
        if owner[0] < 0 or not (abs(place) < 1e6 and np.isfinite(flux)):
            continue
        header = packed[0][owner[0]]
        page[at.COLOUR], page[at.FLUX] = windows.colour[row], flux
        page[at.ACROSS] = at.across_coordinate(header, windows.ac_position[row])
        at.fill_features(scratch)
        if header.effect == ACTIVE:
            place_window(packed[2][owner[0]], windows, row, page, 0)
            apply_effects(owner, 1, packed, scratch)
            place += page[at.CONDITIONS + at.AMOUNTS * at.ROW]
        two.fetch_profile(header, packed[1], scratch.features, 0, window)
        two.evaluate(header, 0, place, window)
        for k in range(len(window.samples)):
            result[0, k, row], result[1, k, row] = (
                flux * window.columns[0, k],
                flux * window.columns[1, k],
            )
