"""Solving the equations, with the prior's complexity chosen by the evidence."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.linalg import lapack

from gaiacal.arrays import Array
from gaiacal.errors import CalibrationError
from gaiacal.estimation import prior
from gaiacal.estimation.equations import Equations
from gaiacal.estimation.phases import PhaseConstraint
from gaiacal.estimation.prior import Hyperparameters, ProfileExtent
from gaiacal.jit import kernel
from gaiacal.profiles.features import QUARTERS

_FACTORS = np.exp(np.linspace(-5, 3, 33))  # by which one round may change a feature's scale
_SAFE_BAND = int(np.searchsorted(prior.BANDS, 1.0)) - 1  # the last below one cycle a pixel
_MAX_SURPRISE = 25.0  # standard deviations of the prior, by which the phases may call for a warp
_GIVING_WAY = 10.0  # times the variance that the phases call for: the prior then hardly pulls
_HIGHER_HARMONICS = 1.32  # Σ 1/m² over all harmonics of the phase, over that of the first two
_UNSEEN = 1e-3  # a mode whose signal-to-noise ratio squared is below this keeps its prior


@attrs.frozen(eq=False, slots=False)
class Posterior:
    """A Gaussian over the amounts of the prior's modes, each in units of its prior scatter."""

    features: tuple[int, ...]
    hyperparameters: Hyperparameters
    modes: Array  # [x, 1 + mode]
    seen: Array  # [feature, mode]: which are unknowns
    factor: Array  # Cholesky's, lower, of their precision
    amounts: Array
    log_evidence: float
    strengths: Array  # for each feature, the chi-square that leaving it out would add

    @cached_property
    def _root(self) -> Array:
        """covariance = root.T @ root"""
        return np.asarray(lapack.dtrtri(self.factor, lower=1)[0])

    @cached_property
    def _blocks(self) -> list[slice]:
        ends = np.cumsum(self.seen.sum(axis=1)).tolist()
        return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]

    @property
    def _scales(self) -> Array:
        return np.take(self.hyperparameters.scales, self.features)

    @property
    def shapes(self) -> Array:
        """[feature, x]"""
        amounts = np.zeros(self.seen.shape)
        amounts[self.seen] = self.amounts
        shapes = (amounts * self._scales[:, None]) @ self.modes[:, 1:].T
        shapes[0] += self.modes[:, 0]
        return shapes

    def covariances(self, functionals: Array) -> Array:
        """[n, feature, feature] of linear functionals [n, x] of the shapes."""
        on_modes = functionals @ self.modes[:, 1:]
        parts = np.stack(
            [
                scale * on_modes[:, seen] @ self._root[:, block].T
                for scale, seen, block in zip(self._scales, self.seen, self._blocks, strict=True)
            ],
            axis=1,
        )
        unseen = np.square(on_modes) @ ~self.seen.T * self._scales**2
        return parts @ parts.transpose(0, 2, 1) + unseen[:, :, None] * np.eye(len(self.features))

    def rescaled(self) -> Hyperparameters:
        """Each feature's most probable scale, given the others' present ones."""
        scales = list(self.hyperparameters.scales)
        for feature, block in zip(self.features, self._blocks, strict=True):
            root = self._root[block.start :, block]
            variances, axes = np.linalg.eigh(root.T @ root)
            variances = np.clip(variances, 1e-15, 1)
            squares = _FACTORS[:, None] ** 2
            damping = 1 + (1 / variances - 1) * squares
            found = np.square(self.amounts[block] @ axes) / variances
            score = (found * (squares - 1) / damping - np.log(damping)).sum(axis=1)
            parent = prior.PARENTS[feature]
            expected = prior.RATIOS[feature] * (1 if parent is None else scales[parent])
            score -= (
                np.log(scales[feature] * _FACTORS / expected) / prior.LOG_SCATTER[feature]
            ) ** 2
            scales[feature] *= _FACTORS[score.argmax()]
        return attrs.evolve(self.hyperparameters, scales=scales)


@kernel
def _assembled(blocks: Array, quarters: Array, seen: Array, scales: Array) -> Array:
    """The matrix for the `seen` [feature, mode], each in units of its feature's scale."""
    feature, mode = np.nonzero(seen)
    matrix = np.empty((len(mode), len(mode)))
    for i in range(len(mode)):
        block, own = blocks[mode[i]], quarters[feature[i]]
        for j in range(i + 1):
            n, k = np.uint64(feature[j]), np.uint64(mode[j])
            total = 0.0
            for quarter in range(4):
                total += block[np.uint64(own[n, quarter]), k]
            matrix[i, j] = matrix[j, i] = total * (0.25 * scales[feature[i]] * scales[n])
    return matrix


class Solver:
    """One set of anchored equations, for a choice of features."""

    def __init__(
        self,
        equations: Equations,
        extent: ProfileExtent,
        features: Sequence[int],
        fine_detail: bool = True,
    ) -> None:
        self._equations, self._extent, self._features = equations, extent, tuple(features)
        self._by_phase, self._floors = equations.by_phase(), prior.FLOORS if fine_detail else (0.0,)
        self._quarters = QUARTERS[np.ix_(self._features, self._features)]
        self._projections: dict[tuple[int, float], tuple[Array, Array, Array]] = {}

    def solve(self, hyperparameters: Hyperparameters) -> Posterior:
        modes, blocks, vector = self._projected(hyperparameters.band, hyperparameters.floor)
        scales, quarters = np.take(hyperparameters.scales, self._features), self._quarters
        with_mean = blocks[0][quarters[0]].mean(axis=1)  # [feature, mode]
        mean_term = vector[0, 0] - with_mean[0, 0] / 2

        diagonal = blocks.diagonal(axis1=0, axis2=2)[quarters.diagonal().T].mean(axis=1)
        seen = diagonal * scales[:, None] ** 2 > _UNSEEN
        seen[:, 0], seen[:, 1] = False, True
        precision = _assembled(blocks, quarters, seen, scales)
        gradient = ((vector - with_mean) * scales[:, None])[seen]
        # The relative term outweighs rounding where billions of windows all have one colour.
        np.fill_diagonal(precision, precision.diagonal() * (1 + 1e-13) + 1)
        try:
            factor = np.linalg.cholesky(precision.T)
        except np.linalg.LinAlgError as error:
            raise CalibrationError(
                "its equations have no solution; check the windows' background and read_noise"
            ) from error
        amounts = lapack.dpotrs(factor.T, gradient)[0]
        evidence = mean_term + gradient @ amounts / 2 - np.log(factor.diagonal()).sum()
        ends = np.cumsum(seen.sum(axis=1)).tolist()
        strengths = [
            (own := amounts[a:b]) @ precision[a:b, a:b] @ own - own @ own
            for a, b in zip([0, *ends], ends, strict=False)
        ]
        return Posterior(
            self._features,
            hyperparameters,
            modes,
            seen[:, 1:],
            factor,
            amounts,
            float(evidence),
            np.array(strengths),
        )

    def tune(self, hyperparameters: Hyperparameters, rounds: int = 1) -> Posterior:
        """Climb the evidence in the features' scales, the band limit and the floor."""
        best = self.solve(
            attrs.evolve(hyperparameters, floor=min(hyperparameters.floor, max(self._floors)))
        )
        for _ in range(rounds):
            before = best.hyperparameters
            best = self._climb_band(self.solve(best.rescaled()))
            if best.hyperparameters.floor or best.hyperparameters.band > _SAFE_BAND:
                # A band this wide hardly pins the profile down: see if a floor explains it better.
                start = attrs.evolve(
                    best.hyperparameters, band=min(best.hyperparameters.band, _SAFE_BAND)
                )
                trials = (
                    self._climb_band(self.solve(attrs.evolve(start, floor=f))) for f in self._floors
                )
                best = max(best, *trials, key=lambda trial: trial.log_evidence)
            if (best.hyperparameters.band, best.hyperparameters.floor) == (
                before.band,
                before.floor,
            ):
                break
        return best

    def constrained(self, posterior: Posterior, constraint: PhaseConstraint) -> Posterior:
        """With the stars' phases as further data.

        They play no part in the evidence, and are left out where the band limit rules out a warp
        of that size: those stars' phases are really uneven. A band limit beyond one cycle a pixel
        rules out nothing, and only picks the smoothest of the warps, so there the prior gives way.
        """
        features = constraint.features[list(self._features)]
        scales = np.take(posterior.hyperparameters.scales, self._features)
        on_modes = constraint.rows @ posterior.modes[:, 1:]
        rows = (on_modes[:, None] * (features * scales)[:, None])[:, posterior.seen]
        misses = constraint.values - constraint.rows @ (features @ posterior.shapes)
        pulls = lapack.dpotrs(posterior.factor, rows.T, lower=1)[0]
        covariance, noise = rows @ pulls, _HIGHER_HARMONICS * constraint.error**2
        variances, chosen = covariance.diagonal(), posterior.hyperparameters
        if chosen.floor or chosen.band > _SAFE_BAND:
            variances = np.maximum(variances, constraint.aliasing**2)
        surprise = max(misses @ misses - 2 * len(misses) * noise, 0) / variances.sum()
        if surprise > _MAX_SURPRISE**2:
            return posterior
        widening = np.sqrt(variances * max(_GIVING_WAY * surprise, 1) / covariance.diagonal())
        after = (
            np.linalg.inv(covariance * np.outer(widening, widening)) + np.eye(len(misses)) / noise
        )
        amounts = posterior.amounts + pulls @ np.linalg.solve(
            covariance, np.linalg.solve(after, misses / noise)
        )
        if not surprise:  # the phases see no warp: they limit its size, and would only add noise
            amounts = posterior.amounts
        precision = (
            posterior.factor @ posterior.factor.T
            + rows.T @ (after - np.linalg.inv(covariance)) @ rows
        )
        factor, failed = lapack.dpotrf(precision, lower=1, clean=1)
        return attrs.evolve(
            posterior, amounts=amounts, factor=posterior.factor if failed else factor
        )

    def _climb_band(self, start: Posterior) -> Posterior:
        best = start
        for direction in (-1, 1):
            while 0 <= (band := best.hyperparameters.band + direction) < len(prior.BANDS):
                trial = self.solve(attrs.evolve(best.hyperparameters, band=band))
                if trial.log_evidence <= best.log_evidence:
                    break
                best = trial
            if best is not start:
                break
        return best

    def _projected(self, band: int, floor: float) -> tuple[Array, Array, Array]:
        """The modes, and for their amounts: [mode, moment, mode] and [feature, mode]."""
        if (band, floor) not in self._projections:
            equations, features = self._equations, list(self._features)
            modes = prior.modes(equations.support, self._extent, band, floor)
            count = modes.shape[1]
            applied = equations.apply(self._by_phase, modes)
            at_nodes = modes[equations.support.at_nodes]
            blocks = at_nodes.T @ applied.reshape(len(applied), -1)
            vector = equations.vector[:, features].T @ at_nodes
            self._projections[band, floor] = modes, blocks.reshape(count, -1, count), vector
        return self._projections[band, floor]
