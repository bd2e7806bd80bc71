"""High derivatives of a sampled signal."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.signal import Signal


def successive_derivatives(parent: Signal, x: Array, count: int) -> Array:
    """The parent and its derivatives (Eq. 7) at `x`: [order, x].

    Differences would amplify rounding. The parent is band-limited, so a damped sum of sinusoids
    fits it, and that has exact derivatives.
    """
    band = min(3.2 / parent.fwhm, 0.4 / (parent.x[1] - parent.x[0]))
    frequency = np.arange(0, band, 0.4 / np.ptp(parent.x))
    angular = 2j * np.pi * frequency
    damping = np.exp(-6 * (frequency / band) ** 2)
    waves = damping * np.exp(np.outer(parent.x, angular))
    design = np.concatenate([waves.real, waves.imag], axis=1)
    cosines, sines = np.split(np.linalg.lstsq(design, parent.values, rcond=1e-6)[0], 2)
    amplitudes = damping * (cosines - 1j * sines) * angular ** np.arange(count)[:, None]
    functions = (amplitudes @ np.exp(np.outer(angular, x))).real
    functions[0] = parent.on(x)
    return functions
