"""Trying one-dimensional windows that fit poorly as one star with bad samples, and as two stars.

Each explanation of a window has a score: its chi-square, plus a cost for what it adds to a single
star. The lowest score wins, if it fits well and the choice is clear.
"""

import attrs
import numpy as np

from gaiacal.arrays import Array, in_parts
from gaiacal.bank.pairs import Pairs, Samples, fit_pairs
from gaiacal.kernels.line.fit import POOR_FIT_LIMITS, Fit, fit
from gaiacal.kernels.line.flagging import PAIR_COST, SAMPLE_COST, SUSPECT
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.kernels.line.prediction import unit_samples
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.flags import FAILED, Flag

SECOND_COLUMNS = ("second_position", "second_position_error", "second_flux", "second_flux_error")
# The score by which a pair must beat a repair, or the reverse, unless both agree on the position.
_CLEAR = 5.0
_CLOSEST = 0.35  # a pair closer than this share of the profile's width counts as unresolved
_PLACE, _FLUX = 0, 1
_AT_ONCE = 4096


def refit(
    batch: WindowBatch, second_colour: Array, packed: PackedProfiles, profile: Array, fitted: Fit
) -> Array:
    """Refit the windows that fit poorly, and amend `fitted` in place.

    Returns the second stars as [`SECOND_COLUMNS`, window], with NaN where there is no pair.
    """
    second = np.full((len(SECOND_COLUMNS), len(batch)), np.nan)
    lost = fitted.flag & FAILED == Flag.NOT_CONVERGED
    for rows in in_parts(np.flatnonzero((fitted.chi2 > SUSPECT[-1]) | lost), _AT_ONCE):
        single = fit(batch.take(rows), packed, profile[rows])
        usual = SUSPECT[single.dof] * packed.expected_chi2(profile[rows], single.flux)
        if (rows := rows[lost[rows] | (single.chi2 > usual) & (single.dof > 1)]).size:
            found = fitted[rows]
            windows = _PoorFits(batch.take(rows), second_colour[rows], packed, profile[rows])
            second[:, rows] = windows.amend(found)
            fitted.put(rows, found)
    return second


class _PoorFits:
    """Windows that one star does not explain."""

    def __init__(
        self, batch: WindowBatch, second_colour: Array, packed: PackedProfiles, profile: Array
    ) -> None:
        self._packed, self._profile, self._headers = packed, profile, packed.headers[profile]
        self._single = fit(batch, packed, profile)
        level = packed.saturation(profile, self._single.group)
        values = np.where(batch.samples < level, batch.samples, np.float32(np.nan))
        self._batch = attrs.evolve(batch, samples=values)
        self._stars = self._batch, attrs.evolve(self._batch, colour=second_colour.astype(float))
        read_variance = batch.read_noise**2 + self._headers["extra_variance"]
        self._samples = Samples(values.T, read_variance, np.isnan(batch.background))
        self._dof = np.isfinite(values).sum(axis=0) - 2 - self._samples.fits_background
        self._expected = packed.expected_chi2(profile, np.nan_to_num(self._single.flux))
        self._width = 0.85 / self._headers["peak"]

    def amend(self, found: Fit) -> Array:
        """Replace the single stars in `found` by any better fit. Returns the `SECOND_COLUMNS`."""
        (repair, of_repair), start = self._repaired(), self._batch.window_start
        pair = self._parted(self._expected * (of_repair - SAMPLE_COST) > 0.6 * self._dof)
        of_pair, (place, flux, _) = pair.chi2 / self._expected + PAIR_COST, pair.stars.T
        place_error, flux_error, _ = pair.errors.T * np.sqrt(self._headers["noise_factor"])
        is_pair, pair_chi2 = of_pair < of_repair, pair.chi2 / (self._dof - 2).clip(1)
        chi2, dof = np.where(is_pair, [pair_chi2, self._dof - 2], [repair.chi2, repair.dof])
        better = np.minimum(of_pair, of_repair) < self._score(self._single, 0)
        better &= chi2 < POOR_FIT_LIMITS[dof.astype(int)] * self._expected
        error = np.where(is_pair, place_error[0], repair.position_error)
        agree = (start + place[0] - repair.position) ** 2 < 4 * self._expected * error**2
        last = len(self._batch.samples) - np.isfinite(self._batch.samples)[::-1].argmax(axis=0)
        peaks = place + self._headers["peak_x"] + 0.5
        vague = flux[1] ** 2 < 4 * self._expected * flux_error[1] ** 2
        verdicts = {
            0: ~better,
            Flag.POOR_FIT: np.isclose(of_pair, of_repair, 0, _CLEAR) & ~agree,
            Flag.REPAIRED: ~is_pair,
            Flag.POOR_FIT | Flag.COMPANION_OUTSIDE: ((peaks < 0) | (peaks > last)).any(axis=0),
            Flag.POOR_FIT | Flag.UNRESOLVED: vague | (np.ptp(place, 0) < _CLOSEST * self._width),
        }
        verdict = np.select(list(verdicts.values()), list(map(int, verdicts)), int(Flag.DOUBLE))
        repaired, parted = verdict == Flag.REPAIRED, verdict == Flag.DOUBLE
        found.flag[repaired | parted] &= ~(Flag.POOR_FIT | Flag.NOT_CONVERGED)
        found.flag[:] |= verdict.astype(np.int32)
        model_variance = [
            self._drawn(np.arange(len(start)), n, pair.stars[:, n])[1] for n in (0, 1)
        ]
        both = np.array([start + place, np.sqrt(place_error**2 + model_variance), flux, flux_error])
        as_pair = [*both[:, 0], pair_chi2]
        for ours, if_repaired, if_parted in zip(
            found.columns(), repair.columns(), as_pair, strict=False
        ):
            ours[repaired], ours[parted] = if_repaired[repaired], if_parted[parted]
        return np.where(parted, both[:, 1], np.nan)

    def _score(self, single: Fit, left_out: int, rows: Array | slice = slice(None)) -> Array:
        """The score of a single star's fit with some samples left out; infinite with no star.

        A sample beyond the profile's reach counts as noise.
        """
        unseen = self._dof[rows] - left_out - single.dof
        score = single.chi2 * single.dof / self._expected[rows] + unseen + SAMPLE_COST * left_out
        return np.where(single.located, score, np.inf)

    def _repaired(self) -> tuple[Fit, Array]:
        """The fit without the worst sample, or without the two worst; and its score."""
        (length, count), batch = self._batch.samples.shape, self._batch
        rows, sample = np.divmod(np.arange(count * length), length)
        best, lowest = self._single[np.arange(count)], np.full(count, np.inf)
        for left_out in (1, 2):
            trials = batch.take(rows)
            trials.samples[sample, range(len(rows))] = np.nan
            found = fit(trials, self._packed, self._profile[rows])
            scores = self._score(found, left_out, rows)
            scores[np.isnan(batch.samples[sample, rows]) | (found.dof < left_out)] = np.inf
            chosen = np.arange(count) * length + scores.reshape(count, length).argmin(axis=1)
            gains, batch = scores[chosen] < lowest, trials.take(chosen)
            best.put(gains, found[chosen[gains]])
            lowest = np.minimum(lowest, scores[chosen])
        return best, lowest

    def _drawn(self, rows: Array, star: int, values: Array) -> tuple[Array, Array]:
        batch, profile = self._stars[star].take(rows), self._profile[rows]
        return unit_samples(batch, self._packed, profile, values[:, _PLACE], values[:, _FLUX])

    def _parted(self, tried: Array) -> Pairs:
        """Fit two stars to the `tried` windows.

        The companion starts at the sample with the most excess light, and then on either side of
        the star.
        """
        single, batch, headers, width = self._single, self._batch, self._headers, self._width
        sky = batch.sky_guess
        light = np.nan_to_num(batch.samples - sky)
        guess = light.argmax(0) - headers["peak_x"], light.max(0).clip(1) / headers["peak"]
        fitted = single.position - batch.window_start, single.flux
        star = np.column_stack([*np.where(single.located, fitted, guess), sky])
        image = self._drawn(np.arange(len(star)), 0, star)[0][:, 0] * star[:, _FLUX, None]
        left, weights = self._samples.residuals(image, sky, slice(None))
        spare = (left * np.sqrt(weights)).argmax(axis=1) - headers["peak_x"] - star[:, _PLACE]
        side, far = np.copysign(width, spare), np.copysign(np.abs(spare).clip(0.7 * width), spare)
        best = Pairs(np.stack([star, star], 1), np.ones((len(star), 2, 3, 3)), np.inf + 0.0 * width)
        for apart, share in ((far, 0.15), (-side, 0.3), (side, 0.45)):
            poor = tried & (self._dof > 2) & (best.chi2 > 1.5 * self._expected * (self._dof - 2))
            if (rows := np.flatnonzero(poor)).size:
                first, second = star * [1, 1 - share, 1], star * [1, share, 1]
                first[:, _PLACE] -= share * apart.clip(-width, width)
                second[:, _PLACE] = first[:, _PLACE] + apart
                found = fit_pairs(self._images, self._samples, rows, first[rows], second[rows])
                gains = found.chi2 < best.chi2[rows]
                for ours, theirs in zip(best, found, strict=True):
                    ours[rows[gains]] = theirs[gains]
        return best

    def _images(self, rows: Array, star: int, values: Array) -> Array:
        return self._drawn(rows, star, values)[0].swapaxes(0, 1)[::-1]
