"""Calibrate the Gaia astrometric focal plane with six-term templates, and locate stars with them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gaiacal.errors import GaiacalError, GaiacalWarning
from gaiacal.version import __version__

# Names load on first use, so that `gaiacal --help` does not wait for numba and pandas.
_HOMES = {
    "Basis": "profiles.basis",
    "CCD": "instrument.ccd",
    "CalibrationManager": "calibration.manager",
    "Digitisation": "windows.intake",
    "FitSettings": "calibration.settings",
    "Flag": "windows.flags",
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
    "read_catalog": "tables.catalogs",
    "read_events": "tables.events",
    "set_threads": "threads",
    "write_report": "report.page",
    "write_table": "tables.writing",
}

if TYPE_CHECKING:
    from gaiacal.profiles.basis import Basis
    from gaiacal.instrument.ccd import CCD
    from gaiacal.calibration.manager import CalibrationManager
    from gaiacal.windows.intake import Digitisation
    from gaiacal.calibration.settings import FitSettings
    from gaiacal.windows.flags import Flag
    from gaiacal.instrument.focal_plane import FocalPlane
    from gaiacal.monitoring.monitor import Monitor
    from gaiacal.tables.catalogs import Selection
    from gaiacal.profiles.signal import Signal
    from gaiacal.sources.source import Source
    from gaiacal.sources.spectrum import Spectrum
    from gaiacal.instrument.telescope import Telescope
    from gaiacal.sources.bins import TemperatureBins
    from gaiacal.profiles.template import Template
    from gaiacal.bank.bank import TemplateBank
    from gaiacal.profiles.weight import Weight
    from gaiacal.study.budget import calibration_budget
    from gaiacal.tables.catalogs import read_catalog
    from gaiacal.tables.events import read_events
    from gaiacal.threads import set_threads
    from gaiacal.report.page import write_report
    from gaiacal.tables.writing import write_table

__all__ = ['Basis', 'CCD', 'CalibrationManager', 'Digitisation', 'FitSettings', 'Flag', 'FocalPlane', 'GaiacalError', 'GaiacalWarning', 'Monitor', 'Selection', 'Signal', 'Source', 'Spectrum', 'Telescope', 'TemperatureBins', 'Template', 'TemplateBank', 'Weight', '__version__', 'calibration_budget', 'read_catalog', 'read_events', 'set_threads', 'write_report', 'write_table']


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gaiacal' has no attribute {name!r}")
    return getattr(import_module(f"gaiacal.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
