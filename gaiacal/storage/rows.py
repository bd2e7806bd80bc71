"""Conversions between records and the rows of the bank's tables.

Arrays are little-endian float32.
"""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from gaiacal.arrays import Array, structure, unstructure
from gaiacal.instrument.clock import ALWAYS, FOREVER, iso, time_of
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.instrument.timeline import Interval
from gaiacal.profiles.effects import NO_EFFECTS, Effects
from gaiacal.profiles.family import SignalFamily
from gaiacal.profiles.noise import ExcessNoise, ExpectedChi2
from gaiacal.profiles.regressors import AMOUNT_COUNT, RegressorLayout
from gaiacal.profiles.sampling import STEPS_PER_PIXEL
from gaiacal.profiles.signals import SIGNAL_UNCERTAINTY_SHAPE, CalibrationSample, Seen, UnitSignals
from gaiacal.profiles.stamp import StampProfile
from gaiacal.profiles.variables import FROM_THE_FIT
from gaiacal.storage.store import Row
from gaiacal.storage.upgrades import upgraded_effects
from gaiacal.templates.basis import Basis, Weight
from gaiacal.templates.unit_model import UnitModel

Arrays: TypeAlias = dict[str, Any]

# The fields of a `CalibrationSample` that are stored as they are, and as JSON.
_SAMPLE_NUMBERS = [f.name for f in attrs.fields(CalibrationSample) if f.type is float] + ["windows"]
_SAMPLE_JSON = ("stars_by_bin", "rejected", "validation")


def to_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _pack(values: Array) -> bytes:
    return values.astype("<f4").tobytes()


def _unpack(blob: bytes, *shape: int) -> Array:
    return np.frombuffer(blob, "<f4").reshape(shape)


def _compress(values: Array) -> bytes:
    """Compress floats as all first bytes, then all second bytes and so on, which packs better."""
    return zlib.compress(np.frombuffer(_pack(values), np.uint8).reshape(-1, 4).T.tobytes())


def _decompress(blob: bytes) -> Array:
    return _unpack(np.frombuffer(zlib.decompress(blob), np.uint8).reshape(4, -1).T.tobytes(), -1)


def interval_row(instrument: FocalPlane, interval: Interval, revision: int) -> Row:
    return instrument.units[interval.unit].cells | {
        "series": interval.series,
        "valid_from": iso(interval.start),
        "valid_to": iso(interval.end),
        "calibration": interval.calibration,
        "added_in": revision,
        "retired_in": None,
    }


def interval_from(instrument: FocalPlane, row: Row) -> Interval:
    start, end = time_of(row["valid_from"], ALWAYS), time_of(row["valid_to"], FOREVER)
    unit = instrument.index(row["telescope"], row["ccd_row"], row["ccd_strip"])
    return Interval(unit, start, end, row["series"], row["calibration"], row["id"])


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
    family, sample = signals.family, signals.sample
    return {
        "origin": signals.origin,
        "saturation": signals.saturation,
        "chi2_floor": signals.expected_chi2.floor,
        "chi2_slope": signals.expected_chi2.slope,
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
        "first_time": iso(sample.first_time),
        "last_time": iso(sample.last_time),
        **{name: getattr(sample, name) for name in _SAMPLE_NUMBERS},
        **{name: to_json(getattr(sample, name)) for name in _SAMPLE_JSON},
    }


def signals_from(row: Row, shapes: bytes, stamp: StampProfile | None) -> UnitSignals:
    """The signals of a calibration's row, joined with any that it has of effects and coverage."""
    noise = json.loads(row.get("noise", "{}"))
    family = SignalFamily(
        round(row["first_x"] * STEPS_PER_PIXEL),
        _unpack(row["shapes"], -1, row["points"]),
        json.loads(row["features"]),
        (row["ac_low"], row["ac_high"]),
        row["typical_colour"],
    )
    sample = CalibrationSample(
        first_time=time_of(row["first_time"]),
        last_time=time_of(row["last_time"]),
        seen=Seen(**json.loads(row.get("seen", "{}"))),
        **{name: row[name] for name in _SAMPLE_NUMBERS},
        **{name: json.loads(row[name]) for name in _SAMPLE_JSON},
    )
    return UnitSignals(
        family,
        row["origin"],
        ExpectedChi2(row["chi2_floor"], row["chi2_slope"]),
        row["saturation"],
        sample,
        row["uncertainty_limit"],
        _unpack(row["uncertainty"], -1),
        _unpack(row["signal_uncertainty"], *SIGNAL_UNCERTAINTY_SHAPE),
        effects=_effects_from(row, shapes) if row.get("description") else NO_EFFECTS,
        unmodelled=noise.pop("unmodelled", 0.0),
        excess=ExcessNoise(**noise),
        stamp=stamp,
    )


def _parted(fields: Row) -> tuple[Row, Arrays]:
    """Split a record's fields into those that JSON can hold, and the arrays."""
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    return {name: value for name, value in fields.items() if name not in arrays}, arrays


def effects_row(signals: UnitSignals) -> tuple[Row, bytes]:
    """A calibration's row of effects, and their shapes, which seldom change and are kept apart."""
    effects = signals.effects
    fields, arrays = _parted(unstructure(effects))
    shapes = _pack(arrays.pop("shapes"))
    arrays["covariance"] = np.triu(arrays["covariance"])
    fields["sizes"] = {name: array.shape for name, array in arrays.items()}
    from_columns = [name for name in effects.columns if name not in FROM_THE_FIT]
    return {
        "reads": to_json([from_columns, effects.layout.keys, effects.drifts]),
        "noise": to_json(attrs.asdict(signals.excess) | {"unmodelled": signals.unmodelled}),
        "description": to_json(fields),
        "arrays": _compress(np.concatenate([array.ravel() for array in arrays.values()])),
    }, shapes


def _effects_from(row: Row, shapes: bytes) -> Effects:
    fields, left = json.loads(row["description"]), _decompress(row["arrays"])
    fields["shapes"] = _unpack(shapes, AMOUNT_COUNT - 1, row["points"] * bool(shapes))
    for name, size in fields.pop("sizes").items():
        part, left = np.split(left, [math.prod(size)])
        fields[name] = part.reshape(size)
    fields["covariance"] = fields["covariance"] + np.triu(fields["covariance"], 1).T
    fields["layout"] = structure(fields["layout"], RegressorLayout)
    return Effects(**upgraded_effects(fields))


def template_rows(model: UnitModel) -> list[Row]:
    """A row for each usable bin."""
    kelvin = model.bin_temperatures
    return [
        {
            "bin": index,
            "temperature": kelvin[index],
            "bias_uas": template.bias,
            "uncertainty_uas": template.uncertainty,
            "rms_discrepancy": template.rms_discrepancy,
            "stars": model.signals.sample.stars_by_bin[index],
            **{f"c{term}": value for term, value in enumerate(template.coefficients.tolist())},
        }
        for index, template in model.bin_templates().items()
    ]


def checkpoint_row(arrays: Arrays, prints: Array | None = None, had: Iterable[str] = ()) -> Row:
    """The stored cells from which an interval's fit can continue.

    `prints` and `had` describe the windows of an interval that keeps them whole.
    """
    stored = None if prints is None else prints.astype("<u8").tobytes()
    archive = _archive(arrays, level=int(prints is not None))  # sums are noise, and do not compress
    return {"arrays": archive, "fingerprints": stored, "had": to_json(sorted(had))}


def _archive(arrays: Arrays, level: int) -> bytes:
    """An .npz archive as `numpy.savez_compressed` writes it, but at this zlib `level`."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=level) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
    return stream.getvalue()


def arrays_from(blob: bytes) -> Arrays:
    with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
        return dict(archive)


def stamp_row(profile: StampProfile) -> dict[str, Any]:
    fields, arrays = _parted(attrs.asdict(profile))
    # Single precision is ample, except for the ranges of time.
    short = {name: each.astype("f8" if name == "ranges" else "f4") for name, each in arrays.items()}
    return {"description": to_json(fields), "arrays": _archive(short, level=6)}


def stamp_from(row: Mapping[str, Any]) -> StampProfile:
    fields = json.loads(row["description"]) | arrays_from(row["arrays"])
    fields.pop("pace", None)  # format 3 wrote this, always with the same value
    return StampProfile(**fields | {"expected_chi2": ExpectedChi2(**fields["expected_chi2"])})
