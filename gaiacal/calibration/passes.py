"""The pass that adds all windows to their spans' sums.

Workers give the gradient, and send back the windows that stand in the matrix or are held out.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import attrs
import numpy as np
import pyarrow as pa

from gaiacal.arrays import Array, group_rows
from gaiacal.calibration.inputs.routing import Router, strata_of
from gaiacal.calibration.meter import READING, SUMMING, Meter
from gaiacal.estimation.checkpoint import MAX_KEPT, MAX_KEPT_OF_MONTHS
from gaiacal.estimation.phases import phase_sums
from gaiacal.estimation.span import SpanFit
from gaiacal.estimation.statistics import Gatherer, Pull, Statistics, matrix_shares, mean_peak
from gaiacal.kernels.line.fit import RESULT_COLUMNS
from gaiacal.memory import release_unused
from gaiacal.passes.fingerprints import fingerprints, number_keys
from gaiacal.passes.inputs import InputTables
from gaiacal.profiles.model.variables import INJECTION
from gaiacal.tables.columns import cells
from gaiacal.tables.columns.names import TEFF, is_known
from gaiacal.tables.columns.table import Columns
from gaiacal.tables.reader import WindowReader
from gaiacal.threads import stream_map
from gaiacal.windows.batch import NO_SOURCE, WindowBatch, Windows

_MAX_HELD_OUT = (200_000, 80_000)  # windows, which wait in memory: in all, and of a span
_MIN_TO_HOLD_OUT = 100
# Windows: in a run at least; and of a span's, as a share and at most.
_IN_MATRIX = (16_000, 0.02, 200_000)
_WAITING = 200_000  # windows, before they are added to the matrices
_A_TASK, _IN_CACHE = 4096, 16_384  # windows
_MAX_OTHER_COLUMNS = 48
_ODD = np.uint64(0xD6E8FEB86659FD93)


class _Weighted(NamedTuple):
    """Windows of one span, each with its weight in the matrix."""

    windows: Windows
    weights: Array

    @classmethod
    def joined(cls, parts: list["_Weighted"]) -> "_Weighted":
        windows, weights = zip(*parts, strict=True)
        return cls(Windows.joined(windows), np.concatenate(weights))


def _in_parts(wanted: Array) -> list[Array]:
    """Their rows. A whole batch's fits would not stay in the processor's cache."""
    rows = np.flatnonzero(wanted)
    return [rows[first : first + _IN_CACHE] for first in range(0, len(rows), _IN_CACHE)]


class _Share(NamedTuple):
    """What one batch has of one span."""

    pull: Pull | None
    for_matrix: _Weighted
    held_out: _Weighted


@attrs.frozen(eq=False)
class _Plan:
    """How one span's windows are shared out."""

    gatherer: Gatherer
    held_out: float  # as a share
    boost: float  # on the share of each stratum that is in the pilot's sample; infinite for all
    mean_peak: float
    keeps: bool

    def holds_out(self, source: Array, prints: Array) -> Array:
        """Whether each window's source is held out. One with none goes by its fingerprint's low
        bits, since the sample was chosen by the high ones.
        """
        of_source = source.view(np.uint64) * _ODD >> np.uint64(32)
        drawn = np.where(source == NO_SOURCE, prints, of_source).astype(np.uint32)
        return drawn < self.held_out * 2**32

    def share(
        self, batch: WindowBatch, others: Mapping[str, Array], prints: Array, sampled: Array | float
    ) -> _Share:
        """`others` are for the windows that it holds out."""
        held, weights = self.holds_out(batch.source, prints), np.ones(len(batch))
        if np.isfinite(self.boost):
            shares = matrix_shares(batch, self.boost * sampled, self.mean_peak)
            weights = (prints * _ODD < shares * 2.0**64) / shares
        chosen, rest = ~held & (weights > 0), ~held & (weights == 0)
        parts = [Windows(batch.take(chosen), {}), Windows(batch.take(held), dict(others))]
        pulls = [self.gatherer.pull(batch.take(rows)) for rows in _in_parts(rest)]
        return _Share(
            reduce(Pull.plus, pulls) if pulls else None,
            *map(_Weighted, parts, (weights[chosen], weights[held])),
        )


@attrs.frozen(eq=False)
class _Worker:
    router: Router
    plans: Mapping[int, _Plan]
    sampled: Mapping[int, float]  # by stratum: the share that is in the pilot's sample, if not all

    def __call__(self, source: int, columns: Columns) -> tuple[int, dict[int, _Share]]:
        batch, spans, prints = self.router.route(source, columns)
        strata, place = number_keys(strata_of(batch, spans))
        sampled = np.take([self.sampled.get(stratum, 1.0) for stratum in strata.tolist()], place)
        others, shares = _other_numbers(columns, self.router.reader), {}
        for span, rows in group_rows(spans).items():
            if plan := self.plans.get(span):
                wanted = rows[plan.holds_out(batch.source[rows], prints[rows])]
                theirs = {
                    name: values[wanted].astype(np.float32) for name, values in others.items()
                }
                part = batch if len(rows) == len(batch) else batch.take(rows)
                shares[span] = plan.share(part, theirs, prints[rows], sampled[rows])
        return len(batch), shares


@attrs.define
class Gathered:
    """What a pass found of one span."""

    _statistics: Statistics | None  # of all but the held-out windows
    _held_out: _Weighted
    kept: Windows | None  # all of them, if they are few
    gatherer: Gatherer
    windows: int
    in_matrix: int

    @property
    def held_out(self) -> Windows:
        return self._held_out.windows

    def take_statistics(self) -> Statistics:
        """Once, so that their memory goes when the caller has done with them."""
        statistics, self._statistics = self._statistics, None
        assert statistics is not None
        return statistics

    def take_held_out(self) -> Statistics:
        """The statistics of the held-out windows; and from then on, none."""
        (windows, weights), none = self._held_out, np.zeros(0, int)
        self._held_out = _Weighted(windows.take(none), weights[none])
        total = self.gatherer.statistics(windows.batch, weights)
        if not (working := self.gatherer.working).use_references:
            total.phases = phase_sums(working.family, total.counts)
        return total


def _tasks(batch: WindowBatch, weights: Array) -> list[tuple[WindowBatch, Array]]:
    count = -(-int(np.count_nonzero(weights)) // _A_TASK) + (len(batch) > 8 * _A_TASK)
    return [
        (batch.take(rows), weights[rows])
        for rows in np.array_split(np.arange(len(batch)), max(count, 1))
    ]


@attrs.frozen(eq=False)
class Accumulation:
    """The pass, for any of a run's spans.

    Args:
        inputs, router, meter: The run's.
        samples: The pilot's, by span.
        sampled: By stratum: the share of its windows that is in those, if not all are.
        kept: By span: the windows that the bank keeps, which are added as well.
    """

    inputs: InputTables
    router: Router
    meter: Meter
    samples: Mapping[int, WindowBatch]
    sampled: Mapping[int, float]
    kept: Mapping[int, Windows]

    def run(self, fits: Mapping[int, SpanFit]) -> dict[int, Gathered]:
        plans = {span: self._plan(fit, self.samples[span], len(fits)) for span, fit in fits.items()}
        totals: dict[int, Statistics] = {}
        pulls: dict[int, Pull] = {}
        waiting, held = ({span: list[_Weighted]() for span in fits} for _ in range(2))
        kept = {span: list[Windows]() for span, plan in plans.items() if plan.keeps}
        in_matrix = dict.fromkeys(fits, 0)

        def flush() -> None:
            def tasks() -> Iterator[tuple[int, WindowBatch, Array]]:
                for span, parts in waiting.items():
                    if parts:
                        windows, weights = _Weighted.joined(parts)
                        parts.clear()
                        if span in kept:
                            kept[span].append(windows)
                        yield from ((span, *task) for task in _tasks(windows.batch, weights))

            work = stream_map(lambda t: (t[0], plans[t[0]].gatherer.statistics(*t[1:])), tasks())
            for span, part in work:
                totals[span] = totals[span].add(part) if span in totals else part
                self.meter.advance(part.counts.used * SUMMING)

        def take(span: int, share: _Share) -> None:
            if share.pull:
                pulls[span] = share.pull.plus(pulls[span]) if span in pulls else share.pull
            waiting[span].append(share.for_matrix)
            held[span].append(share.held_out)
            in_matrix[span] += sum(int(np.count_nonzero(part.weights)) for part in share[1:])

        for span, plan in plans.items():
            batch, others = self.kept.get(
                span, Windows(self.samples[span].take(np.zeros(0, int)), {})
            )
            prints = fingerprints(batch)
            rows = plan.holds_out(batch.source, prints)
            take(
                span,
                plan.share(
                    batch, {name: values[rows] for name, values in others.items()}, prints, 1.0
                ),
            )
        count = 0
        for windows, shares in self.inputs.map(
            None, _Worker(self.router, plans, self.sampled), with_source=True
        ):
            self.meter.advance(windows * READING)
            for span, share in shares.items():
                take(span, share)
                count += len(share.for_matrix.weights)
            if count > _WAITING:
                flush()
                count = 0
        release_unused()
        flush()
        held_out = {span: _Weighted.joined(held.pop(span)) for span in fits}
        return {
            span: Gathered(
                totals[span].add(pulls[span]) if span in pulls else totals[span],
                held_out[span],
                Windows.joined([*kept.pop(span), held_out[span].windows]) if span in kept else None,
                fit.gatherer,
                fit.task.windows,
                in_matrix[span],
            )
            for span, fit in fits.items()
        }

    def _plan(self, fit: SpanFit, sample: WindowBatch, spans: int) -> _Plan:
        windows, (least, share, most) = fit.task.windows, _IN_MATRIX
        room = min(_MAX_HELD_OUT[0] / spans, _MAX_HELD_OUT[1])
        held_out = min(fit.task.settings.held_out, room / max(windows, 1))
        # A knot that a sample leaves few windows would seem to the evidence to have moved.
        least = max(least // spans, MAX_KEPT) if len(fit.layout.regressors.knots) <= 2 else least
        wanted = np.clip(share * windows, least, most)
        ages = fit.layout.regressors.axes[-1].varies
        return _Plan(
            fit.gatherer,
            held_out * (windows >= _MIN_TO_HOLD_OUT),
            wanted / len(sample) if windows > 1.5 * wanted else np.inf,
            mean_peak(sample),
            windows <= (min(MAX_KEPT_OF_MONTHS, least) if ages else MAX_KEPT) and not fit.earlier,
        )


def _other_numbers(columns: Columns, reader: WindowReader) -> dict[str, Array]:
    """Never a simulator's truth, nor results of an earlier fit, which follow the residuals."""
    taken = {*reader.variables, *reader.keys, *INJECTION.aliases, *RESULT_COLUMNS}
    found: dict[str, Array] = {}
    for name in columns.other_names:
        unused = (
            name not in taken
            and (name in TEFF or not is_known(name))
            and not name.startswith("true_")
        )
        if unused and columns.names.count(name) == 1 and len(found) < _MAX_OTHER_COLUMNS:
            column = columns.raw(name)
            if (
                isinstance(column, np.ndarray)
                or pa.types.is_integer(column.type)
                or pa.types.is_floating(column.type)
                or pa.types.is_boolean(column.type)
            ):
                found[name] = cells.numbers(column)
    return found
