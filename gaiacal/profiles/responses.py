"""How far a change in the profile moves a typical star."""

import numpy as np

from gaiacal.arrays import Array
from gaiacal.profiles.family import NODES_PER_PIXEL, SignalFamily, Support

_SKY = 2e-3  # background and read variance of a typical star, as a share of its peak


def typical_weights(family: SignalFamily, sky: float = _SKY) -> Array:
    """The weights [phase, x] of a typical star's samples, at five pixel phases."""
    profile, steps = family.typical, np.arange(len(family.x))[Support.of(family).at_nodes]
    in_window = np.zeros((NODES_PER_PIXEL, len(profile)))
    in_window[np.arange(len(steps)) % NODES_PER_PIXEL, steps] = 1
    return in_window / (np.maximum(profile, 0) + sky * profile.max())


def position_responses(family: SignalFamily, free_background: bool = False) -> Array:
    """The responses [phase, x]: an error e in the profile moves a typical star by Σ
    response × e.
    """
    profile, weights = family.typical, typical_weights(family)
    slope = np.gradient(profile, family.x)
    if free_background:
        shares = weights / weights.sum(axis=1, keepdims=True)
        profile, slope = (each - (shares @ each)[:, None] for each in (profile, slope))
    return responses_under(profile, slope, weights)


def responses_under(profile: Array, slope: Array, weights: Array) -> Array:
    """How far a unit error in the profile at each x (the last axis) moves a star.

    This is Eq. 5 of the paper, with the flux fitted too.
    """
    share = (weights * profile * slope).sum(-1) / (weights * profile**2).sum(-1)
    free = slope - share[..., None] * profile
    return np.asarray(weights * free / (weights * free**2).sum(axis=-1, keepdims=True))


def shape_costs(family: SignalFamily) -> Array:
    """How far a unit of each of the `ShapeResiduals` moves a typical star: an RMS in pixels."""
    derivatives = [family.typical]
    for _ in range(4):
        derivatives.append(np.gradient(derivatives[-1], family.x))
    changes = np.array([family.x * derivatives[1], derivatives[3], derivatives[4]])
    return np.sqrt(np.square(position_responses(family) @ changes.T).mean(axis=0)) + 1e-6


def amount_responses(family: SignalFamily, shapes: Array) -> Array:
    """How far a unit of each amount moves a typical star's image, as [phase, amount]."""
    responses = position_responses(family)
    of_shapes = -responses @ shapes.T if shapes.size else np.zeros((len(responses), len(shapes)))
    return np.column_stack([np.ones(len(responses)), of_shapes])
