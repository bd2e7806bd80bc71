"""Fitting two-dimensional profiles, each with its stars' places and fluxes eliminated."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from gaiacal.arrays import Array
from gaiacal.estimation.screens.thresholds import expected_chi2_of
from gaiacal.estimation.stamp.shapes import StampLayout
from gaiacal.inference.evidence import starting_scales, sweep
from gaiacal.inference.priors import DataSet, Factor, Loadings, ScalePrior, Scales
from gaiacal.inference.sums import Regressors, Sums, gradient_of
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.stamp.fit import LEAST_VARIANCE, StampFit, fit_stamps
from gaiacal.kernels.stamp.images import BACKGROUND, FLUX, POSITION, images_of
from gaiacal.kernels.stamp.packing import Line, Shapes
from gaiacal.profiles.stamp import StampProfile
from gaiacal.threads import parallel_map
from gaiacal.windows.stamps import Stamps

_AT_ONCE = 16  # windows, whose roots take 6 MB
_SIGMAS = 4.0  # beyond which a fit is too poor to use
_SCATTER, _DEPARTURE = 1.2, 0.3  # of a scale's logarithm; a unit's own scale over its telescope's
_SAME_MATRIX = 0.1  # the share by which weights may have changed while a matrix serves again


@attrs.frozen(eq=False)
class StampSample:
    """The calibration stars of one profile.

    Args:
        stamps: Their pixels.
        values: [window, coordinate] for the regressors.
        stars: [window, unknown], roughly.
        path: What it shares its profile with, and what it is called.
        line, reference: See `Shapes` and `fit_stamps`.
    """

    stamps: Stamps
    values: Array
    stars: Array
    path: tuple[Hashable, Hashable] = (0, 0)
    line: Line | None = None
    reference: Array | None = None

    def shapes(self, profile: StampProfile) -> Shapes:
        return Shapes.of(profile, self.values, self.stamps, self.line)


class Fitted(NamedTuple):
    """One profile as it stands, and its stars."""

    profile: StampProfile
    unknowns: Array
    fit: StampFit
    weights: Array  # of each star; 0 if it is not used
    sums: Sums | None = None
    in_matrix: Array | None = None  # the weights with which that was made


def fit_profiles(
    samples: Sequence[StampSample], start: StampProfile, layout: StampLayout, rounds: int
) -> list[Fitted]:
    """By Newton's steps, each with a sweep of the evidence. Raises `LinAlgError` if one fails."""
    first, scales = layout.unknowns_of(start.coefficients), Scales()
    states = parallel_map(lambda each: _screened(each, start, first, each.stars), samples)
    loadings, numbers = _loadings(layout), range(len(samples))
    for _ in range(rounds):
        states = parallel_map(lambda n: _with_sums(samples[n], states[n], layout), numbers)  # noqa: B023
        data = [
            _data_set(sample, state, layout, loadings, len(samples) > 1)
            for sample, state in zip(samples, states, strict=True)
        ]
        scales, _, found = sweep(data, starting_scales(data, scales), lambda _, p: p.coefficients)

        def stepped(n: int, states: list[Fitted] = states, found: list[Array] = found) -> Fitted:
            table = layout.coefficients(found[n], start.coefficients.shape)
            stars = np.where(states[n].fit.located[:, None], states[n].fit.stars, samples[n].stars)
            state = _screened(samples[n], attrs.evolve(start, coefficients=table), found[n], stars)
            return state._replace(sums=states[n].sums, in_matrix=states[n].in_matrix)

        states = parallel_map(stepped, numbers)
    return parallel_map(lambda n: _with_residual(samples[n], states[n]), numbers)


def _screened(sample: StampSample, profile: StampProfile, unknowns: Array, stars: Array) -> Fitted:
    fit = fit_stamps(sample.shapes(profile), stars, sample.reference)
    flux, weights = fit.stars[:, FLUX], np.zeros(len(stars))
    if (rows := np.flatnonzero(fit.located)).size:
        rows = rows[np.argsort(flux[rows])]
        excess = fit.chi2[rows] / chi2_quantile(0.0, fit.dof[rows])
        expected = expected_chi2_of(flux[rows], excess, float(np.median(fit.dof[rows])))
        profile = attrs.evolve(profile, expected_chi2=expected)
        rows = rows[~fit.is_poor(expected(np.abs(flux)), _SIGMAS)[rows]]
        weights[rows] = 1 / expected(flux[rows])
    return Fitted(attrs.evolve(profile, windows=len(rows)), unknowns, fit, weights)


def _with_sums(sample: StampSample, state: Fitted, layout: StampLayout) -> Fitted:
    rows, stamps, shapes = (
        np.flatnonzero(state.weights),
        sample.stamps,
        sample.shapes(state.profile),
    )
    stars, (along, across) = state.fit.stars, layout.products
    images = images_of(shapes, stars, with_shapes=True)
    table = state.profile.regressors(sample.values, stamps.gate)
    flux, sky = stars[:, FLUX, None, None], stars[:, BACKGROUND, None, None]
    variance = (
        np.maximum(flux * images.values, 0) + sky.clip(0) + stamps.read_variance[:, None, None]
    )
    weights = np.isfinite(stamps.pixels) / np.maximum(variance, LEAST_VARIANCE)
    residuals = np.nan_to_num(stamps.pixels - sky - flux * images.values, posinf=0, neginf=0)
    columns = np.arange(len(layout.components))[None]

    def regressors(part: Array, factor: Array) -> Regressors:
        return Regressors(table[part] * factor[:, None], np.zeros(len(part), int), columns)

    def roots(part: Array) -> Array:
        """[window, pixel or reference, product], without what the star's own unknowns can do."""
        root = np.sqrt(weights[part]).reshape(len(part), -1, 1)
        changes = (flux * images.along)[part][:, :, None, along] * images.across[part][
            :, None, :, across
        ]
        fits_sky = np.isnan(stamps.background[part])[:, None, None] + 0 * root.reshape(
            len(part), *weights.shape[1:]
        )
        own = [
            images.by_position[part] * flux[part],
            images.by_offset[part] * flux[part],
            images.values[part],
            fits_sky,
        ]
        changes, nuisances = (
            np.pad(each.reshape(len(part), root.shape[1], -1) * root, ((0, 0), (0, 1), (0, 0)))
            for each in (changes, np.stack(own, axis=-1))
        )
        if sample.reference is not None:
            nuisances[:, -1, POSITION] = np.sqrt(sample.reference[part, 1])
        return np.asarray(
            changes - nuisances @ (state.fit.covariance[part] @ (nuisances.mT @ changes))
        )

    sums, before = state.sums, state.in_matrix
    if (
        sums is None
        or before is None
        or (state.weights - before).clip(0).sum() > _SAME_MATRIX * before.sum()
    ):
        sums, before = Sums.empty(layout.unknowns, state.unknowns), state.weights
        parts = np.array_split(rows, len(rows) // _AT_ONCE + 1) if len(rows) else []
        sums.add_tall_information(
            (regressors(p, np.sqrt(before[p])).values, roots(p)) for p in parts
        )
    # The stars are at their best fits, so their own unknowns take nothing from the scores.
    scores = images.along[rows].mT @ (flux * weights * residuals)[rows] @ images.across[rows]
    gradient = gradient_of(
        layout.unknowns,
        regressors(rows, state.weights[rows]),
        np.ascontiguousarray(scores[:, along, across]),
    )
    sums = attrs.evolve(sums, anchor=state.unknowns, gradient=gradient)
    return state._replace(sums=sums, in_matrix=before)


def _loadings(layout: StampLayout) -> list[Loadings]:
    """For each regressor: each of its unknowns by itself."""
    identity = sparse.eye_array(len(layout.unknowns), format="csr")
    places = (row[row >= 0] for row in layout.unknowns.place)
    return [Loadings(identity[each], layout.sizes[: len(each)]) for each in places]


def _data_set(
    sample: StampSample, state: Fitted, layout: StampLayout, loadings: list[Loadings], shares: bool
) -> DataSet:
    assert state.sums is not None
    factors = []
    for number, (component, rows) in enumerate(zip(layout.components, loadings, strict=True)):
        name, size = f"{component.name} {number}", component.size
        factors.append(Factor(ScalePrior(name, size, _SCATTER), sample.path[0], rows))
        if shares:
            prior = ScalePrior(f"{name} ±", size * _DEPARTURE, _SCATTER)
            factors.append(Factor(prior, sample.path, rows))
    used = state.weights > 0
    information = float(state.weights[used] @ state.fit.errors[used, 1] ** -2)
    return DataSet(state.sums, np.zeros(len(state.unknowns)), factors, information, sample.path)


def _with_residual(sample: StampSample, state: Fitted) -> Fitted:
    stamps, stars = sample.stamps, state.fit.stars
    images = images_of(sample.shapes(state.profile), stars).values
    flux, used = stars[:, FLUX, None, None], state.weights > 0
    residuals = (stamps.pixels - stars[:, BACKGROUND, None, None] - flux * images)[used]
    mean = np.nansum(residuals, axis=0) / (np.isfinite(residuals) * flux[used]).sum(axis=0).clip(1)
    return state._replace(profile=attrs.evolve(state.profile, residual=mean), sums=None)
