"""From images to each star's x and y, with a profile that the image's own stars give."""

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike, as_path, refuse_to_overwrite
from gaiacal.calibration.manager import CalibrationManager
from gaiacal.errors import CalibrationError, FileError, GaiacalWarning, TableError
from gaiacal.images.crowd import FEWEST, Crowd
from gaiacal.images.extraction import fields_of, listed_images, no_stars
from gaiacal.images.field import Extraction, Field, ImageSummary
from gaiacal.images.frames import given_by_headers
from gaiacal.images.picture import draw
from gaiacal.images.targets import Targets, strays
from gaiacal.kernels.stamp.images import FLUX
from gaiacal.plotting import picture_format
from gaiacal.tables.columns.table import Table
from gaiacal.tables.streams import is_path
from gaiacal.tables.writing import check_output, names_beside, write_tables
from gaiacal.windows.flags import Flag

AXES = "xy"
MIN_SIGNAL_TO_NOISE = 10.0
_FROM_HEADERS = ("time", "ra", "dec")
_BLENDED = 0.2  # the overlap of two stars, about 1.1 FWHM apart, from which they are `DOUBLE`
# In pixels: the widest FWHM that is undersampled, and the largest error of a clear star.
_UNDERSAMPLED, _CLEAR_PX = 2.2, 0.1
_CHANCE = 3.0  # times the power that a random sample of phases has
_MISFIT = 2.0  # a typical reduced chi-square above this gets a warning


@attrs.frozen(eq=False)
class MeasureRecord:
    """What `measure_images` found.

    Args:
        stars: A row for each star in each image; None if they went to a file.
        images: What was found and assumed in each image.
        banks: For each image, the banks for x and for y, if they were kept.
    """

    stars: pd.DataFrame | None = attrs.field(repr=False)
    images: tuple[ImageSummary, ...] = attrs.field(repr=False)
    banks: dict[str, tuple[Path, ...]] = attrs.field(repr=False)

    def __str__(self) -> str:
        return "\n".join(map(str, self.images))


def measure_images(
    images: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    extraction: Extraction | None = None,
    stars: PathLike | Table | None = None,
    banks: PathLike | None = None,
    picture: PathLike | None = None,
    report: Callable[[ImageSummary], None] | None = None,
) -> MeasureRecord:
    """Measure x, y and flux for the stars of FITS images. The first pixel's centre is at 0.

    Each image gets a two-dimensional profile from its own stars, which varies over the field.

    Args:
        images: FITS files. Every science image in each is read.
        output: A file to which the stars are written, image by image. Without it they are returned
            in `MeasureRecord.stars`.
        extraction: The settings, such as gain and saturation. By default they are estimated from
            the images, and stars are measured down to a signal-to-noise ratio of 10.
        stars: A table or its file, with `x` and `y` in pixels or `ra` and `dec` in degrees, and
            perhaps `image`. Only these stars then get rows, and their columns are carried.
        banks: A folder in which to keep, for each image, a one-dimensional bank for each axis.
        picture: A PNG or PDF file for the frame, its profile and its residual. Later images get
            their number added to its name.
        report: Called with what was found in each image, as the work goes on.
    """
    paths, targets = listed_images(images), None if stars is None else Targets.read(stars)
    for path in filter(None, (output, picture)):
        refuse_to_overwrite(path, [*paths, stars if is_path(stars) else None])  # type: ignore[list-item]
    if output is not None:
        check_output(output)
    if picture is not None:
        picture_format(picture)
    if banks is not None and any(as_path(banks).glob("[xy]-*.db")):
        raise FileError(
            f"{banks} holds the banks of another run, which are never replaced; choose another "
            "folder"
        )
    summaries: list[ImageSummary] = []
    made: dict[str, tuple[Path, ...]] = {}

    def tables(scratch: Path) -> Iterator[pd.DataFrame]:
        fields = fields_of(paths, extraction, MIN_SIGNAL_TO_NOISE, AXES)
        for number, (summary, field) in enumerate(fields, 1):
            if field:
                summary, table = _measured(field, targets, _numbered(picture, number))
                if banks is not None:
                    pair = tuple(scratch / f"{axis}-{number}.db" for axis in AXES)
                    summary = _with_banks(field, summary, pair, made)
            summaries.append(summary)
            if report:
                report(summary)
            if summary.stars:
                yield table
        found = any(summary.stars for summary in summaries)
        if targets and (missed := targets.missed([each.name for each in summaries])):
            if not found:
                raise TableError(missed)
            warnings.warn(missed, GaiacalWarning, stacklevel=2)
        if not found:
            raise no_stars(summaries)

    # Banks reach their folder only at the end, so that a run that is interrupted can be repeated.
    with tempfile.TemporaryDirectory(prefix="gaiacal-measure-") as scratch:
        table, measured = None, tables(Path(scratch))
        if output is None:
            table = pd.concat(measured, ignore_index=True)
            table = table.drop(columns=[name for name in _FROM_HEADERS if table[name].isna().all()])
        else:  # a file's columns are fixed by its first rows, so they go by what any header gives
            absent = list({*_FROM_HEADERS} - given_by_headers(paths))
            write_tables((each.drop(columns=absent) for each in measured), output)
        if banks is not None:
            as_path(banks).mkdir(parents=True, exist_ok=True)
            for name, pair in made.items():
                made[name] = tuple(Path(shutil.move(path, as_path(banks))) for path in pair)
    return MeasureRecord(table, tuple(summaries), made)


def _numbered(picture: PathLike | None, number: int) -> Path | None:
    path = None if picture is None else as_path(picture)
    return path.with_stem(f"{path.stem}-{number}") if path and number > 1 else path


def _with_banks(
    field: Field, summary: ImageSummary, paths: tuple[Path, ...], made: dict[str, tuple[Path, ...]]
) -> ImageSummary:
    try:
        for axis, path in zip(AXES, paths, strict=True):
            windows = field.windows(axis)
            windows["along"] = windows["window_start"] + field.window[0] / 2
            CalibrationManager(path, "generic", variables="along").calibrate(windows)
    except (CalibrationError, TableError):
        warning = "too few of its stars are isolated and alike for one-dimensional banks"
        return attrs.evolve(summary, warnings=(*summary.warnings, warning))
    made[summary.name] = paths
    return summary


def _measured(
    field: Field, targets: Targets | None, picture: Path | None
) -> tuple[ImageSummary, pd.DataFrame]:
    places, rows, carried = field.found.astype(float), None, pd.DataFrame()
    if targets is not None:
        carried, places, rows = targets.in_image(field)
    if not len(places):
        return field.summary, pd.DataFrame()
    crowd = Crowd(field, places)
    table, dropped = _rows(crowd, field), {}
    if rows is not None:
        beside = strays(places, rows, len(field.found), field.fwhm)
        table.loc[beside & crowd.fit.located, "flag"] |= Flag.DOUBLE.value
    else:
        least = field.extraction.min_signal_to_noise or MIN_SIGNAL_TO_NOISE
        ratio = (table["flux"] / table["flux_error"]).fillna(pd.Series(field.significance))
        rows = np.flatnonzero(ratio >= least)
        dropped = {"too faint": len(table) - len(rows)} if len(rows) < len(table) else {}
    if picture is not None:
        draw(picture, field, crowd, table.iloc[rows])
    carried.columns = list(names_beside(list(carried.columns), set(table.columns)))
    table = pd.concat([each.reset_index(drop=True) for each in (table.iloc[rows], carried)], axis=1)
    said = (*field.summary.warnings, *_profile_warnings(crowd))
    if not len(table) and targets is None:
        said = ("all its stars are too faint; lower --min-snr",)
    return attrs.evolve(field.summary, stars=len(table), dropped=dropped, warnings=said), table


def _profile_warnings(crowd: Crowd) -> Iterator[str]:
    profile, fit = crowd.profile, crowd.fit
    if profile.windows < FEWEST:
        yield (
            "too few of its stars are bright and alone to show the profile, so a simple one of "
            "their width was fitted; fluxes may be off by a tenth"
        )
    elif (chi2 := float(np.median(fit.chi2[fit.located]))) > _MISFIT:
        yield (
            f"the typical chi-square is {chi2:.2g}, not 1, and the error bars allow for that; "
            "check the gain, and whether the stars differ in shape"
        )


def _with_even_phases(crowd: Crowd, fwhm: float) -> Array:
    """The stars' places, corrected for any crowding of their phases within the pixel.

    Real stars are spread evenly, but an undersampled profile fits just as well when it is warped
    with the period of a pixel.
    """
    places, fit = crowd.places(), crowd.fit
    clear = fit.located & (fit.errors[:, :2].max(axis=1) < _CLEAR_PX)
    if fwhm > _UNDERSAMPLED or not clear.any():
        return places
    turns = np.exp(2j * np.pi * places)
    crowding = turns[clear].mean(axis=0)
    # Keep only as much of the crowding as stands clear of chance.
    crowding *= np.maximum(1 - _CHANCE / (clear.sum() * np.abs(crowding) ** 2 + 1e-30), 0)
    return np.asarray(places + (turns * crowding.conj()).imag / np.pi)


def _rows(crowd: Crowd, field: Field) -> pd.DataFrame:
    fit, expected = crowd.fit, crowd.profile.expected_chi2
    saturated, overlap, light = crowd.saturated(), crowd.overlap(), crowd.total_light()
    if crowd.profile.windows < FEWEST:  # nothing is known of the misfit, but each star's own
        scale, poor = np.maximum(fit.chi2, 1), np.zeros(len(fit.chi2), bool)
    else:
        scale = np.maximum(expected(np.abs(fit.stars[:, FLUX])), crowd.excess())
        poor = fit.is_poor(scale)
    flagged = {
        Flag.POOR_FIT: poor,
        Flag.SATURATED: saturated,
        Flag.MASKED_SAMPLES: crowd.masked() & ~saturated,
        Flag.DOUBLE: overlap > _BLENDED,
    }
    flag = fit.flag | sum(each.value * (where & fit.located) for each, where in flagged.items())
    blank = np.where(fit.located, 0, np.nan)
    # A neighbour's own errors add to a star's, and resampling makes noise look smaller than it is.
    scale = np.sqrt(scale / (1 - np.minimum(overlap, 0.95) ** 2)) * field.correlation
    y, x = _with_even_phases(crowd, field.fwhm).T + blank
    errors = fit.errors.T * scale + blank
    table = pd.DataFrame(
        {
            "image": field.summary.name,
            "x": x,
            "y": y,
            "x_error": errors[1],
            "y_error": errors[0],
            "flux": fit.stars[:, FLUX] * light + blank,
            "flux_error": errors[FLUX] * light,
            "flag": np.asarray(flag, np.int32),
            "xy_correlation": fit.covariance[:, 0, 1] / fit.errors[:, :2].prod(axis=1) + blank,
            "time": pd.Series(field.summary.time, range(len(x)), "datetime64[ns, UTC]"),
            "ra": np.nan,
            "dec": np.nan,
        }
    )
    if field.frame.world is not None and fit.located.any():
        places = table.loc[fit.located, ["x", "y"]].to_numpy()
        table.loc[fit.located, ["ra", "dec"]] = field.frame.world.to_icrs(places)
    return table
