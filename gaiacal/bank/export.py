"""A bank's templates in formats that need no gaiacal."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal.atomic import PathLike, atomic_file, refuse_to_overwrite
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.prediction import fine_image
from gaiacal.errors import MissingTemplateError, TableError
from gaiacal.instrument.clock import iso
from gaiacal.instrument.timeline import Interval
from gaiacal.profiles.effects import Effects
from gaiacal.profiles.regressors import GROUP_PRODUCTS, KNOT_PRODUCTS
from gaiacal.profiles.signals import UnitSignals
from gaiacal.tables.formats.astro import to_astropy
from gaiacal.tables.formats.endings import format_of, is_gzipped_name
from gaiacal.tables.writing import check_output, to_arrow, write_tables

_STEPS, _BINS_APART = 4, 5  # of two-dimensional signals: points a pixel, and between colours


def export_bank(bank: TemplateBank, path: PathLike) -> list[Path]:
    """Write TEMPLATES, BASES and PROFILES, and any TERMS, SHAPES and STAMPS; return the files.

    FITS holds them all. In other formats `path` holds the templates, and the others stand beside
    it with `_bases` and so on in their names.
    """
    templates, path = bank.to_frame(), Path(path)
    if templates.empty:
        raise MissingTemplateError(f"{bank.path} has no templates at this revision; choose another")
    tables = {"templates": iter([templates]), "bases": _bases(bank), "profiles": _profiles(bank)}
    if any(_with_effects(bank)):
        tables |= {"terms": _terms(bank), "shapes": _shapes(bank)}
    if any(_with_stamps(bank)):
        tables["stamps"] = _stamps(bank)
    check_output(path, 130 * len(templates))
    if format_of(path) == "fits":
        refuse_to_overwrite(path, [bank.path])
        _write_fits(bank, tables, path)
        return [path]
    ending = "".join(path.suffixes[-2:]) if is_gzipped_name(path) else path.suffix
    stem = path.name.removesuffix(ending)
    paths = [path, *(path.with_name(f"{stem}_{name}{ending}") for name in list(tables)[1:])]
    for target in paths:
        refuse_to_overwrite(target, [bank.path])
        check_output(target)
    for target, batches in zip(paths, tables.values(), strict=True):
        write_tables(batches, target)
    return paths


def _bases(bank: TemplateBank) -> Iterator[pd.DataFrame]:
    for interval in bank.snapshot.intervals:
        basis = bank.snapshot.model(interval).basis
        functions = {f"psi{term}": values for term, values in enumerate(basis.functions)}
        key = {"calibration": interval.calibration} | bank.instrument.units[interval.unit].cells
        yield pd.DataFrame(key | {"x": basis.x, "weight": basis.weight.factors} | functions)


def _profiles(bank: TemplateBank) -> Iterator[pd.DataFrame]:
    for interval in bank.snapshot.intervals:
        calibration = bank.snapshot.model(interval)
        bins = calibration.signals.bin_temperatures(bank.instrument.bins)
        colours = bank.instrument.bins.coordinate(list(bins.values()))
        signals = [calibration.signals.signal(colour) for colour in colours]
        points = len(signals[0].x)
        yield pd.DataFrame(
            {
                "calibration": interval.calibration,
                **bank.instrument.units[interval.unit].cells,
                "bin": np.repeat(list(bins), points),
                "temperature": np.repeat(list(bins.values()), points),
                "x": np.tile(signals[0].x, len(bins)),
                "template": (
                    calibration.signals.typical_family.values(colours)
                    + calibration.uncorrected_family.values(colours)
                    - calibration.signals.family.values(colours)
                ).ravel(),
                "signal": np.concatenate([signal.values for signal in signals]),
                "signal_error": np.concatenate([signal.uncertainty for signal in signals]),
            }
        )


def _with_stamps(bank: TemplateBank) -> Iterator[Interval]:
    return (each for each in bank.snapshot.intervals if bank.snapshot.model(each).signals.stamp)


def _stamps(bank: TemplateBank) -> Iterator[pd.DataFrame]:
    """The two-dimensional signal of a typical, sharp star, at a few colours."""
    for interval in _with_stamps(bank):
        model = bank.snapshot.model(interval)
        for kelvin in list(model.bin_temperatures.values())[::_BINS_APART]:
            grid, origin = fine_image(bank.locator, model, _STEPS, None, {"temperature": kelvin})
            y, x = (np.indices(grid.shape).reshape(2, -1) - origin[::-1, None]) / _STEPS
            key = {"calibration": interval.calibration, **model.unit.cells, "temperature": kelvin}
            yield pd.DataFrame(key | {"x": x, "y": y, "signal": grid.ravel().astype("f4")})


def _with_effects(bank: TemplateBank) -> Iterator[tuple[int, UnitSignals, Effects]]:
    for interval in bank.snapshot.intervals:
        signals = bank.snapshot.model(interval).signals
        if signals.effects.changes_anything:
            yield interval.calibration, signals, signals.effects


def _terms(bank: TemplateBank) -> Iterator[pd.DataFrame]:
    """A row for each term: its three polynomials, its group or knot, and its coefficients."""
    for calibration, signals, effects in _with_effects(bank):
        layout = effects.layout
        owners = [(term, "", "") for term in layout.products.tolist()]
        owners += [
            (term, layout.group_name(n), "")
            for n in range(1, len(layout.groups))
            for term in GROUP_PRODUCTS
        ]
        owners += [(term, "", str(iso(knot))) for knot in layout.knots for term in KNOT_PRODUCTS]
        ranges = [(-1.0, 1.0, np.nan), (*signals.family.ac_range, np.nan)]
        ranges += [
            (a.low, a.high, np.nan if a.variable.log_offset is None else a.variable.log_offset)
            for a in layout.axes
        ]
        rows = []
        for term, group, knot in owners:
            rows.append({"calibration": calibration, "group": group, "knot": knot})
            for which, (place, order) in zip(
                ("first", "second", "third"), np.reshape(term, (3, 2)).tolist(), strict=True
            ):
                cells = (layout.names[place], order, *map(float, ranges[place]))
                names = (which + end for end in ("", "_order", "_low", "_high", "_log_offset"))
                rows[-1].update(zip(names, cells, strict=True))
        table = pd.DataFrame(rows).join(pd.DataFrame(effects.coefficients).add_prefix("a"))
        yield table[effects.coefficients.any(axis=1)]


def _shapes(bank: TemplateBank) -> Iterator[pd.DataFrame]:
    """For each bin, mid-CCD: the signal with no terms, its flux factor, and the terms' shapes."""
    for calibration, signals, effects in _with_effects(bank):
        bins, x = signals.bin_temperatures(bank.instrument.bins), signals.family.x
        colours = bank.instrument.bins.coordinate(list(bins.values()))
        shapes = effects.shapes if effects.shapes.size else np.zeros((len(effects.shapes), len(x)))
        yield pd.DataFrame(
            {
                "calibration": calibration,
                "bin": np.repeat(list(bins), len(x)),
                "colour": colours.repeat(len(x)),
                "flux_factor": np.polynomial.Chebyshev(effects.flux_factor)(colours).repeat(len(x)),
                "x": np.tile(x, len(bins)),
                "family": signals.family.values(colours).ravel(),
                **{
                    f"shape{n}": np.tile(shape, len(bins)).astype("f4")
                    for n, shape in enumerate(shapes, 1)
                },
            }
        )


def _write_fits(bank: TemplateBank, tables: dict[str, Iterator[pd.DataFrame]], path: Path) -> None:
    from astropy.io import fits

    if is_gzipped_name(path):
        raise TableError(f"{path}: export to .fits, and compress that afterwards")
    hdus = fits.HDUList([fits.PrimaryHDU()])
    hdus[0].header.update(
        INSTRUME=ascii(bank.instrument.name)[1:-1],
        REVISION=bank.revision,
        BASIS=bank.settings.basis,
        UASPIX=bank.instrument.uas_per_pixel,
    )
    for name, batches in tables.items():
        hdus.append(fits.table_to_hdu(to_astropy(to_arrow(pd.concat(batches)), ascii_only=True)))
        hdus[-1].name = name
    content = io.BytesIO()
    hdus.writeto(content)
    with atomic_file(path) as stream:
        stream.write(content.getbuffer())
