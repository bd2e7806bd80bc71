"""A bank's templates in formats that need no gaiacal."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal.arrays import Array
from gaiacal.atomic import PathLike, atomic_file, refuse_to_overwrite
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.locator import Locator
from gaiacal.bank.prediction import fine_image
from gaiacal.errors import MissingTemplateError, TableError
from gaiacal.instrument.clock import iso
from gaiacal.profiles.regressors import GROUP_PRODUCTS, KNOT_PRODUCTS
from gaiacal.profiles.unit_model import UnitModel
from gaiacal.tables.formats.astro import to_astropy
from gaiacal.tables.formats.endings import format_of, is_gzipped_name
from gaiacal.tables.writing import check_output, to_arrow, write_tables

Models = dict[int, UnitModel]  # by calibration
_STEPS, _BINS_APART = 4, 5  # of two-dimensional signals: points a pixel, and between colours


def export_bank(bank: TemplateBank, path: PathLike) -> list[Path]:
    """Write TEMPLATES, BASES and PROFILES, and any TERMS, SHAPES and STAMPS; return the files.

    FITS holds them all. In other formats `path` holds the templates, and the others stand beside
    it with `_bases` and so on in their names.
    """
    templates, path = bank.to_frame(), Path(path)
    if templates.empty:
        raise MissingTemplateError(f"{bank.path} has no templates at this revision; choose another")
    models = {each.calibration: bank.snapshot.model(each) for each in bank.snapshot.intervals}
    tables = {
        "templates": iter([templates]),
        "bases": _bases(models),
        "profiles": _profiles(models),
    }
    if any(model.signals.effects.changes_anything for model in models.values()):
        tables |= {"terms": _terms(models), "shapes": _shapes(models)}
    if any(model.signals.stamp for model in models.values()):
        tables["stamps"] = _stamps(models, bank.locator)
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


def _bases(models: Models) -> Iterator[pd.DataFrame]:
    for calibration, model in models.items():
        basis, key = model.basis, {"calibration": calibration, **model.unit.cells}
        functions = {f"psi{term}": values for term, values in enumerate(basis.functions)}
        yield pd.DataFrame(key | {"x": basis.x, "weight": basis.weight.factors} | functions)


def _by_bin(model: UnitModel) -> tuple[Array, pd.DataFrame]:
    """The usable bins' colours, and a row for each of those bins and each x."""
    bins = pd.DataFrame(model.bin_temperatures.items(), columns=["bin", "temperature"])
    grid = bins.merge(pd.DataFrame({"x": model.signals.family.x}), how="cross")
    return model.instrument.bins.coordinate(bins["temperature"].to_numpy()), grid


def _profiles(models: Models) -> Iterator[pd.DataFrame]:
    for calibration, model in models.items():
        colours, grid = _by_bin(model)
        signals = [model.signals.signal(colour) for colour in colours]
        yield pd.DataFrame({"calibration": calibration, **model.unit.cells, **grid}).assign(
            template=model.typical_templates(colours).ravel(),
            signal=np.concatenate([signal.values for signal in signals]),
            signal_error=np.concatenate([signal.uncertainty for signal in signals]),
        )


def _stamps(models: Models, locator: Locator) -> Iterator[pd.DataFrame]:
    """The two-dimensional signal of a typical, sharp star, at a few colours."""
    for calibration, model in models.items():
        for kelvin in list(model.bin_temperatures.values())[::_BINS_APART] * bool(
            model.signals.stamp
        ):
            grid, origin = fine_image(locator, model, _STEPS, None, {"temperature": kelvin})
            y, x = (np.indices(grid.shape).reshape(2, -1) - origin[::-1, None]) / _STEPS
            key = {"calibration": calibration, **model.unit.cells, "temperature": kelvin}
            yield pd.DataFrame(key | {"x": x, "y": y, "signal": grid.ravel().astype("f4")})


def _terms(models: Models) -> Iterator[pd.DataFrame]:
    """A row for each term: its three polynomials, its group or knot, and its coefficients."""
    for calibration, model in models.items():
        signals, effects, layout = (
            model.signals,
            model.signals.effects,
            model.signals.effects.layout,
        )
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


def _shapes(models: Models) -> Iterator[pd.DataFrame]:
    """For each bin, mid-CCD: the signal with no terms, its flux factor, and the terms' shapes."""
    for calibration, model in models.items():
        family, effects = model.signals.family, model.signals.effects
        colours, grid = _by_bin(model)
        table = pd.DataFrame({"calibration": calibration, "bin": grid["bin"]})
        table["colour"] = colours.repeat(len(family.x))
        table["flux_factor"] = np.polynomial.Chebyshev(effects.flux_factor)(table["colour"])
        table["x"], table["family"] = grid["x"], family.values(colours).ravel()
        for n, shape in enumerate(effects.shapes.astype("f4"), 1):
            table[f"shape{n}"] = np.resize(shape, len(table))
        yield table if effects.changes_anything else table[:0]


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
