"""A bank's contents as DataFrames."""

import json

import pandas as pd

from gaiacal.instrument.clock import iso
from gaiacal.instrument.focal_plane import UNIT_KEYS, Unit
from gaiacal.storage import rows, schema
from gaiacal.storage.snapshot import Snapshot

VALIDATION_COLUMNS = ("centre", "stars", "residual_uas", "error_uas", "chi2")


def with_times(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The frame with these columns of ISO text converted to UTC timestamps."""
    times = {name: pd.to_datetime(frame[name], utc=True, format="ISO8601") for name in columns}
    return frame.assign(**times).astype(dict.fromkeys(columns, "datetime64[ns, UTC]"))


def template_frame(bank: Snapshot, history: bool) -> pd.DataFrame:
    records = []
    for interval in bank.interval_rows(history):
        templates = bank.template_rows(interval["calibration"])
        cost = bank.model(rows.interval_from(bank.instrument, interval)).template_cost
        records += [interval | template | {"cost_uas": cost} for template in templates]
    terms = bank.store.terms if history else bank.settings.terms
    stored = [*schema.tables(terms)["templates"][1:], "cost_uas"]
    columns = [*UNIT_KEYS, "valid_from", "valid_to", *stored, "calibration", "added_in"]
    frame = pd.DataFrame(records, columns=[*columns, "retired_in"]).astype({"retired_in": "Int64"})
    return with_times(frame if history else frame[columns], "valid_from", "valid_to")


def measurement_frame(bank: Snapshot) -> pd.DataFrame:
    columns = [name for name in schema.tables(1)["measurements"] if name != "sums"]
    frame = pd.DataFrame(bank.monitor_log.measurements(), columns=columns)
    floats = {name + ending: float for name in schema.MEASURES for ending in ("", "_error")}
    frame = with_times(frame.astype(floats), "period_start")
    return frame.sort_values([*UNIT_KEYS, "period_start"], ignore_index=True)


def revision_frame(bank: Snapshot) -> pd.DataFrame:
    revisions = pd.DataFrame(bank.revision_rows())
    revisions["unit"] = ""
    for place, settings in revisions.query("action == 'withdraw'")["settings"].items():
        revisions.loc[place, "unit"] = str(Unit(*map(json.loads(settings).get, UNIT_KEYS)))
    return with_times(revisions.rename(columns={"id": "revision"}), "created")


def validation_frame(bank: Snapshot) -> pd.DataFrame:
    records = []
    for interval in bank.intervals:
        model = bank.model(interval)
        for axis, bins in model.signals.sample.validation.items():
            records += [[*model.unit, iso(interval.start), axis, *values] for values in bins]
    frame = pd.DataFrame(records, columns=[*UNIT_KEYS, "valid_from", "axis", *VALIDATION_COLUMNS])
    return with_times(frame.astype({"residual_uas": float, "error_uas": float}), "valid_from")
