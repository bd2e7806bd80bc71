"""Solving for the terms. The evidence decides which blocks exist, and how large they are.

Given the other blocks, let S be a block's information and q its gradient, both for a scale of 1.
With eigenvalues λ of S, and q along their axes, a scale σ has the log evidence

    ½ Σ [σ² q² / (1 + σ² λ) − ln(1 + σ² λ)]

over that of having no such block.
"""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from gaiacal.arrays import Array
from gaiacal.errors import CalibrationError
from gaiacal.estimation.term_equations import BASE, BASE_SCALE, ROUNDING, TermEquations
from gaiacal.estimation.term_prior import Block, TermPrior
from gaiacal.kernels.line.term_sums import PAIR_OF
from gaiacal.profiles.terms import MODES

_SCALES = np.geomspace(1e-6, 0.3, 32)  # pixels
_NEW_CAUSE = 8.0  # the log evidence for a variable's first block: noise gives it once in 30,000
_FURTHER_BLOCK = 1.5  # and for each further one
_GROUP_SCATTER = 2.0  # of a group's log scale around the expected one
_MIN_STARS = 40  # with fewer, the noise is too little known for the evidence to mean much
_SWEEPS = 10


@attrs.frozen(eq=False)
class TermPosterior:
    """The terms beyond the base ones, which the signal family has."""

    scales: dict[str, float]  # of the blocks in use
    coefficients: Array  # [term, mode]
    to_terms: Array  # [term, unknown]
    mode: Array  # of each unknown
    covariance: Array  # of the unknowns

    def position_covariance(self, responses: Array) -> Array:
        """[term, term] of a position, which moves by `responses` [phase, mode] for unit amounts."""
        products = (responses.T @ responses / len(responses))[np.ix_(self.mode, self.mode)]
        return np.asarray(self.to_terms @ (self.covariance * products) @ self.to_terms.T)


class TermSolver:
    """One unit's term equations under their prior."""

    def __init__(self, equations: TermEquations, with_shift: bool, trust: float = 1.0) -> None:
        """`trust` scales the data's information."""
        self._prior = prior = TermPrior.of(equations.layout, equations.weights, with_shift)
        self._stars = int(equations.stars.sum())
        self._equations, self._trust, self._matrix = equations, trust, np.zeros((0, 0, 0))
        self._gradient = trust * prior.functions.T @ equations.gradient
        self._base = Block("base", frozenset(), np.arange(BASE), np.ones(MODES))

    def solve(self, start: Mapping[str, float]) -> TermPosterior:
        """From these scales, climb the evidence."""
        scales = {b: s for b in self._prior.blocks if (s := start.get(b.name, b.expected))}
        for _ in range(_SWEEPS):
            better = self._sweep(scales)
            same = better.keys() == scales.keys()
            settled = same and all(0.4 < better[block] / scales[block] < 2.5 for block in scales)
            scales = better
            if settled:
                break
        (function, mode, size), covariance, mean = self._posterior(scales)
        own = slice(BASE * MODES, None)
        to_terms = self._prior.functions[:, function[own]] * size[own]
        coefficients = to_terms * mean[own] @ np.eye(MODES)[mode[own]]
        named = {block.name: scale for block, scale in scales.items()}
        return TermPosterior(named, coefficients, to_terms, mode[own], covariance[own, own])

    def _sweep(self, scales: dict[Block, float]) -> dict[Block, float]:
        """Each block's best scale, given the others' present ones."""
        known = {cause for block in scales for cause in block.causes}
        tried = [
            block
            for block in (self._prior.blocks if self._stars >= _MIN_STARS else ())
            if block not in scales and (not block.after or block.after & known)
        ]
        self._project([*scales, *tried])
        unknowns, covariance, mean = self._posterior(scales)
        end, found = BASE * MODES, {}
        for block, scale in scales.items():
            own = slice(end, end := end + len(_unknowns({block: 1.0})[0]))
            variances, axes = np.linalg.eigh(covariance[own, own])
            variances = np.clip(variances, 1e-15, 1)
            pull = mean[own] @ axes / variances / scale
            found[block] = _best_scale(block, (1 / variances - 1) / scale**2, pull)
        for block in tried:
            new = _unknowns({block: 1.0})
            cross = self._between(new, unknowns)
            information, axes = np.linalg.eigh(
                self._between(new, new) - cross @ covariance @ cross.T
            )
            pull = (self._gradient[new[:2]] * new[2] - cross @ mean) @ axes
            found[block] = _best_scale(block, np.maximum(information, 0), pull)
        return _chosen(scales, found)

    def _project(self, blocks: list[Block]) -> None:
        """Have the matrix [function, function, pair of modes] for the functions up to theirs.

        The fine bends in time come last, are most of the work, and are seldom wanted.
        """
        count = 1 + max(block.functions.max() for block in (self._base, *blocks))
        if count > len(self._matrix):
            functions, matrix = (
                csr_array(self._prior.functions[:, :count].T),
                self._equations.by_pair(),
            )
            for _ in range(2):
                product = functions @ matrix.reshape(len(matrix), -1)
                matrix = product.reshape(count, *matrix.shape[1:]).swapaxes(0, 1)
            self._matrix = self._trust * matrix

    def _between(self, rows: tuple[Array, ...], columns: tuple[Array, ...]) -> Array:
        pairs = PAIR_OF[rows[1][:, None], columns[1]]
        return self._matrix[rows[0][:, None], columns[0], pairs] * rows[2][:, None] * columns[2]

    def _posterior(self, scales: dict[Block, float]) -> tuple[tuple[Array, ...], Array, Array]:
        """The unknowns in units of their prior sizes, with their covariance and mean."""
        unknowns = _unknowns({self._base: BASE_SCALE} | scales)
        precision = self._between(unknowns, unknowns)
        diagonal = precision.diagonal().copy()
        for slack in ROUNDING * 10.0 ** np.arange(4):  # rounding adds up over years of runs
            np.fill_diagonal(precision, diagonal * (1 + slack) + 1)
            factor, failed = lapack.dpotrf(precision, lower=1)
            if not failed:
                break
        if failed or not np.isfinite(factor).all():
            raise CalibrationError("its terms have no solution; check the variables' values")
        covariance = lapack.dpotri(factor, lower=1)[0]
        covariance += np.tril(covariance, -1).T
        mean = lapack.dpotrs(factor, self._gradient[unknowns[:2]] * unknowns[2], lower=1)[0]
        return unknowns, covariance, mean


def _unknowns(scales: Mapping[Block, float]) -> tuple[Array, ...]:
    """The function, the mode and the prior size of each, block after block."""
    parts = []
    for block, scale in scales.items():
        modes = np.flatnonzero(block.modes)
        mode = modes[np.arange(len(block.functions) * len(modes)) % len(modes)]
        parts.append((block.functions.repeat(len(modes)), mode, block.modes[mode] * scale))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _best_scale(block: Block, information: Array, pull: Array) -> tuple[float, float]:
    """The most probable scale, and its log evidence."""
    squares = _SCALES[:, None] ** 2
    seen = 1 + squares * information
    evidence = (squares * pull**2 / seen - np.log(seen)).sum(axis=1) / 2
    if block.expected:
        evidence -= (np.log(_SCALES / block.expected) / _GROUP_SCATTER) ** 2 / 2
    return float(_SCALES[evidence.argmax()]), float(evidence.max())


def _chosen(
    scales: dict[Block, float], found: dict[Block, tuple[float, float]]
) -> dict[Block, float]:
    """Add the blocks that the data call for, and drop one that they do not.

    Two causes may explain one thing. So only the best new cause enters, and only one block
    leaves, before the evidence is worked out again.
    """

    def margin(block: Block) -> float:
        others = {cause for other in scales if other is not block for cause in other.causes}
        needed = _FURTHER_BLOCK if block.causes & others else _NEW_CAUSE
        return np.inf if block.expected else found[block][1] - needed

    known = {cause for block in scales for cause in block.causes}
    kept = [block for block in found if block in scales or margin(block) > 0]
    if strangers := [block for block in kept if not block.causes & known]:
        best = max(strangers, key=margin)
        kept = [block for block in kept if block.causes & (known | best.causes)]
    if scales and margin(worst := min(scales, key=margin)) < 0:
        kept.remove(worst)
    return {block: found[block][0] for block in kept}
