"""The series of measurements in a bank, and the search for changes in them."""

from collections.abc import Iterator, Mapping
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.bank.health import sums
from gaiacal.instrument.clock import DAY, SECOND, iso, time_of
from gaiacal.instrument.timeline import Interval
from gaiacal.monitoring.detection import LOOK_AHEAD, Dating, Detection, dated, first_change
from gaiacal.monitoring.passes import shapes_to_ppm
from gaiacal.profiles.responses import shape_costs
from gaiacal.storage.rows import Row
from gaiacal.storage.schema import MEASURES
from gaiacal.storage.snapshot import Snapshot

_SELF_LEVELLING = ("chi2", "rejected")  # the calibration does not say what these should be
_AGAINST_REFERENCES = MEASURES[:3]
_BEFORE = 20  # periods before a change that give its level, when it is dated
_PARTS_SHAPE = (sums.PARTS, sums.LINEAR_MEASURES, 2)


@attrs.frozen(eq=False)
class MeasurementSeries:
    """One interval's measurements at one length of period, in order of time."""

    bank: Snapshot
    interval: Interval
    period_ns: int
    ids: Array  # in the bank
    slots: Array  # periods since 1970
    calibrations: Array  # what each was measured against
    sums: Array

    @classmethod
    def load(cls, bank: Snapshot, interval: Interval, period_ns: int) -> Self:
        found = bank.monitor_log.measurements(interval.series, period_ns // SECOND)
        found.sort(key=lambda row: row["period_start"])
        starts = np.array([row["period_start"][:-1] for row in found], "datetime64[ns]")
        ids, calibrations = (
            np.array([row[k] for row in found], int) for k in ("id", "calibration")
        )
        slots = starts.astype(np.int64) // period_ns
        return cls(bank, interval, period_ns, ids, slots, calibrations, sums.unpacked(found))

    def extended(self, slots: Array, totals: Array, parts: Array) -> Self:
        """With these periods' sums added, in the bank too."""
        every, log = np.union1d(self.slots, slots), self.bank.monitor_log
        old, new = np.searchsorted(every, self.slots), np.searchsorted(every, slots)
        ids, calibrations = np.zeros((2, len(every)), int)
        merged = np.zeros((len(every), sums.WIDTH))
        ids[old], calibrations[old], merged[old] = self.ids, self.calibrations, self.sums
        calibrations[new] = self.interval.calibration
        merged[new] += totals
        parts = parts + [
            self._parts(number) if number else 0 * parts[0] for number in ids[new].tolist()
        ]
        log.remove_measurements(ids[new][ids[new] > 0].tolist())
        common = self._cells | {"calibration": self.interval.calibration}
        values, errors = (part.tolist() for part in sums.measures(merged[new]))
        ids[new] = log.add_measurements(
            [
                common
                | dict(zip(MEASURES, values[n], strict=True))
                | {f"{name}_error": error for name, error in zip(MEASURES, errors[n], strict=True)}
                | {
                    "period_start": iso(slot * self.period_ns),
                    "windows": total[sums.WINDOWS],
                    "sums": total.astype("<f8").tobytes(),
                    "parts": parts[n].astype("<f4").tobytes(),
                }
                for n, (slot, total) in enumerate(zip(slots.tolist(), merged[new], strict=True))
            ]
        )
        return attrs.evolve(self, ids=ids, slots=every, calibrations=calibrations, sums=merged)

    def new_alarms(self, sigmas: float, smallest: Mapping[str, float]) -> Iterator[Row]:
        """Rows for the changes after each measure's last stored alarm. Thin periods are pooled."""
        edges = sums.pools(self.sums)
        if not edges[-1]:
            return
        stored = self.bank.monitor_log.alarms(self.interval.series, self.period_ns // SECOND)
        totals = sums.pooled(self.sums, edges)
        firsts = self.slots[edges[:-1]]
        lasts = self.slots[edges[1:] - 1]
        values, variances, levels = self._measured(totals, self.calibrations[edges[1:] - 1])
        for column, measure in enumerate(MEASURES):
            earlier = [
                time_of(r["detected"]) // self.period_ns for r in stored if r["measure"] == measure
            ]
            while True:
                # After an alarm, what goes on at the new level or rate is no longer news.
                since = max(earlier) + 1 if earlier else firsts[0]
                fresh = np.flatnonzero(np.isfinite(values[:, column]) & (firsts >= since))
                found = first_change(
                    (firsts + lasts)[fresh] / 2,
                    values[fresh, column],
                    variances[fresh, column],
                    np.inf if earlier else levels[column],
                    bool(earlier),
                    sigmas,
                    smallest.get(measure, 0.0),
                )
                if found is None:
                    break
                began, detected = int(firsts[fresh[found.began]]), int(lasts[fresh[found.detected]])
                settled = (
                    int(lasts[fresh[found.began]]) + 1 if found.settled > found.began else began
                )
                known = np.full(len(levels), np.inf) if earlier else levels
                dating = self._dated(max(since, began - _BEFORE), detected, known)
                yield self._alarm(
                    column, found, (began, settled, detected), dating, trust=not earlier
                )
                earlier.append(detected)

    def _measured(self, totals: Array, calibrations: Array) -> tuple[Array, Array, Array]:
        """Values and variances [pool, measure], and the variance of each measure's level."""
        values, errors = sums.measures(totals)
        shared = sums.template_variances(totals, errors)
        errors[:, -1] = np.maximum(errors[:, -1], sums.usual_rejection_errors(totals))
        # Older templates had errors of their own, each common to all the periods that used it.
        current = calibrations == calibrations[-1]
        _, which, counts = np.unique(calibrations, return_inverse=True, return_counts=True)
        variances = errors**2 + shared * np.where(current, 0, counts[which])[:, None]
        signals = self.bank.model(self.interval).signals
        if signals.effects.drifts:  # their error then differs from day to day
            variances += shared * current[:, None]
        levels = np.where(np.isfinite(values) & current[:, None], shared, 0).max(axis=0)
        free = (*_SELF_LEVELLING, *(_AGAINST_REFERENCES if signals.origin == "profile" else ()))
        return values, variances, np.where(np.isin(MEASURES, free) | ~(levels > 0), np.inf, levels)

    def _dated(self, first: int, detected: int, levels: Array) -> Dating | None:
        """From the periods from `first` on. None if any of those is from bank format 1."""
        rows = np.flatnonzero(self.slots >= first)
        rows = rows[: np.searchsorted(self.slots[rows], detected) + 1 + LOOK_AHEAD]
        parts = np.concatenate([self._parts(number) for number in self.ids[rows].tolist()])
        if not parts.any():
            return None
        starts = (self.slots[rows, None] + np.arange(sums.PARTS) / sums.PARTS).ravel()
        return dated(
            starts, 1 / sums.PARTS, parts, 1 / levels[: sums.LINEAR_MEASURES], detected + 1
        )

    def _alarm(
        self,
        column: int,
        found: Detection,
        slots: tuple[int, int, int],
        dating: Dating | None,
        trust: bool,
    ) -> Row:
        """A change in chi-square or in rejections keeps its own date, unless others show it."""
        ramp, size, times = found.ramp, found.size, tuple(map(float, slots))
        cost = 0.0
        if dating is not None:
            clear = np.abs(dating.sizes) > 3 * dating.errors
            linear = column < sums.LINEAR_MEASURES
            if (clear[column] if linear else clear.any()) and (trust or not dating.ramp):
                ramp, times = dating.ramp, (dating.began, dating.settled, times[2])
                size = float(dating.sizes[column]) if linear else size
                ramp = ramp if linear else found.ramp
            reached = self.slots[-1] + 0.5 - dating.began if dating.ramp else 1.0
            cost = self._cost(np.where(clear, dating.sizes, 0) * reached)
        instants = (round(slot * (self.period_ns // SECOND)) * SECOND for slot in times)
        return self._cells | {
            "measure": MEASURES[column],
            "pattern": "ramp" if ramp else "step",
            "size": size * (DAY / self.period_ns if ramp else 1),
            "sigma": found.sigma,
            "cost_uas": cost,
            **dict(zip(("began", "settled", "detected"), map(iso, instants), strict=True)),
        }

    def _cost(self, sizes: Array) -> float:
        """The RMS change in these stars' positions, in µas; with no references, from shapes."""
        weight, colour, magnitude, colour_squared, _, magnitude_squared = self.sums[
            -_BEFORE:, sums.DESIGN
        ].sum(axis=0)
        if weight:
            spreads = np.array(
                [
                    weight,
                    colour_squared - colour**2 / weight,
                    magnitude_squared - magnitude**2 / weight,
                ]
            )
            return float(np.sqrt(np.maximum(spreads, 0) @ sizes[:3] ** 2 / weight))
        family = self.bank.model(self.interval).signals.family
        moves = sizes[3:] / shapes_to_ppm(family.fwhm) * shape_costs(family)
        return float(np.linalg.norm(moves)) * self.bank.instrument.uas_per_pixel

    def _parts(self, measurement: int) -> Array:
        stored = self.bank.monitor_log.parts(measurement)
        if not stored:
            return np.zeros(_PARTS_SHAPE)
        return np.frombuffer(stored, "<f4").reshape(_PARTS_SHAPE).astype(float)

    @property
    def _cells(self) -> Row:
        cells = self.bank.instrument.units[self.interval.unit].cells
        return cells | {"series": self.interval.series, "period_s": self.period_ns // SECOND}
