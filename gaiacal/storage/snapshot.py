"""One revision of a bank file, as records."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from gaiacal.arrays import Array, structure
from gaiacal.atomic import PathLike
from gaiacal.errors import BankError, MissingTemplateError
from gaiacal.instrument import clock
from gaiacal.instrument.colour import ColourScale
from gaiacal.instrument.focal_plane import UNIT_KEYS, FocalPlane, Unit
from gaiacal.instrument.timeline import Interval, Timeline
from gaiacal.storage import rows
from gaiacal.storage.monitoring import MonitorLog
from gaiacal.storage.store import Row, Store, checksum
from gaiacal.storage.upgrades import upgraded_instrument
from gaiacal.templates.basis import Basis
from gaiacal.templates.settings import TemplateSettings
from gaiacal.templates.unit_model import UnitModel
from gaiacal.windows.batch import BatchRows
from gaiacal.windows.diagnosis import Diagnosis

WAIT_S = 30.0  # by default, for another writer
SLIM = "slim"  # the action of a slim copy's first revision
TEMPLATES = "templates"  # the action of a revision that changes the `TemplateSettings`
_MAX_CACHED = 1024  # models
# The intervals that are in force at the revision `?1`, and their calibrations.
_LIVE = "added_in <= ?1 and (retired_in is null or retired_in > ?1)"
_IN_FORCE = f"in (select calibration from intervals where {_LIVE})"


class Reads(NamedTuple):
    rows: BatchRows
    time: bool


@attrs.frozen(eq=False, slots=False)
class Snapshot:
    """Everything that the layers above may read of a bank. Later writes do not change it."""

    store: Store
    revision: int
    instrument: FocalPlane
    settings: TemplateSettings
    colour_scale: ColourScale
    intervals: tuple[Interval, ...]  # by unit, then by start

    @classmethod
    def open(cls, path: PathLike, revision: int | None, writable: bool, wait_s: float) -> Self:
        store = Store.open(path, writable, wait_s)
        try:
            with store.transaction(write=False):
                store.pin((snapshot := cls.of(store, revision)).revision)
                return snapshot
        except BaseException:
            store.close()
            raise

    @classmethod
    def of(cls, store: Store, revision: int | None = None) -> Self:
        """Read one revision of a store, by default the newest. Call this within a transaction."""
        for table in ("meta", "revisions", "intervals"):
            store.check_seal(table)
        meta = {row["key"]: json.loads(row["value"]) for row in store.select("meta")}
        newest = store.next_id("revisions") - 1
        if revision is not None and revision not in range(1, newest + 1):
            raise BankError(
                f"{store.label} has no revision {revision}; give 1 to {newest}", revision
            )
        revision = newest if revision is None else int(revision)
        instrument = upgraded_instrument(meta["instrument"])
        changed = store.select("revisions", "action = ? and id <= ?", TEMPLATES, revision)
        settings = json.loads(changed[-1]["settings"]) if changed else meta["settings"]
        found = store.select("intervals", _LIVE, revision)
        intervals = [rows.interval_from(instrument, row) for row in found]
        intervals.sort(key=lambda interval: (interval.unit, interval.start))
        colours, settings = ColourScale(**meta["colour_scale"]), TemplateSettings(**settings)
        return cls(store, revision, instrument, settings, colours, tuple(intervals))

    @property
    def label(self) -> str:
        """The file's name, as the user gave it."""
        return self.store.label

    @property
    def fingerprint(self) -> int:
        """A checksum that is the same for this revision in any copy, and differs between banks."""
        query = f"select coalesce(sum(checksum), 0) as total from calibrations where id {_IN_FORCE}"
        row = self.store.select("revisions", "id = ?", self.revision)
        return checksum([self.store.query(query, self.revision), row])

    @property
    def is_slim(self) -> bool:
        return bool(self.store.select("revisions", "id = 1 and action = ?", SLIM))

    @property
    def monitor_log(self) -> MonitorLog:
        return MonitorLog(self.store)

    @cached_property
    def timeline(self) -> Timeline:
        periods = [(each.unit, each.start, each.end) for each in self.intervals]
        return Timeline.of(periods, len(self.instrument.units))

    @cached_property
    def newest_intervals(self) -> dict[int, Interval]:
        """Each unit's newest interval, by the unit's index."""
        return {interval.unit: interval for interval in self.intervals}

    @cached_property
    def intervals_by_series(self) -> dict[int, Interval]:
        return {interval.series: interval for interval in self.intervals}

    def units_ever_calibrated(self) -> set[Unit]:
        query = f"select distinct {', '.join(UNIT_KEYS)} from intervals where added_in <= ?"
        return {Unit(*row.values()) for row in self.store.query(query, self.revision)}

    def interval_at(
        self,
        telescope: int | Unit | None,
        row: int | None,
        strip: int | None,
        time: clock.TimeLike | None,
    ) -> Interval:
        """The unit's interval that holds this time; with no time, its newest interval."""
        unit = self.instrument.index(telescope, row, strip)
        when = clock.NO_TIME if time is None else clock.instant(time)
        index = int(self.timeline.find(np.array([unit]), np.array([when]))[0])
        if index < 0:
            raise MissingTemplateError(
                f"{self.label} has no template for {self.instrument.units[unit]}"
                f"{'' if time is None else f' at {clock.iso(when)}'}; calibrate it with windows "
                "from that unit and time"
            )
        return self.intervals[index]

    @cached_property
    def model(self) -> Callable[[Interval], UnitModel]:
        """The function that gives an interval's model. It keeps those that were used last."""
        return lru_cache(_MAX_CACHED)(self._read_model)

    def _read_model(self, interval: Interval) -> UnitModel:
        store, row = self.store, self.store.get("calibrations", interval.calibration)
        for table in ("effects", "coverage"):
            for more in store.select(table, "id = ?", interval.calibration):
                row |= more
        shapes = store.get("effect_shapes", n)["shapes"] if (n := row.get("effect_shapes")) else b""
        stamps = store.select("stamps", "id = ?", interval.calibration)
        signals = rows.signals_from(row, shapes, rows.stamp_from(stamps[0]) if stamps else None)
        basis = rows.basis_from(store.get("bases", row["basis"]))
        return UnitModel(signals, basis, self.instrument, self.instrument.units[interval.unit])

    @cached_property
    def reads(self) -> Reads:
        """What the models in force need of a window table, beyond the usual columns."""
        query = f"select distinct reads from effects where id {_IN_FORCE} order by reads"
        stored = self.store.query(query, self.revision) if self.store.has("effects") else []
        found = [json.loads(row["reads"]) for row in stored]
        variables, keys = ({name: 1 for reads in found for name in reads[n]} for n in (0, 1))
        dated = f"select 1 from calibrations where last_time is not null and id {_IN_FORCE} limit 1"
        timed = self.timeline.is_split or self.open_cuts or self.store.query(dated, self.revision)
        return Reads(BatchRows(tuple(variables), tuple(keys)), bool(timed))

    @cached_property
    def stamp_levels(self) -> dict[int, float | None]:
        """The pixels' saturation level, or None, for each unit with a two-dimensional profile."""
        found = self.store.has("stamps") and self.store.query("select id, description from stamps")
        levels = {row["id"]: json.loads(row["description"])["saturation"] for row in found or ()}
        return {i.unit: levels[i.calibration] for i in self.intervals if i.calibration in levels}

    @cached_property
    def gated_peak(self) -> float:
        """The level, in electrons, above which a window's highest sample suggests a gate."""
        intervals = self.newest_intervals.values() if "gate" in self.reads.rows.keys else ()
        peaks = (self.model(each).signals.gated_peak for each in intervals)
        return min(peaks, default=math.inf)

    @property
    def open_cuts(self) -> dict[int, list[int]]:
        """For each unit, the instants at which a new interval is to start, once it has windows."""
        return {int(unit): cuts for unit, cuts in self.run_settings.get("open_cuts", {}).items()}

    def saturation_levels(self) -> Array:
        """Each unit's saturation in electrons a pixel: as learned, or else the instrument's."""
        levels = self.instrument.per_unit("full_well").copy()
        for unit, level in self.stamp_levels.items():
            levels[unit] = level or levels[unit]
        return levels

    @cached_property
    def run_settings(self) -> dict[str, Any]:
        """The settings of the newest `calibrate`."""
        newest = "id = (select max(id) from revisions where action in ('calibrate', ?) and id <= ?)"
        found = self.store.select("revisions", newest, SLIM, self.revision)
        return json.loads(found[0]["settings"]) if found else {}

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """The diagnosis of the newest `calibrate`. It is empty if that run wrote format 1."""
        newest = "id = (select max(id) from diagnoses where id <= ?)"
        found = self.store.select("diagnoses", newest, self.revision)
        return structure(json.loads(found[0]["findings"]), Diagnosis) if found else Diagnosis()

    def checkpoint(self, interval: Interval) -> rows.Arrays:
        """The arrays from which the interval's fit goes on."""
        return rows.arrays_from(self.store.get("statistics", interval.series)["arrays"])

    @cached_property
    def checkpoint_rows(self) -> dict[int, Row]:
        """The rows of `checkpoints`, by series. Sums of format 1 or 2 have none."""
        return {row["id"]: row for row in self.store.select("checkpoints")}

    def kept_fingerprints(self) -> dict[int, Array]:
        """The windows' fingerprints, by series, for the intervals that keep their windows whole."""
        whole = (row for row in self.checkpoint_rows.values() if row["fingerprints"] is not None)
        return {row["id"]: np.frombuffer(row["fingerprints"], "<u8") for row in whole}

    def kept_inputs(self) -> set[str]:
        """The optional inputs that came with any of the windows that are kept whole."""
        return {name for row in self.checkpoint_rows.values() for name in json.loads(row["had"])}

    def newest_basis(self) -> Basis:
        """The basis that was stored last, which is the only one in use if its scope is "fixed"."""
        return rows.basis_from(self.store.get("bases", self.store.next_id("bases") - 1))

    def add_basis(self, basis: Basis) -> None:
        """Store a basis. Call this within a transaction."""
        self.store.insert("bases", [rows.basis_row(basis.as_stored())])

    def unused_series(self) -> int:
        return self.store.next_id("intervals", "series")

    def revision_rows(self) -> list[Row]:
        """The rows of the revisions up to this one."""
        return self.store.select("revisions", "id <= ?", self.revision)

    def interval_rows(self, history: bool) -> list[Row]:
        """The intervals' rows as they stood at this revision; with `history`, retired ones too."""
        where = "added_in <= ?1" if history else _LIVE
        found = self.store.select("intervals", where, self.revision)
        for row in found:
            if (row["retired_in"] or 0) > self.revision:
                row["retired_in"] = None
        return sorted(found, key=lambda row: (*map(row.get, UNIT_KEYS), row["valid_from"] or ""))

    def template_rows(self, calibration: int) -> list[Row]:
        if found := self.store.select("templates", "calibration = ?", calibration):
            return found
        raise self.store.damaged(f"calibration {calibration} has no templates")

    def count_templates(self) -> int:
        query = f"select count(*) as n from templates where calibration {_IN_FORCE}"
        return int(self.store.query(query, self.revision)[0]["n"])


@contextmanager
def changing(path: PathLike, wait_s: float) -> Iterator[Snapshot]:
    """The newest revision of a bank, locked against other writers until the block commits."""
    with closing(Store.open(path, True, wait_s)) as store, store.transaction():
        yield Snapshot.of(store)


@contextmanager
def founding(
    path: PathLike, instrument: FocalPlane, settings: TemplateSettings, colours: ColourScale
) -> Iterator[Snapshot]:
    """An empty bank, which reaches the disk only if the block succeeds."""
    with closing(Store.draft(path, settings.terms)) as store:
        scale = attrs.asdict(colours)
        meta = {
            "instrument": attrs.asdict(instrument),
            "settings": attrs.asdict(settings),
            "colour_scale": {name: np.asarray(value).tolist() for name, value in scale.items()},
        }
        with store.transaction():
            store.insert("meta", [{"key": k, "value": rows.to_json(v)} for k, v in meta.items()])
            yield Snapshot.of(store)
        store.save()
