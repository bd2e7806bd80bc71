"""The monitor's tables: measured periods and alarms."""

from collections.abc import Sequence
from operator import itemgetter

import attrs

from gaiacal.arrays import grouped
from gaiacal.instrument.focal_plane import Unit
from gaiacal.storage.store import Row, Store


@attrs.frozen
class MonitorLog:
    """Reads and, within a transaction, writes what monitors have found. It has no revisions."""

    _store: Store

    def measurements(self) -> list[Row]:
        return self._store.select("measurements")

    def series(self, series: int, period_s: int) -> list[Row]:
        """One interval's measurements at one length of period, with `parts` except in format 1."""
        where = "series = ? and period_s = ?"
        return self._store.select("measurements", where, series, period_s, beside="period_parts")

    def alarms(self) -> list[Row]:
        """The rows of all alarms, each with its `cost_uas` except in format 1."""
        return self._store.select("alarms", beside="alarm_costs")

    def dismissals(self) -> list[Row]:
        return self._store.select("dismissals")

    def dismiss(self, rows: Sequence[Row]) -> None:
        self._store.insert("dismissals", rows)

    def watched(self) -> dict[int, list[tuple[float, float]]]:
        """The periods in which each series was checked: (start, end) in days since 1970.

        A period that measured shapes but no positions counts only if its calibration had no
        reference positions.
        """
        found = self._store.query(
            "select series, strftime('%s', period_start) / 86400.0 as day, period_s "
            "from measurements m join calibrations c on c.id = m.calibration "
            "where position is not null or (origin = 'profile' and width is not null)"
        )
        return {
            series: [(row["day"], row["day"] + row["period_s"] / 86_400) for row in rows]
            for series, rows in grouped(found, itemgetter("series")).items()
        }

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
        """A series' last `count` measurements of the newest one's length, in order of time."""
        latest = "from measurements where series = ?1{} order by period_start desc limit {}"
        same = f" and period_s = (select period_s {latest.format('', 1)})"
        where = f"id in (select id {latest.format(same, '?2')})"
        found = self._store.select("measurements", where, series, count)
        return sorted(found, key=lambda row: row["period_start"])

    def remove_period(self, series: int, period_s: int, start: str | None) -> None:
        where = "series = ? and period_s = ? and period_start = ?"
        self._store.delete("measurements", where, series, period_s, start, beside="period_parts")

    def add_measurements(self, rows: Sequence[Row]) -> list[int]:
        return self._store.insert("measurements", rows, beside="period_parts")

    def set_alarms(self, series: int, period_s: int, rows: Sequence[Row]) -> None:
        """Replace the alarms of this series, at this length of period, with these rows."""
        where = "series = ? and period_s = ?"
        self._store.delete("alarms", where, series, period_s, beside="alarm_costs")
        if rows:
            self._store.insert("alarms", rows, beside="alarm_costs")
