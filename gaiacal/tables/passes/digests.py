"""What identifies the windows of a run, so that none counts twice.

It rests on a fingerprint of each window's content, so it does not depend on the order of the
rows, on batching, or on the format that they came in.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self, TypeAlias

import attrs
import numpy as np
import pandas as pd

from gaiacal.arrays import Array, group_rows, grouped, read_only
from gaiacal.instrument.clock import FOREVER, NO_TIME, SECOND
from gaiacal.jit import kernel, step
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.digest import ALL_TIME, Digest, TimeRange

_ODD = np.uint64(0x9E3779B97F4A7C15)
Block: TypeAlias = tuple[int, int]  # (source, key): the windows of one input that share a key
MODULUS = 2**64
_SKETCH = 48  # fingerprints a block: a tenth of it, given again, is missed once in 150 times
_NONE = np.uint64(MODULUS - 1)
_SLACK_NS = 10**6  # for times that have been through another format
_COUNT, _SUM, _FIRST, _LAST, _SMALLEST = range(5)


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
        # Whole seconds, off the round values, so that an MJD's rounding changes nothing.
        second = (time[row] // 1000 + 247_311) // (SECOND // 1000)
        pixel = np.int64(np.rint(start[row] * 8)) if abs(start[row]) < 1e17 else 0
        word = _mixed(prints[row] + np.uint64(second))
        prints[row] = _mixed(_mixed(word + np.uint64(pixel)) + np.uint64(unit[row]))
    return prints


def fingerprints(batch: WindowBatch) -> Array:
    """64 evenly spread bits for each window, from its samples, unit, time and start."""
    columns = (batch.samples, batch.samples.view(np.uint32), batch.unit, batch.time)
    return _fingerprint(*map(read_only, (*columns, batch.window_start)))


def number_keys(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in order of appearance, and each row's place among them."""
    # Keys are few. By default pandas sizes its table for all the rows, which is slower.
    places, distinct = pd.factorize(keys.astype(np.int64, copy=False), size_hint=4096)
    return distinct, places


@kernel
def _enter(table: Array, rows: Array, prints: Array, times: Array) -> None:
    signed = table.view(np.int64)
    for window in range(len(rows)):
        row, value = rows[window], prints[window]
        signed[row, _COUNT] += 1
        table[row, _SUM] += value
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
    """A `Digest` for each block."""

    rows: dict[Block, int] = attrs.field(factory=dict)
    table: Array = attrs.field(factory=lambda: np.zeros((0, _SMALLEST + _SKETCH), np.uint64))

    def add(self, source: int, keys: Array, prints: Array, times: Array) -> None:
        distinct, places = number_keys(keys)
        rows = self._rows_of([(source, key) for key in distinct.tolist()])
        _enter(self.table, rows.take(places), prints, np.array(times))

    def merge(self, other: "InputDigests") -> Self:
        rows = self._rows_of(list(other.rows))
        ours, theirs = self.table[rows], other.table[: len(rows)]
        ours[:, :_FIRST] += theirs[:, :_FIRST]
        for column, outer in ((_FIRST, np.minimum), (_LAST, np.maximum)):
            ours.view(np.int64)[:, column] = outer(
                *(each.view(np.int64)[:, column] for each in (ours, theirs))
            )
        ours[:, _SMALLEST:] = np.sort(np.hstack([ours[:, _SMALLEST:], theirs[:, _SMALLEST:]]))[
            :, :_SKETCH
        ]
        self.table[rows] = ours
        return self

    @property
    def counts(self) -> dict[Block, int]:
        return dict(zip(self.rows, self.table[:, _COUNT].tolist(), strict=False))

    def __getitem__(self, block: Block) -> Digest:
        row = self.table[self.rows[block]]
        first, last = row.view(np.int64)[_FIRST:_SMALLEST].tolist()
        smallest = frozenset(row[_SMALLEST:][: int(row[_COUNT])].tolist())
        return Digest(int(row[_COUNT]), int(row[_SUM]), (first, last), smallest)

    @property
    def keys(self) -> set[int]:
        return {key for _, key in self.rows}

    def digests(self, had: Sequence[Iterable[str]]) -> Iterator[tuple[int, Digest]]:
        """Each block's, with its key. `had` is by source."""
        for source, key in sorted(self.rows):
            yield key, self[source, key]._replace(had=frozenset(had[source]))

    @property
    def repeated_share(self) -> float:
        """About what share of the windows repeat another of the same input."""
        smallest = self.table[: len(self.rows), _SMALLEST:]
        present = smallest != _NONE
        return float((present[:, 1:] & (np.diff(smallest) == 0)).sum() / max(present.sum(), 1))

    def repeats(self, known: Mapping[int, Sequence[Digest]]) -> dict[Block, list[TimeRange]]:
        """For each block that an earlier run or another source has had: the times to leave out.

        Data that were once one block and now come in several, or the reverse, are found whole.
        Where only some windows are the same, the earlier block's whole range of time is left out.
        """
        counts = self.counts
        by_key = grouped(sorted(counts, key=lambda b: (-counts[b], b)), lambda block: block[1])
        return {
            block: ranges
            for key, blocks in by_key.items()
            if len(blocks) > 1 or key in known
            for block, ranges in self._repeats_among(blocks, list(known.get(key, ())))
        }

    def _repeats_among(
        self, blocks: list[Block], seen: list[Digest]
    ) -> Iterator[tuple[Block, list[TimeRange]]]:
        def whole(total: int) -> bool:
            totals = [digest.total for digest in seen]
            return total % MODULUS in (*totals, sum(totals) % MODULUS)

        together = whole(sum(self[block].total for block in blocks))
        for block in blocks:
            ours = self[block]
            if together or whole(ours.total):
                yield block, [ALL_TIME]
                continue
            shared = [other.times for other in seen if other.smallest & ours.smallest]
            if shared:
                yield (
                    block,
                    [(max(a - _SLACK_NS, NO_TIME), min(b + _SLACK_NS, FOREVER)) for a, b in shared],
                )
            seen.append(ours)

    def _rows_of(self, blocks: list[Block]) -> Array:
        rows = np.array([self.rows.setdefault(block, len(self.rows)) for block in blocks], np.intp)
        if (missing := len(self.rows) - len(self.table)) > 0:
            more = np.full((max(missing, len(self.table) // 2), self.table.shape[1]), _NONE)
            more.view(np.int64)[:, :_SMALLEST] = 0, 0, FOREVER, NO_TIME
            self.table = np.concatenate([self.table, more])
        return rows


def given_before(
    repeats: Mapping[Block, list[TimeRange]], source: int, keys: Array, times: Array
) -> Array:
    """Whether each window is among the `repeats`."""
    repeated = np.zeros(len(keys), bool)
    for key, rows in group_rows(keys).items():
        for first, last in repeats.get((source, key), ()):
            repeated[rows] |= (first <= times[rows]) & (times[rows] <= last)
    return repeated
