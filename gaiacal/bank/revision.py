"""Changing a bank. Calibrations are only ever added; an interval is retired, never removed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from typing import Any

import attrs
import numpy as np

from gaiacal.atomic import PathLike
from gaiacal.bank import rows
from gaiacal.bank.bank import TemplateBank
from gaiacal.bank.records import Interval, UnitCalibration
from gaiacal.bank.settings import TemplateSettings
from gaiacal.bank.store import Store
from gaiacal.bank.timeline import Timeline
from gaiacal.instrument.focal_plane import FocalPlane
from gaiacal.sources.colour import ColourScale
from gaiacal.version import __version__


@contextmanager
def changing(path: PathLike, wait_s: float) -> Iterator[TemplateBank]:
    """The newest revision of a bank, locked against other writers until the block commits."""
    with closing(Store.open(path, True, wait_s)) as store, store.transaction():
        yield TemplateBank._from_store(store)


@contextmanager
def founding(
    path: PathLike, instrument: FocalPlane, settings: TemplateSettings
) -> Iterator[TemplateBank]:
    """An empty bank, which reaches the disk only if the block succeeds."""
    with closing(Store.draft(path, settings.terms)) as store:
        scale = ColourScale.gaia_dr3()
        meta = {
            "instrument": attrs.asdict(instrument),
            "settings": attrs.asdict(settings),
            "colour_scale": {
                name: np.asarray(v).tolist() for name, v in attrs.asdict(scale).items()
            },
        }
        with store.transaction():
            store.insert("meta", [{"key": k, "value": rows.to_json(v)} for k, v in meta.items()])
            yield TemplateBank._from_store(store)
        store.save()


class Revision:
    """One new revision of `bank`, written within the caller's transaction."""

    def __init__(
        self,
        bank: TemplateBank,
        action: str,
        settings: Mapping[str, Any] | None = None,
        inputs: Sequence[Mapping[str, Any]] = (),
        note: str = "",
    ) -> None:
        self._bank, self._store = bank, bank._store
        (self.number,) = self._store.insert(
            "revisions",
            [
                {
                    "created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
                    "action": action,
                    "program_version": __version__,
                    "settings": rows.to_json(settings or {}),
                    "inputs": rows.to_json(inputs),
                    "note": note,
                }
            ],
        )

    def add_calibrations(self, calibrations: Sequence[tuple[int, UnitCalibration]]) -> list[int]:
        """Store (unit, calibration) pairs with their templates, and return their ids."""
        instrument = self._bank.instrument
        bases = {id(each.basis): each.basis for _, each in calibrations}
        stored = self._store.insert("bases", [rows.basis_row(basis) for basis in bases.values()])
        basis_ids = dict(zip(bases, stored, strict=True))
        ids = self._store.insert(
            "calibrations",
            [
                rows.unit_cells(instrument, unit)
                | rows.signals_row(each.signals)
                | {"revision": self.number, "basis": basis_ids[id(each.basis)]}
                for unit, each in calibrations
            ],
        )
        self._store.insert(
            "templates",
            [
                row | {"calibration": number}
                for number, (_, each) in zip(ids, calibrations, strict=True)
                for row in rows.template_rows(instrument, each)
            ],
        )
        return ids

    def set_intervals(self, intervals: Sequence[Interval]) -> None:
        """Make these the bank's intervals. Overlaps are refused."""
        bank, wanted = self._bank, set(intervals)
        Timeline.of([(i.unit, i.start, i.end) for i in intervals], len(bank.instrument.units))
        retired = [self._store.get("intervals", i.id) for i in bank._intervals if i not in wanted]
        self._store.replace("intervals", [row | {"retired_in": self.number} for row in retired])
        existing = set(bank._intervals)
        self._store.insert(
            "intervals",
            [
                rows.interval_row(bank.instrument, interval, self.number)
                for interval in intervals
                if interval not in existing
            ],
        )

    def keep_statistics(self, series: int, arrays: bytes) -> None:
        self._store.replace("statistics", [{"id": series, "arrays": arrays}])

    def withdraw(self, interval: Interval) -> None:
        self.set_intervals([other for other in self._bank._intervals if other != interval])
        self._store.delete("statistics", "id = ?", interval.series)
        self._store.delete("ingested", "purpose = 'calibrate' and series = ?", interval.series)
