"""A user's list of stars to measure."""

from pathlib import Path
from typing import Self

import attrs
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.images.field import Field
from gaiacal.tables.columns.conversion import arrow_to_pandas
from gaiacal.tables.columns.table import Table
from gaiacal.tables.streams import batches_of
from gaiacal.tables.writing import to_arrow

_FAR_OFF = -1000  # a pixel that no image has
_STALE = 4.0  # FWHM: how far a stale list's place may be from its star


def strays(places: Array, listed: Array, found: int, fwhm: float) -> Array:
    """Whether each place has no detected star, but lies near a detected star that is not listed.

    The list may be stale, and mean that star. The first `found` of the `places` are the detections,
    and `listed` has the indices of the listed stars.
    """
    others = KDTree(np.delete(places[:found], listed[listed < found], axis=0))
    return np.asarray((np.arange(len(places)) >= found) & (others.query(places)[0] < _STALE * fwhm))


@attrs.frozen(eq=False)
class Targets:
    table: pd.DataFrame
    coordinates: Array  # [star]: x and y in pixels, or ra and dec in degrees
    on_the_sky: bool
    images: Array | None  # for each star, the only image in which it is wanted

    @classmethod
    def read(cls, source: PathLike | Table) -> Self:
        tables, coordinates, images = [], [], []
        for columns in batches_of(source, "the list of stars"):
            on_the_sky = not ("x" in columns and "y" in columns)
            names, unit = (("ra", "dec"), "deg") if on_the_sky else (("x", "y"), "pixel")
            if not all(name in columns for name in names):
                raise columns.error("it needs the columns x and y, or ra and dec; add them")
            tables.append(arrow_to_pandas(to_arrow(columns.alone().table)))
            coordinates.append(np.column_stack([columns.numbers(name, unit) for name in names]))
            for name, values in zip(names, coordinates[-1].T, strict=True):
                if (unreadable := np.isinf(values)).any():
                    remedy = f"give it as one number, in {'degrees' if on_the_sky else 'pixels'}"
                    raise columns.cell_error(name, int(unreadable.argmax()), remedy)
            if "image" in columns:
                images.append(tables[-1].iloc[:, columns.names.index("image")].astype(str))
        named = np.concatenate(images) if images else None
        table = pd.concat(tables, ignore_index=True)
        return cls(table, np.concatenate(coordinates), on_the_sky, named)

    def in_image(self, field: Field) -> tuple[pd.DataFrame, Array, Array]:
        """Match the listed stars with the stars that were found in one image.

        Returns the list's rows for this image; the places of all stars, found or listed; and each
        row's index among those places.

        A listed star is the one that was found within a FWHM of it, unless another is nearer.
        """
        frame = field.frame
        in_frame = self._are_for(frame.name)
        places = self.coordinates[in_frame].astype(float)
        if self.on_the_sky:
            if frame.world is None:
                raise TableError(f"{frame.name} has no sky coordinates; list the stars by x and y")
            valid = np.isfinite(places[:, 0]) & (np.abs(places[:, 1]) <= 90)
            places[valid], places[~valid] = frame.world.from_icrs(places[valid]), np.nan
        places = np.where(np.abs(places) < 1e7, places, _FAR_OFF)[:, ::-1]
        places, again = np.unique(places, axis=0, return_inverse=True)
        rows, found = len(field.found) + np.arange(len(places)), np.zeros(len(places), bool)
        if len(field.found) and len(places):
            distance, nearest = KDTree(field.found).query(places)
            found = distance < max(field.fwhm, 2)
            found &= KDTree(places).query(field.found[nearest])[1] == np.arange(len(places))
            rows = np.where(found, nearest, len(field.found) + np.cumsum(~found) - 1)
        return self.table[in_frame], np.vstack([field.found, places[~found]]), rows[again.ravel()]

    def missed(self, images: list[str]) -> str:
        """A message about the rows of the list that name none of these images, if any."""
        lost = ~np.any([self._are_for(name) for name in images], axis=0)
        if self.images is None or not lost.any():
            return ""
        return (
            f"{lost.sum():,} listed star(s) are for none of the images, such as row "
            f"{lost.argmax() + 1} for {str(self.images[lost.argmax()])!r}; give that image, or its "
            "file's name in the image column"
        )

    def _are_for(self, image: str) -> Array:
        """Whether each row of the list is meant for this `image`.

        A row may give the image's path, its file's name, or that name without the ending.
        """
        if self.images is None:
            return np.ones(len(self.table), bool)
        name, listed = Path(image).name, [Path(str(each).strip()) for each in self.images]
        file = name.partition("[")[0]
        names = {name, file, file.partition(".")[0]}
        by_name = np.array([each.name in names and not each.parent.name for each in listed], bool)
        by_path = np.array([each.resolve() == Path(image).resolve() for each in listed], bool)
        return by_name | by_path
