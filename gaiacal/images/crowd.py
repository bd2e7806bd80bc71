"""Fitting all of an image's stars, each on what its neighbours leave, and their profile."""

import math

import numpy as np
from scipy.spatial import KDTree

from gaiacal.arrays import Array
from gaiacal.calibration.pixels.fitting import StampSample, fit_profiles
from gaiacal.images.detection import densest
from gaiacal.images.field import Field
from gaiacal.kernels.stamp.fit import StampFit, fit_stamps
from gaiacal.kernels.stamp.images import FLUX, images_of
from gaiacal.kernels.stamp.packing import Shapes
from gaiacal.model.stamp_shapes import compressed, first_profile
from gaiacal.profiles.stamp import IN_AN_IMAGE
from gaiacal.threads import parallel_map
from gaiacal.windows.flags import Flag
from gaiacal.windows.stamps import Stamps

_REACH, _LEAST_REACH, _MOST_REACH = 2.4, 4, 24  # of a stamp: in FWHM, and in pixels
_CALIBRATORS, FEWEST = 350, 4
_CLEAR = 15.0  # a calibrator's flux over its error
_LONELY = 0.1  # the most light of others under a calibrator, over its own
# Rounds of fitting the profile, before and after the neighbours are fitted with it.
_ROUNDS = (3, 3)
_SWEEPS, _TURNS, _TOUCHING = 3, 5, 2.5  # stars within `_TOUCHING` FWHM are fitted in turns
_AT_ONCE = 1024
_WANDER = 1.2  # FWHM: a star that moves further has gone to another


class Crowd:
    """The fitted stars near some places [star, row and column], which may lie beyond the image.

    Attributes:
        fit: A result for each star. Its place there counts from its stamp's corner.
        profile: The profile that the stars were fitted with.
    """

    def __init__(self, field: Field, places: Array) -> None:
        self._field, self._start, fwhm = field, places.astype(float), field.fwhm
        wanted = (field.extraction.length or 0) // 2 or math.ceil(_REACH * fwhm)
        self._reach = reach = int(np.clip(wanted, _LEAST_REACH, _MOST_REACH))
        shape, gain = np.array(field.image.stars.shape), np.float32(field.summary.gain)
        self._centres = np.rint(places).astype(int).clip(-reach - 1, shape + reach)
        self._margin = margin = 2 * reach + 2
        self._pixels = np.pad(field.image.stars * gain, margin, constant_values=np.nan)
        self._pixels[margin:-margin, margin:-margin][field.image.bad | field.saturated] = np.nan
        self._model = np.zeros_like(self._pixels)
        self._variance = (gain * field.image.sky_at(*self._centres.clip(0, shape - 1).T)[1]) ** 2.0
        self._drawn = np.zeros((len(places), 2 * reach + 1, 2 * reach + 1), np.float32)
        ranges = np.column_stack([0 * shape, shape])
        self.profile, self._layout = first_profile(
            (fwhm, fwhm), (reach + 1, reach + 1), IN_AN_IMAGE, ranges
        )
        self._whole = self.profile  # with all its shapes, to be fitted further
        core = np.nansum(self._pixels[self._index(slice(None), 1)], axis=(1, 2)).clip(1)
        flux, count = core * max(fwhm**2 / 6, 1), len(places)
        self._first = np.column_stack([places - self._centres + reach, flux, np.zeros(count)])
        self.fit = StampFit.at(self._first)
        self._turn = _turns(self._start, core, _TOUCHING * fwhm)
        nearest = KDTree(self._start).query(self._start, 2, p=np.inf)[0][:, 1]
        self._accompanied = nearest <= 2 * reach

        self._sweep(1)
        for rounds in _ROUNDS:
            self._learn(rounds)
            self._sweep(_SWEEPS)

    def places(self) -> Array:
        """The fitted places [star, row and column] in the image."""
        return np.asarray(self._centres - self._reach + self.fit.stars[:, :2])

    def saturated(self) -> Array:
        """Whether each star has a saturated pixel in its core."""
        core = self._index(slice(None), math.ceil(self._field.fwhm))
        return np.asarray(np.pad(self._field.saturated, self._margin)[core].any(axis=(1, 2)))

    def masked(self) -> Array:
        """Whether a bad pixel, or the image's edge, has some of each star's light."""
        lit = self._drawn > 0.05 * self._drawn.max(axis=(1, 2), keepdims=True)
        lost = np.isnan(self._pixels[self._index(slice(None), self._reach)]) & lit
        return np.asarray(lost.any(axis=(1, 2)))

    def overlap(self) -> Array:
        """Each star's overlap with its nearest neighbour, from 0 to 1."""
        far_off = -1e3 * (1 + np.arange(len(self._drawn))[:, None])
        found = np.where(self.fit.located[:, None], self.places(), far_off)
        apart = KDTree(found).query(found, 2)[0][:, 1] / self._field.fwhm
        return np.asarray(np.exp(-2 * math.log(2) * apart**2))

    def left(self) -> Array:
        """The image without the stars, in electrons."""
        inside = slice(self._margin, -self._margin)
        return np.asarray((self._pixels - self._model)[inside, inside])

    def excess(self) -> Array:
        """For each star, the variance that the file states over that of the usual gain; at least 1.

        A shallower part of a mosaic has fewer electrons for each of the image's units.
        """
        if (stated := self._field.frame.variance) is None:
            return np.ones(len(self._drawn))
        index, gain = self._index(slice(None), self._reach), self._field.summary.gain
        usual = self._model[index].clip(0) + self._variance[:, None, None]
        ratios = np.pad(stated, self._margin, mode="edge")[index] * gain**2 / usual
        weights = self._drawn.clip(0) * np.isfinite(ratios) + 1e-30
        return np.asarray(np.average(np.nan_to_num(ratios, posinf=0), (1, 2), weights).clip(1))

    def total_light(self) -> float:
        """The profile's sum over a stamp, for a star whose fitted factor is 1."""
        rows = np.flatnonzero(self.fit.located)[:_CALIBRATORS]
        light = self._drawn[rows].sum(axis=(1, 2)) / self.fit.stars[rows, FLUX]
        return float(np.median(light)) if len(rows) else 1.0

    def _index(self, rows: Array | slice, reach: int) -> tuple[Array, Array]:
        steps, centres = np.arange(-reach, reach + 1), self._centres[rows] + self._margin
        return centres[:, :1, None] + steps[:, None], centres[:, 1:, None] + steps

    def _alone(self, rows: Array) -> tuple[Stamps, Array]:
        """The stamps of these stars without their neighbours' light, and that light."""
        index = self._index(rows, self._reach)
        others = self._model[index] - self._drawn[rows]
        pixels = self._pixels[index] - others
        return Stamps.of(pixels, background=0.0, read_variance=self._variance[rows]), others

    def _sweep(self, sweeps: int) -> None:
        for sweep, turn in np.ndindex(sweeps, _TURNS):
            rows = np.flatnonzero((self._turn == turn) & (self._accompanied | (not sweep)))
            parts = [part for part in np.array_split(rows, 2 + len(rows) // _AT_ONCE) if len(part)]
            for part, (fit, drawn) in zip(parts, parallel_map(self._refitted, parts), strict=True):
                self.fit.put(part, fit)
                # `add.at` is much faster with a flat index.
                row, column = self._index(part, self._reach)
                index = (row * self._model.shape[1] + column).ravel()
                np.add.at(self._model.ravel(), index, (drawn - self._drawn[part]).ravel())
                self._drawn[part] = drawn

    def _refitted(self, rows: Array) -> tuple[StampFit, Array]:
        (stamps, others), first = self._alone(rows), self._first[rows]
        shapes = Shapes.of(self.profile, self._start[rows], stamps)
        start = np.where(self.fit.located[rows, None], self.fit.stars[rows], first)
        fit = fit_stamps(shapes, start, neighbours=others)
        moved = np.hypot(*(fit.stars - first)[:, :2].T)
        fit.flag[(moved > max(_WANDER * self._field.fwhm, 2)) & fit.located] = Flag.NO_STAR
        stars = np.where(fit.located[:, None], fit.stars, np.nan)
        drawn = images_of(shapes, stars).values * stars[:, FLUX, None, None]
        return fit, np.nan_to_num(drawn).astype(np.float32)

    def _learn(self, rounds: int) -> None:
        """Fit the profile to the brightest stars that are whole and hardly blended."""
        fit = self.fit
        rows = np.flatnonzero(fit.located & (fit.stars[:, FLUX] > _CLEAR * fit.errors[:, FLUX]))
        rows = rows[np.argsort(-fit.stars[rows, FLUX])][: 6 * _CALIBRATORS]
        (stamps, others), drawn = self._alone(rows), self._drawn[rows]
        hidden = (np.isnan(stamps.pixels) * drawn).sum(axis=(1, 2)) / fit.stars[rows, FLUX]
        crowded = (np.abs(others) * drawn).sum(axis=(1, 2)) / np.square(drawn).sum(axis=(1, 2))
        chosen = np.flatnonzero((hidden < 0.03) & (crowded < _LONELY))
        usual = _of_usual_width(stamps.take(chosen), drawn[chosen], self._variance[rows[chosen]])
        if len(chosen := chosen[usual][:_CALIBRATORS]) >= FEWEST:
            rows = rows[chosen]
            sample = StampSample(stamps.take(chosen), self._start[rows], fit.stars[rows])
            (state,) = fit_profiles([sample], self._whole, [self._layout], rounds)
            self._whole = state.profile
            self.profile = compressed(state.profile, float(fit.stars[rows, FLUX].max()))


def _of_usual_width(stamps: Stamps, model: Array, variance: Array) -> Array:
    """Whether each stamp has a star's width. Galaxies and pairs are wider, cosmic rays narrower."""
    if len(stamps) < FEWEST:
        return np.ones(len(stamps), bool)
    peaked = model / model.max(axis=(1, 2), keepdims=True)
    # The probe is positive in the core and negative around it, and blind to the flux.
    cubes, squares = ((peaked**n).sum(axis=(1, 2), keepdims=True) for n in (3, 2))
    probe = peaked**2 - peaked * cubes / squares
    scale = (probe * peaked * model).sum(axis=(1, 2))
    sharpness = np.nansum(probe * (stamps.pixels - model), axis=(1, 2)) / scale
    noise = np.sqrt((probe**2 * (model.clip(0) + variance[:, None, None])).sum(axis=(1, 2))) / scale
    middle, spread = densest(sharpness)
    return np.asarray(np.abs(sharpness - middle) < 4 * np.hypot(max(spread, 0.02), noise))


def _turns(places: Array, brightness: Array, within: float) -> Array:
    """For each star, the first turn that no brighter one near it has."""
    turn, near = np.full(len(places), -1), KDTree(places).query_ball_point(places, within)
    for star in np.argsort(-brightness).tolist():
        turn[star] = min(set(range(_TURNS)) - set(turn[near[star]].tolist()), default=_TURNS - 1)
    return turn
