"""Between records and the rows of the bank's tables. Arrays are little-endian float32."""

import json
from functools import lru_cache
from typing import Any

import numpy as np

from gaiacal.arrays import Array
from gaiacal.bank.records import Evidence, Interval, UnitCalibration, UnitSignals
from gaiacal.bank.store import Row
from gaiacal.instrument.clock import ALWAYS, FOREVER, NO_TIME, iso
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.profiles.basis import Basis
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.template import expansion_figures
from gaiacal.profiles.weight import Weight
from gaiacal.windows.lookup import Misfit

UNIT_COLUMNS = ("telescope", "ccd_row", "ccd_strip")
SIGNAL_UNCERTAINTY_SHAPE = (7, 25)  # colours, x

_EVIDENCE_NUMBERS = (
    "windows",
    "information",
    "typical_flux",
    "band_limit",
    "reference_scatter",
    "rejection_sigma",
)
_EVIDENCE_JSON = ("stars_by_bin", "rejected", "validation")


def to_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


@lru_cache(maxsize=4096)  # the units share their intervals' ends
def time_of(text: str | None, otherwise: int = NO_TIME) -> int:
    """The inverse of `clock.iso`."""
    return otherwise if text is None else int(np.datetime64(text[:-1], "ns").astype(np.int64))


def unit_cells(instrument: FocalPlane, unit: int) -> Row:
    return dict(zip(UNIT_COLUMNS, instrument.units[unit], strict=True))


def unit_of(instrument: FocalPlane, row: Row) -> int:
    return instrument.index(row["telescope"], row["ccd_row"], row["ccd_strip"])


def _pack(values: Array) -> bytes:
    return values.astype("<f4").tobytes()


def _unpack(blob: bytes, *shape: int) -> Array:
    return np.frombuffer(blob, "<f4").reshape(shape)


def interval_row(instrument: FocalPlane, interval: Interval, revision: int) -> Row:
    return unit_cells(instrument, interval.unit) | {
        "series": interval.series,
        "valid_from": iso(interval.start),
        "valid_to": iso(interval.end),
        "calibration": interval.calibration,
        "added_in": revision,
        "retired_in": None,
    }


def interval_from(instrument: FocalPlane, row: Row) -> Interval:
    start, end = time_of(row["valid_from"], ALWAYS), time_of(row["valid_to"], FOREVER)
    return Interval(
        unit_of(instrument, row), start, end, row["series"], row["calibration"], row["id"]
    )


def basis_row(basis: Basis) -> Row:
    weight = basis.weight
    return {
        "kind": basis.kind,
        "pedestal": weight.pedestal,
        "weight_reading": weight.reading,
        "first_x": basis.x[0],
        "points": len(basis.x),
        "reference": _pack(weight.reference),
        "functions": _pack(basis.functions),
    }


def basis_from(row: Row) -> Basis:
    x = (round(row["first_x"] * STEPS_PER_PIXEL) + np.arange(row["points"])) / STEPS_PER_PIXEL
    weight = Weight(x, _unpack(row["reference"], -1), row["pedestal"], row["weight_reading"])
    return Basis(row["kind"], weight, _unpack(row["functions"], -1, len(x)))


def signals_row(signals: UnitSignals) -> Row:
    family, evidence = signals.family, signals.evidence
    return {
        "origin": signals.origin,
        "saturation": signals.saturation,
        "chi2_floor": signals.misfit.floor,
        "chi2_slope": signals.misfit.slope,
        "uncertainty": _pack(signals.uncertainty),
        "uncertainty_limit": signals.uncertainty_limit,
        "signal_uncertainty": _pack(signals.signal_uncertainty),
        "first_x": family.x[0],
        "points": len(family.x),
        "shapes": _pack(family.shapes),
        "features": to_json(family.features),
        "typical_colour": family.typical_colour,
        "ac_low": family.ac_range[0],
        "ac_high": family.ac_range[1],
        "first_time": iso(evidence.first_time),
        "last_time": iso(evidence.last_time),
        **{name: getattr(evidence, name) for name in _EVIDENCE_NUMBERS},
        **{name: to_json(getattr(evidence, name)) for name in _EVIDENCE_JSON},
    }


def signals_from(row: Row) -> UnitSignals:
    family = SignalFamily(
        round(row["first_x"] * STEPS_PER_PIXEL),
        _unpack(row["shapes"], -1, row["points"]),
        json.loads(row["features"]),
        (row["ac_low"], row["ac_high"]),
        row["typical_colour"],
    )
    evidence = Evidence(
        first_time=time_of(row["first_time"]),
        last_time=time_of(row["last_time"]),
        **{name: row[name] for name in _EVIDENCE_NUMBERS},
        **{name: json.loads(row[name]) for name in _EVIDENCE_JSON},
    )
    return UnitSignals(
        family,
        row["origin"],
        Misfit(row["chi2_floor"], row["chi2_slope"]),
        row["saturation"],
        evidence,
        row["uncertainty_limit"],
        _unpack(row["uncertainty"], -1),
        _unpack(row["signal_uncertainty"], *SIGNAL_UNCERTAINTY_SHAPE),
    )


def stored_temperatures(instrument: FocalPlane, signals: UnitSignals) -> dict[int, float]:
    """The temperature of each bin that has a usable template."""
    bins, kelvin = instrument.bins, instrument.bins.centres
    usable = signals.supports(bins.coordinate(kelvin))
    if not usable.any():  # the stars' colours lie between two centres
        typical = float(
            bins.temperature(
                np.linspace(-1, 1, len(signals.uncertainty))[signals.uncertainty.argmin()]
            )
        )
        return {int(bins.index(typical)): typical}
    return {int(index): float(kelvin[index]) for index in np.flatnonzero(usable)}


def template_rows(instrument: FocalPlane, calibration: UnitCalibration) -> list[Row]:
    """A row for each usable bin, at the middle of the CCD."""
    signals, scale = calibration.signals, instrument.uas_per_pixel
    temperatures = stored_temperatures(instrument, signals)
    colours = instrument.bins.coordinate(list(temperatures.values()))
    coefficients, biases, discrepancies = expansion_figures(
        signals.family.x, signals.family.values(colours), calibration.basis
    )
    uncertainties = signals.uncertainty_at(colours)
    return [
        {
            "bin": index,
            "temperature": kelvin,
            "bias_uas": biases[n] * scale,
            "uncertainty_uas": uncertainties[n] * scale,
            "rms_discrepancy": discrepancies[n],
            "stars": signals.evidence.stars_by_bin[index],
            **{f"c{term}": value for term, value in enumerate(coefficients[n].tolist())},
        }
        for n, (index, kelvin) in enumerate(temperatures.items())
    ]
