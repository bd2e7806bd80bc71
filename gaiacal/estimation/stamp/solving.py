"""Fitting two-dimensional profiles, each with its stars' places and fluxes eliminated."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy import sparse

from gaiacal.arrays import Array
from gaiacal.estimation.screens.thresholds import expected_chi2_of
from gaiacal.estimation.stamp.shapes import StampLayout
from gaiacal.inference.evidence import starting_scales, sweep
from gaiacal.inference.priors import DataSet, Factor, Loadings, ScalePrior, Scales
from gaiacal.inference.sums import Sums
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.stamp.fit import LEAST_VARIANCE, StampFit, fit_stamps
from gaiacal.kernels.stamp.images import BACKGROUND, FLUX, POSITION, Images, images_of
from gaiacal.kernels.stamp.packing import Line, PackedStamp, Shapes
from gaiacal.profiles.stamp import StampProfile
from gaiacal.threads import parallel_map
from gaiacal.windows.stamps import Stamps

_AT_ONCE, _ROOTS_AT_ONCE = 1024, 24  # windows: either takes about 10 MB
_IN_MATRIX = 30_000, (400, 1200)  # windows: of all profiles, and of each
_STEEPNESS = (2.0, 8.0)  # a pixel
_SIGMAS = 4.0  # beyond which a fit is too poor to use
_SCATTER, _DEPARTURE = 1.2, 0.3  # of a scale's logarithm; a unit's own scale over its telescope's
_SPOILED, _RETRIES = 2.0, 2  # a ratio of a star's chi-squares; further steps after that
_SAME_MATRIX = 0.25  # the share by which weights may have changed while a matrix serves again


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
    fit: StampFit
    weights: Array  # of each star; 0 if it is not used
    rare: Array  # whether it must be in the matrix
    sums: Sums | None = None
    in_matrix: Array | None = None  # the weights with which that was made


def fit_profiles(
    samples: Sequence[StampSample], start: StampProfile, layouts: Sequence[StampLayout]
) -> list[Fitted]:
    """By a Newton step in each layout, with a sweep of the evidence. Raises `LinAlgError`."""
    states = parallel_map(lambda each: _screened(each, start, each.stars), samples)
    scales, spoiled = Scales(), False
    for retry, layout in enumerate([*layouts, *[layouts[-1]] * _RETRIES], -len(layouts)):
        if retry < 0 or spoiled:
            states, scales, spoiled = _stepped(
                samples, states, layout, scales, retry < _RETRIES - 1
            )
    return parallel_map(lambda pair: _with_residual(*pair), zip(samples, states, strict=True))


def _stepped(
    samples: Sequence[StampSample],
    states: Sequence[Fitted],
    layout: StampLayout,
    scales: Scales,
    wary: bool,
) -> tuple[list[Fitted], Scales, bool]:
    """If `wary`, a step that spoils the fits of some stars is taken back: they show what those in
    the matrix do not, and join it. Also returns whether that happened.
    """
    loadings, numbers = _loadings(layout), range(len(samples))
    most = int(np.clip(_IN_MATRIX[0] // len(samples), *_IN_MATRIX[1]))
    states = parallel_map(lambda n: _with_sums(samples[n], states[n], layout, most), numbers)
    data = [_data_set(samples[n], states[n], layout, loadings, len(samples) > 1) for n in numbers]
    scales, _, found = sweep(data, starting_scales(data, scales), lambda _, p: p.coefficients)

    def stepped(n: int) -> Fitted:
        sample, old = samples[n], states[n]
        table = layout.coefficients(found[n], old.profile.coefficients.shape)
        stars = np.where(old.fit.located[:, None], old.fit.stars, sample.stars)
        new = _screened(sample, attrs.evolve(old.profile, coefficients=table), stars)
        spoiled = (old.weights > 0) & (new.fit.chi2 > _SPOILED * (old.fit.chi2 + 1)) & ~old.rare
        if wary and spoiled.any():
            _add_to_matrix(data[n].sums, sample, old, layout, old.weights * spoiled)
            return old._replace(rare=old.rare | spoiled)
        return new._replace(rare=old.rare, sums=old.sums, in_matrix=old.in_matrix)

    after = parallel_map(stepped, numbers)
    return after, scales, any(after[n].fit is states[n].fit for n in numbers)


def _screened(sample: StampSample, profile: StampProfile, stars: Array) -> Fitted:
    fit = fit_stamps(sample.shapes(profile), stars, sample.reference)
    flux, weights = fit.stars[:, FLUX], np.zeros(len(stars))
    if (rows := np.flatnonzero(fit.located)).size:
        rows = rows[np.argsort(flux[rows])]
        excess = fit.chi2[rows] / chi2_quantile(0.0, fit.dof[rows])
        expected = expected_chi2_of(flux[rows], excess, float(np.median(fit.dof[rows])))
        profile = attrs.evolve(profile, expected_chi2=expected)
        rows = rows[~fit.is_poor(expected(np.abs(flux)), _SIGMAS)[rows]]
        weights[rows] = 1 / expected(flux[rows])
    return Fitted(attrs.evolve(profile, windows=len(rows)), fit, weights, weights < 0)


class _Linearised(NamedTuple):
    """Some stars about their best fits. Arrays are [window, along, across]."""

    images: Images
    flux: Array
    weights: Array
    residuals: Array

    @classmethod
    def of(cls, sample: StampSample, state: Fitted, packed: PackedStamp, rows: Array) -> Self:
        stamps, stars = sample.stamps.take(rows), state.fit.stars[rows]
        line = sample.line and Line(*(each[rows] for each in sample.line))
        shapes = Shapes([packed], np.zeros(len(rows), int), sample.values[rows], stamps, line)
        images = images_of(shapes, stars, with_shapes=True)
        flux, sky = (stars[:, n, None, None].astype(np.float32) for n in (FLUX, BACKGROUND))
        floor = sky.clip(0) + stamps.read_variance[:, None, None].astype(np.float32)
        light, known = flux * images.values, np.isfinite(stamps.pixels)
        weights = known / np.maximum(light.clip(0) + floor, LEAST_VARIANCE)
        return cls(images, flux, weights, np.where(known, stamps.pixels - sky - light, 0))

    def scores(self, products: Array) -> Array:
        """[window, product]. At their best fits, the stars' own unknowns take nothing from them."""
        pulls = self.flux * self.weights * self.residuals
        return np.asarray((self.images.along.mT @ pulls @ self.images.across)[:, *products])

    def roots(self, products: Array, fits_sky: Array, precision: Array) -> Array:
        """[window, pixel or reference, product], without what the star's own unknowns can do."""
        images, root = self.images, np.sqrt(self.weights)[..., None]
        count, pixels = len(root), root[0].size
        changes = np.zeros((count, pixels + 1, products.shape[1]), np.float32)
        along, across = (
            self.flux * images.along.take(products[0], 2),
            images.across.take(products[1], 2),
        )
        by_pixel = changes[:, :pixels].reshape(*root.shape[:3], -1)
        np.multiply(along[:, :, None], across[:, None], out=by_pixel)
        by_pixel *= root
        sky = np.broadcast_to(fits_sky[:, None, None], images.values.shape)
        of_the_star = [
            self.flux * images.by_position,
            self.flux * images.by_offset,
            images.values,
            sky,
        ]
        nuisances = np.zeros((count, pixels + 1, len(of_the_star)))
        nuisances[:, :pixels] = (np.stack(of_the_star, axis=-1) * root).reshape(count, pixels, -1)
        nuisances[:, pixels, POSITION] = np.sqrt(precision)
        axes, triangle = np.linalg.qr(nuisances)
        axes = (axes * (triangle.diagonal(axis1=1, axis2=2) != 0)[:, None]).astype(np.float32)
        changes -= axes @ (axes.mT @ changes)
        return changes


def _with_sums(sample: StampSample, state: Fitted, layout: StampLayout, most: int) -> Fitted:
    """All stars are in the gradient, and about the `most` in the matrix."""
    packed, stamps = PackedStamp(state.profile), sample.stamps
    table = state.profile.regressors(sample.values, stamps.gate)
    anchor, sums, before = (
        layout.unknowns_of(state.profile.coefficients),
        state.sums,
        state.in_matrix,
    )
    if (
        sums is None
        or before is None
        or sums.unknowns is not layout.unknowns
        or (state.weights - before).clip(0).sum() > _SAME_MATRIX * before.sum()
    ):
        sums, before = Sums.empty(layout.unknowns, anchor), state.weights
        weights = _thinned(table, stamps, np.nan_to_num(state.fit.stars), before, most)
        _add_to_matrix(sums, sample, state, layout, np.where(state.rare, before, weights))
    gradient = np.zeros(len(layout.unknowns))
    for rows in _in_parts(np.arange(len(stamps)), state.weights, _AT_ONCE):
        scores = _Linearised.of(sample, state, packed, rows).scores(layout.products)
        values = table[rows] * state.weights[rows, None]
        gradient += (values.T @ scores)[layout.unknowns.present]
    sums = attrs.evolve(sums, anchor=anchor, gradient=gradient)
    return state._replace(sums=sums, in_matrix=before)


def _add_to_matrix(
    sums: Sums, sample: StampSample, state: Fitted, layout: StampLayout, weights: Array
) -> None:
    packed, stamps = PackedStamp(state.profile), sample.stamps
    table = state.profile.regressors(sample.values, stamps.gate)
    precision = np.zeros(len(stamps)) if sample.reference is None else sample.reference[:, 1]
    sums.add_tall_information(
        (
            table[rows] * np.sqrt(weights[rows, None]),
            _Linearised.of(sample, state, packed, rows).roots(
                layout.products, np.isnan(stamps.background[rows]), precision[rows]
            ),
        )
        for rows in _in_parts(np.argsort(stamps.gate, kind="stable"), weights, _ROOTS_AT_ONCE)
    )


def _in_parts(rows: Array, weights: Array, size: int) -> Iterator[Array]:
    rows = rows[weights[rows] > 0]
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _thinned(regressors: Array, stamps: Stamps, stars: Array, weights: Array, most: int) -> Array:
    """Weights with which some stars stand for all. Those that few others resemble are all kept."""
    if np.count_nonzero(weights) <= most:
        return weights
    # Only the stars that are furthest from their window's middle show the ends of the shapes.
    places = np.where(weights[:, None] > 0, stars[:, :2], np.median(stars[weights > 0, :2], axis=0))
    ends = np.hstack([places, -places]) + np.outer(stamps.smear, [0, 0.5, 0, 0.5])
    design = np.hstack([regressors, *(np.exp(k * (ends - ends.max(axis=0))) for k in _STEEPNESS)])
    design *= np.sqrt(weights * stars[:, FLUX].clip(0))[:, None]
    leverage = (design @ np.linalg.pinv(design.T @ design, hermitian=True) * design).sum(axis=1)
    chances = np.clip(most * leverage / leverage.sum(), 1e-9, 1)
    return np.asarray(weights / chances * (np.diff(np.floor(chances.cumsum()), prepend=0) > 0))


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
    return DataSet(state.sums, np.zeros(len(layout.unknowns)), factors, information, sample.path)


def _with_residual(sample: StampSample, state: Fitted) -> Fitted:
    stamps, stars = sample.stamps, state.fit.stars
    images = images_of(sample.shapes(state.profile), stars).values
    flux, used = stars[:, FLUX, None, None], state.weights > 0
    residuals = (stamps.pixels - stars[:, BACKGROUND, None, None] - flux * images)[used]
    mean = np.nansum(residuals, axis=0) / (np.isfinite(residuals) * flux[used]).sum(axis=0).clip(1)
    return state._replace(profile=attrs.evolve(state.profile, residual=mean), sums=None)
