"""Phase retrieval: the wavefront that makes the profiles of all a telescope's units.

The state of the optics (see `pupil`) is φ C, with some regressors φ. Given profiles y, Levenberg
and Marquardt's steps minimise

    Σ weight × |y − profile(φ C) − m|² / σ²  +  |m|² / τ²  +  |C / size|²

where m is whatever all profiles have beyond diffraction, and σ is the present misfit. Many
wavefronts make the same profiles. Any will do, since only its profiles and their slopes are used.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from gaiacal.arrays import Array
from gaiacal.estimation.model.optics.pupil import Imager

_COMMON = 3e-3  # τ, in pixels of like effect
_ALIKE = 8.0  # so many values of y have about one error
_LEAST_MISFIT = 1e-4
_ODD = 9.0  # times the median square: a sample's weight falls from there, as on an odd CCD
_STEPS, _SETTLED = 40, 0.015  # the second is the share of the cost that a step must gain
_DAMPING, _EASED, _STIFFENED, _TRIES = 30.0, 3.0, 4.0, 6


class _Cost(NamedTuple):
    """With m eliminated."""

    misfit: float
    weights: Array  # of each sample, over σ²
    common: Array  # m is this times the residuals

    @classmethod
    def of(cls, left: Array) -> Self:
        squares = np.square(left - np.median(left, axis=0)).mean(axis=1) + _LEAST_MISFIT**2
        shares = np.minimum(_ODD * np.median(squares) / squares, 1)
        weights = shares / (_ALIKE * (variance := float(np.average(squares, weights=shares))))
        return cls(variance**0.5, weights, weights / (weights.sum() + _COMMON**-2))

    def __call__(self, left: Array, amounts: Array) -> float:
        return float(self.weights @ np.vecdot(left, left - self.common @ left) + amounts @ amounts)


class Retrieval(NamedTuple):
    """The problem."""

    imager: Imager
    profiles: Array  # y: [sample, colour, fine shape]
    regressors: Array  # φ: [sample, regressor]
    sizes: Array  # [regressor, entry of the state]; 0 where there is no unknown

    def nearest(self, states: Array) -> Array:
        """The C that makes about these states [sample, entry]."""
        table = np.zeros(self.sizes.shape)
        for entry, sizes in enumerate(self.sizes.T):
            design = self.regressors[:, sizes > 0] * sizes[sizes > 0]
            table[sizes > 0, entry] = np.linalg.lstsq(design, states[:, entry], rcond=1e-4)[0]
        return np.asarray(table * self.sizes)

    def solved(self, start: Array) -> tuple[Array, float]:
        """C, and the typical misfit that is left beside m."""
        amounts, damping = start.T[self.sizes.T > 0] / self.sizes.T[self.sizes.T > 0], _DAMPING
        for _ in range(_STEPS):
            left, slopes = self._residuals(amounts, True)
            matrix, gradient = self._equations(left, slopes, cost := _Cost.of(left))
            before, diagonal = cost(left, amounts), matrix.diagonal() + 1
            for _ in range(_TRIES):
                np.fill_diagonal(matrix, diagonal + damping)
                trial = amounts + cho_solve(cho_factor(matrix), gradient - amounts)
                if (after := cost(self._residuals(trial)[0], trial)) < before:
                    amounts, damping = trial, damping / _EASED
                    break
                damping = damping * _STIFFENED + 1
            if not after < (1 - _SETTLED) * before:
                break
        return self._table(amounts), cost.misfit

    def _table(self, amounts: Array) -> Array:
        table = np.zeros(self.sizes.T.shape)
        table[self.sizes.T > 0] = amounts
        return np.asarray(table.T * self.sizes)

    def _residuals(self, amounts: Array, with_slopes: bool = False) -> tuple[Array, Array]:
        made = self.imager.profiles(self.regressors @ self._table(amounts), with_slopes)
        made = made.reshape(*made.shape[:2], -1)
        return self.profiles.reshape(len(made), -1) - made[:, 0], made[:, 1:]

    def _equations(self, left: Array, slopes: Array, cost: _Cost) -> tuple[Array, Array]:
        """The upper triangle of the data's matrix, and their gradient."""
        entry, regressor = np.nonzero(self.sizes.T)
        design = self.regressors.T[regressor] * self.sizes[regressor, entry, None]
        products = np.ascontiguousarray((slopes @ slopes.mT).T) * cost.weights
        matrix, of_mean = np.zeros((len(entry),) * 2), np.empty((len(entry), left.shape[1]))
        for each, end in enumerate(np.bincount(entry).cumsum()):
            part = slice(np.searchsorted(entry, each), end)
            matrix[:end, part] = (products[each, entry[:end]] * design[:end]) @ design[part].T
            of_mean[part] = design[part] * np.sqrt(cost.weights * cost.common) @ slopes[:, each]
        pulls = np.vecdot(slopes, (left - cost.common @ left)[:, None]).T * cost.weights
        return matrix - of_mean @ of_mean.T, np.vecdot(pulls[entry], design)
