"""A first look at windows: what identifies the data, and a sample of them.

Both rest on a fingerprint of each window's content, so neither depends on the order of the rows,
on batching, or on the format that they came in.
"""

from collections.abc import Iterable
from typing import Self, TypeAlias

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import SECOND
from gaiacal.jit import kernel, step
from gaiacal.kernels.fit import read_only
from gaiacal.profiles.terms import label_code
from gaiacal.profiles.variables import MAX_GROUPS, MAX_KEYS
from gaiacal.tables.columns import Columns
from gaiacal.tables.labels import read_labels
from gaiacal.windows.batch import WindowBatch

Block: TypeAlias = tuple[int, int]  # (source, key): the windows of one input that share a key

_MAX_LABELS = 2 * MAX_GROUPS  # of one key, in all units together
_MODULUS = 2**64
_ODD = np.uint64(0x9E3779B97F4A7C15)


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


@kernel
def number_keys(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in order of appearance, and each row's place among them."""
    size = 1024
    while True:
        slots, distinct = np.full(size, -1, np.int32), np.empty(size // 4, np.int64)
        places, count = np.empty(len(keys), np.int32), 0
        for row in range(len(keys)):
            slot = np.int64(_mixed(np.uint64(keys[row])) & np.uint64(size - 1))
            while slots[slot] >= 0 and distinct[slots[slot]] != keys[row]:
                slot = (slot + 1) & (size - 1)
            if slots[slot] < 0:
                if count == len(distinct):
                    count = -1
                    break
                slots[slot], distinct[count] = count, keys[row]
                count += 1
            places[row] = slots[slot]
        if count >= 0:
            return distinct[:count], places
        size *= 8


@attrs.define
class InputDigests:
    """For each block: the number of windows, and the sum of their fingerprints."""

    counts: dict[Block, int] = attrs.field(factory=dict)
    digests: dict[Block, int] = attrs.field(factory=dict)

    def add(self, source: int, keys: Array, prints: Array) -> None:
        distinct, places = number_keys(keys)
        sums = np.zeros(len(distinct), np.uint64)
        np.add.at(sums, places, prints)
        blocks = [(source, key) for key in distinct.tolist()]
        self._enter(zip(blocks, np.bincount(places).tolist(), sums.tolist(), strict=True))

    def merge(self, other: "InputDigests") -> Self:
        self._enter((block, n, other.digests[block]) for block, n in other.counts.items())
        return self

    def repeats(self, known: dict[int, list[int]]) -> set[Block]:
        """The blocks that an earlier source or run has given. `known` has digests by key.

        Data that were once one block and now come in several, or the reverse, are found too.
        """
        by_key: dict[int, list[Block]] = {}
        for block in sorted(self.digests):
            by_key.setdefault(block[1], []).append(block)
        repeated = set()
        for key, blocks in by_key.items():
            seen, fresh = list(known.get(key, ())), []
            for block in blocks:
                if self.digests[block] in (*seen, sum(seen) % _MODULUS):
                    repeated.add(block)
                else:
                    seen.append(self.digests[block])
                    fresh.append(block)
            earlier = seen[: len(seen) - len(fresh)]
            together = sum(seen[len(earlier) :]) % _MODULUS
            if fresh and together in (*earlier, sum(earlier) % _MODULUS):
                repeated.update(fresh)
        return repeated

    def _enter(self, entries: Iterable[tuple[Block, int, int]]) -> None:
        for block, count, digest in entries:
            self.counts[block] = self.counts.get(block, 0) + count
            self.digests[block] = (self.digests.get(block, 0) + digest) % _MODULUS


def in_blocks(blocks: set[Block], source: int, keys: Array) -> Array:
    """Whether each window belongs to one of `blocks`."""
    if not blocks:
        return np.zeros(len(keys), bool)
    distinct, places = number_keys(keys)
    return np.array([(source, key) in blocks for key in distinct.tolist()], bool)[places]


@attrs.define
class Reservoir:
    """The windows with the smallest fingerprints in each stratum: a fair, repeatable sample.

    The strata share `budget` windows, but each keeps between `least` and `most`.
    """

    budget: int
    least: int
    most: int
    parts: list[tuple[WindowBatch, Array, Array]] = attrs.field(factory=list)
    _thresholds: dict[int, int] = attrs.field(factory=dict)

    def add(self, batch: WindowBatch, strata: Array, prints: Array, eligible: Array) -> None:
        distinct, places = number_keys(strata)
        limits = [self._thresholds.get(stratum, _MODULUS - 1) for stratum in distinct.tolist()]
        rows = np.flatnonzero(eligible & (prints <= np.array(limits, np.uint64).take(places)))
        self.parts.append((batch.take(rows), strata[rows], prints[rows]))
        if sum(len(part[0]) for part in self.parts[1:]) > max(len(self.parts[0][0]) // 2, 10**5):
            self._trim()

    def merge(self, other: "Reservoir") -> Self:
        self.parts += other.parts
        self._trim()
        return self

    def sample(self) -> tuple[WindowBatch, Array]:
        """The windows kept, and their strata in rising order."""
        self._trim()
        if not self.parts:
            return WindowBatch.of(np.zeros((4, 0))), np.zeros(0, np.int64)
        return self.parts[0][:2]

    def _trim(self) -> None:
        if not self.parts:
            return
        batches, *keys = zip(*self.parts, strict=True)
        strata, prints = map(np.concatenate, keys)
        distinct, places = number_keys(strata)
        ranks = np.argsort(np.argsort(distinct)).astype(np.uint64)
        # One sort: the stratum's rank above the fingerprint's leading bits.
        shift = np.uint64(max(len(distinct), 1).bit_length())
        order = np.argsort(ranks.take(places) << (np.uint64(64) - shift) | prints >> shift)
        counts = np.bincount(places, minlength=len(distinct))[np.argsort(distinct)]
        size = max(self.least, min(self.budget // max(len(distinct), 1), self.most))
        place = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
        last, kept = order[place == size - 1], order[place < size]
        self._thresholds = dict(zip(strata[last].tolist(), prints[last].tolist(), strict=True))
        self.parts = [(WindowBatch.concatenate(batches).take(kept), strata[kept], prints[kept])]


@attrs.define
class Survey:
    """What a first pass finds: what the data are, and a sample of them."""

    reservoir: Reservoir
    given: InputDigests = attrs.field(factory=InputDigests)

    labels: dict[int, str] = attrs.field(factory=dict)  # of all keys, by their codes

    def add_labels(self, columns: Columns, key: str) -> None:
        found = {label for label in read_labels(columns, key)[0][: 4 * _MAX_LABELS] if label}
        if len(found) > _MAX_LABELS or len(self.labels) > MAX_KEYS * _MAX_LABELS:
            raise columns.error(
                f"column {key} has more than {_MAX_LABELS} values, and a unit may be split into "
                f"{MAX_GROUPS} groups at most; if it holds measurements, use --variable {key}"
            )
        self.labels |= {label_code(key, label): label for label in found}

    def merge(self, other: "Survey") -> Self:
        self.labels |= other.labels
        self.given.merge(other.given)
        self.reservoir.merge(other.reservoir)
        return self
