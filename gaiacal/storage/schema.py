"""The bank's tables, and the path from older formats. docs/bank-format.md describes each column."""

from sqlite_utils import Database

from gaiacal.atomic import BANK_ID
from gaiacal.instrument.focal_plane import UNIT_KEYS

AGAINST_REFERENCES = ("position", "colour_slope", "magnitude_slope")
SELF_LEVELLING = ("chi2", "rejected")  # a calibration does not say what these should be
MEASURES = (*AGAINST_REFERENCES, "width", "asymmetry", "kurtosis", *SELF_LEVELLING)
APPLICATION_ID = int.from_bytes(BANK_ID)
FORMAT_VERSION = 4
# The format version that added each later table. No table has changed since it was added, so a
# migration only adds empty tables, and a reader treats any that an older file lacks as empty.
ADDED_IN = dict.fromkeys(("effects", "effect_shapes", "diagnoses", "sketches"), 2)
ADDED_IN |= dict.fromkeys(("period_parts", "alarm_costs", "monitored_files"), 2)
ADDED_IN |= dict.fromkeys(("checkpoints", "stamps"), 3)
ADDED_IN |= dict.fromkeys(("coverage", "dismissals"), 4)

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
    "effect_shapes": ["digest"],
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
        "effects": {  # its id is the calibration's
            "reads": str,
            "noise": str,
            "description": str,
            "effect_shapes": int,
            "arrays": bytes,
        },
        "effect_shapes": {"digest": str, "shapes": bytes},
        "diagnoses": {"findings": str},  # its id is the revision
        # A sketch's id is that of its row in `ingested`.
        "sketches": {"first_time": str, "last_time": str, "had": str, "smallest": bytes},
        "period_parts": {"parts": bytes},  # its id is the measurement's
        "alarm_costs": {"cost_uas": float},  # its id is the alarm's
        "monitored_files": {"path": str, "last_time": str},
        "statistics": {"arrays": bytes},  # its id is the series
        "checkpoints": {"fingerprints": bytes, "had": str},  # beside statistics of format 3
        "stamps": {"description": str, "arrays": bytes},  # its id is the calibration's
        "coverage": {"seen": str},  # its id is the calibration's
        "dismissals": {**_UNIT, "began": str, "cost_uas": float, "reason": str},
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


def add_tables(database: Database, terms: int, after_version: int) -> None:
    """Add the tables of the formats after this version, within the caller's transaction.

    The SQL is run directly, because sqlite-utils would commit that transaction.
    """
    for name in tables(terms):
        if after_version < ADDED_IN.get(name, 1):
            add_table(database, name, terms)
    database.conn.execute(f"pragma user_version = {FORMAT_VERSION}")


def add_table(database: Database, name: str, terms: int) -> None:
    """Add an empty table with its index and its seal, within the caller's transaction."""
    columns = {"id": int, **tables(terms)[name], "checksum": int}
    links = [(column, _REFERENCES[column], "id") for column in columns if column in _REFERENCES]
    database.conn.execute(database.create_table_sql(name, columns, pk="id", foreign_keys=links))
    if indexed := _INDEXES.get(name):
        index = f"idx_{name}_{'_'.join(indexed)}"
        database.conn.execute(f"create index {index} on {name} ({', '.join(indexed)})")
    database.conn.execute("insert or replace into seals values (?, 0, 0)", (name,))


def create(database: Database, terms: int) -> None:
    database.create_table("seals", {"name": str, "rows": int, "checksum": int}, pk="name")
    add_tables(database, terms, 0)
    database.create_view("current_templates", _CURRENT_TEMPLATES)
    database.execute(f"pragma application_id = {APPLICATION_ID}")
