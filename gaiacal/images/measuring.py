"""From images to each star's x and y, with templates that the images' own stars give."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from gaiacal.atomic import PathLike, as_path, refuse_to_overwrite
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.locator import LocateOptions
from gaiacal.calibration.manager import CalibrationManager
from gaiacal.errors import CalibrationError, FileError, TableError
from gaiacal.images.extraction import fields_of, listed_images, no_stars
from gaiacal.images.field import Extraction, Field, ImageSummary, taper
from gaiacal.images.frames import Frame, given_by_headers
from gaiacal.images.targets import Targets
from gaiacal.tables.columns.table import Columns, Table
from gaiacal.tables.streams import is_path
from gaiacal.tables.writing import check_output, write_tables
from gaiacal.windows.flags import FAILED, Flag

AXES = "xy"
MIN_SIGNAL_TO_NOISE = 10.0
_TOGETHER, _MAX_STARS = 12, 200_000  # images that may share templates, and their stars
_SAME_SEEING = 0.1  # in the logarithm of the FWHM
_ENOUGH_ALONE = 60  # stars: lending costs more than it gives, as images differ over the field too
_RESULTS = (
    "x",
    "y",
    "x_error",
    "y_error",
    "flux",
    "flux_error",
    "flag",
    "time",
    "ra",
    "dec",
    "image",
)


@attrs.frozen(eq=False)
class MeasureRecord:
    """What `measure_images` found.

    Args:
        stars: A row for each star in each image; None if they went to a file.
        images: What was found and assumed in each.
        banks: For each image, the banks for x and for y, if they were kept.
    """

    stars: pd.DataFrame | None = attrs.field(repr=False)
    images: tuple[ImageSummary, ...] = attrs.field(repr=False)
    banks: dict[str, tuple[Path, ...]] = attrs.field(repr=False)

    def __str__(self) -> str:
        return "\n".join(map(str, self.images))


@attrs.define(eq=False)
class _Cutouts:
    """All that is kept of an image while it waits for others."""

    summary: ImageSummary
    detector: tuple[str, tuple[int, ...]]
    wcs: Any
    calibrators: list[pd.DataFrame]  # by axis
    wanted: list[pd.DataFrame]
    carried: pd.DataFrame
    flag: np.ndarray

    @classmethod
    def of(cls, frame: Frame, field: Field, targets: Targets | None) -> "_Cutouts":
        def cut(places: np.ndarray) -> tuple[list[pd.DataFrame], np.ndarray]:
            tables, saturated = zip(
                *(field.windows(axis, places, tapered=True) for axis in AXES), strict=True
            )
            tables = tuple(
                t.drop(columns="time", errors="ignore").assign(
                    along=t["window_start"] + field.summary.window[0] / 2
                )
                for t in tables
            )
            return list(tables), np.any(saturated, axis=0) * int(Flag.SATURATED)

        calibrators, flag = cut(field.kept)
        wanted = calibrators
        carried = pd.DataFrame(index=range(len(field.kept)))
        if targets is not None:
            carried, places = targets.in_image(frame, field)
            wanted, flag = cut(places)
        return cls(
            field.summary,
            (frame.part, frame.pixels.shape),
            frame.wcs,
            calibrators,
            wanted,
            carried,
            flag,
        )


def measure_images(
    images: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    extraction: Extraction | None = None,
    stars: PathLike | Table | None = None,
    banks: PathLike | None = None,
    report: Callable[[ImageSummary], None] | None = None,
) -> MeasureRecord:
    """Measure x, y and flux for the stars of FITS images. The first pixel's centre is at 0.

    Each image gets its own templates, which vary over the field in both coordinates. Images with
    few stars lend them to each other, if they are of one detector and like seeing, twelve at most.

    Args:
        images: FITS files. Every science image in each is read.
        output: A file for the stars, written in flat memory. Without it they are in the record.
        extraction: Whatever is not to be found from the images. By default, stars are measured
            down to a signal-to-noise ratio of 10.
        stars: A table or its file, with `x` and `y` in pixels or `ra` and `dec` in degrees, and
            perhaps `image`. Only these stars are then measured, and their columns are carried.
        banks: A folder in which to keep the banks.
        report: Called with what was found in each image, as the work goes on.
    """
    paths, targets = listed_images(images), None if stars is None else Targets.read(stars)
    if output is not None:
        refuse_to_overwrite(output, [*paths, stars if is_path(stars) else None])  # type: ignore[list-item]
        check_output(output)
    if banks is not None and any(as_path(banks).glob("[xy]-*.db")):
        raise FileError(
            f"{banks} holds the banks of another run, which are never replaced; choose another "
            "folder"
        )
    summaries: list[ImageSummary] = []
    kept: dict[str, tuple[Path, ...]] = {}

    def tell(summary: ImageSummary) -> None:
        summaries.append(summary)
        if report:
            report(summary)

    def tables(folder: Path) -> Iterator[pd.DataFrame]:
        numbers, found = count(1), False
        fields = fields_of(
            paths, extraction or Extraction(min_signal_to_noise=MIN_SIGNAL_TO_NOISE), AXES
        )
        for chunk in _chunks(fields, targets, tell):
            results: dict[_Cutouts, pd.DataFrame] = {}
            for alike in _alike(chunk):
                own = tuple(folder / f"{axis}-{n}.db" for n in [next(numbers)] for axis in AXES)
                results |= _measured(alike, own)
                kept.update(
                    {
                        each.summary.name: own
                        for each in alike
                        if banks is not None and own[-1].exists()
                    }
                )
                for path in own if banks is None else ():
                    path.unlink(missing_ok=True)
            for cutouts in chunk:
                tell(cutouts.summary)
                if cutouts in results:
                    found = True
                    yield results[cutouts]
        if not found:
            raise no_stars(summaries)

    with tempfile.TemporaryDirectory(prefix="gaiacal-measure-") as scratch:
        measured = tables(Path(scratch if banks is None else banks))
        if output is None:
            table = pd.concat(measured, ignore_index=True)
            absent = [name for name in ("time", "ra", "dec") if table[name].isna().all()]
            return MeasureRecord(table.drop(columns=absent), tuple(summaries), kept)
        write_tables(_without_absent(measured, paths), output)
    return MeasureRecord(None, tuple(summaries), kept)


def _without_absent(
    tables: Iterator[pd.DataFrame], paths: list[PathLike]
) -> Iterator[pd.DataFrame]:
    """A file's columns are fixed by its first rows, so they go by what any header gives."""
    absent = {"time", "ra", "dec"} - given_by_headers(paths)
    return (table.drop(columns=list(absent)) for table in tables)


def _chunks(
    fields: Iterator[tuple[Frame, Field | ImageSummary]],
    targets: Targets | None,
    tell: Callable[[ImageSummary], None],
) -> Iterator[list[_Cutouts]]:
    chunk: list[_Cutouts] = []
    for frame, field in fields:
        if isinstance(field, Field) and (len(field.kept) or targets):
            chunk.append(_Cutouts.of(frame, field, targets))
        else:
            tell(field.summary if isinstance(field, Field) else field)
        del frame, field
        if len(chunk) == _TOGETHER or sum(each.summary.stars for each in chunk) > _MAX_STARS:
            yield chunk
            chunk = []
    yield chunk


def _alike(chunk: list[_Cutouts]) -> list[list[_Cutouts]]:
    """Each rich image alone; the others by detector, window and seeing."""
    rich = [each for each in chunk if each.summary.stars >= _ENOUGH_ALONE]
    sets: list[list[_Cutouts]] = []
    for each in sorted(
        (each for each in chunk if each not in rich),
        key=lambda own: (own.detector, own.summary.window[1], own.summary.fwhm),
    ):
        first = sets[-1][0] if sets else each
        same = (first.detector, first.summary.window[1]) == (each.detector, each.summary.window[1])
        if sets and same and math.log(each.summary.fwhm / first.summary.fwhm) < _SAME_SEEING:
            sets[-1].append(each)
        else:
            sets.append([each])
    return [[each] for each in rich] + sets


def _calibrate(path: Path, windows: list[pd.DataFrame]) -> None:
    """With a profile that changes along the axis, if the stars can pin one down."""
    try:
        CalibrationManager(path, "generic", variables="along", split="image").calibrate(windows)
    except CalibrationError:
        CalibrationManager(path, "generic", split="image").calibrate(windows)


def _measured(alike: list[_Cutouts], banks: tuple[Path, ...]) -> dict[_Cutouts, pd.DataFrame]:
    """Nothing, and a warning in each summary, if their stars give no templates."""
    fits: dict[_Cutouts, list[tuple[pd.DataFrame, float]]] = {each: [] for each in alike}
    for axis, path in enumerate(banks):
        try:
            _calibrate(path, [each.calibrators[axis] for each in alike])
        except (CalibrationError, TableError) as error:
            failed = getattr(error.value, "failed", ())
            problem = failed[0].problem if failed else str(error)
            for each in alike:
                warning = (
                    f"no template along {AXES[axis]} could be made, so no star was "
                    f"measured: {problem}"
                )
                each.summary = attrs.evolve(
                    each.summary, stars=0, warnings=(*each.summary.warnings, warning)
                )
            return {}
        with TemplateBank.open(path) as bank:
            model = bank.model()
            for each in alike:
                located = bank.locator.locate(
                    Columns(each.wanted[axis]), LocateOptions(None, True, None, False)
                )
                own: dict[str, Any] = {"image": each.summary.name}
                own = own if own in model.groups else {}
                offsets, weights = taper(each.summary)
                fits[each].append((located, float(model.signal(**own)(offsets) @ weights)))
    return {each: _rows(each, own) for each, own in fits.items()}


def _rows(cutouts: _Cutouts, fits: list[tuple[pd.DataFrame, float]]) -> pd.DataFrame:
    """`fits` has, for each axis, the located windows and the taper's share of the light."""
    (x, within_x), (y, within_y) = fits
    flag = (x["flag"] | y["flag"] | cutouts.flag).to_numpy(np.int32)
    blank = np.where(flag & FAILED, np.nan, 0)
    time = pd.Series(cutouts.summary.time, x.index, "datetime64[ns, UTC]")
    table = pd.DataFrame(
        {
            "image": cutouts.summary.name,
            "x": x["position"] + blank,
            "y": y["position"] + blank,
            "x_error": x["position_error"] + blank,
            "y_error": y["position_error"] + blank,
            # Both axes see the same photons, so their mean is no better known than either.
            **{
                name: (x[name] / within_y + y[name] / within_x) / 2 + blank
                for name in ("flux", "flux_error")
            },
            "flag": flag,
            "time": time,
            "ra": np.nan,
            "dec": np.nan,
        }
    )
    if cutouts.wcs is not None and (placed := np.isfinite(blank)).any():
        sky = cutouts.wcs.pixel_to_world(*table[["x", "y"]].to_numpy()[placed].T).icrs
        table.loc[placed, "ra"], table.loc[placed, "dec"] = sky.ra.deg, sky.dec.deg
    carried = cutouts.carried.rename(
        columns=lambda name: f"input_{name}" if name.lower() in _RESULTS else name
    )
    return pd.concat([table, carried.reset_index(drop=True)], axis=1)
