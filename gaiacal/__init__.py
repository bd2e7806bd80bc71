"""Calibrate the Gaia focal plane with six-term templates, and locate stars with them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gaiacal.errors import GaiacalError, GaiacalWarning
from gaiacal.version import __version__

# Names load on first use, so that `gaiacal --help` does not wait for numba and pandas.
_HOMES = {
    "Alarm": "bank.health.alarms",
    "BankSummary": "bank.summary",
    "Basis": "templates.basis",
    "Budget": "study.budget",
    "CCD": "instrument.ccd",
    "CalibrationManager": "calibration.manager",
    "CalibrationRecord": "calibration.record",
    "Catalog": "sources.catalog",
    "Diagnosis": "windows.diagnosis",
    "Digitisation": "tables.reader",
    "Dr4Record": "dr4.conversion",
    "Event": "bank.health.alarms",
    "Extraction": "images.field",
    "FitSettings": "estimation.settings",
    "Flag": "windows.flags",
    "FocalPlane": "instrument.focal_plane",
    "Health": "bank.health.verdict",
    "ImageSummary": "images.field",
    "LocateRecord": "bank.reduction",
    "MeasureRecord": "images.measuring",
    "Monitor": "monitoring.monitor",
    "MonitorRecord": "monitoring.record",
    "Selection": "tables.catalogs",
    "Signal": "profiles.signal",
    "SignalFamily": "profiles.family",
    "Source": "sources.source",
    "Spectrum": "sources.spectrum",
    "Telescope": "instrument.telescope",
    "TemperatureBins": "sources.bins",
    "Template": "templates.template",
    "TemplateBank": "bank.bank",
    "TemplateSettings": "templates.settings",
    "Unit": "instrument.focal_plane",
    "UnitModel": "templates.model",
    "UnitRecord": "calibration.record",
    "Weight": "templates.weight",
    "calibration_budget": "study.budget",
    "convert_dr4": "dr4.conversion",
    "extract_windows": "images.extraction",
    "fit_astrometry": "dr4.epochs",
    "fit_sources": "dr4.sources",
    "locate_files": "bank.reduction",
    "measure_images": "images.measuring",
    "read_catalog": "tables.catalogs",
    "read_events": "tables.events",
    "set_threads": "threads",
    "write_report": "report.page",
    "write_table": "tables.writing",
}

if TYPE_CHECKING:
    from gaiacal.bank.bank import TemplateBank
    from gaiacal.bank.health.alarms import Alarm, Event
    from gaiacal.bank.health.verdict import Health
    from gaiacal.bank.reduction import LocateRecord, locate_files
    from gaiacal.bank.summary import BankSummary
    from gaiacal.calibration.manager import CalibrationManager
    from gaiacal.calibration.record import CalibrationRecord, UnitRecord
    from gaiacal.dr4.conversion import Dr4Record, convert_dr4
    from gaiacal.dr4.epochs import fit_astrometry
    from gaiacal.dr4.sources import fit_sources
    from gaiacal.estimation.settings import FitSettings
    from gaiacal.images.extraction import extract_windows
    from gaiacal.images.field import Extraction, ImageSummary
    from gaiacal.images.measuring import MeasureRecord, measure_images
    from gaiacal.instrument.ccd import CCD
    from gaiacal.instrument.focal_plane import FocalPlane, Unit
    from gaiacal.instrument.telescope import Telescope
    from gaiacal.monitoring.monitor import Monitor
    from gaiacal.monitoring.record import MonitorRecord
    from gaiacal.profiles.family import SignalFamily
    from gaiacal.profiles.signal import Signal
    from gaiacal.report.page import write_report
    from gaiacal.sources.bins import TemperatureBins
    from gaiacal.sources.catalog import Catalog
    from gaiacal.sources.source import Source
    from gaiacal.sources.spectrum import Spectrum
    from gaiacal.study.budget import Budget, calibration_budget
    from gaiacal.tables.catalogs import Selection, read_catalog
    from gaiacal.tables.events import read_events
    from gaiacal.tables.reader import Digitisation
    from gaiacal.tables.writing import write_table
    from gaiacal.templates.basis import Basis
    from gaiacal.templates.model import UnitModel
    from gaiacal.templates.settings import TemplateSettings
    from gaiacal.templates.template import Template
    from gaiacal.templates.weight import Weight
    from gaiacal.threads import set_threads
    from gaiacal.windows.diagnosis import Diagnosis
    from gaiacal.windows.flags import Flag

__all__ = [
    "CCD",
    "Alarm",
    "BankSummary",
    "Basis",
    "Budget",
    "CalibrationManager",
    "CalibrationRecord",
    "Catalog",
    "Diagnosis",
    "Digitisation",
    "Dr4Record",
    "Event",
    "Extraction",
    "FitSettings",
    "Flag",
    "FocalPlane",
    "GaiacalError",
    "GaiacalWarning",
    "Health",
    "ImageSummary",
    "LocateRecord",
    "MeasureRecord",
    "Monitor",
    "MonitorRecord",
    "Selection",
    "Signal",
    "SignalFamily",
    "Source",
    "Spectrum",
    "Telescope",
    "TemperatureBins",
    "Template",
    "TemplateBank",
    "TemplateSettings",
    "Unit",
    "UnitModel",
    "UnitRecord",
    "Weight",
    "__version__",
    "calibration_budget",
    "convert_dr4",
    "extract_windows",
    "fit_astrometry",
    "fit_sources",
    "locate_files",
    "measure_images",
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
