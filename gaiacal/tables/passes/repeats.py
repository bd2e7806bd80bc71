"""Which of a run's windows are left out, since they were given before or have a stray date."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from gaiacal.arrays import Array, among, group_rows
from gaiacal.instrument.clock import DAY, NO_TIME, iso
from gaiacal.tables.passes.digests import Block, InputDigests, row_numbers
from gaiacal.windows.digest import ALL_TIME, UNTIMED, Digest, TimeRange, span_and_slot

_STRAY_GAP = 100 * DAY  # the least gap from the other times; their own span, if that is longer
# Strays are at most this share of all windows at each end of the times, and this many in one slot.
_STRAY_SHARE, _STRAY_WINDOWS = 0.02, 5


@attrs.frozen(eq=False)
class Repeats:
    """The windows that the bank has had, or that come more than once in a run.

    Args:
        known: The sorted fingerprints of earlier windows.
        copies: The sorted `row_numbers` of windows that repeat an earlier row of this run.
        ranges: The times to leave out of each block that repeats another, where there were too many
            windows to keep every fingerprint.
    """

    known: Array = attrs.Factory(lambda: np.zeros(0, np.uint64))
    copies: Array = attrs.Factory(lambda: np.zeros(0, np.int64))
    ranges: Mapping[Block, list[TimeRange]] = attrs.Factory(dict)

    @classmethod
    def of(
        cls, given: InputDigests, stored: Mapping[int, Sequence[Digest]], kept: Sequence[Array] = ()
    ) -> Self:
        """Find the repeats among the windows that a run is `given`.

        `stored` has the digests of the bank's blocks by key, and `kept` its other fingerprints.
        """
        whole = [old.smallest for olds in stored.values() for old in olds if old.is_whole]
        known = np.sort(np.concatenate([np.zeros(0, np.uint64), *kept, *whole]))
        sketched = {key: [old for old in olds if not old.is_whole] for key, olds in stored.items()}
        ranges = {block: found for block, found in given.repeats(sketched) if block[1] >= 0}
        if len(known) and given.every is not None:
            known = known[among(known, given.prints())]
        return cls(known, given.copies(), ranges)

    def __bool__(self) -> bool:
        return bool(len(self.known) or len(self.copies) or self.ranges)

    def among(self, source: int, first_row: int, keys: Array, prints: Array, times: Array) -> Array:
        """Whether each window of a batch, which starts at this row of this source, is a repeat."""
        repeated = among(prints, self.known)
        repeated |= among(row_numbers(source, first_row, len(keys)), self.copies)
        for key, rows in group_rows(keys).items() if self.ranges else ():
            for first, last in self.ranges.get((source, key), ()):
                repeated[rows] |= (first <= times[rows]) & (times[rows] <= last)
        return repeated


def is_stray(times: Array, plausible: TimeRange) -> Array:
    """Whether each time is known, and lies outside the `plausible` range."""
    return np.asarray((times != NO_TIME) & ((times < plausible[0]) | (times > plausible[1])))


def plausible_times(given: InputDigests, slot_ns: int) -> tuple[TimeRange, list[str]]:
    """The range of a run's times without its strays, and a warning that names any strays.

    Strays are a few times that lie far from all the others, as one with a mistyped year does.
    `slot_ns` is the length of the slots of the blocks that are `given`.
    """
    counts = Counter[int]()
    for (_, key), count in given.counts.items():
        counts[span_and_slot(key)[1]] += count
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
