"""How EPOCH_IMAGE lays out its samples. That is worked out from the data, and then checked."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.dr4.products import SAMPLES, STRIPS, by_strip, lists_of
from gaiacal.errors import TableError
from gaiacal.windows.batch import MAX_SAMPLES
from gaiacal.windows.stamps import centre_across

PACKINGS = ("end to end", "each padded at its end", "each padded to a rectangle")
TOLERANCE = 0.25  # pixels: how near the mission's a plain centroid must be
AGREEING = 0.8  # the share of the clear windows that must be so near
_CLEAR = 15.0  # a star is clear if its peak is over this many times its noise


@attrs.frozen
class SampleOrder:
    """One possible arrangement of the samples in EPOCH_IMAGE.

    Args:
        packing: How the nine windows of a transit lie in its array.
        across_first: Whether a two-dimensional window's index runs fastest across scan.
        sign: −1 if `sample_size_al` has to be negated.
    """

    packing: str
    across_first: bool
    sign: int

    def __str__(self) -> str:
        order = "across" if self.across_first else "along"
        sign = "as given" if self.sign > 0 else "negated"
        runs = f"two-dimensional ones run {order} scan first"
        return f"windows {self.packing}; {runs}; sample_size_al {sign}"


@attrs.frozen(eq=False, slots=False)
class EpochImages:
    """Some transits' EPOCH_IMAGE rows. Windows are numbered through them, nine a transit."""

    table: Any

    @cached_property
    def shape(self) -> Array:
        """The windows' sizes, as [along or across, transit, strip]; 0 where there is no window."""
        sizes = [by_strip(self.table, name) for name in ("n_samp_al", "n_samp_ac")]
        shape = np.nan_to_num(sizes).astype(int)
        if shape[0].max(initial=0) > MAX_SAMPLES:
            raise TableError(
                f"n_samp_al reaches {shape[0].max()}, and a window may have {MAX_SAMPLES} samples"
            )
        return np.asarray(shape * (shape > 0).all(axis=0))

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        lengths, values = lists_of(self.table, SAMPLES)
        return lengths, np.append(np.where(_is_marker(values), np.nan, values), np.float32(np.nan))

    def fits(self, packing: str) -> Array:
        """Whether each transit's array has a size that this packing allows."""
        lengths, sizes = self._samples[0], self.shape.prod(axis=0)
        if packing == PACKINGS[0]:  # a table of fixed width pads the whole row
            padding = lengths - sizes.sum(axis=1)
            return (padding == 0) | ((padding > 0) & (np.ptp(lengths) == 0))
        along, across = self._rectangle if packing == PACKINGS[2] else (sizes.max(axis=1), 1)
        return (lengths % STRIPS == 0) & (lengths // STRIPS >= along * across)

    @cached_property
    def _rectangle(self) -> tuple[Array, Array]:
        """The size along and across to which each transit's windows would be padded.

        It is the transit's own largest, or the largest of all if all rows have one length.
        """
        (along, across), lengths = self.shape.max(axis=2), self._samples[0]
        if np.ptp(lengths) == 0 and not (along * across * STRIPS == lengths).all():
            along = np.full_like(along, max(along.max(), 1))
            across = np.maximum(lengths // STRIPS // along, across)
        return along, across

    def summed(self, layout: SampleOrder, length: int) -> tuple[Array, Array]:
        """Samples [window, along], summed across scan; and each star's mean index across scan."""
        samples = np.full((self.shape[0].size, length), np.nan)
        middle = np.zeros(self.shape[0].size)
        for numbers, pixels in self._windows(layout):
            middle[numbers] = centre_across(pixels) if pixels.shape[2] > 1 else 0
            samples[numbers, : pixels.shape[1]] = pixels.sum(axis=2)
        return samples, np.nan_to_num(middle)

    def pixels(self, layout: SampleOrder, length: int, width: int) -> Array:
        """The pixels [along, across, window] of the two-dimensional windows; NaN for the others."""
        result = np.full((length, width, self.shape[0].size), np.nan, np.float32)
        for numbers, pixels in self._windows(layout):
            if pixels.shape[2] > 1:
                result[: pixels.shape[1], : pixels.shape[2], numbers] = pixels.transpose(1, 2, 0)
        return result

    def _windows(self, layout: SampleOrder) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers and pixels [window, along, across] of the windows of each shape."""
        (lengths, values), (along, across) = self._samples, self.shape
        sizes = along * across
        within = np.outer(lengths // STRIPS, range(STRIPS))
        if layout.packing == PACKINGS[0]:
            within = sizes.cumsum(axis=1) - sizes
        starts, outer = ((lengths.cumsum() - lengths)[:, None] + within).ravel(), [along, across]
        if layout.packing == PACKINGS[2]:
            outer = [side[:, None].repeat(STRIPS, 1) for side in self._rectangle]
        for n_al, n_ac in np.unique(self.shape.reshape(2, -1), axis=1).T.tolist():
            if n_al:
                alike = np.flatnonzero((along == n_al) & (across == n_ac))
                i, j = np.indices((n_al, n_ac))
                stride = outer[layout.across_first].ravel()[alike, None, None]
                places = i * stride + j if layout.across_first else j * stride + i
                yield alike, values[starts[alike, None, None] + places]

    def axis(self, layout: SampleOrder, middle: Array) -> tuple[Array, Array]:
        """Each window's sky coordinate of its first sample, and its step, in mas."""
        start, step, shear = (
            by_strip(self.table, name).ravel()
            for name in ("sample_pos_al", "sample_size_al", "shear_term_al")
        )
        if middle.any() and np.isnan(shear).all():
            raise TableError(
                "EPOCH_IMAGE has two-dimensional windows but no shear_term_al, which places their "
                "pixels on the sky; download it with that column"
            )
        return start + np.where(middle != 0, middle * shear, 0), step * layout.sign


def _is_marker(values: Array) -> Array:
    """Which values mark a missing sample: impossible numbers, and too common round ones."""
    marked = ~(np.abs(values) < 1e8) | (values < -500)
    for marker in (0, -1, -99, 32_767, 65_535):
        exact, near = values == marker, np.abs(values - marker) <= 1
        if exact.sum() > 3 * (near & ~exact).sum() or not (values[near & ~exact] % 1 == 0).any():
            marked |= exact
    return marked


def centroid_offsets(samples: Array, start: Array, step: Array, mission: Array) -> Array:
    """Each window's plain centroid minus the mission's, in pixels.

    The plain centroid is that of the light above a fifth of the peak. The result is NaN unless both
    centroids exist and the star is clear.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        star = samples - np.fmin.reduce(samples, axis=1, keepdims=True)
        peak = np.fmax.reduce(star, axis=1)
        core = np.nan_to_num(np.maximum(star - 0.2 * peak[:, None], 0))
        centroid = core @ np.arange(core.shape[1]) / core.sum(axis=1)
        noise = np.sqrt(np.abs(np.fmax.reduce(samples, axis=1)) + 20)
        return np.where(peak > _CLEAR * noise, centroid - (mission - start) / step, np.nan)


def choose_layout(images: EpochImages, mission: Array, length: int) -> SampleOrder:
    """The layout, of those that the sizes allow, whose centroids best match the `mission`'s."""
    lengths, sizes = lists_of(images.table, SAMPLES)[0], images.shape.prod(axis=0)
    packings = [packing for packing in PACKINGS if images.fits(packing).all()]
    if not packings:
        row = int(max(map(images.fits, PACKINGS), key=np.count_nonzero).argmin())
        raise TableError(
            f"source {images.table['source_id'][row]}, transit {images.table['transit_id'][row]}: "
            f"{SAMPLES} has {lengths[row]} values, for windows of {sizes[row].tolist()} samples. "
            "They lie neither end to end nor padded to one size, so this layout is not the draft's"
        )
    scores = {}
    for packing, across_first in product(packings, (True, False)):
        samples, middle = images.summed(SampleOrder(packing, across_first, 1), length)
        for sign in (1, -1):
            layout = SampleOrder(packing, across_first, sign)
            offsets = centroid_offsets(samples, *images.axis(layout, middle), mission)
            scores[layout] = np.nansum(np.maximum(1 - (offsets / TOLERANCE) ** 2, 0))
    return max(scores, key=scores.__getitem__)
