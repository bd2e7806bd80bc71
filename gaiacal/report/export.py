"""A bank's templates in formats that need no gaiacal."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from gaiacal.atomic import PathLike, atomic_file, refuse_to_overwrite
from gaiacal.bank.bank import TemplateBank
from gaiacal.errors import MissingTemplateError, TableError
from gaiacal.tables.astro import to_astropy
from gaiacal.tables.formats import format_of, is_gzipped_name
from gaiacal.tables.writing import check_output, to_arrow, write_tables


def export_bank(bank: TemplateBank, path: PathLike) -> list[Path]:
    """Write the tables TEMPLATES, BASES and PROFILES, and return the files.

    FITS holds all three. In other formats `path` holds the templates, and the others stand beside
    it with `_bases` and `_profiles` in their names.
    """
    templates, path = bank.to_frame(), Path(path)
    if templates.empty:
        raise MissingTemplateError(f"{bank.path} has no templates at this revision; choose another")
    tables = {"templates": iter([templates]), "bases": _bases(bank), "profiles": _profiles(bank)}
    check_output(path, 130 * len(templates))
    if format_of(path) == "fits":
        refuse_to_overwrite(path, [bank.path])
        _write_fits(bank, tables, path)
        return [path]
    ending = "".join(path.suffixes[-2:]) if is_gzipped_name(path) else path.suffix
    stem = path.name.removesuffix(ending)
    paths = [path, *(path.with_name(f"{stem}_{name}{ending}") for name in ("bases", "profiles"))]
    for own in paths:
        refuse_to_overwrite(own, [bank.path])
    for own, batches in zip(paths, tables.values(), strict=True):
        write_tables(batches, own)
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
                "template": calibration.uncorrected_family.values(colours).ravel(),
                "signal": np.concatenate([signal.values for signal in signals]),
                "signal_error": np.concatenate([signal.uncertainty for signal in signals]),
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
