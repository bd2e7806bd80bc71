"""Fitting two-dimensional profiles, each with its stars' places and fluxes eliminated."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np
from scipy import sparse

from gaiacal.arrays import Array, in_parts
from gaiacal.calibration.screens.thresholds import expected_chi2_of
from gaiacal.inference import loop
from gaiacal.inference.evidence import starting_scales, sweep
from gaiacal.inference.priors import DataSet, Factor, PriorBasis, ScalePrior, Scales
from gaiacal.inference.solver import Posterior
from gaiacal.inference.sums import Sums
from gaiacal.kernels.line.fit import chi2_quantile
from gaiacal.kernels.matrices import mirror
from gaiacal.kernels.stamp.fit import FIXED, LEAST_VARIANCE, StampFit, fit_stamps
from gaiacal.kernels.stamp.images import BACKGROUND, FLUX, POSITION, Images, images_of
from gaiacal.kernels.stamp.packing import Line, PackedStamp, Shapes
from gaiacal.model.stamp_shapes import StampLayout
from gaiacal.profiles.stamp import StampProfile
from gaiacal.threads import parallel_map
from gaiacal.windows.stamps import Stamps

_AT_ONCE, _MATRIX_AT_ONCE = 1024, 64  # windows at once, for gradient and matrix: about 10 MB each
_ROUNDING = 1e-5  # the share that is added to a diagonal, to outweigh single precision
_SIGMAS = 4.0  # beyond which a fit is too poor to use
# The scatter of a scale's logarithm, and a unit's own scale over its telescope's.
_SCATTER, _DEPARTURE = 1.2, 0.3
_SETTLED = 1.1  # the factor by which a last step may improve a profile's typical chi-square
_SAME_MATRIX = 0.25  # the share of the weight that new stars may have while a matrix serves again


@attrs.frozen(eq=False)
class StampSample:
    """The calibration stars of one profile.

    Args:
        stamps: The stars' pixels.
        values: [window, coordinate]: the coordinates from which the regressors are made.
        stars: [window, unknown]: a rough position, offset, flux and background of each star.
        path: The key of the group that shares a mean profile, and this sample's own key.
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
    sums: Sums | None = None
    in_matrix: Array = np.zeros(1)  # the stars' weights when the matrix was made


class _Model(NamedTuple):
    profiles: list[Fitted]
    scales: Scales


def fit_profiles(
    samples: Sequence[StampSample],
    start: StampProfile,
    layouts: Sequence[StampLayout],
    iterations: int,
    tick: Callable[[float], None] = lambda _: None,
) -> list[Fitted]:
    """Fit a profile to each sample, in one layout after another. A later layout may be larger.

    `tick` is called in each layout with that layout's share of the whole work.
    """
    model = _Model(parallel_map(lambda each: _screened(each, start, each.stars), samples), {})
    work = np.array([len(layout.unknowns) for layout in layouts]) ** 1.5
    shares = work / work.sum()
    stages = [_Pixels(samples, each, n > 0, shares[n], tick) for n, each in enumerate(layouts)]
    profiles = loop.fit(model, stages, iterations).profiles
    return parallel_map(lambda pair: _with_residual(*pair), zip(samples, profiles, strict=True))


@attrs.define
class _Pixels(loop.Data[_Model, list[Fitted]]):
    """What the loop does with two-dimensional windows, in one layout of the unknowns.

    A step from a reused matrix is taken back if it fits worse, and the matrix is then made anew.
    """

    _samples: Sequence[StampSample]
    _layout: StampLayout
    _keeps_matrix: bool  # not in a first layout, where the pixels' weights change too much
    _share: float  # this layout's share of the whole work
    _tick: Callable[[float], None]
    _steps: int = 0

    def screened(self, model: _Model) -> _Model:
        """Reset the weights and the matrix at a layout's first step, and otherwise do nothing.

        The stars were fitted and screened already, to check the last step. The misfit that a layout
        starts with is the layout's to remove, and no reason to weigh the stars less. Otherwise each
        step would fit only a little more than the one before.
        """
        if self._steps:
            return model
        profiles = []
        for each in model.profiles:
            typical = np.median(each.weights[each.weights > 0]) if each.weights.any() else 1
            profiles.append(each._replace(weights=each.weights / typical, sums=None))
        return model._replace(profiles=profiles)

    def sums(self, model: _Model) -> list[Fitted]:
        pairs = zip(self._samples, model.profiles, strict=True)
        return parallel_map(lambda pair: _with_sums(*pair, self._layout), pairs)

    def solved(self, model: _Model, sums: list[Fitted]) -> tuple[_Model, bool]:
        samples, layout, numbers = self._samples, self._layout, range(len(sums))
        basis = _prior_bases(layout)
        data = [_data_set(samples[n], sums[n], layout, basis, len(sums) > 1) for n in numbers]

        def stepped(n: int, posterior: Posterior) -> Fitted:
            sample, old = samples[n], sums[n]
            table = layout.coefficients(posterior.coefficients, old.profile.coefficients.shape)
            stars = np.where(old.fit.located[:, None], old.fit.stars, sample.stars)
            new = _screened(sample, attrs.evolve(old.profile, coefficients=table), stars)
            if model.profiles[n].sums and old.weights.sum() > _SETTLED * new.weights.sum():
                return old._replace(sums=None)
            kept = old.sums if self._keeps_matrix else None
            return old._replace(profile=new.profile, fit=new.fit, weights=new.weights, sums=kept)

        scales, _, after = sweep(data, starting_scales(data, model.scales), stepped)
        self._steps += 1
        moved = {n for n in numbers if after[n].fit is not sums[n].fit}
        gains = [after[n].weights.sum() / (sums[n].weights.sum() or 1) for n in moved]
        # The typical profile decides, since a step of all is costly.
        typical = 2 * len(moved) > len(sums) and np.median(gains) <= _SETTLED
        self._tick(self._share * (self._steps == 1))
        return _Model(after, scales), self._steps > 1 and bool(typical)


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
    return Fitted(attrs.evolve(profile, windows=len(rows)), fit, weights)


class _Linearised(NamedTuple):
    """Some stars' images, linearised about their best fits. Arrays are [window, along, across]."""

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

    def projected(self, pixels: Array, products: Array) -> Array:
        """[..., window, product]: weighted sums of the pixels times each product's image."""
        pulls = self.flux * self.weights * pixels
        return np.asarray((self.images.along.mT @ pulls @ self.images.across)[..., *products])

    def information(self, regressors: Array, products: Array, own_precisions: Array) -> Array:
        """The matrix of unknowns that are each a regressor times a product, with the stars' own
        unknowns eliminated. Only its lower triangle holds, and the products must rise across scan.

        Args:
            regressors: [window, unknown]: the value of each unknown's regressor.
            products: [along or across, unknown]: each unknown's shape on each axis.
            own_precisions: [window, unknown of the star]: the prior precisions of those unknowns.
        """
        images, (along, across) = self.images, products
        # A product is separable, so each row of pixels is summed across scan first.
        shapes = images.across[..., : across.max() + 1]
        rows = (shapes.mT[:, None] * self.weights[:, :, None]) @ shapes[:, None]
        rows = rows.reshape(-1, *rows.shape[2:])
        design = (self.flux * images.along).take(along, 2) * regressors[:, None]
        design, matrix = design.reshape(len(rows), -1), np.zeros((len(along),) * 2, np.float32)
        counts = np.bincount(across, minlength=rows.shape[1])
        for shape, (count, first) in enumerate(zip(counts, counts.cumsum() - counts, strict=True)):
            later = rows[:, shape, shape:].repeat(counts[shape:], axis=1)
            later *= design[:, first:]
            matrix[first:, first : first + count] = later.T @ design[:, first : first + count]
        matrix[np.diag_indices(len(matrix))] *= 1 + _ROUNDING

        slopes = (self.flux * images.by_position, self.flux * images.by_offset)
        own = np.array([*slopes, images.values, np.ones_like(images.values)], float)
        normal = np.einsum("awij,bwij->wab", own * self.weights, own)
        normal += own_precisions[:, None] * np.eye(len(own))
        shared = self.projected(own, products).swapaxes(0, 1) * regressors[:, None]
        taken = np.linalg.inv(np.linalg.cholesky(normal)) @ shared
        taken = taken.reshape(-1, len(matrix)).astype(np.float32)
        return np.asarray(matrix - taken.T @ taken)


def _with_sums(sample: StampSample, state: Fitted, layout: StampLayout) -> Fitted:
    """The state with the normal equations of its used stars."""
    packed, stamps = PackedStamp(state.profile), sample.stamps
    table = state.profile.regressors(sample.values, stamps.gate)
    anchor, sums = layout.unknowns_of(state.profile.coefficients), state.sums
    before, added = state.in_matrix, state.weights * (state.in_matrix == 0)
    few_new = added.sum() < _SAME_MATRIX * state.weights.sum()
    if sums is not None and few_new:
        # All weights rise as the profile improves, so the matrix serves again at another scale.
        # The gradient must then take the matrix's weights too, or the step would overshoot.
        light = np.nan_to_num(state.fit.stars[:, FLUX]).clip(0)
        sums.scale(factor := (state.weights @ light) / (before @ light))
        before = before * factor
    else:
        sums, before = Sums.empty(layout.unknowns, anchor), state.weights
        sums.add_matrix(_matrix(sample, state, packed, table, layout))
    gradient = np.zeros(len(layout.unknowns))
    for rows in in_parts(np.flatnonzero(state.weights), _AT_ONCE):
        # The stars are at their best fits, so eliminating their own unknowns changes no score.
        linearised = _Linearised.of(sample, state, packed, rows)
        scores = linearised.projected(linearised.residuals, layout.products)
        values = table[rows] * before[rows, None]
        gradient += (values.T @ scores)[layout.unknowns.present]
    sums = attrs.evolve(sums, anchor=anchor, gradient=gradient)
    return state._replace(sums=sums, in_matrix=before)


def _matrix(
    sample: StampSample, state: Fitted, packed: PackedStamp, table: Array, layout: StampLayout
) -> Array:
    """The normal matrix of the used stars, whose regressors are in the `table`."""
    weights, known = state.weights, np.zeros((len(table), 4))
    known[:, BACKGROUND] = np.isfinite(sample.stamps.background) * FIXED
    known[:, POSITION] = 0 if sample.reference is None else sample.reference[:, 1]
    products = layout.products[:, layout.unknowns.shape]
    order = np.argsort(products[1], kind="stable")
    matrix = np.zeros((len(order),) * 2)
    for rows in in_parts(np.flatnonzero(weights), _MATRIX_AT_ONCE):
        values = (table[rows] * np.sqrt(weights[rows, None]))[:, layout.unknowns.regressor[order]]
        linearised = _Linearised.of(sample, state, packed, rows)
        matrix += linearised.information(values.astype(np.float32), products[:, order], known[rows])
    back = np.argsort(order)
    return mirror(matrix)[back][:, back]


def _prior_bases(layout: StampLayout) -> list[PriorBasis]:
    """The prior basis of each regressor, in which each of its unknowns varies independently."""
    identity = sparse.eye_array(len(layout.unknowns), format="csr")
    places = (row[row >= 0] for row in layout.unknowns.place)
    return [PriorBasis(identity[each], layout.sizes[: len(each)]) for each in places]


def _data_set(
    sample: StampSample, state: Fitted, layout: StampLayout, basis: list[PriorBasis], shares: bool
) -> DataSet:
    assert state.sums is not None
    factors = []
    for number, (component, rows) in enumerate(zip(layout.components, basis, strict=True)):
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
