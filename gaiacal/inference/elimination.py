"""One step of block elimination: the formulae are at the top of `solver`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from gaiacal.arrays import Array

_STRIP = 128  # rows


class Elimination(NamedTuple):
    """Of some unknowns o, in favour of the rest r."""

    inverse: Array  # L⁻¹
    coupling: Array  # K
    pull: Array  # y

    @classmethod
    def of(cls, own: Array, cross: Array, gradient: Array) -> Self:
        """From Hₒₒ without the prior's 1, Hₒᵣ and qₒ."""
        own = np.array(own, order="F")
        own[np.diag_indices(len(own))] += 1
        if len(own):
            own, failed = lapack.dpotrf(own, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("the matrix is not positive")
            own = lapack.dtrtri(own, lower=True, overwrite_c=True)[0]
        coupling = np.empty(cross.shape)
        for part in _strips(len(own)):
            np.matmul(own[part, : part.stop], cross[: part.stop], out=coupling[part])
        return cls(own, coupling, own @ gradient)

    @property
    def evidence(self) -> float:
        return float(self.pull @ self.pull / 2 + np.log(self.inverse.diagonal()).sum())

    def reduced(self, matrix: Array, gradient: Array) -> tuple[Array, Array]:
        """Those of the rest."""
        return matrix - self.coupling.T @ self.coupling, gradient - self.pull @ self.coupling

    def mean(self, of_rest: Array) -> Array:
        return np.asarray((self.pull - self.coupling @ of_rest) @ self.inverse)

    def covariance(self, of_rest: Array) -> Array:
        """Of all unknowns: these, and then the rest."""
        (gain, cross), count = self._gain_and_cross(of_rest), len(self.pull)
        whole = np.empty((count + len(of_rest),) * 2)
        whole[:count, :count] = self.inverse.T @ self.inverse
        whole[:count, :count] -= cross @ gain.T
        whole[:count, count:], whole[count:, :count] = cross, cross.T
        whole[count:, count:] = of_rest
        return whole

    def blocks(self, of_rest: Array, parts: Iterable[slice]) -> Iterator[Array]:
        """The covariance within each of these parts of its own unknowns, and no more."""
        gain, cross = self._gain_and_cross(of_rest)
        for part in parts:
            columns = self.inverse[part.start :, part]
            yield columns.T @ columns - cross[part] @ gain[part].T

    def _gain_and_cross(self, of_rest: Array) -> tuple[Array, Array]:
        gain = np.empty(self.coupling.shape)
        for part in _strips(len(gain)):
            below = slice(part.start, None)
            np.matmul(self.inverse[below, part].T, self.coupling[below], out=gain[part])
        return gain, -gain @ of_rest


def _strips(size: int) -> Iterator[slice]:
    """Of a triangle, so that a product passes over most of its zeros."""
    return (slice(first, first + _STRIP) for first in range(0, size, _STRIP))
