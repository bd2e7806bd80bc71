"""The astrometric error that a template's misfit causes."""

import numpy as np

from gaiacal.arrays import Array

_VARIANCE_FLOOR = 1e-3  # of the peak: a measured wing may touch zero


def astrometric_bias(
    signal: Array, slope: Array, template: Array, variance: Array | None = None
) -> Array:
    """Eq. 5 in pixels, over the last axis: located minus true position.

    The default variance is the photon limit, the signal itself.
    """
    if variance is None:
        variance = np.maximum(signal, _VARIANCE_FLOOR * signal.max(axis=-1, keepdims=True))
    weighted = slope / variance
    return -((signal - template) * weighted).sum(axis=-1) / (slope * weighted).sum(axis=-1)
