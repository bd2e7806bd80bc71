"""One step of block elimination: the formulae are at the top of `solver`."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import cholesky, lapack

from gaiacal.arrays import Array


class Elimination:
    """The factors that eliminate a block's own unknowns o, and leave the rest r.

    `inverse` is L⁻¹, `coupling` is K and `pull` is y.
    """

    def __init__(self, own: Array, cross: Array, gradient: Array) -> None:
        """Factorise a block, given Hₒₒ without the prior's identity matrix, Hₒᵣ and qₒ."""
        own = np.array(own, order="F")
        own[np.diag_indices(len(own))] += 1
        if len(own):
            own = cholesky(own, lower=True, overwrite_a=True, check_finite=False)
            own = lapack.dtrtri(own, lower=True, overwrite_c=True)[0]
        self.inverse, self.coupling, self.pull = own, own @ cross, own @ gradient
        self.evidence = float(self.pull @ self.pull / 2 + np.log(own.diagonal()).sum())

    def reduced(self, matrix: Array, gradient: Array) -> tuple[Array, Array]:
        """The matrix and the gradient of the remaining unknowns, after the elimination."""
        return matrix - self.coupling.T @ self.coupling, gradient - self.pull @ self.coupling

    def mean(self, of_rest: Array) -> Array:
        return np.asarray((self.pull - self.coupling @ of_rest) @ self.inverse)

    def covariance(self, of_rest: Array) -> Array:
        """The joint covariance of the eliminated unknowns and then the remaining ones."""
        gain, cross = self._gain_and_cross(of_rest)
        own = self.inverse.T @ self.inverse - cross @ gain.T
        return np.block([[own, cross], [cross.T, of_rest]])

    def blocks(self, of_rest: Array, parts: Iterable[slice]) -> Iterator[Array]:
        """The covariance within each of these slices of the eliminated unknowns."""
        gain, cross = self._gain_and_cross(of_rest)
        for part in parts:
            columns = self.inverse[part.start :, part]
            yield columns.T @ columns - cross[part] @ gain[part].T

    def _gain_and_cross(self, of_rest: Array) -> tuple[Array, Array]:
        gain = self.inverse.T @ self.coupling
        return gain, -gain @ of_rest
