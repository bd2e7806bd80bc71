"""Time modes: the few functions of time that all of a telescope's units follow.

Focus and ice change every unit's profile, each in its own way. So the coefficient of unit u's knot
k in channel c, a shape times an order in colour, is about

    θ[u, k, c] = Σⱼ modeⱼ[k] × responseⱼ[u, c].

The widths of all units measure a mode far better than any unit's positions do. Alternating least
squares find the modes, with each channel's own tridiagonal equations. The solver then takes them
as regressors, and their changes as further unknowns, which brings in their uncertainty.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gaiacal.arrays import Array
from gaiacal.inference.sums import Sums
from gaiacal.model.selections import Timing

MIN_UNITS = 3
_MAX_MODES = 3
_ROUNDS = 8
_CLEAR = 1.25  # a mode must explain this many times the most that noise could give it
_ONE_UNITS = 0.8  # a unit with more than this share of a mode's chi-square is left out
_NOISE = 1e-9  # the share that is added to a diagonal, to keep a matrix invertible


class Channels(NamedTuple):
    """The log likelihood of one unit's θ[·, c] is vector[c] · θ − θ · matrix[c] θ / 2."""

    matrix: Array  # [channel, common knot, common knot]
    vector: Array

    @classmethod
    def of(cls, sums: Sums, coefficients: Array, knots: Sequence[int], common: Timing) -> Self:
        """One unit's equations at the `common` knots, with all else held at `coefficients`."""
        head, width, count = sums.unknowns.head, sums.unknowns.link_size, len(knots)
        band = sums.band.reshape(count, width, 2, width)
        channel = np.arange(width)
        knot = np.arange(count)
        matrix = np.zeros((width, count, count))
        matrix[:, knot, knot] = band[:, channel, 1, channel].T
        beside = band[1:, channel, 0, channel].T
        matrix[:, knot[1:], knot[:-1]] = matrix[:, knot[:-1], knot[1:]] = beside
        values = coefficients[head:].reshape(count, width).T
        gradient = sums.gradient_at(coefficients)[head:].reshape(count, width).T
        hats, at_zero = common.hats(knots), gradient + (matrix @ values[..., None])[..., 0]
        return cls(hats @ matrix @ hats.T, at_zero @ hats.T)


def learned_time_modes(units: Sequence[Channels], timing: Timing, chi2: float) -> Array:
    """The modes as [mode, knot], strongest first, each of zero mean and unit RMS.

    `chi2` is the reduced chi-square that noise alone gives.
    """
    matrix, vector = (np.concatenate(each) for each in zip(*units, strict=True))
    owner = np.repeat(range(len(units)), [len(unit.vector) for unit in units])
    walk, modes = timing.walk(), np.ones((1, len(timing.knots)))
    explained = _responses(matrix, vector, modes)[1]
    while len(modes) <= min(_MAX_MODES, len(timing.knots) - 1) and len(set(owner)) >= MIN_UNITS:
        guess = np.vstack([modes, _guess(matrix, vector, modes)])
        more = _refined(matrix, vector, guess, walk, timing)
        now = _responses(matrix, vector, more)[1]
        gains = np.bincount(owner, now - explained)
        if gains.sum() < _CLEAR * chi2 * (len(vector) ** 0.5 + len(walk) ** 0.5) ** 2:
            break
        if gains.max() > _ONE_UNITS * (gains.sum() - len(vector)):
            others = owner != gains.argmax()
            matrix, vector = matrix[others], vector[others]
            owner, explained = owner[others], explained[others]
        else:
            modes, explained = more, now
    return modes[1:]


def _responses(matrix: Array, vector: Array, modes: Array) -> tuple[Array, Array]:
    """The best responses [channel, mode], and the chi-square explained in each channel."""
    normal, pull = modes @ matrix @ modes.T, vector @ modes.T
    normal += (_NOISE * normal[:, :1, :1] + 1e-30) * np.eye(len(modes))
    responses = np.linalg.solve(normal, pull[..., None])[..., 0]
    return responses, (responses * pull).sum(axis=1)


def _guess(matrix: Array, vector: Array, modes: Array) -> Array:
    """A guess at the next mode: the first principal component of what these modes leave."""
    fitted = _responses(matrix, vector, modes)[0] @ modes
    weights = matrix.sum(axis=2)
    weights += _NOISE * weights.max() + 1e-30
    pulls = (vector - (matrix @ fitted[..., None])[..., 0]) / np.sqrt(weights)
    typical = weights.mean(axis=0)
    first = np.linalg.eigh(pulls.T @ pulls)[1][:, -1]
    return np.asarray(first / np.sqrt(typical + 0.1 * typical.mean()))


def _refined(matrix: Array, vector: Array, modes: Array, walk: Array, timing: Timing) -> Array:
    """Improve the modes by alternating least squares. The first is the constant, and stays."""
    count, knots = len(modes) - 1, len(timing.knots)
    root = np.kron(np.eye(count), walk)
    for _ in range(_ROUNDS):
        responses = _responses(matrix, vector, modes := _orthonormal(modes, timing))[0]
        level, varying = responses[:, :1], responses[:, 1:]
        pairs = (varying[:, :, None] * varying[:, None]).reshape(len(varying), -1)
        normal = (pairs.T @ matrix.reshape(len(matrix), -1)).reshape(count, count, knots, knots)
        normal = root @ normal.transpose(0, 2, 1, 3).reshape(count * knots, -1) @ root.T
        pull = root @ (varying.T @ (vector - level * matrix.sum(axis=2))).ravel()
        modes[1:] = (np.linalg.solve(normal + np.eye(len(root)), pull) @ root).reshape(count, -1)
    return _orthonormal(modes, timing)


def _orthonormal(modes: Array, timing: Timing) -> Array:
    """The modes made orthonormal by Gram-Schmidt, under the windows' weights at the knots."""
    gram = modes * timing.weights @ modes.T / timing.weights.sum()
    factor = np.linalg.cholesky(gram + np.diag(gram.diagonal() * _NOISE + 1e-30))
    return np.asarray(np.linalg.solve(factor, modes))
