"""From the two products to a window table, in flat memory."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array, group_rows
from gaiacal.atomic import PathLike, refuse_to_overwrite
from gaiacal.dr4.layout import AGREEING, TOLERANCE, Images
from gaiacal.dr4.products import (
    ASTROMETRY,
    IMAGE,
    Product,
    paths_of,
    read_product,
    size_of,
)
from gaiacal.dr4.windows import convert
from gaiacal.errors import TableError
from gaiacal.passes.inputs import WindowsLike
from gaiacal.tables.writing import check_output, write_tables
from gaiacal.windows.batch import MIN_SAMPLES

_SHARD_BYTES = 2**24  # of input: the sources of one shard are joined in memory
_MAX_OFFSET = 0.1  # pixels, of the median
_EDGES = np.linspace(-2, 2, 2001)  # pixels, for the offsets' histogram
_ENOUGH = 10  # windows, to judge a kind by


@attrs.frozen
class Dr4Record:
    """What `convert_dr4` did.

    Args:
        windows: The rows written.
        counts: Of whatever was left out, or barred from calibration.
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
        return "\n".join(
            [
                f"Wrote {self.windows:,} windows.",
                *(f"  {count:>10,}  {what}" for what, count in self.counts.items()),
                *(f"Layout: {layout}." for layout in self.layouts),
                f"Agreement of a plain centroid with centroid_pos_al: {self.agreeing:.1%} of "
                f"{self.checked:,} "
                f"clear windows within {TOLERANCE} px; median {self.offset_px:+.3f}, scatter "
                f"{self.scatter_px:.3f} px.",
            ]
        )


class _Shards:
    """One product's rows on disk, parted by source, so that the inputs may come in any order."""

    def __init__(self, folder: Path, product: Product, count: int) -> None:
        self._paths = [folder / f"{product.name}-{number}" for number in range(count)]
        self._schema: Any = None

    def add(self, table: Any) -> None:
        self._schema = table.schema
        mixed = table["source_id"].to_numpy().view(np.uint64) * np.uint64(
            0x9E3779B97F4A7C15
        ) >> np.uint64(40)
        for shard, rows in group_rows(mixed.astype(np.int64) % len(self._paths)).items():
            with self._paths[shard].open("ab") as file:
                file.write(table.take(rows).combine_chunks().to_batches()[0].serialize())

    def __iter__(self) -> Iterator[Any]:
        if self._schema is None:
            raise TableError("a product has no rows; check the download")
        for path in self._paths:
            messages = pa.ipc.MessageReader.open_stream(path.read_bytes() if path.exists() else b"")
            yield pa.Table.from_batches(
                [pa.ipc.read_record_batch(m, self._schema) for m in messages], self._schema
            )


def convert_dr4(images: WindowsLike, astrometry: WindowsLike, output: PathLike) -> Dr4Record:
    """Write a window table from Gaia DR4's epoch products, checked by the mission's centroids.

    It follows a draft of the data model. If the centroids disagree it raises, and writes nothing.

    Args:
        images: EPOCH_IMAGE: files, folders, the archive's zip, tables, or what astroquery returns.
        astrometry: EPOCH_ASTROMETRY for the same sources, likewise.
        output: The file to write. Its ending gives the format.
    """
    images, astrometry = (
        list(each) if isinstance(each, Iterator) else each for each in (images, astrometry)
    )
    refuse_to_overwrite(output, paths_of([images, astrometry]))
    check_output(output)
    counts, layouts, largest = Counter[str](), Counter[str](), np.array([MIN_SAMPLES, 1])
    histograms, records = np.zeros((2, len(_EDGES) - 1), int), []
    with tempfile.TemporaryDirectory(prefix="gaiacal-dr4-") as folder:
        count = size_of([images, astrometry]) // _SHARD_BYTES + 1
        shards = [_Shards(Path(folder), product, count) for product in (IMAGE, ASTROMETRY)]
        for table in read_product(images, IMAGE):
            largest = np.maximum(largest, Images(table).shape.max(axis=(1, 2), initial=0))
            shards[0].add(table)
        for table in read_product(astrometry, ASTROMETRY):
            shards[1].add(table)

        def tables() -> Iterator[Any]:
            windows = 0
            for pair in zip(*shards, strict=True):
                part = convert(*pair, *largest.tolist())
                counts.update(part.counts)
                for kind, histogram in enumerate(histograms):
                    histogram += np.histogram(
                        part.offsets[part.two_dimensional == kind].clip(-2, 2), _EDGES
                    )[0]
                if part.table is not None:
                    layouts[str(part.layout)] += int(part.two_dimensional.sum()) or not layouts
                    windows += len(part.table)
                    yield part.table
            records.append(_checked(windows, counts, tuple(+layouts), histograms))

        write_tables(tables(), output)
    return records[0]


def _agreement(histogram: Array) -> tuple[int, float, float, float]:
    """The count, the share that agree, the median and the robust scatter."""
    total, centres = int(histogram.sum()), (_EDGES[1:] + _EDGES[:-1]) / 2
    low, median, high = centres[
        np.searchsorted(histogram.cumsum(), total * np.array([0.16, 0.5, 0.84]))
    ]
    return (
        total,
        float(histogram[np.abs(centres) < TOLERANCE].sum() / max(total, 1)),
        float(median),
        float(high - low) / 2,
    )


def _checked(
    windows: int, counts: Counter[str], layouts: tuple[str, ...], histograms: Array
) -> Dr4Record:
    if not windows:
        found = "; ".join(f"{count:,} {what}" for what, count in (+counts).items())
        raise TableError(
            f"no transit is in both products ({found}); give both for the same sources"
        )
    record = Dr4Record(windows, dict(+counts), layouts, *_agreement(histograms.sum(axis=0)))
    if not record.checked:
        raise TableError(
            "no window has both a clear star and a centroid_pos_al, so the layout cannot be "
            "checked; include some stars brighter than G 19, and check that the samples are in "
            "electrons"
        )
    for kind, histogram in zip(
        ("", "two-dimensional "), (histograms.sum(axis=0), histograms[1]), strict=True
    ):
        total, agreeing, median, _ = _agreement(histogram)
        if total >= (_ENOUGH if kind else 1) and (agreeing < AGREEING or abs(median) > _MAX_OFFSET):
            raise TableError(
                f"the samples do not agree with the mission's centroid_pos_al: of {total:,} "
                f"{kind}windows, "
                f"{agreeing:.0%} have a centroid within {TOLERANCE} px of it, and the median is "
                f"{median:+.2f} px "
                f"off. The best layout was: {layouts[0]}. This file's is not the draft's, so "
                "nothing was written"
            )
    return record
