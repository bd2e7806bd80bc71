"""A bank's templates in formats that need no gaiacal."""

import io
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal.atomic import PathLike, as_path, atomic_file
from gaiacal.bank import formula
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.formula import FORMULA, KNOT_COLUMNS
from gaiacal.bank.locator import Locator
from gaiacal.bank.prediction import fine_image
from gaiacal.errors import FileError, GaiacalError, MissingTemplateError, TableError
from gaiacal.instrument.focal_plane import UNIT_KEYS
from gaiacal.tables.formats.astro import to_astropy
from gaiacal.tables.formats.endings import format_of, is_gzipped_name
from gaiacal.tables.streams import batches_of
from gaiacal.tables.writing import check_output, to_arrow, write_into
from gaiacal.templates.unit_model import UnitModel

Models = dict[int, UnitModel]  # by calibration
# For two-dimensional signals: the points a pixel, and the bins between the exported colours.
_STEPS, _BINS_APART = 4, 5
# The tables beside the templates, and columns by which each is known. Format 3 wrote the last.
_OF_TEMPLATES = "calibration c0 added_in"
_MARKS = {
    "bases": "calibration psi0",
    "axes": "calibration variable typical",
    "terms": "calibration knot a0",
    "mixing": "calibration amount flux_factor",
    "colours": "bp_rp nu_eff temperature",
    "profiles": "calibration template signal_error",
    "stamps": "calibration y signal",
    "shapes": "calibration flux_factor family",
}


def export_bank(bank: TemplateBank, path: PathLike) -> list[Path]:
    """Write the bank's tables, all or none, and return the files.

    FITS holds them all. In other formats `path` holds the templates, and the others stand beside
    it with `_bases` and so on in their names. Those replace only the tables of an earlier export.
    """
    templates, path = bank.to_frame(), as_path(path)
    if templates.empty:
        raise MissingTemplateError(f"{bank.path} has no templates at this revision; choose another")
    check_output(path, 130 * len(templates), [bank.path])
    others = {} if format_of(path) == "fits" else _paths_beside(path)
    models = {each.calibration: bank.snapshot.model(each) for each in bank.snapshot.intervals}
    tables = {"templates": templates, "bases": _joined(models, _basis)}
    tables["axes"] = _joined(models, formula.axes_table)
    tables["terms"] = _filled(_joined(models, formula.terms_table))
    tables["mixing"] = _joined(models, formula.mixing_table)
    tables["colours"] = formula.colours_table(bank.colour_scale)
    tables["profiles"] = _joined(models, _profiles)
    if with_stamps := {number: model for number, model in models.items() if model.signals.stamp}:
        tables["stamps"] = _joined(with_stamps, partial(_stamps, bank.locator))
    if not others:
        _write_fits(bank, tables, path)
        return [path]
    paths = {"templates": path} | others
    with ExitStack() as whole:  # each file takes its name only once all are written
        for name, table in tables.items():
            stream = whole.enter_context(atomic_file(paths[name]))
            described = to_arrow(table).replace_schema_metadata({"formula": FORMULA})
            write_into(stream, [described], paths[name])
            stream.flush()
    for name in others.keys() - tables.keys():
        others[name].unlink(missing_ok=True)
    return [paths[name] for name in tables]


def _paths_beside(path: Path) -> dict[str, Path]:
    """The path of each table that is written beside the templates.

    Raises if one of those paths is taken by anything but an earlier export.
    """
    ending = "".join(path.suffixes[-2:]) if is_gzipped_name(path) else path.suffix
    stem = path.name.removesuffix(ending)
    paths = {name: path.with_name(f"{stem}_{name}{ending}") for name in _MARKS}
    for name, other in paths.items():
        if other.exists() and not (_has(other, _MARKS[name]) and _has(path, _OF_TEMPLATES)):
            raise FileError(
                f"the export would also replace {other}, which is no part of an earlier one; "
                "choose another name, or export to .fits",
                other,
            )
    return paths


def _has(path: Path, columns: str) -> bool:
    try:
        return {*columns.split()} <= {*next(batches_of(path)).names}
    except GaiacalError:
        return False


def _joined(models: Models, table_of: Callable[[UnitModel], pd.DataFrame]) -> pd.DataFrame:
    """One table of every model's rows, with its calibration and unit in the first columns."""
    tables = {(number, *model.unit): table_of(model) for number, model in models.items()}
    joined = pd.concat(tables, names=(keys := ["calibration", *UNIT_KEYS]))
    return joined.reset_index(keys).reset_index(drop=True)


def _filled(terms: pd.DataFrame) -> pd.DataFrame:
    """The terms with missing orders set to 0 and missing labels empty, and all the knot columns."""
    terms = terms.reindex(columns=terms.columns.union(KNOT_COLUMNS, sort=False))
    orders, labels = (terms.filter(regex=f"^{kind}_") for kind in ("order", "label"))
    return terms.assign(**orders.fillna(0).astype(int), **labels.fillna(""))


def _basis(model: UnitModel) -> pd.DataFrame:
    table = pd.DataFrame({"x": model.basis.x, "weight": model.basis.weight.factors})
    return table.join(pd.DataFrame(model.basis.functions.T).add_prefix("psi"))


def _profiles(model: UnitModel) -> pd.DataFrame:
    tables, x = [], model.signals.family.x
    for number, kelvin in model.bin_temperatures.items():
        template = model.template(kelvin)
        assert template.signal is not None
        key = {"bin": number, "temperature": kelvin, "x": x}
        values = {"signal": template.signal.values, "signal_error": template.signal.uncertainty}
        tables.append(pd.DataFrame(key | {"template": template(x)} | values))
    return pd.concat(tables)


def _stamps(locator: Locator, model: UnitModel) -> pd.DataFrame:
    """The two-dimensional signal of a typical, sharp star, at a few colours."""
    tables = []
    for kelvin in list(model.bin_temperatures.values())[::_BINS_APART]:
        grid, origin = fine_image(locator, model, _STEPS, {"temperature": kelvin})
        y, x = (np.indices(grid.shape).reshape(2, -1) - origin[::-1, None]) / _STEPS
        key = {"temperature": kelvin, "x": x, "y": y}
        tables.append(pd.DataFrame(key | {"signal": grid.ravel().astype("f4")}))
    return pd.concat(tables)


def _write_fits(bank: TemplateBank, tables: dict[str, pd.DataFrame], path: Path) -> None:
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
    for line in FORMULA.splitlines():
        hdus[0].header.add_comment(line)
    for name, table in tables.items():
        hdus.append(fits.table_to_hdu(to_astropy(to_arrow(table), ascii_only=True)))
        hdus[-1].name = name
    hdus.writeto(content := io.BytesIO())
    with atomic_file(path) as stream:
        stream.write(content.getbuffer())
