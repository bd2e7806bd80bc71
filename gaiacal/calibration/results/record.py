"""What a calibration run did."""

import re
from collections import Counter

import attrs
import pandas as pd

from gaiacal.arrays import as_tuple, grouped
from gaiacal.instrument.focal_plane import Unit
from gaiacal.windows.diagnosis import Diagnosis
from gaiacal.windows.reasons import in_words


@attrs.frozen
class UnitRecord:
    """What a run did for one unit in one interval.

    Args:
        unit, valid_from: The unit, and its interval's start in UTC.
        windows, used, rejected: How many windows were read, how many were used, and how many were
            rejected for each reason.
        templates: The number of temperature bins that have a template.
        uncertainty_uas: The position error that the calibration's own noise causes, in µas. It is
            the median over the temperature bins.
        origin: What fixes the zero point of positions: "reference" for the windows' reference
            positions, or "profile" for the centroid of the profile's core.
        notes: Remarks on this unit.
        problem: Why the unit was not calibrated, or None if it was.
    """

    unit: Unit
    valid_from: str | None
    windows: int
    used: int = 0
    rejected: dict[str, int] = attrs.field(factory=dict)
    templates: int = 0
    uncertainty_uas: float | None = None  # the median over its templates
    origin: str | None = None
    notes: tuple[str, ...] = ()
    problem: str | None = None

    @property
    def label(self) -> str:
        """The unit and its interval, in words."""
        return f"{self.unit} from {self.valid_from}" if self.valid_from else str(self.unit)


@attrs.frozen
class CalibrationRecord:
    """What a calibration run did.

    Every window read is either used or counted under one reason in `rejected`.

    Args:
        revision: The bank's revision after the run, or None if the bank did not change.
        windows: How many windows were read.
        units: A record for each unit and interval.
        unassigned: Windows that reached no unit, by reason.
        notes: Remarks on the run.
        diagnosis: What was used and assumed, and what looks wrong.
        quality: In words: how good the whole bank now is, and what would improve it.
    """

    revision: int | None  # None if the bank did not change
    windows: int
    units: tuple[UnitRecord, ...] = attrs.field(converter=as_tuple, repr=False)
    unassigned: dict[str, int] = attrs.field(repr=False)  # rejected before reaching a unit
    notes: tuple[str, ...] = ()
    diagnosis: Diagnosis = attrs.field(factory=Diagnosis, repr=False)
    quality: tuple[str, ...] = attrs.field(default=(), repr=False)

    @property
    def calibrated(self) -> tuple[UnitRecord, ...]:
        """The records of the units that were calibrated."""
        return tuple(unit for unit in self.units if unit.problem is None)

    @property
    def failed(self) -> tuple[UnitRecord, ...]:
        """The records of the units that failed, each with its `problem`."""
        return tuple(unit for unit in self.units if unit.problem is not None)

    @property
    def used(self) -> int:
        """How many windows were used."""
        return sum(unit.used for unit in self.units)

    @property
    def rejected(self) -> dict[str, int]:
        """How many windows were rejected, by reason."""
        counts = sum((Counter(unit.rejected) for unit in self.units), Counter(self.unassigned))
        return dict(counts.most_common())

    def to_frame(self) -> pd.DataFrame:
        """A table with a row for each unit and interval."""

        rows = [each.unit.cells | attrs.asdict(each) for each in self.units]
        return pd.DataFrame(rows).drop(columns="unit", errors="ignore")

    def __str__(self) -> str:
        lines = [f"Read {self.windows:,} windows and used {self.used:,}."]
        lines += [f"  rejected {n:>10,}  {in_words(why)}" for why, n in self.rejected.items()]
        if self.revision is None:
            lines.append("The bank is unchanged.")
        else:
            templates = sum(unit.templates for unit in self.calibrated)
            units = len({record.unit for record in self.calibrated})
            made = f"{templates:,} template(s) for {units} unit(s)"
            lines.append(f"Revision {self.revision}: {made}.")
        lines += self.quality
        lines += _listed("Not calibrated", [(u, u.problem) for u in self.failed if u.problem])
        lines += _listed("Not covered", [(u, note) for u in self.units for note in u.notes])
        return "\n".join([*lines, *self.notes, *self.diagnosis.lines])


def _listed(heading: str, remarks: list[tuple[UnitRecord, str]]) -> list[str]:
    """One line for the remarks that differ only in their numbers."""
    kinds = grouped(remarks, lambda each: re.sub(r"[\d,.]+|\(.*\)", "", each[1]))
    return [
        f"{heading}: {first.label}: {remark}" + f"; and {len(others)} more alike" * bool(others)
        for (first, remark), *others in kinds.values()
    ]
