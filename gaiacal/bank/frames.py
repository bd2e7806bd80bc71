"""A bank's contents as DataFrames."""

import json

import pandas as pd

from gaiacal.instrument.focal_plane import UNIT_KEYS, Unit
from gaiacal.storage import rows, schema
from gaiacal.storage.snapshot import Snapshot

VALIDATION_COLUMNS = ("centre", "stars", "residual_uas", "error_uas", "chi2")


def with_times(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The frame with these columns of ISO text converted to UTC timestamps."""
    return frame.assign(
        **{
            name: pd.to_datetime(frame[name], utc=True, format="ISO8601").astype(
                "datetime64[ns, UTC]"
            )
            for name in columns
        }
    )


def template_frame(bank: Snapshot, history: bool) -> pd.DataFrame:
    records = []
    for interval in bank.interval_rows(history):
        templates = bank.template_rows(interval["calibration"])
        cost = bank.model(rows.interval_from(bank.instrument, interval)).template_cost
        records += [interval | template | {"cost_uas": cost} for template in templates]
    terms = bank.store.terms if history else bank.settings.terms
    stored = [*list(schema.tables(terms)["templates"])[1:], "cost_uas"]
    columns = [*UNIT_KEYS, "valid_from", "valid_to", *stored, "calibration", "added_in"]
    frame = pd.DataFrame(records, columns=[*columns, "retired_in"]).astype({"retired_in": "Int64"})
    return with_times(frame if history else frame[columns], "valid_from", "valid_to")


def revision_frame(bank: Snapshot) -> pd.DataFrame:
    revisions = pd.DataFrame(bank.revision_rows())
    withdrawn: list[dict[str, int]] = [
        json.loads(settings) if action == "withdraw" else {}
        for action, settings in zip(revisions["action"], revisions["settings"], strict=True)
    ]
    revisions["unit"] = [
        str(Unit(*(cells[key] for key in UNIT_KEYS))) if cells else "" for cells in withdrawn
    ]
    return with_times(revisions.rename(columns={"id": "revision"}), "created")


def validation_frame(bank: Snapshot) -> pd.DataFrame:
    records = []
    for row in bank.interval_rows():
        calibration = bank.model(rows.interval_from(bank.instrument, row))
        for axis, bins in calibration.signals.sample.validation.items():
            for values in bins:
                records.append(
                    row | {"axis": axis} | dict(zip(VALIDATION_COLUMNS, values, strict=True))
                )
    columns = [*UNIT_KEYS, "valid_from", "axis", *VALIDATION_COLUMNS]
    frame = pd.DataFrame(records, columns=columns).astype(
        {"residual_uas": float, "error_uas": float}
    )
    return with_times(frame, "valid_from")
