"""What the posterior says about the errors of signals and positions."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.estimation.responses import position_responses
from gaiacal.estimation.solver import Posterior
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.features import FEATURES, feature_values
from gaiacal.profiles.signals import COLOUR_NODES, SIGNAL_UNCERTAINTY_SHAPE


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
