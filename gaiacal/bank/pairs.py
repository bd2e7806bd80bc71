"""Fitting two stars to a window of one dimension or two, by Fisher scoring.

A star's unknowns are its place on each axis, its flux, and last the background, which both share.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from gaiacal.arrays import Array
from gaiacal.kernels.fisher import LONGEST_STEP
from gaiacal.kernels.stamp.fit import FIXED, LEAST_VARIANCE

_ITERATIONS = 25
_MOST_FADING = 0.7  # the share of a star's flux that one step may take
_SETTLED = 0.02  # a fit has settled once each step is below this share of its error

# A function that draws one star of each pair. It takes some rows, 0 or 1 for the star, and that
# star's unknowns in those rows. It returns [image, window, sample] for a flux of 1: the derivative
# by each place, and then the image itself.
Draw: TypeAlias = Callable[[Array, int, Array], Array]


class Samples(NamedTuple):
    """Some windows' data."""

    values: Array  # [window, sample] in electrons; NaN is masked
    read_variance: Array
    fits_background: Array

    def residuals(self, light: Array, sky: Array, rows: Array | slice) -> tuple[Array, Array]:
        """The residuals of these rows after the stars' light and the sky, and their weights."""
        variance = light.clip(0) + (sky.clip(0) + self.read_variance[rows])[:, None]
        known = np.isfinite(left := self.values[rows] - sky[:, None] - light)
        return np.where(known, left, 0), np.where(known, 1 / variance.clip(LEAST_VARIANCE), 0)


class Pairs(NamedTuple):
    """The two stars of each window, the brighter first."""

    stars: Array  # [window, star, unknown]
    covariance: Array  # [window, star, unknown, unknown], with the other star's unknowns free
    chi2: Array  # infinite where the fit did not settle

    @property
    def errors(self) -> Array:
        return np.sqrt(np.abs(self.covariance.diagonal(axis1=2, axis2=3)))


def fit_pairs(draw: Draw, samples: Samples, windows: Array, first: Array, second: Array) -> Pairs:
    """Fit two stars to each of the `windows`, which are rows of `samples`.

    `first` and `second` are the stars' starting values, as [window, unknown].
    """
    count, size = first.shape
    # A pair's unknowns are the first star's, and then the second's except for the background.
    # `of_star` says where each star's unknowns are among them.
    of_star = np.array([range(size), [*range(size, 2 * size - 1), size - 1]])
    places, fluxes = of_star[:, :-2].ravel(), of_star[:, -2]
    values, rows = np.hstack([first, second[:, :-1]]), np.arange(count)
    covariance, chi2 = np.zeros((count, 2 * size - 1, 2 * size - 1)), np.full(count, np.inf)
    for iteration in range(_ITERATIONS):
        step, covariance[rows], squares = _step(draw, samples, windows[rows], values[rows], of_star)
        reach = np.abs(step[:, places]).max(axis=1) / LONGEST_STEP
        fading = (-step[:, fluxes] / values[rows][:, fluxes]).max(axis=1) / _MOST_FADING
        values[rows] += step / np.maximum(reach, fading).clip(1)[:, None]
        moved = (step**2 / np.abs(covariance[rows].diagonal(axis1=1, axis2=2))).max(axis=1)
        done = moved < (_SETTLED**2 if iteration < _ITERATIONS - 1 else 1)
        chi2[rows[done]] = squares[done]
        if not (rows := rows[~done & np.isfinite(moved)]).size:
            break
    each, own = np.arange(count)[:, None, None], of_star[np.argsort(-values[:, fluxes])]
    of_each_star = covariance[each[..., None], own[..., None], own[:, :, None]]
    return Pairs(values[each, own], of_each_star, chi2)


def _step(
    draw: Draw, samples: Samples, rows: Array, values: Array, of_star: Array
) -> tuple[Array, Array, Array]:
    """The step of each pair's unknowns, their covariance, and the chi-square before the step."""
    design = np.ones((values.shape[1], len(rows), samples.values.shape[1]))
    light, sky = np.zeros(design.shape[1:]), of_star[0, -1]
    for star, unknowns in enumerate(of_star):
        images, flux = draw(rows, star, values[:, unknowns]), values[:, unknowns[-2], None]
        design[unknowns[:-1]] = *(flux * images[:-1]), images[-1]
        light += flux * images[-1]
    left, weights = samples.residuals(light, values[:, sky], rows)
    design = np.nan_to_num(design * np.sqrt(weights)).swapaxes(0, 1)
    normal, pulls = design @ design.mT, (left * np.sqrt(weights))[..., None]
    normal += np.eye(values.shape[1]) * (1e-9 * normal + 1 / FIXED)
    normal[~samples.fits_background[rows], sky, sky] = FIXED
    covariance = np.linalg.inv(normal)
    return (covariance @ design @ pulls)[..., 0], covariance, np.square(pulls).sum(axis=(1, 2))
