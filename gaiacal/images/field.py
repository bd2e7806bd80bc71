"""One image's usable stars, and windows around them."""

import math
from collections import Counter
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from gaiacal.arrays import Array, finite, one_of, optional_positive, whole_number
from gaiacal.images import detection
from gaiacal.images.frames import Frame
from gaiacal.images.headers import number, scale_of, time_of_exposure
from gaiacal.images.sky import at, cleaned, is_colour_mosaic
from gaiacal.instrument import clock
from gaiacal.tables.columns.samples import MAX_ACROSS
from gaiacal.windows.batch import MAX_SAMPLES, MIN_SAMPLES

_NEIGHBOUR = 0.04  # of a star's peak: anything fainter does not spoil its isolation
_LINEAR = 0.9  # a pixel counts as saturated from this share of the saturation level
_BRIDGED = 0.02  # of a star's peak: a bad pixel with less light near it takes its neighbours' mean
_MIN_SIDE = 8  # pixels
_CONTRADICTED = 2.0  # the factor by which the stars' noise must differ from a header's gain
# Why a star is dropped, and the remedy. A star counts under the first reason that applies.
_REMEDIES = {
    "at the edge": "give a smaller --length and --across, or a larger image",
    "saturated": "check --saturation, or use a shorter exposure",
    "with a neighbour": "give a smaller --length and --across",
    "with bad pixels": "check the image's mask",
    "too faint": "lower --min-snr",
}
_IN_COLOURS = (
    "it has the Bayer pattern of a colour camera, so each pixel was averaged with its neighbours; "
    "fluxes are those of all colours together"
)
_optional = attrs.validators.optional


@attrs.frozen
class Extraction:
    """How to find stars in images, and cut windows around them.

    Args:
        axis: "x" or "y": the axis along which `extract_windows` cuts. `measure_images` does both.
        length: Samples in a window. By default about 4.5 times the stars' FWHM.
        across: Pixels summed across a window. By default about 2.5 times the stars' FWHM.
        gain: Electrons per ADU. By default the header's, else from an error array or the stars.
        bias_level: In ADU. Without it the background is set to the sky's measured variance, so
            the noise is right either way.
        saturation: In the image's unit. By default the header's, or where stars clip or swell.
        min_signal_to_noise: The least flux over its noise. By default 10 for `measure_images`;
            and 60, over the sky's noise in a window, for `extract_windows`.
    """

    axis: str = attrs.field(default="y", validator=one_of("x", "y"))
    length: int | None = attrs.field(
        default=None, validator=_optional(whole_number(MIN_SAMPLES, MAX_SAMPLES))
    )
    across: int | None = attrs.field(default=None, validator=_optional(whole_number(1, MAX_ACROSS)))
    gain: float | None = attrs.field(default=None, validator=optional_positive)
    bias_level: float | None = attrs.field(default=None, validator=_optional(finite))
    saturation: float | None = attrs.field(default=None, validator=optional_positive)
    min_signal_to_noise: float | None = attrs.field(default=None, validator=optional_positive)


@attrs.frozen
class ImageSummary:
    """What was found in one image, and what was assumed.

    Args:
        name: The file's name, with the extension or plane where it has several.
        stars: The number of stars that were kept.
        dropped: The numbers of stars that were dropped, by reason.
        fwhm: The stars' FWHM, in pixels.
        window: A window's length and width, in pixels.
        unit: The header's BUNIT.
        gain, gain_source: Electrons for one of that unit, and where the number is from.
        time, time_source: The exposure's start in UTC, and the cards that gave it.
        warnings: What may make the results wrong, or why there are none.
    """

    name: str
    stars: int = 0
    dropped: dict[str, int] = attrs.field(factory=dict)
    fwhm: float = math.nan
    window: tuple[int, int] = (0, 0)
    unit: str = ""
    gain: float = 1.0
    gain_source: str = ""
    time: str | None = None
    time_source: str = ""
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        lines = [f"{self.name}: {self.stars:,} stars; dropped {dropped or 'none'}."]
        if self.gain_source:
            time = f"{self.time} (the start, from {self.time_source})" if self.time else "unknown"
            lines.append(
                f"  FWHM {self.fwhm:.2f} px; window {self.window[0]} × {self.window[1]}; unit "
                f"{self.unit or 'not stated'}; gain {self.gain:.4g} ({self.gain_source}); time "
                f"{time}."
            )
        return "\n".join([*lines, *(f"  WARNING  {warning}." for warning in self.warnings)])


class NoStars(Exception):
    """A frame shows no stars, for the reason in the message."""


class Field:
    """An image's stars. Places are [star, row and column].

    Attributes:
        found: All the stars that were detected.
        significance: Of each detection, in σ.
        kept: The stars that are fit for windows.
        correlation: The noise of a star's sum, over that of independent pixels.
    """

    def __init__(self, frame: Frame, extraction: Extraction, axes: str) -> None:
        """Find a frame's stars and keep those that are usable along `axes`, or raise `NoStars`."""
        self.frame, self.extraction = frame, extraction
        pixels = frame.pixels
        small = min(pixels.shape) < _MIN_SIDE
        if small or np.isfinite(pixels).mean() < 0.1 or np.nanmin(pixels) == np.nanmax(pixels):
            raise NoStars(f"it is blank, or under {_MIN_SIDE} pixels on a side; give another image")
        highest, in_colours = np.nanmax(pixels), is_colour_mosaic(pixels, frame.header)
        self.image = image = cleaned(pixels, in_colours)
        stated = (number(frame.header, "SATURATE", "SATLEVEL") or ("", 0))[1]
        clipped = highest if (pixels == highest).sum() > 2 else np.inf
        saturated = (pixels >= _LINEAR * (extraction.saturation or stated or clipped)) & ~image.bad
        saturated |= False if frame.saturated is None else frame.saturated
        saturated = ndimage.binary_dilation(saturated, np.ones((3, 3))) if in_colours else saturated
        size = detection.star_size(image, saturated)
        if not (size := size or detection.star_size(image, saturated & False)):
            raise NoStars("no star stands out of its noise; give a deeper image")
        self.fwhm, swelling = size
        if not extraction.saturation:
            saturated |= image.stars >= _LINEAR * swelling
        self.saturated = saturated
        length = extraction.length or int(np.clip(2 * round(2.25 * self.fwhm), 8, MAX_SAMPLES))
        self.window = length, extraction.across or min(2 * round(self.fwhm) + 1, MAX_ACROSS)
        stars = detection.find_stars(image, self.fwhm, saturated)
        self.found, heights, self.significance, self.correlation = stars
        reasons = self._reasons(heights, axes)
        self.kept = self.found[reasons == ""]
        gain, gain_source, doubt = self._gain()
        time, time_source, caveat = time_of_exposure(frame.header) or (clock.NO_TIME, "", "")
        self.summary = ImageSummary(
            frame.name,
            stars=len(self.kept),
            dropped=dict(Counter(reasons[reasons != ""].tolist()).most_common()),
            fwhm=self.fwhm,
            window=self.window,
            unit=str(frame.header.get("BUNIT", "")).strip(),
            gain=gain,
            gain_source=gain_source,
            time=clock.iso(time),
            time_source=time_source,
            warnings=(*frame.warnings, *filter(None, (_IN_COLOURS * in_colours, doubt, caveat))),
        )

    def with_advice(self) -> ImageSummary:
        """The summary, with advice on what to do if no star is fit for a window."""
        if len(self.kept):
            return self.summary
        dropped = self.summary.dropped
        reason = max(dropped, key=dropped.__getitem__, default="too faint")
        advice = f"it has no usable star, most being {reason}; {_REMEDIES[reason]}"
        return attrs.evolve(self.summary, warnings=(advice, *self.summary.warnings))

    def _reasons(self, heights: Array, axes: str) -> Array:
        """Why each star that was found is dropped, or ""."""
        (length, width), places = self.window, self.found
        faults = {reason: np.zeros(len(places), bool) for reason in _REMEDIES}
        for axis in axes:
            samples, _, outside, saturated = self._cut(places, axis)
            faults["at the edge"] |= outside
            faults["saturated"] |= saturated
            faults["with bad pixels"] |= np.isnan(samples).sum(axis=1) > max(2, length // 6)
            noise = self.image.sky_at(*places.T)[1] * math.sqrt(length * width)
            least = (self.extraction.min_signal_to_noise or 0) * noise
            faults["too faint"] |= np.nansum(samples, axis=1) < least
            sides = (length, width) if axis == "y" else (width, length)
            reach = np.floor_divide(sides, 2) + math.ceil(self.fwhm)
            pairs = KDTree(places / reach).query_pairs(1.0, p=np.inf, output_type="ndarray")
            # Peaks that touch are one star with a flat top.
            touching = np.abs(places[pairs[:, 0]] - places[pairs[:, 1]]).max(axis=1) <= 1
            faults["with a neighbour"][pairs[touching, 1]] = True
            for star, other in (pairs[~touching].T, pairs[~touching].T[::-1]):
                faults["with a neighbour"][star[heights[other] > _NEIGHBOUR * heights[star]]] = True
        return np.select(list(faults.values()), list(faults), "")

    def windows(self, axis: str) -> pd.DataFrame:
        """A window table of the kept stars along an axis."""
        length, width = self.window
        gain = self.summary.gain
        bias_level = self.extraction.bias_level
        samples, (first, across), *_ = self._cut(self.kept, axis)
        sky, noise = self.image.sky_at(*self.kept.T)
        background = variance = width * (noise.astype(float) * gain) ** 2
        if bias_level is not None:
            background = width * np.maximum(sky.astype(float) - bias_level, 0) * gain
        table = {
            "image": self.summary.name,
            "axis": axis,
            **({"time": pd.Timestamp(self.summary.time)} if self.summary.time else {}),
            "window_start": first,
            "ac_position": across,
            "background": background,
            "read_noise": np.sqrt(np.maximum(variance - background, 0)),
            **{f"s{k}": samples[:, k] * gain + background for k in range(length)},
        }
        return pd.DataFrame(table)

    def _cut(self, places: Array, axis: str) -> tuple[Array, tuple[Array, Array], Any, Any]:
        """Cut a window along an `axis` at each of the `places`.

        Returns the samples; each window's start and its place across; whether it leaves the image;
        and whether it is saturated.
        """
        maps = self.image.stars, self.image.bad, self.saturated
        stars, bad, saturated = (each if axis == "y" else each.T for each in maps)
        length, width = self.window
        along, across = places.T if axis == "y" else places.T[::-1]
        # An even window leans towards the star.
        lean = at(stars, along + 1, across) > at(stars, along - 1, across)
        first = along - length // 2 + lean * (1 - length % 2)
        rows = first[:, None, None] + np.arange(length)[:, None]
        columns = across[:, None, None] - width // 2 + np.arange(width)
        beyond = (rows < 0) | (rows >= len(stars)) | (columns < 0) | (columns >= stars.shape[1])
        pixels, full = at(stars, rows, columns).astype(float), at(saturated, rows, columns)
        # The mean of its neighbours can stand for a bad pixel where the star is faint. In the
        # star's core, the whole sample is masked.
        noise = np.median(self.image.noise[::9, ::9])
        leeway = np.maximum(_BRIDGED * pixels.max(axis=(1, 2), initial=0), 3 * noise)
        spoilt = beyond | full | (at(bad, rows, columns) & (pixels > leeway[:, None, None]))
        masked, profile = spoilt.any(axis=2), np.maximum(pixels.sum(axis=1), 0) ** 2 + 1e-30
        middle = (profile * columns[:, 0]).sum(axis=1) / profile.sum(axis=1)
        samples = np.where(masked, np.nan, pixels.sum(axis=2))
        return samples, (first, middle), beyond.any(axis=(1, 2)), full.any(axis=(1, 2))

    def _gain(self) -> tuple[float, str, str]:
        """The electrons for one of the image's units, the source of that, and any warning."""
        image, scale = self.image, scale_of(self.frame.header, self.extraction.gain)
        # Resampling takes away the noise by which the stars show the gain.
        estimate = self.correlation == 1 and detection.gain_from_stars(image, self.kept, self.fwhm)
        gain, source = scale.electrons, scale.source
        if gain is None and self.frame.variance is not None:
            gain = detection.gain_from_errors(image, self.frame.variance, self.kept)
            source = "from the error array"
        remedy = f"give --gain, in electrons {scale.per}"
        if not estimate:
            if gain is not None:
                return gain, source, ""
            # A unit that is no count may be of any size: make its noise that of a usual sky.
            gain = 1.0 if scale.counts else 20 / float(np.median(image.noise))
            warning = (
                f"{scale.source}, and the stars do not show the gain, so fluxes and error "
                f"bars may be far off; {remedy}"
            )
            return gain, "assumed", warning
        shown, error = estimate
        if gain is not None:
            if abs(math.log(shown / gain)) <= math.log(_CONTRADICTED) + 2 * error:
                return gain, source, ""
            warning = f"the stars' noise suggests a gain of {shown:.2g}, not {gain:.3g} ({source})"
            if self.extraction.gain:
                return gain, source, warning
            warning += (
                ", and theirs is in use. A header may give a camera's setting, or the gain of "
                f"one frame in a stack; for exact fluxes, {remedy}"
            )
        elif scale.counts and abs(math.log(shown)) < max(3 * error, 0.4):
            return 1.0, f"assumed: {scale.source}, and the stars' noise suggests {shown:.2g}", ""
        else:
            warning = (
                f"{scale.source}, so the gain is an estimate, good to a factor of "
                f"{math.exp(error):.1f}; {remedy}"
            )
        return shown, "estimated from the stars' noise", warning
