"""Converting EPOCH_IMAGE and EPOCH_ASTROMETRY to a window table, in constant memory."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike
from gaiacal.dr4 import downloads
from gaiacal.dr4.layout import AGREEING, TOLERANCE, EpochImages
from gaiacal.dr4.products import IMAGE, SAMPLES, WHOLE_ASTROMETRY, read_product
from gaiacal.dr4.shards import Shards
from gaiacal.dr4.windows import NO_ASTROMETRY, NO_IMAGE, convert
from gaiacal.errors import TableError
from gaiacal.tables.passes.inputs import WindowsLike
from gaiacal.tables.streams import is_path
from gaiacal.tables.writing import check_output, write_tables
from gaiacal.windows.batch import MIN_SAMPLES

_MAX_OFFSET = 0.1  # pixels: the largest median offset from the mission's centroids that passes
_EDGES = np.linspace(-2, 2, 2001)  # pixels, for the offsets' histogram
_ENOUGH = 10  # the fewest two-dimensional windows that are checked on their own


@attrs.frozen
class Dr4Record:
    """What `convert_dr4` did.

    Args:
        windows: The rows written.
        counts: How much was left out, or barred from calibration, by reason.
        layouts: How the samples were read.
        checked: The windows whose plain centroid was compared with the mission's.
        agreeing: The share of those within a quarter of a pixel.
        offset_px, scatter_px: The median difference, and its robust scatter, in pixels.
    """

    windows: int
    counts: dict[str, int]
    layouts: tuple[str, ...]
    checked: int
    agreeing: float
    offset_px: float
    scatter_px: float

    def __str__(self) -> str:
        lines = [f"Wrote {self.windows:,} windows."]
        lines += [f"  {count:>10,}  {what}" for what, count in self.counts.items()]
        lines += [f"Layout: {layout}." for layout in self.layouts]
        lines.append(
            f"Agreement of a plain centroid with centroid_pos_al: {self.agreeing:.1%} of "
            f"{self.checked:,} clear windows within {TOLERANCE} px; median {self.offset_px:+.3f}, "
            f"scatter {self.scatter_px:.3f} px."
        )
        return "\n".join(lines)


def convert_dr4(images: WindowsLike, astrometry: WindowsLike, output: PathLike) -> Dr4Record:
    """Write a window table from Gaia DR4's epoch products, checked by the mission's centroids.

    It follows a draft of the data model. If the centroids disagree it raises, and writes nothing.

    Args:
        images: EPOCH_IMAGE: files, folders, the archive's zip, tables, or what astroquery returns.
        astrometry: EPOCH_ASTROMETRY for the same sources, in any of those forms.
        output: The file to write. Its ending gives the format.
    """
    image_inputs = list(downloads.listed(images, IMAGE.name))
    astrometry_inputs = list(downloads.listed(astrometry, WHOLE_ASTROMETRY.name))
    check_output(output, inputs=filter(is_path, image_inputs + astrometry_inputs))
    counts, layouts, largest = Counter[str](), Counter[str](), np.array([MIN_SAMPLES, 1])
    records = []
    with Shards.temporary(downloads.size_of(image_inputs + astrometry_inputs)) as shards:
        for table in read_product(downloads.batches(image_inputs, IMAGE.name), IMAGE):
            largest = np.maximum(largest, EpochImages(table).shape.max(axis=(1, 2), initial=0))
            shards.add(table, table["source_id"].to_numpy())
        batches = downloads.batches(astrometry_inputs, WHOLE_ASTROMETRY.name)
        for table in read_product(batches, WHOLE_ASTROMETRY):
            shards.add(table, table["source_id"].to_numpy())
        counts["rows with no source_id, left out"] = shards.nameless

        def tables() -> Iterator[Any]:
            windows, histograms = 0, np.zeros((2, len(_EDGES) - 1))
            for shard in shards:  # it has a table for each product, unless it lacks one
                if len(shard) == 1:
                    reason = NO_ASTROMETRY if SAMPLES in shard[0].column_names else NO_IMAGE
                    counts[reason] += len(shard[0])
                elif part := convert(shard[0], shard[1], counts, *largest.tolist()):
                    offsets, bins = part.offsets.clip(-2, 2), ((0, 1, 2), _EDGES)
                    histograms += np.histogram2d(part.two_dimensional, offsets, bins)[0]
                    layouts[str(part.layout)] += int(part.two_dimensional.sum()) or not layouts
                    windows += len(part.table)
                    yield part.table
            records.append(_checked(windows, counts, tuple(+layouts), histograms))

        write_tables(tables(), output)
    return records[0]


def _agreement(histogram: Array) -> tuple[int, float, float, float]:
    """The count of some offsets, the share that agree, their median and their robust scatter."""
    total, centres = int(histogram.sum()), (_EDGES[1:] + _EDGES[:-1]) / 2
    ranks = total * np.array([0.16, 0.5, 0.84])
    low, median, high = centres[np.searchsorted(histogram.cumsum(), ranks)].tolist()
    agreeing = float(histogram[np.abs(centres) < TOLERANCE].sum() / max(total, 1))
    return total, agreeing, median, (high - low) / 2


def _checked(
    windows: int, counts: Counter[str], layouts: tuple[str, ...], histograms: Array
) -> Dr4Record:
    if not windows:
        found = "; ".join(f"{count:,} {what}" for what, count in (+counts).items())
        raise TableError(
            f"no transit is in both products ({found}); give both for the same sources, "
            "with their source_id and transit_id"
        )
    record = Dr4Record(windows, dict(+counts), layouts, *_agreement(histograms.sum(axis=0)))
    if not record.checked:
        raise TableError(
            "no window has both a clear star and a centroid_pos_al, so the layout cannot be "
            "checked; include some stars brighter than G 19, and check that the samples are in "
            "electrons"
        )
    for kind, histogram in (("", histograms.sum(axis=0)), ("two-dimensional ", histograms[1])):
        total, agreeing, median, _ = _agreement(histogram)
        if total >= (_ENOUGH if kind else 1) and (agreeing < AGREEING or abs(median) > _MAX_OFFSET):
            raise TableError(
                f"the samples do not agree with the mission's centroid_pos_al: of {total:,} "
                f"{kind}windows, {agreeing:.0%} have a centroid within {TOLERANCE} px of it, and "
                f"the median is {median:+.2f} px off. The best layout was: {layouts[0]}. This "
                "file's is not the draft's, so nothing was written"
            )
    return record
