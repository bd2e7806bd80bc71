"""Real stars are spread evenly over the pixel, which pins down a profile that has no references.

Without them, a profile warped with a period of one pixel fits every window as well as the true
one, and moves each star by an amount that depends on its phase φ. That shows as a mean
cₘ = ⟨exp(2πi m φ)⟩ other than zero. A change δθ in the profile moves a star by r(φ) · δθ, so

    cₘ(θ) = cₘ + Jₘ · θ,   Jₘ = −2πi m ⟨exp(2πi m φ) r(φ)⟩,

as r · θ = 0 for the profile in use. The sums of c and J over the windows add.
"""

from typing import NamedTuple

import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.equations import Support
from gaiacal.estimation.responses import position_responses
from gaiacal.estimation.screens.counts import PHASE_BINS, WindowCounts
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import feature_values
from gaiacal.profiles.sampling import STEPS_PER_PIXEL

_HARMONICS = 2j * np.pi * np.array([[1], [2]])
_WARP = 0.7  # c over the squared transfer at half a cycle a pixel: about what HST's profiles show
_REACH = 18 * STEPS_PER_PIXEL  # beyond any support, so that all runs share one grid


class PhaseConstraint(NamedTuple):
    """rows · (features @ shapes) = values ± error"""

    rows: Array  # [constraint, x]
    features: Array
    values: Array
    error: float
    aliasing: Array  # for each: how large it may be, if no band limit pins the profile down


def phase_sums(family: SignalFamily, counts: WindowCounts) -> Array:
    """[constraint, 1 + x]: Σ c, then Σ J, for windows that were fitted with `family`."""
    responses = position_responses(family)
    phases = family.x[Support.of(family).at_nodes][: len(responses)]
    sums = np.zeros((len(_HARMONICS), 2 * _REACH + 2), complex)
    sums[:, 0] = np.exp(_HARMONICS * np.arange(PHASE_BINS) / PHASE_BINS) @ counts.all_phases
    sums[:, 0] *= counts.used / max(counts.all_phases.sum(), 1)
    slopes = -_HARMONICS * np.exp(_HARMONICS * phases) @ responses / len(phases)
    sums[:, 1 + _REACH + family.first_step :][:, : len(family.x)] = slopes * counts.used
    return np.concatenate([sums.real, sums.imag])


def phase_constraint(sums: Array, counts: WindowCounts, family: SignalFamily) -> PhaseConstraint:
    rows = sums[:, 1 + _REACH + family.first_step :][:, : len(family.x)] / counts.used
    features = feature_values(counts.typical_colour, counts.across[0])
    at_nyquist = abs(np.exp(1j * np.pi * family.x) @ family.typical) / family.typical.sum()
    aliasing = np.full(len(rows), _WARP * at_nyquist**2)
    return PhaseConstraint(
        rows, features, -sums[:, 0] / counts.used, (2 * counts.used) ** -0.5, aliasing
    )


def has_warped(
    sums: Array, counts: WindowCounts, before: SignalFamily, after: SignalFamily
) -> bool:
    """Whether a step from `before`, with which the sums were made, was too large to trust J.

    J is a typical star's, so it errs by a share of the whole change, and not only of its warp.
    """
    constraint = phase_constraint(sums, counts, after)
    change = after.typical - before.on(after.x).typical
    reach = np.abs(constraint.rows) @ np.abs(change)
    in_play = max(constraint.aliasing[0], np.abs(constraint.values).max() / 3) > constraint.error
    return bool(in_play and reach.max() > constraint.error)
