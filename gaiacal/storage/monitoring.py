"""The monitor's tables: measured periods and alarms."""

from collections.abc import Sequence

import attrs

from gaiacal.instrument.focal_plane import Unit
from gaiacal.storage.store import Row, Store


@attrs.frozen
class MonitorLog:
    """Reads and, within a transaction, writes what monitors have found. It has no revisions."""

    _store: Store

    def measurements(self, series: int | None = None, period_s: int | None = None) -> list[Row]:
        """All, or those of one interval at one length of period."""
        return self._select("measurements", series, period_s)

    def alarms(self, series: int | None = None, period_s: int | None = None) -> list[Row]:
        return self._select("alarms", series, period_s)

    def next_alarm_id(self) -> int:
        return self._store.next_id("alarms")

    def monitored_units(self) -> list[Unit]:
        found = self._store.query(
            "select telescope, ccd_row, ccd_strip from measurements "
            "where id in (select min(id) from measurements group by series)"
        )
        return sorted({Unit(*row.values()) for row in found})

    def monitored_range(self) -> tuple[str | None, str | None]:
        """The starts of the first and the last period."""
        query = "select min(period_start) as first, max(period_start) as last from measurements"
        row = self._store.query(query)[0]
        return row["first"], row["last"]

    def replace_measurements(self, outdated: Sequence[int], rows: Sequence[Row]) -> list[int]:
        for number in outdated:
            self._store.delete("measurements", "id = ?", number)
        return self._store.insert("measurements", rows)

    def add_alarms(self, rows: Sequence[Row]) -> None:
        self._store.insert("alarms", rows)

    def _select(self, table: str, series: int | None, period_s: int | None) -> list[Row]:
        if series is None:
            return self._store.select(table)
        return self._store.select(table, "series = ? and period_s = ?", series, period_s)
