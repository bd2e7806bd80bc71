"""Checking a whole bank."""

from gaiacal.bank import schema
from gaiacal.bank.bank import TemplateBank
from gaiacal.errors import ConflictError, SettingError

_PAGE_ROWS = 500


def verify(bank: TemplateBank) -> None:
    store = bank._store
    with store.transaction(write=False):
        findings = [row["integrity_check"] for row in store.query("pragma integrity_check(3)")]
        if findings != ["ok"]:
            raise store.damaged(" ".join("; ".join(findings).split()))
        for table, columns in schema.tables(bank.settings.terms).items():
            found = [row["name"] for row in store.query(f"pragma table_info({table})")]
            if found != ["id", *columns, "checksum"]:
                raise store.damaged(f"table {table} is missing or has other columns")
            store.check_seal(table)
            page = f"id in (select id from {table} where id > ? order by id limit {_PAGE_ROWS})"
            last = -(2**63)
            while checked := store.select(table, page, last):
                last = checked[-1]["id"]
        if dangling := store.query("pragma foreign_key_check"):
            raise store.damaged(f"a row of {dangling[0]['table']} refers to one that is missing")
        newest = TemplateBank._from_store(store)
        kept = {row["id"] for row in store.query("select id from statistics")}
        if kept != {interval.series for interval in newest._intervals}:
            raise store.damaged("the statistics do not match the intervals")
        try:
            _ = newest._timeline
            for interval in newest._intervals:
                newest._calibration(interval)
        except (ConflictError, SettingError) as error:
            raise store.damaged(str(error)) from error
