"""Which of a run's windows are left out, since they were given before or have a stray date."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, among, group_rows
from gaiacal.instrument.clock import DAY, NO_TIME, iso
from gaiacal.tables.passes.digests import Block, InputDigests, fingerprints, row_numbers
from gaiacal.windows.batch import WindowBatch
from gaiacal.windows.digest import (
    ALL_TIME,
    UNTIMED,
    Digest,
    TimeRange,
    block_keys,
    interval_and_slot,
)

_STRAY_GAP = 100 * DAY  # the least gap from the other times; their own span, if that is longer
# Strays are at most this share of all windows at each end of the times, and this many in one slot.
_STRAY_SHARE, _STRAY_WINDOWS = 0.02, 5


GIVEN_BEFORE, STRAY = -3, -4  # these stand in place of the index of a window's interval
Stored = Mapping[int, Sequence[Digest]]
LEFT_OUT = {GIVEN_BEFORE: "given before", STRAY: "stray date"}


@attrs.frozen(eq=False)
class Repeats:
    """The windows that the bank has had, that come more than once in a run, or have a stray date.

    Args:
        known: The sorted fingerprints of earlier windows.
        copies: The sorted `row_numbers` of windows that repeat an earlier row of this run.
        ranges: The times to leave out of each block that repeats another, where there were too many
            windows to keep every fingerprint.
        plausible: The range of the run's times without its strays.
        warnings: A warning that names the strays, if there are any.
    """

    known: Array = attrs.Factory(lambda: np.zeros(0, np.uint64))
    copies: Array = attrs.Factory(lambda: np.zeros(0, np.int64))
    ranges: Mapping[Block, list[TimeRange]] = attrs.Factory(dict)
    plausible: TimeRange = ALL_TIME
    warnings: Sequence[str] = ()

    @classmethod
    def of(
        cls, given: InputDigests, slot_ns: int, stored: Stored, kept: Sequence[Array] = ()
    ) -> Self:
        """Find the repeats among the windows that a run is `given`, in slots of time of `slot_ns`.

        `stored` has the digests of the bank's blocks by key, and `kept` its other fingerprints.
        """
        whole = [old.smallest for olds in stored.values() for old in olds if old.is_whole]
        known = np.sort(np.concatenate([np.zeros(0, np.uint64), *kept, *whole]))
        sketched = {key: [old for old in olds if not old.is_whole] for key, olds in stored.items()}
        ranges = {block: found for block, found in given.repeats(sketched) if block[1] >= 0}
        if len(known) and given.every is not None:
            known = known[among(known, given.prints())]
        return cls(known, given.copies(), ranges, *_plausible_times(given, slot_ns))

    def __bool__(self) -> bool:
        return bool(len(self.known) or len(self.copies) or self.ranges or self.warnings)

    def mark(
        self, interval: Array, batch: WindowBatch, start: tuple[int, int], slot_ns: int
    ) -> None:
        """Put `GIVEN_BEFORE` or `STRAY` in place of the `interval` of each such window.

        `start` is the number of the batch's table, and its first row in that table.
        """
        if not self:
            return
        times, (first, last) = batch.time, self.plausible
        interval[(interval >= 0) & (times != NO_TIME) & ((times < first) | (times > last))] = STRAY
        repeated = among(fingerprints(batch), self.known)
        repeated |= among(row_numbers(*start, len(batch)), self.copies)
        if self.ranges:
            for key, rows in group_rows(block_keys(interval, times, slot_ns)).items():
                for first, last in self.ranges.get((start[0], key), ()):
                    repeated[rows] |= (first <= times[rows]) & (times[rows] <= last)
        interval[(interval >= 0) & repeated] = GIVEN_BEFORE


def _plausible_times(given: InputDigests, slot_ns: int) -> tuple[TimeRange, list[str]]:
    """The range of a run's times without its strays, and a warning that names any strays.

    Strays are a few times that lie far from all the others, as one with a mistyped year does.
    `slot_ns` is the length of the slots of the blocks that are `given`.
    """
    counts = Counter[int]()
    for (_, key), count in given.counts.items():
        counts[interval_and_slot(key)[1]] += count
    del counts[UNTIMED]
    if counts.total() * _STRAY_SHARE < 1:
        return ALL_TIME, []
    slots, windows = np.array(sorted(counts.items())).T
    places = np.searchsorted(windows.cumsum() / counts.total(), (_STRAY_SHARE, 1 - _STRAY_SHARE))
    low, high = slots[places]
    gap = max(high - low, _STRAY_GAP // slot_ns, 1)
    usual = slots[(low - gap <= slots) & (slots <= high + gap) | (windows > _STRAY_WINDOWS)]
    if not len(stray := slots[(slots < usual[0]) | (slots > usual[-1])]):
        return ALL_TIME, []
    dates = ", ".join(str(iso(slot * slot_ns))[:10] for slot in stray[:3].tolist())
    warning = (
        f"a few windows are dated far from all the others ({dates}), and were left out; correct "
        "their times, or give them in a run of their own"
    )
    return (int(usual[0]) * slot_ns, int(usual[-1] + 1) * slot_ns - 1), [warning]
