"""Calibrate the Gaia focal plane with six-term templates, and locate stars with them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gaiacal.errors import GaiacalError, GaiacalWarning
from gaiacal.version import __version__

# Names load on first use, so that `gaiacal --help` does not wait for numba and pandas.
_HOMES = {
    "Basis": "profiles.basis",
    "CCD": "instrument.ccd",
    "CalibrationManager": "calibration.manager",
    "Digitisation": "tables.reader",
    "Extraction": "importers.images",
    "FitSettings": "estimation.settings",
    "Flag": "flags",
    "FocalPlane": "instrument.focal_plane",
    "Monitor": "monitoring.monitor",
    "Selection": "tables.catalogs",
    "Signal": "profiles.signal",
    "Source": "sources.source",
    "Spectrum": "sources.spectrum",
    "Telescope": "instrument.telescope",
    "TemperatureBins": "sources.bins",
    "Template": "profiles.template",
    "TemplateBank": "bank.bank",
    "Weight": "profiles.weight",
    "calibration_budget": "study.budget",
    "extract_windows": "importers.images",
    "locate_files": "bank.reduction",
    "read_catalog": "tables.catalogs",
    "read_events": "tables.events",
    "set_threads": "threads",
    "write_report": "report.page",
    "write_table": "tables.writing",
}

if TYPE_CHECKING:
    from gaiacal.bank.bank import TemplateBank
    from gaiacal.bank.reduction import locate_files
    from gaiacal.calibration.manager import CalibrationManager
    from gaiacal.estimation.settings import FitSettings
    from gaiacal.flags import Flag
    from gaiacal.importers.images import Extraction, extract_windows
    from gaiacal.instrument.ccd import CCD
    from gaiacal.instrument.focal_plane import FocalPlane
    from gaiacal.instrument.telescope import Telescope
    from gaiacal.monitoring.monitor import Monitor
    from gaiacal.profiles.basis import Basis
    from gaiacal.profiles.signal import Signal
    from gaiacal.profiles.template import Template
    from gaiacal.profiles.weight import Weight
    from gaiacal.report.page import write_report
    from gaiacal.sources.bins import TemperatureBins
    from gaiacal.sources.source import Source
    from gaiacal.sources.spectrum import Spectrum
    from gaiacal.study.budget import calibration_budget
    from gaiacal.tables.catalogs import Selection, read_catalog
    from gaiacal.tables.events import read_events
    from gaiacal.tables.reader import Digitisation
    from gaiacal.tables.writing import write_table
    from gaiacal.threads import set_threads

__all__ = [
    "CCD",
    "Basis",
    "CalibrationManager",
    "Digitisation",
    "Extraction",
    "FitSettings",
    "Flag",
    "FocalPlane",
    "GaiacalError",
    "GaiacalWarning",
    "Monitor",
    "Selection",
    "Signal",
    "Source",
    "Spectrum",
    "Telescope",
    "TemperatureBins",
    "Template",
    "TemplateBank",
    "Weight",
    "__version__",
    "calibration_budget",
    "extract_windows",
    "locate_files",
    "read_catalog",
    "read_events",
    "set_threads",
    "write_report",
    "write_table",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gaiacal' has no attribute {name!r}")
    return getattr(import_module(f"gaiacal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
