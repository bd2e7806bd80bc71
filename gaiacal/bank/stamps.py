"""Locating and predicting two-dimensional windows, on top of their one-dimensional profiles."""

from collections.abc import Sequence

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, NO_TIME
from gaiacal.kernels.line.fit import Fit
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import unit_samples
from gaiacal.kernels.stamp.fit import StampFit, first_guess, fit_stamps
from gaiacal.kernels.stamp.images import FLUX, OFFSET, POSITION, Images, images_of
from gaiacal.kernels.stamp.packing import Line, PackedStamp, Shapes
from gaiacal.profiles.noise import ExpectedChi2
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag
from gaiacal.windows.stamps import Stamps, centre_across

ACROSS_COLUMNS = ("ac_offset", "ac_offset_error")
PARTIAL = int(Flag.SATURATED | Flag.MASKED_SAMPLES)
PARTED = int(Flag.DOUBLE | Flag.UNRESOLVED | Flag.COMPANION_OUTSIDE)
_OF_THE_FIT = int(FAILED | Flag.POOR_FIT | Flag.REPAIRED | PARTED) & ~int(Flag.BAD_VALUE)
_OF_PIXELS = PARTIAL | int(Flag.REPAIRED | Flag.DOUBLE)
_FINE_DETAIL = 0.25  # the chi-square that a profile's few shapes leave, which moves no star
_PASSES = 5
# A star gets another pass if it moved by more pixels, or its flux changed by a larger share.
_MOVED, _BRIGHTENED = 1e-3, 5e-4
_SIGMAS = (3, 30)  # the move, or the change of flux, must also exceed this many σ


def coordinates_of(batch: WindowBatch, flux: Array) -> Array:
    """The windows' coordinates [window, coordinate], in the order that `IN_A_BANK` uses."""
    days = np.where(batch.time == NO_TIME, np.nan, batch.time / DAY)
    return np.column_stack([batch.colour, batch.ac_position, np.log(np.maximum(flux, 1)), days])


def line_of(
    batch: WindowBatch, packed: PackedProfiles, place: Array | int, stars: Array
) -> tuple[Line, Array]:
    """The one-dimensional profile of each star [window, unknown], and its variance in pixels²."""
    position, flux = stars[:, POSITION], np.maximum(stars[:, FLUX], 1)
    samples, model_variance = unit_samples(batch, packed, place, position, flux)
    return Line(samples, position), model_variance


@attrs.frozen(eq=False)
class StampWindows:
    """Two-dimensional windows, each with its one-dimensional and its two-dimensional profile.

    Args:
        batch, stamps: Their sums across scan, and their pixels.
        profiles, owner: The two-dimensional profiles, and each window's index among them.
        packed, place: The one-dimensional profiles, and each window's index among them.
    """

    batch: WindowBatch
    stamps: Stamps
    profiles: Sequence[PackedStamp]
    owner: Array
    packed: PackedProfiles
    place: Array

    def take(self, rows: Array) -> "StampWindows":
        parts = self.batch.take(rows), self.stamps.take(rows), self.profiles, self.owner[rows]
        return StampWindows(*parts, self.packed, self.place[rows])

    def expected_chi2(self, flux: Array) -> Array:
        """The reduced chi-square that a good fit of each window has at this flux."""
        lines = np.array([attrs.astuple(each.profile.expected_chi2) for each in self.profiles])
        return ExpectedChi2(*lines[self.owner].T)(np.abs(flux))

    def is_poor(self, fit: StampFit) -> Array:
        return fit.is_poor(self.expected_chi2(fit.stars[:, FLUX]))

    def shapes(self, stars: Array) -> tuple[Shapes, Array]:
        """The `Shapes` for these stars, and the variance that the profile adds to each position."""
        line, model_variance = line_of(self.batch, self.packed, self.place, stars)
        values = coordinates_of(self.batch, stars[:, FLUX])
        return Shapes(self.profiles, self.owner, values, self.stamps, line), model_variance

    def images(self, stars: Array) -> Images:
        return images_of(self.shapes(stars)[0], stars)

    def fit(self, start: Array, guessed: bool = False, passes: int = _PASSES) -> StampFit:
        """Fit the windows from these starting values, again for any star that changes much.

        Passes are needed because the profile depends on the flux, and is taken as linear in the
        position within a pass.
        """
        shapes, model_variance = self.shapes(start)
        fit = fit_stamps(shapes, start, guessed=guessed)._replace(model_variance=model_variance)
        change, errors = np.abs(fit.stars - start), fit.errors * (fit.chi2[:, None] > 0.01)
        allowed = errors[:, [POSITION, FLUX]] * _SIGMAS
        far = change[:, POSITION] > np.maximum(_MOVED, allowed[:, 0])
        far |= change[:, FLUX] > np.maximum(_BRIGHTENED * start[:, FLUX], allowed[:, 1])
        if passes and (rows := np.flatnonzero(far & fit.located)).size:
            fit.put(rows, self.take(rows).fit(fit.stars[rows], passes=passes - 1))
        return fit

    def located(self, summed: Fit) -> StampFit:
        """Fit the windows, and flag those that fit poorly.

        Each starts from the fit of its sums across scan, if that fit was good.
        """
        start, trusted = first_guess(self.stamps), summed.flag & (FAILED | Flag.POOR_FIT) == 0
        np.copyto(start[:, POSITION], summed.position - self.batch.window_start, where=trusted)
        np.copyto(start[:, FLUX], summed.flux, where=trusted)
        result = self.fit(start, guessed=True)
        # Sums of whole rows may show a companion that single pixels hide in their own misfit.
        poor = (summed.flag & (Flag.POOR_FIT | PARTED) > 0) & (summed.flag & PARTIAL == 0)
        poor |= self.is_poor(result)
        result.flag[poor & result.located] |= Flag.POOR_FIT.value
        return result

    def results(
        self, fit: StampFit, summed: Fit, smear_known: Array
    ) -> tuple[dict[str, Array], Array]:
        """The columns of `locate`, and each star's fitted `centre_across` where that is known.

        A window keeps its sums' results if its pixels do no better.
        """
        before = summed.flag
        whole, mended = before & PARTIAL == 0, int(Flag.REPAIRED | Flag.DOUBLE)
        unsuited = ~fit.located & summed.located & whole
        keeps = (before & (PARTED | Flag.REPAIRED) > 0) & (fit.flag & mended == 0)
        keeps |= unsuited | (whole & (before & Flag.NO_STAR > 0))
        flag = np.where(keeps, before, fit.flag | before & ~_OF_THE_FIT)
        flag[unsuited & (before & PARTED == 0)] |= Flag.POOR_FIT.value
        # Sums across scan need no smear, so they are kept where the smear is not known.
        better = smear_known | (flag & _OF_PIXELS > 0)
        blank = np.where(fit.located & ~keeps, 0, np.nan)
        stars, errors = fit.stars.T + blank, fit.errors.T + blank
        # A misfit across scan hardly moves a star along it, while all its pixels are there.
        misfit = self.expected_chi2(stars[FLUX])
        along = self.packed.headers["noise_factor"][self.place]
        along = np.where(whole, along, np.maximum(along, misfit - _FINE_DETAIL))
        results = {
            "position": self.batch.window_start + stars[POSITION],
            "position_error": np.sqrt(errors[POSITION] ** 2 * along + fit.model_variance),
            "flux": stars[FLUX],
            "flux_error": errors[FLUX] * np.sqrt(misfit),
            "chi2": fit.chi2 + blank,
        }
        kept = keeps | ~better
        results = {k: np.where(kept, getattr(summed, k), column) for k, column in results.items()}
        results["flag"] = np.where(better, flag, before)
        known = np.array([each.profile.centre_of_light for each in self.profiles], float)
        centre, error = stars[OFFSET] + known[self.owner], errors[OFFSET] * np.sqrt(misfit)
        # A smear does not move the plain centroid, so that shows how far a fit without it is off.
        plain = centre_across(self.stamps.pixels[~better]) * self.stamps.binning[~better]
        error[~better] = np.hypot(error[~better], np.nan_to_num(plain - centre[~better]))
        results |= dict(zip(ACROSS_COLUMNS, (stars[OFFSET], error), strict=True))
        return results, np.where(better, centre, np.nan)
