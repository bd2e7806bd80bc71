"""What the posterior says about the errors of signals and positions."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.equations import Support
from gaiacal.estimation.solver import Posterior
from gaiacal.kernels.packing import NODES_PER_PIXEL
from gaiacal.profiles.bias import position_response
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES, feature_values
from gaiacal.profiles.signals import COLOUR_NODES, SIGNAL_UNCERTAINTY_SHAPE

_SKY = 2e-3  # background and read variance of a typical star, as a share of its peak


def typical_weights(family: SignalFamily, sky: float = _SKY) -> Array:
    """[phase, x]: those of a typical star's samples, at five pixel phases."""
    profile, steps = family.typical, np.arange(len(family.x))[Support.of(family).at_nodes]
    in_window = np.zeros((NODES_PER_PIXEL, len(profile)))
    in_window[np.arange(len(steps)) % NODES_PER_PIXEL, steps] = 1
    return in_window / (np.maximum(profile, 0) + sky * profile.max())


def position_responses(family: SignalFamily, free_background: bool = False) -> Array:
    """[phase, x]: an error e in the profile moves a typical star by Σ response × e."""
    profile, weights = family.typical, typical_weights(family)
    slope = np.gradient(profile, family.x)
    if free_background:
        profile, slope = (
            each - (weights @ each / weights.sum(axis=1))[:, None] for each in (profile, slope)
        )
    return position_response(profile, slope, weights)


def position_uncertainty(
    posterior: Posterior, family: SignalFamily, across: tuple[float, float], free_background: bool
) -> Array:
    """The RMS error of a located position that the profile's noise causes, in pixels, by colour.

    It is averaged over pixel phase, and over the stars' across-scan (mean, scatter).
    """
    responses = position_responses(family, free_background)
    covariance = posterior.covariances(responses).mean(axis=0)
    places = across[0] + across[1] * np.array([[-1.22], [0], [1.22]])
    orders = FEATURES[list(posterior.features)]
    features = feature_values(np.linspace(-1, 1, COLOUR_NODES), np.clip(places, -1, 1), orders)
    return np.sqrt(((features @ covariance) * features).sum(axis=-1).mean(axis=0))


def signal_uncertainty(posterior: Posterior) -> Array:
    """The scatter of the working profile on a coarse grid [colour, x], mid-CCD."""
    (colours, points), size = SIGNAL_UNCERTAINTY_SHAPE, len(posterior.modes)
    picks = np.eye(size)[np.rint(np.linspace(0, size - 1, points)).astype(int)]
    features = feature_values(np.linspace(-1, 1, colours), 0.0, FEATURES[list(posterior.features)])
    return np.sqrt(((features @ posterior.covariances(picks)) * features).sum(axis=-1)).T
