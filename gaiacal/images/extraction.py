"""Window tables out of FITS images, one axis at a time."""

import warnings
from collections.abc import Callable, Iterable, Iterator

import attrs
import pandas as pd

from gaiacal.arrays import one_or_several
from gaiacal.atomic import PathLike
from gaiacal.errors import GaiacalWarning, SettingError, TableError
from gaiacal.images.field import Extraction, Field, ImageSummary, NoStars
from gaiacal.images.frames import read_frames
from gaiacal.tables.streams import is_path

_MIN_SIGNAL_TO_NOISE = 60.0


def listed_images(images: PathLike | Iterable[PathLike]) -> list[PathLike]:
    paths = one_or_several(images)
    if not paths or not all(map(is_path, paths)):
        raise SettingError("give the path of a FITS image, or several", images)
    return paths


def fields_of(
    paths: list[PathLike], extraction: Extraction | None, faintest: float, axes: str = ""
) -> Iterator[tuple[ImageSummary, Field | None]]:
    """Yield the summary of each frame of these files, and its stars unless it shows none.

    `faintest` is the default for the least signal-to-noise ratio. With no `axes`, the extraction's
    own axis is used.
    """
    if not isinstance(extraction := extraction or Extraction(), Extraction):
        raise SettingError(f"extraction must be an Extraction, not {extraction!r}", extraction)
    least = extraction.min_signal_to_noise or faintest
    extraction = attrs.evolve(extraction, min_signal_to_noise=least)
    for path in paths:
        for frame in read_frames(path):
            try:
                field = Field(frame, extraction, axes or extraction.axis)
            except NoStars as why:
                yield ImageSummary(frame.name, warnings=(str(why),)), None
            else:
                yield field.summary, field


def no_stars(summaries: list[ImageSummary]) -> TableError:
    others = f" (nor have {len(summaries) - 1} more images any)" * (len(summaries) > 1)
    return TableError(f"{summaries[0].name}: {'; '.join(summaries[0].warnings)}{others}")


def extract_windows(
    images: PathLike | Iterable[PathLike],
    extraction: Extraction | None = None,
    *,
    report: Callable[[ImageSummary], None] | None = None,
) -> pd.DataFrame:
    """Cut a window around each isolated, unsaturated star in some images.

    Pixel centres are at whole numbers, from 0.

    Args:
        images: FITS files. Every science image in each is read.
        extraction: The settings, such as axis, window size and gain. By default windows run along
            y, and the rest is estimated from the images.
        report: Called with each image's `ImageSummary`. Without it, the summaries' warnings are
            issued as `GaiacalWarning`s.
    """
    tables, summaries = [], []
    for summary, field in fields_of(listed_images(images), extraction, _MIN_SIGNAL_TO_NOISE):
        summaries.append(field.with_advice() if field else summary)
        if field and len(field.kept):
            tables.append(field.windows(field.extraction.axis))
        if report:
            report(summaries[-1])
    if not tables:
        raise no_stars(summaries)
    for summary in () if report else summaries:
        for warning in summary.warnings:
            warnings.warn(f"{summary.name}: {warning}", GaiacalWarning, stacklevel=2)
    return pd.concat(tables, ignore_index=True)
