"""The series of measurements in a bank, and the search for changes in them."""

from collections.abc import Iterator, Mapping
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.bank.health import sums
from gaiacal.bank.health.alarms import CLEAR
from gaiacal.instrument.clock import DAY, SECOND, iso
from gaiacal.instrument.timeline import Interval
from gaiacal.monitoring.detection import BinnedMeasures, Detection
from gaiacal.monitoring.passes import shapes_to_ppm
from gaiacal.profiles.responses import shape_costs
from gaiacal.storage.rows import Row
from gaiacal.storage.schema import AGAINST_REFERENCES, MEASURES, SELF_LEVELLING
from gaiacal.storage.snapshot import Snapshot

_RECENT = 20  # periods, whose stars stand for those that a change harms
_SAME_CHANGE = 2  # periods within which a change of chi-square is part of one in another measure


@attrs.frozen(eq=False)
class MeasurementSeries:
    """One interval's measurements at one length of period, in order of time."""

    bank: Snapshot
    interval: Interval
    period_ns: int
    slots: Array  # periods since 1970
    calibrations: Array  # the calibration that each period was measured against
    sums: Array
    parts: Array  # [period, part, measure, weight or sum]

    @classmethod
    def load(cls, bank: Snapshot, interval: Interval, period_ns: int) -> Self:
        found = bank.monitor_log.series(interval.series, period_ns // SECOND)
        found.sort(key=lambda row: row["period_start"])
        starts = np.array([row["period_start"][:-1] for row in found], "datetime64[ns]")
        calibrations = np.array([row["calibration"] for row in found], int)
        slots = starts.astype(np.int64) // period_ns
        parts = np.zeros((len(found), sums.PARTS, sums.LINEAR_MEASURES, 2))
        for part, row in zip(parts, found, strict=True):
            if "parts" in row:  # format 1 has none
                part.ravel()[:] = np.frombuffer(row["parts"], "<f4")
        return cls(bank, interval, period_ns, slots, calibrations, sums.unpacked(found), parts)

    def add(self, slots: Array, totals: Array, parts: Array) -> None:
        """Add these periods' sums and parts to those that the bank has."""
        _, old, new = np.intersect1d(self.slots, slots, return_indices=True)
        totals[new] += self.sums[old]
        parts[new] += self.parts[old]
        rows = []
        for slot, total, part, values, errors in zip(
            slots.tolist(), totals, parts, *sums.measures(totals), strict=True
        ):
            row = self._cells | dict(zip(MEASURES, values, strict=True))
            row |= {f"{name}_error": error for name, error in zip(MEASURES, errors, strict=True)}
            row |= {"period_start": iso(slot * self.period_ns), "windows": total[sums.WINDOWS]}
            row |= {"sums": total.astype("<f8").tobytes(), "parts": part.astype("<f4").tobytes()}
            rows.append(row | {"calibration": self.interval.calibration})
        for row in (rows[n] for n in new):
            self.bank.monitor_log.remove_period(row["series"], row["period_s"], row["period_start"])
        self.bank.monitor_log.add_measurements(rows)

    def alarms(self, sigmas: float, smallest: Mapping[str, float]) -> list[Row]:
        """A row for each change, and each measure that moved with it. Thin periods are pooled."""
        if not (edges := sums.pools(self.sums))[-1]:
            return []
        linear, others = (list(each.changes(sigmas)) for each in self._binned(edges, smallest))
        rows = [row for each in linear for row in self._rows(each, 0, self._cost(each.offsets))]
        for each in others:
            near = [found for found in linear if abs(found.began - each.began) <= _SAME_CHANGE]
            if near:  # take the better date of the nearby change, and never lead its alarm
                sigma = np.minimum(each.sigmas, 0.99 * near[0].sigmas.max())
                each = near[0]._replace(sizes=each.sizes, sigmas=sigma)
            rows += self._rows(each, sums.LINEAR_MEASURES, 0.0)
        return rows

    def _binned(self, edges: Array, smallest: Mapping[str, float]) -> Iterator[BinnedMeasures]:
        """Yield the measures that are kept in parts of a period, and then the `SELF_LEVELLING`.

        A pool's parts are adjusted to add up to the pool's own value and weight, since those allow
        for more sources of error.
        """
        totals = np.add.reduceat(self.sums[: edges[-1]], edges[:-1])
        first = edges[:-1] * sums.PARTS
        values, variances, levels = self._measured(totals, self.calibrations[edges[1:] - 1])
        parts = self.parts[: edges[-1]].reshape(-1, sums.LINEAR_MEASURES, 2)
        parts = np.pad(parts, ((0, 0), (0, len(SELF_LEVELLING)), (0, 0)))
        weights, summed = parts.transpose(2, 0, 1)
        weights[first] += 1e-30  # a measure with no parts is placed at its pool's start
        pool = np.repeat(range(len(first)), np.diff(edges) * sums.PARTS)
        of_pool, pooled = np.add.reduceat([weights, summed], first, axis=1)
        values = np.nan_to_num(summed / weights.clip(1e-300) + (values - pooled / of_pool)[pool])
        weights = np.nan_to_num(weights / (variances * of_pool)[pool])
        starts = (self.slots[: edges[-1], None] + np.arange(sums.PARTS) / sums.PARTS).ravel()
        least = np.array([smallest.get(measure, 0.0) for measure in MEASURES])
        for kind, length in ((slice(sums.LINEAR_MEASURES), 1 / sums.PARTS), (slice(-2, None), 1)):
            used = np.union1d(first, np.flatnonzero(weights[:, kind].any(axis=1)))
            series = weights[used, kind].T, values[used, kind].T, 1 / levels[kind], least[kind]
            yield BinnedMeasures(starts[used], length, np.searchsorted(used, first), *series)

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
        free = (*SELF_LEVELLING, *(AGAINST_REFERENCES if signals.origin == "profile" else ()))
        return values, variances, np.where(np.isin(MEASURES, free) | ~(levels > 0), np.inf, levels)

    def _rows(self, found: Detection, first: int, cost: float) -> Iterator[Row]:
        """A change's alarm rows: one for each measure that moved clearly, or else for the clearest.

        `first` is the index in `MEASURES` of the detection's first measure.
        """
        slots = found.began, found.settled, np.floor(found.detected)
        times = (iso(round(slot * (self.period_ns // SECOND)) * SECOND) for slot in slots)
        row = self._cells | dict(zip(("began", "settled", "detected"), times, strict=True))
        row |= {"pattern": "ramp" if found.ramp else "step", "cost_uas": cost}
        sizes = found.sizes * (DAY / self.period_ns if found.ramp else 1)
        for n in np.flatnonzero(found.sigmas >= min(CLEAR, found.sigmas.max())):
            yield row | {"measure": MEASURES[first + n], "size": sizes[n], "sigma": found.sigmas[n]}

    def _cost(self, sizes: Array) -> float:
        """The RMS change in the recent stars' positions, in µas, that these sizes amount to.

        With no references, it is estimated from the changes of shape.
        """
        recent = self.sums[-_RECENT:, sums.DESIGN].sum(axis=0)
        if weight := recent[0]:
            variances = (recent[[3, 5]] / weight - (recent[1:3] / weight) ** 2).clip(0)
            return float(np.sqrt(np.append(1, variances) @ sizes[:3] ** 2))
        family = self.bank.model(self.interval).signals.family
        moves = sizes[3:] / shapes_to_ppm(family.fwhm) * shape_costs(family)
        return float(np.linalg.norm(moves)) * self.bank.instrument.uas_per_pixel

    @property
    def _cells(self) -> Row:
        cells = self.bank.instrument.units[self.interval.unit].cells
        return cells | {"series": self.interval.series, "period_s": self.period_ns // SECOND}
