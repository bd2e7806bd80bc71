"""The monitor's tables: measured periods and alarms."""

from collections.abc import Mapping, Sequence

import attrs

from gaiacal.instrument.clock import iso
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

    def files_since(self, time: int) -> list[str]:
        """Those that were monitored and have windows from after an instant."""
        found = self._store.select("monitored_files", "last_time >= ?", iso(time))
        return list(dict.fromkeys(row["path"] for row in found))

    def add_files(self, last_times: Mapping[str, int]) -> None:
        self._store.insert(
            "monitored_files", [{"path": k, "last_time": iso(v)} for k, v in last_times.items()]
        )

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

    def latest_measurements(self, series: int, count: int) -> list[Row]:
        """In order of time, at the length of period of the very latest."""
        latest = "from measurements where series = ?1{} order by period_start desc limit {}"
        same = f" and period_s = (select period_s {latest.format('', 1)})"
        found = self._store.select(
            "measurements", f"id in (select id {latest.format(same, '?2')})", series, count
        )
        return sorted(found, key=lambda row: row["period_start"])

    def parts(self, measurement: int) -> bytes | None:
        found = self._store.select("period_parts", "id = ?", measurement)
        return found[0]["parts"] if found else None

    def alarm_costs(self) -> dict[int, float]:
        """In µas, by the alarm's id."""
        return {row["id"]: row["cost_uas"] for row in self._store.select("alarm_costs")}

    def remove_measurements(self, ids: Sequence[int]) -> None:
        for number in ids:
            for table in ("measurements", "period_parts"):
                self._store.delete(table, "id = ?", number)

    def remove_period(self, series: int, period_s: int, start: str | None) -> None:
        where = "series = ? and period_s = ? and period_start = ?"
        found = self._store.select("measurements", where, series, period_s, start)
        self.remove_measurements([row["id"] for row in found])

    def add_measurements(self, rows: Sequence[Row]) -> list[int]:
        return self._store.insert("measurements", rows, beside="period_parts")

    def add_alarms(self, rows: Sequence[Row]) -> None:
        self._store.insert("alarms", rows, beside="alarm_costs")

    def _select(self, table: str, series: int | None, period_s: int | None) -> list[Row]:
        if series is None:
            return self._store.select(table)
        return self._store.select(table, "series = ? and period_s = ?", series, period_s)
