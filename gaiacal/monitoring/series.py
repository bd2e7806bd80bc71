"""The series of measurements in a bank, and the search for changes in them."""

from collections.abc import Iterator, Mapping
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import DAY, SECOND, iso, time_of
from gaiacal.instrument.timeline import Interval
from gaiacal.monitoring import sums
from gaiacal.monitoring.detection import first_change
from gaiacal.storage.rows import Row
from gaiacal.storage.schema import MEASURES
from gaiacal.storage.snapshot import Snapshot

_SELF_LEVELLING = ("chi2", "rejected")  # the calibration does not say what these should be
_AGAINST_REFERENCES = MEASURES[:3]


@attrs.frozen(eq=False)
class MeasurementSeries:
    """One interval's measurements at one length of period, in order of time."""

    interval: Interval
    period_ns: int
    ids: Array  # in the bank; 0 for a row that is not stored yet
    slots: Array  # periods since 1970
    calibrations: Array  # what each was measured against
    sums: Array

    @classmethod
    def load(cls, bank: Snapshot, interval: Interval, period_ns: int) -> Self:
        found = bank.monitor_log.measurements(interval.series, period_ns // SECOND)
        starts = np.array([row["period_start"][:-1] for row in found], "datetime64[ns]")
        order = np.argsort(starts)
        ids, calibrations = (
            np.array([row[k] for row in found], int)[order] for k in ("id", "calibration")
        )
        totals = np.frombuffer(b"".join(row["sums"] for row in found), "<f8").reshape(
            -1, sums.WIDTH
        )
        return cls(
            interval,
            period_ns,
            ids,
            starts[order].astype(np.int64) // period_ns,
            calibrations,
            totals[order],
        )

    def extended(self, bank: Snapshot, slots: Array, totals: Array) -> Self:
        """With these periods' sums added, in the bank too."""
        every = np.union1d(self.slots, slots)
        old, new = np.searchsorted(every, self.slots), np.searchsorted(every, slots)
        ids, calibrations = np.zeros((2, len(every)), int)
        merged = np.zeros((len(every), sums.WIDTH))
        ids[old], calibrations[old], merged[old] = self.ids, self.calibrations, self.sums
        calibrations[new] = self.interval.calibration
        merged[new] += totals

        common = self._cells(bank) | {"calibration": self.interval.calibration}
        values, errors = (part.tolist() for part in sums.measures(merged[new]))
        ids[new] = bank.monitor_log.replace_measurements(
            ids[new][ids[new] > 0].tolist(),
            [
                common
                | dict(zip(MEASURES, values[n], strict=True))
                | {f"{name}_error": error for name, error in zip(MEASURES, errors[n], strict=True)}
                | {
                    "period_start": iso(slot * self.period_ns),
                    "windows": total[sums.WINDOWS],
                    "sums": total.astype("<f8").tobytes(),
                }
                for n, (slot, total) in enumerate(zip(slots.tolist(), merged[new], strict=True))
            ],
        )
        return attrs.evolve(self, ids=ids, slots=every, calibrations=calibrations, sums=merged)

    def new_alarms(
        self, bank: Snapshot, sigmas: float, smallest: Mapping[str, float]
    ) -> Iterator[Row]:
        """Rows for the changes after each measure's last stored alarm."""
        stored = bank.monitor_log.alarms(self.interval.series, self.period_ns // SECOND)
        values, errors = sums.measures(self.sums)
        shared = sums.template_variances(self.sums, errors)
        errors[:, -1] = np.maximum(errors[:, -1], sums.usual_rejection_errors(self.sums))
        # Older templates had errors of their own, each common to all the periods that used it.
        current = self.calibrations == self.calibrations[-1]
        _, which, counts = np.unique(self.calibrations, return_inverse=True, return_counts=True)
        variances = errors**2 + shared * np.where(current, 0, counts[which])[:, None]
        own_origin = bank.model(self.interval).signals.origin == "profile"
        for column, measure in enumerate(MEASURES):
            known = np.isfinite(values[:, column])
            level = np.max(shared[known & current, column], initial=0)
            if (
                measure in _SELF_LEVELLING
                or not level
                or (own_origin and measure in _AGAINST_REFERENCES)
            ):
                level = np.inf
            earlier = [
                time_of(row["detected"]) // self.period_ns
                for row in stored
                if row["measure"] == measure
            ]
            while True:
                # After an alarm, what goes on at the new level or rate is no longer news.
                fresh = known & (self.slots > max(earlier)) if earlier else known
                t = self.slots[fresh]
                found = first_change(
                    t,
                    values[fresh, column],
                    variances[fresh, column],
                    np.inf if earlier else level,
                    bool(earlier),
                    sigmas,
                    smallest.get(measure, 0.0),
                )
                if found is None:
                    break
                earlier.append(t[found.detected])
                yield self._cells(bank) | {
                    "measure": measure,
                    "pattern": "ramp" if found.ramp else "step",
                    "size": found.size * (DAY / self.period_ns if found.ramp else 1),
                    "sigma": found.sigma,
                    **{
                        name: iso(int(t[getattr(found, name)]) * self.period_ns)
                        for name in ("began", "settled", "detected")
                    },
                }

    def _cells(self, bank: Snapshot) -> Row:
        cells = bank.instrument.units[self.interval.unit].cells
        return cells | {"series": self.interval.series, "period_s": self.period_ns // SECOND}
