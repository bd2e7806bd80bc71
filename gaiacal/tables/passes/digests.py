"""Digests that identify the windows of a run, so that none counts twice.

They rest on a fingerprint of each window's content, so they do not depend on the order of the rows,
on batching, or on the file format. A source is one of the run's input tables, and a key
(`block_keys`) stands for one interval and one slot of time.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, among, group_rows, grouped, read_only
from gaiacal.instrument.clock import FOREVER, NO_TIME, SECOND
from gaiacal.jit import kernel, step
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.digest import ALL_TIME, Digest, TimeRange

_ODD = np.uint64(0x9E3779B97F4A7C15)
Block: TypeAlias = tuple[int, int]  # (source, key): the windows of one input that share a key
MODULUS = 2**64
# How many of its smallest fingerprints a block keeps. If a tenth of the block is given again, that
# is missed once in 150 times.
_SKETCH = 48
_NONE = np.uint64(MODULUS - 1)
_SLACK_NS = 10**6  # for times that have been through another format
_COUNT, _SUM, _REFERENCES, _FIRST, _LAST, _SMALLEST = range(6)
_MOST_EXACT = 4_000_000  # the most windows of a run whose every fingerprint is kept: 100 MB


@step
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(32))) * _ODD
    word = (word ^ (word >> np.uint64(29))) * _ODD
    return word ^ (word >> np.uint64(32))


@kernel
def _fingerprint(samples: Array, bits: Array, unit: Array, time: Array, start: Array) -> Array:
    prints = np.zeros(len(unit), np.uint64)
    for k in range(len(samples)):
        salt = np.uint64(k + 1) << np.uint64(32)
        for row in range(len(unit)):
            word = _mixed(salt | np.uint64(bits[k, row]))
            prints[row] += np.uint64(0) if np.isnan(samples[k, row]) else word
    for row in range(len(unit)):
        # The time counts in whole seconds, whose boundaries are moved off round values, so that an
        # MJD's rounding changes nothing.
        second = (time[row] // 1000 + 247_311) // (SECOND // 1000)
        pixel = np.int64(np.rint(start[row] * 8)) if abs(start[row]) < 1e17 else 0
        word = _mixed(prints[row] + np.uint64(second))
        prints[row] = _mixed(_mixed(word + np.uint64(pixel)) + np.uint64(unit[row]))
    return prints


def fingerprints(batch: WindowBatch) -> Array:
    """Each window's fingerprint: a 64-bit hash of its samples, unit, time and start."""
    columns = (batch.samples, batch.samples.view(np.uint32), batch.unit, batch.time)
    return _fingerprint(*map(read_only, (*columns, batch.window_start)))


def row_numbers(source: int, first_row: int, count: int) -> Array:
    """Numbers for `count` rows of a source, from `first_row` on, that are unique in the run."""
    return np.arange(count) + (source << 40) + first_row


def number_keys(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in order of appearance, and each row's place among them."""
    # Keys are few. By default pandas sizes its table for all the rows, which is slower.
    places, distinct = pd.factorize(keys.astype(np.int64, copy=False), size_hint=4096)
    return distinct, places


@kernel
def _enter(table: Array, rows: Array, prints: Array, times: Array, references: Array) -> None:
    signed = table.view(np.int64)
    for window in range(len(rows)):
        row, value = rows[window], prints[window]
        signed[row, _COUNT] += 1
        table[row, _SUM] += value
        if abs(references[window]) < 1e9:
            table[row, _REFERENCES] += np.uint64(abs(references[window]) * 2**16)
        signed[row, _FIRST] = min(signed[row, _FIRST], times[window])
        signed[row, _LAST] = max(signed[row, _LAST], times[window])
        place = _SMALLEST + _SKETCH - 1
        if value < table[row, place]:
            while place > _SMALLEST and table[row, place - 1] > value:
                table[row, place] = table[row, place - 1]
                place -= 1
            table[row, place] = value


@attrs.define
class InputDigests:
    """A `Digest` for each block of a run, and every window's fingerprint unless too many."""

    rows: dict[Block, int] = attrs.field(factory=dict)
    table: Array = attrs.field(factory=lambda: np.zeros((0, _SMALLEST + _SKETCH), np.uint64))

    every: list[Array] | None = attrs.Factory(list)  # [fingerprint, row number or key, window]

    def add(
        self, source: int, first_row: int, keys: Array, prints: Array, batch: WindowBatch
    ) -> None:
        """Enter a batch that starts at this row of this source."""
        distinct, places = number_keys(keys)
        rows = self._rows_of([(source, key) for key in distinct.tolist()])
        columns = map(read_only, (batch.time, batch.reference_position))
        _enter(self.table, rows.take(places), prints, *columns)
        every = np.array([prints.view(np.int64), row_numbers(source, first_row, len(keys)), keys])
        self._keep([every if keys.min(initial=0) >= 0 else every[:, keys >= 0]])

    def _keep(self, more: list[Array] | None) -> None:
        every = None if self.every is None or more is None else self.every + more
        self.every = every if sum(part.shape[1] for part in every or ()) <= _MOST_EXACT else None

    def _column(self, place: int) -> Array:
        return np.concatenate([np.zeros(0, np.int64), *(part[place] for part in self.every or ())])

    def prints(self) -> Array:
        """The sorted fingerprints of all windows or, if too many, the smallest of each block."""
        every = self.table[:, _SMALLEST:] if self.every is None else self._column(0)
        return np.sort(every.view(np.uint64), axis=None)

    def copies(self) -> Array:
        """The sorted `row_numbers` of the windows that are known to repeat an earlier one."""
        prints, rows = self._column(0), self._column(1)
        if np.diff(np.sort(prints)).all():
            return rows[:0]
        order = np.lexsort((rows, prints))
        return np.sort(rows[order[1:]][np.diff(prints[order]) == 0])

    def merge(self, other: "InputDigests") -> Self:
        rows = self._rows_of(list(other.rows))
        ours, theirs = self.table[rows], other.table[: len(rows)]
        ours[:, :_FIRST] += theirs[:, :_FIRST]
        times, others = ours.view(np.int64), theirs.view(np.int64)
        times[:, _FIRST] = np.minimum(times[:, _FIRST], others[:, _FIRST])
        times[:, _LAST] = np.maximum(times[:, _LAST], others[:, _LAST])
        both = np.hstack([ours[:, _SMALLEST:], theirs[:, _SMALLEST:]])
        ours[:, _SMALLEST:] = np.sort(both)[:, :_SKETCH]
        self.table[rows] = ours
        self._keep(other.every)
        return self

    @property
    def counts(self) -> dict[Block, int]:
        return dict(zip(self.rows, self.table[:, _COUNT].tolist(), strict=False))

    def __getitem__(self, block: Block) -> Digest:
        row = self.table[self.rows[block]]
        first, last = row.view(np.int64)[_FIRST:_SMALLEST].tolist()
        count, total, references = row[:_FIRST].tolist()
        return Digest(count, total, (first, last), row[_SMALLEST:][:count], frozenset(), references)

    @property
    def keys(self) -> set[int]:
        return {key for _, key in self.rows}

    def digests(self, had: Sequence[Iterable[str]], most: int) -> Iterator[tuple[int, Digest]]:
        """Yield each block's key and `Digest`.

        `had` lists the optional inputs of each source. A block of at most `most` windows gets all
        their fingerprints, if the run has kept them.
        """
        prints = self._column(0).view(np.uint64)
        sources = self._column(1) >> 40
        keys = self._column(2)
        distinct, places = number_keys(keys)
        rows = group_rows(places * len(had) + sources)
        place = {key: n * len(had) for n, key in enumerate(distinct.tolist())}
        for source, key in sorted(self.rows):
            digest = self[source, key]._replace(had=frozenset(had[source]))
            if key in place and digest.windows <= most:
                digest = digest._replace(smallest=np.sort(prints[rows[place[key] + source]]))
            yield key, digest

    @property
    def repeated_share(self) -> float:
        """About what share of the windows repeat another of the same input."""
        smallest = self.table[: len(self.rows), _SMALLEST:]
        present = smallest != _NONE
        return float((present[:, 1:] & (np.diff(smallest) == 0)).sum() / max(present.sum(), 1))

    def repeats(
        self, known: Mapping[int, Sequence[Digest]]
    ) -> Iterator[tuple[Block, list[TimeRange]]]:
        """Yield each block that repeats a `known` one or another source's, with times to omit.

        If data were once one block and now come in several, or the reverse, all of them are left
        out. If only some windows are the same, the earlier block's whole range of time is left out.
        """
        counts = self.counts
        by_key = grouped(sorted(counts, key=lambda b: (-counts[b], b)), lambda block: block[1])
        if self.every is not None and not any(known.values()):
            return
        digests = self.digests([()] * (max(counts, default=(0,))[0] + 1), _MOST_EXACT)
        exact = {block: digest for block, (_, digest) in zip(sorted(counts), digests, strict=True)}
        for key, blocks in by_key.items():
            if known.get(key) or (len(blocks) > 1 and self.every is None):
                yield from self._repeats_among({b: exact[b] for b in blocks}, [*known.get(key, ())])

    def _repeats_among(
        self, blocks: Mapping[Block, Digest], seen: list[Digest]
    ) -> Iterator[tuple[Block, list[TimeRange]]]:
        def whole(total: int) -> bool:
            totals = [digest.total for digest in seen]
            return total % MODULUS in (*totals, sum(totals) % MODULUS)

        together = whole(sum(ours.total for ours in blocks.values()))
        for block, ours in blocks.items():
            if together or whole(ours.total):
                yield block, [ALL_TIME]
                continue
            shared = [other.times for other in seen if among(other.smallest, ours.smallest).any()]
            ranges = [(max(a - _SLACK_NS, NO_TIME), min(b + _SLACK_NS, FOREVER)) for a, b in shared]
            if ranges:
                yield block, ranges
            seen += [ours] * (self.every is None)  # otherwise `copies` finds the run's own repeats

    def _rows_of(self, blocks: list[Block]) -> Array:
        rows = np.array([self.rows.setdefault(block, len(self.rows)) for block in blocks], np.intp)
        if (missing := len(self.rows) - len(self.table)) > 0:
            more = np.full((max(missing, len(self.table) // 2), self.table.shape[1]), _NONE)
            more.view(np.int64)[:, :_SMALLEST] = 0, 0, 0, FOREVER, NO_TIME
            self.table = np.concatenate([self.table, more])
        return rows
