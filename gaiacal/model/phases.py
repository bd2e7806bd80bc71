"""Real stars are spread evenly over the pixel, which pins down a profile that has no references.

With no references, a profile warped with a period of one pixel fits every window as well as the
true one, and moves each star by an amount that depends on its phase φ. That shows as a mean
cₘ = ⟨exp(2πi m φ)⟩ other than zero. A change δθ in the profile moves a star by r(φ) · δθ, so

    cₘ(θ) = cₘ + Jₘ · θ,   Jₘ = −2πi m ⟨exp(2πi m φ) r(φ)⟩,

as r · θ = 0 for the profile in use. The sums of c and J over the windows add.
"""

import numpy as np
from scipy.linalg import block_diag

from gaiacal.arrays import Array
from gaiacal.inference.solver import Posterior
from gaiacal.model.counts import PHASE_BINS, WindowCounts
from gaiacal.model.layout import Layout
from gaiacal.model.shapes import Band
from gaiacal.profiles.family import SignalFamily, Support
from gaiacal.profiles.regressors import feature_values
from gaiacal.profiles.responses import position_responses
from gaiacal.profiles.sampling import STEPS_PER_PIXEL

_HARMONICS = 2j * np.pi * np.array([[1], [2]])
_WARP = 0.7  # c over the squared transfer at half a cycle a pixel: about what HST's profiles show
_MAX_SURPRISE = 25.0  # standard deviations of the prior, by which the phases may call for a warp
_GIVING_WAY = 10.0  # times the variance that the phases call for: the prior then hardly pulls
_HIGHER_HARMONICS = 1.32  # Σ 1/m² over all harmonics of the phase, over that of the first two
_REACH = 18 * STEPS_PER_PIXEL  # beyond any support, so that all runs share one grid


def phase_sums(family: SignalFamily, counts: WindowCounts) -> Array:
    """The sums Σ c and Σ J over windows that were fitted with `family`.

    The result is [constraint, 1 + x], with Σ c in the first column.
    """
    responses = position_responses(family)
    phases = family.x[Support.of(family).at_nodes][: len(responses)]
    sums = np.zeros((len(_HARMONICS), 2 * _REACH + 2), complex)
    sums[:, 0] = np.exp(_HARMONICS * np.arange(PHASE_BINS) / PHASE_BINS) @ counts.all_phases
    sums[:, 0] *= counts.used / max(counts.all_phases.sum(), 1)
    slopes = -_HARMONICS * np.exp(_HARMONICS * phases) @ responses / len(phases)
    sums[:, 1 + _REACH + family.first_step :][:, : len(family.x)] = slopes * counts.used
    return np.concatenate([sums.real, sums.imag])


def _with_phases(covariance: Array, variances: Array, noise: float) -> Array:
    """A warp's covariance, widened to these `variances` and then measured with this `noise`."""
    widening = np.sqrt(variances / covariance.diagonal())
    precision = np.linalg.inv(covariance * np.outer(widening, widening))
    return np.asarray(np.linalg.inv(precision + np.eye(len(variances)) / noise))


def with_even_phases(
    posterior: Posterior,
    layout: Layout,
    band: Band,
    family: SignalFamily,
    sums: Array,
    counts: WindowCounts,
) -> Posterior:
    """The posterior with the even spread of the stars' pixel phases as further data.

    The phases play no part in the evidence. They are ignored if they call for a larger warp than
    the band limit allows: those stars' phases are really uneven. A band limit beyond one cycle a
    pixel rules out no warp, and only picks the smoothest, so there the prior gives way.
    """
    slopes = sums[:, 1 + _REACH + family.first_step :][:, : len(family.x)] / counts.used
    features = feature_values(counts.typical_colour, counts.across[0])
    features = np.pad(features, (0, layout.regressors.size))[None]
    responses = np.vstack([slopes, position_responses(family).mean(axis=0)])
    on_shapes = responses @ layout.shapes_on(Support.of(family)).T
    rows, origin = np.split(layout.unknowns.products(features, on_shapes).toarray(), [-1])
    misses = -sums[:, 0] / counts.used - rows @ posterior.coefficients
    covariance, noise = posterior.covariance(rows), _HIGHER_HARMONICS / (2 * counts.used)
    # How large a warp may be, if no band limit pins the profile down.
    at_nyquist = abs(np.exp(1j * np.pi * family.x) @ family.typical) / family.typical.sum()
    warp = (_WARP * at_nyquist**2) ** 2
    variances = np.maximum(covariance.diagonal(), warp * band.aliases)
    surprise = max(misses @ misses - 2 * len(misses) * noise, 0) / variances.sum()
    if surprise > _MAX_SURPRISE**2:
        return posterior
    variances *= max(_GIVING_WAY * surprise, 1)
    after = _with_phases(covariance, variances, noise)
    # If the phases show no warp, they only limit its size: moving the mean would just add noise.
    moved = posterior.told(rows, after @ misses / noise * bool(surprise), covariance)
    # The search for a limit is held back just below one cycle a pixel. A limit right there was not
    # chosen by the data, so it makes the profile no surer than a wider one does.
    after = _with_phases(covariance, np.maximum(variances, warp * band.widened(1).aliases), noise)
    # The origin is a convention, so the uncertainty of a warp must not spread to it.
    covariance = block_diag(after, posterior.covariance(origin))
    return moved.told(np.vstack([rows, origin]), np.zeros(len(covariance)), covariance)
