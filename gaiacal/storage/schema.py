"""The bank's tables, and the path from older formats. docs/bank.md describes each column."""

from collections.abc import Callable
from typing import Any

from sqlite_utils import Database

from gaiacal.instrument.focal_plane import UNIT_KEYS

APPLICATION_ID = int.from_bytes(b"GCAL")
FORMAT_VERSION = 1

# MIGRATIONS[n] turns format n into n + 1, through the store, so that checksums stay true.
MIGRATIONS: dict[int, Callable[[Any], None]] = {}

MEASURES = (
    "position",
    "colour_slope",
    "magnitude_slope",
    "width",
    "asymmetry",
    "kurtosis",
    "chi2",
    "rejected",
)

_UNIT = dict.fromkeys(UNIT_KEYS, int)
_REFERENCES = {
    "revision": "revisions",
    "added_in": "revisions",
    "retired_in": "revisions",
    "calibration": "calibrations",
    "basis": "bases",
}
_INDEXES = {
    "intervals": ["retired_in"],
    "templates": ["calibration"],
    "ingested": ["purpose", "series", "slot"],
    "measurements": ["series"],
}
_CURRENT_TEMPLATES = """
    select i.telescope, i.ccd_row, i.ccd_strip, i.valid_from, i.valid_to, t.*
    from intervals i join templates t on t.calibration = i.calibration
    where i.retired_in is null
"""


def tables(terms: int) -> dict[str, dict[str, type]]:
    """Each table's columns, between its `id` and its `checksum`."""
    return {
        "meta": {"key": str, "value": str},
        "revisions": {
            "created": str,
            "action": str,
            "program_version": str,
            "settings": str,
            "inputs": str,
            "note": str,
        },
        "bases": {
            "kind": str,
            "pedestal": float,
            "weight_reading": str,
            "first_x": float,
            "points": int,
            "reference": bytes,
            "functions": bytes,
        },
        "calibrations": {
            "revision": int,
            **_UNIT,
            "basis": int,
            "origin": str,
            "windows": int,
            "first_time": str,
            "last_time": str,
            "first_x": float,
            "points": int,
            "features": str,
            "ac_low": float,
            "ac_high": float,
            "typical_colour": float,
            "typical_flux": float,
            "band_limit": float,
            "chi2_floor": float,
            "chi2_slope": float,
            "saturation": float,
            "reference_scatter": float,
            "rejection_sigma": float,
            "information": float,
            "uncertainty_limit": float,
            "stars_by_bin": str,
            "rejected": str,
            "validation": str,
            "uncertainty": bytes,
            "signal_uncertainty": bytes,
            "shapes": bytes,
        },
        "templates": {
            "calibration": int,
            "bin": int,
            "temperature": float,
            **{f"c{term}": float for term in range(terms)},
            "bias_uas": float,
            "uncertainty_uas": float,
            "rms_discrepancy": float,
            "stars": int,
        },
        "intervals": {
            "series": int,
            **_UNIT,
            "valid_from": str,
            "valid_to": str,
            "calibration": int,
            "added_in": int,
            "retired_in": int,
        },
        "statistics": {"arrays": bytes},  # its id is the series
        "ingested": {"purpose": str, "series": int, "slot": int, "windows": int, "digest": str},
        "measurements": {
            "series": int,
            **_UNIT,
            "calibration": int,
            "period_start": str,
            "period_s": int,
            "windows": int,
            **{name + ending: float for name in MEASURES for ending in ("", "_error")},
            "sums": bytes,
        },
        "alarms": {
            "series": int,
            **_UNIT,
            "period_s": int,
            "measure": str,
            "pattern": str,
            "size": float,
            "sigma": float,
            "began": str,
            "settled": str,
            "detected": str,
        },
    }


def create(database: Database, terms: int) -> None:
    for name, columns in tables(terms).items():
        links = [(column, _REFERENCES[column], "id") for column in columns if column in _REFERENCES]
        table = database.create_table(
            name, {"id": int, **columns, "checksum": int}, pk="id", foreign_keys=links
        )
        if name in _INDEXES:
            table.create_index(_INDEXES[name])
    database.create_table("seals", {"name": str, "rows": int, "checksum": int}, pk="name")
    database.table("seals").insert_all(
        {"name": name, "rows": 0, "checksum": 0} for name in tables(terms)
    )
    database.create_view("current_templates", _CURRENT_TEMPLATES)
    database.execute(f"pragma application_id = {APPLICATION_ID}")
    database.execute(f"pragma user_version = {FORMAT_VERSION}")
