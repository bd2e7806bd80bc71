"""Writing a new revision of a bank, and a slim copy of one."""

import hashlib
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import attrs

from gaiacal.atomic import PathLike
from gaiacal.errors import FileError, SettingError
from gaiacal.instrument.timeline import Interval, Timeline
from gaiacal.storage import rows
from gaiacal.storage.ingested import forget_blocks
from gaiacal.storage.snapshot import SLIM, Snapshot, founding
from gaiacal.templates.unit_model import UnitModel
from gaiacal.version import __version__


class Revision:
    """One new revision of `bank`, written within the caller's transaction."""

    def __init__(
        self,
        bank: Snapshot,
        action: str,
        settings: Mapping[str, Any] | None = None,
        inputs: Sequence[Mapping[str, Any]] = (),
        note: str = "",
    ) -> None:
        self._bank, self._store = bank, bank.store
        if not isinstance(note, str):
            raise SettingError(f"a note must be text, not {note!r}", note)
        row = {"created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), "action": action}
        row |= {"settings": rows.to_json(settings or {}), "inputs": rows.to_json(inputs)}
        row |= {"program_version": __version__, "note": note}
        (self.number,) = self._store.insert("revisions", [row])

    def add_calibrations(self, models: Sequence[UnitModel]) -> list[int]:
        """Store models with their templates, and return their ids."""
        bases = {id(model.basis): model.basis for model in models}
        stored = self._store.insert("bases", [rows.basis_row(basis) for basis in bases.values()])
        basis_ids = dict(zip(bases, stored, strict=True))
        ids = []
        for model in models:
            row = model.unit.cells | rows.signals_row(model.signals)
            row |= {"revision": self.number, "basis": basis_ids[id(model.basis)]}
            effects, shapes = rows.effects_row(model.signals)
            row |= effects | {"effect_shapes": self._shapes_id(shapes)}
            ids += self._store.insert("calibrations", [row], beside="effects")
            seen = rows.to_json(model.signals.sample.seen._asdict())
            self._store.insert("coverage", [{"id": ids[-1], "seen": seen}])
            templates = [each | {"calibration": ids[-1]} for each in rows.template_rows(model)]
            self._store.add_templates(templates, model.basis.terms)
            if stamp := model.signals.stamp:
                self._store.insert("stamps", [rows.stamp_row(stamp) | {"id": ids[-1]}])
        return ids

    def _shapes_id(self, shapes: bytes) -> int | None:
        if not shapes:
            return None
        digest = hashlib.blake2b(shapes, digest_size=16).hexdigest()
        if known := self._store.select("effect_shapes", "digest = ?", digest):
            return int(known[0]["id"])
        return self._store.insert("effect_shapes", [{"digest": digest, "shapes": shapes}])[0]

    def set_intervals(self, intervals: Sequence[Interval]) -> None:
        """Make these the bank's intervals. Overlaps are refused."""
        bank, wanted = self._bank, set(intervals)
        Timeline.of([(i.unit, i.start, i.end) for i in intervals], len(bank.instrument.units))
        retired = [self._store.get("intervals", i.id) for i in bank.intervals if i not in wanted]
        self._store.replace("intervals", [row | {"retired_in": self.number} for row in retired])
        existing = set(bank.intervals)
        new = [each for each in intervals if each not in existing]
        added = [rows.interval_row(bank.instrument, each, self.number) for each in new]
        self._store.insert("intervals", added)

    def keep_checkpoint(self, series: int, checkpoint: Mapping[str, Any]) -> None:
        for table in ("statistics", "checkpoints"):
            self._store.replace(table, [{"id": series, **checkpoint}])

    def withdraw(self, interval: Interval) -> None:
        self.set_intervals([other for other in self._bank.intervals if other != interval])
        self.forget(interval.series)

    def forget(self, series: int) -> None:
        """Delete the sums, checkpoint and record of inputs of an interval that is out of use."""
        self._store.delete("statistics", "id = ?", series, beside="checkpoints")
        forget_blocks(self._store, "calibrate", series)

    def keep_diagnosis(self, diagnosis: Mapping[str, Any]) -> None:
        self._store.insert("diagnoses", [{"id": self.number, "findings": rows.to_json(diagnosis)}])


def save_slim(bank: Snapshot, path: PathLike) -> None:
    try:
        with founding(path, bank.instrument, bank.settings, bank.colour_scale) as copy:
            note = f"of revision {bank.revision} of {bank.store.path.name}"
            revision = Revision(copy, SLIM, bank.run_settings, note=note)
            revision.keep_diagnosis(attrs.asdict(bank.diagnosis))
            ids = revision.add_calibrations([bank.model(each) for each in bank.intervals])
            pairs = zip(bank.intervals, ids, strict=True)
            revision.set_intervals([attrs.evolve(each, calibration=new) for each, new in pairs])
    except FileExistsError as error:
        raise FileError(f"{path} exists; give a new name for the slim copy", path) from error
