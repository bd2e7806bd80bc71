"""Checking a whole bank."""

from gaiacal.errors import ConflictError, SettingError
from gaiacal.storage import schema
from gaiacal.storage.snapshot import Snapshot

_PAGE_ROWS = 500


def verify(bank: Snapshot) -> None:
    store = bank.store
    with store.transaction(write=False):
        findings = [row["integrity_check"] for row in store.query("pragma integrity_check(3)")]
        if findings != ["ok"]:
            raise store.damaged(" ".join("; ".join(findings).split()))
        for table, columns in schema.tables(store.terms).items():
            if not store.has(table):
                continue
            if list(store.columns(table)) != ["id", *columns, "checksum"]:
                raise store.damaged(f"table {table} is missing or has other columns")
            store.check_seal(table)
            page = f"id in (select id from {table} where id > ? order by id limit {_PAGE_ROWS})"
            last = -(2**63)
            while checked := store.select(table, page, last):
                last = checked[-1]["id"]
        if dangling := store.query("pragma foreign_key_check"):
            raise store.damaged(f"a row of {dangling[0]['table']} refers to one that is missing")
        newest = Snapshot.of(store)
        kept = {row["id"] for row in store.query("select id from statistics")}
        if kept != {interval.series for interval in newest.intervals if not newest.is_slim}:
            raise store.damaged("the statistics do not match the intervals")
        try:
            _ = newest.timeline
            for interval in newest.intervals:
                newest.model(interval)
        except (ConflictError, SettingError) as error:
            raise store.damaged(str(error)) from error
