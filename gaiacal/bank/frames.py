"""A bank's contents as DataFrames."""

import pandas as pd

from gaiacal.bank import rows, schema
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.store import Row

VALIDATION_COLUMNS = ("centre", "stars", "residual_uas", "error_uas", "chi2")


def with_times(frame: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """With these columns of ISO text as UTC timestamps."""
    return frame.assign(
        **{
            name: pd.to_datetime(frame[name], utc=True, format="ISO8601").astype(
                "datetime64[ns, UTC]"
            )
            for name in columns
        }
    )


def _interval_rows(bank: TemplateBank, history: bool) -> list[Row]:
    """As they stood at the bank's revision."""
    live = "" if history else " and (retired_in is null or retired_in > ?1)"
    found = bank._store.select("intervals", f"added_in <= ?1{live}", bank.revision)
    for row in found:
        if (row["retired_in"] or 0) > bank.revision:
            row["retired_in"] = None
    return sorted(
        found, key=lambda row: (rows.unit_of(bank.instrument, row), row["valid_from"] or "")
    )


def template_frame(bank: TemplateBank, history: bool) -> pd.DataFrame:
    records = []
    for interval in _interval_rows(bank, history):
        templates = bank._store.select("templates", "calibration = ?", interval["calibration"])
        if not templates:
            raise bank._store.damaged(f"calibration {interval['calibration']} has no templates")
        records += [interval | template for template in templates]
    own = list(schema.tables(bank.settings.terms)["templates"])[1:]
    columns = [*rows.UNIT_COLUMNS, "valid_from", "valid_to", *own, "calibration", "added_in"]
    frame = pd.DataFrame(records, columns=[*columns, "retired_in"]).astype({"retired_in": "Int64"})
    return with_times(frame if history else frame[columns], "valid_from", "valid_to")


def revision_frame(bank: TemplateBank) -> pd.DataFrame:
    revisions = pd.DataFrame(bank._store.select("revisions", "id <= ?", bank.revision))
    return with_times(revisions.rename(columns={"id": "revision"}), "created")


def validation_frame(bank: TemplateBank) -> pd.DataFrame:
    records = []
    for row in _interval_rows(bank, history=False):
        calibration = bank._calibration(rows.interval_from(bank.instrument, row))
        for axis, bins in calibration.signals.evidence.validation.items():
            for values in bins:
                records.append(
                    row | {"axis": axis} | dict(zip(VALIDATION_COLUMNS, values, strict=True))
                )
    columns = [*rows.UNIT_COLUMNS, "valid_from", "axis", *VALIDATION_COLUMNS]
    frame = pd.DataFrame(records, columns=columns).astype(
        {"residual_uas": float, "error_uas": float}
    )
    return with_times(frame, "valid_from")
