"""Keys and digests that identify blocks of windows.

A block is the windows of one input in one unit's interval and one slot of time.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import FOREVER, NO_TIME

TimeRange: TypeAlias = tuple[int, int]  # both ends included
ALL_TIME = (NO_TIME, FOREVER)
_SLOT_BITS = 36  # enough for periods of a second
UNTIMED = -(2 ** (_SLOT_BITS - 1))


def block_keys(interval: Array, time: Array, slot_ns: int) -> Array:
    slot = np.where(time == NO_TIME, UNTIMED, time // slot_ns)
    return (interval.astype(np.int64) << _SLOT_BITS) + (slot - UNTIMED)


def key_of(interval: int, slot: int) -> int:
    return (interval << _SLOT_BITS) + slot - UNTIMED


def interval_and_slot(key: int) -> tuple[int, int]:
    interval, rest = divmod(key, 1 << _SLOT_BITS)
    return interval, rest + UNTIMED


class Digest(NamedTuple):
    """A summary of one block of windows, by which the block is recognised if it comes again."""

    windows: int
    total: int  # the sum of the windows' fingerprints
    times: TimeRange = ALL_TIME
    smallest: Array = np.zeros(0, np.uint64)  # the smallest fingerprints, in rising order
    had: frozenset[str] = frozenset()  # the optional inputs that came with the windows
    references: int = 0  # a checksum of their reference positions, or 0 if that is not known

    @property
    def is_whole(self) -> bool:
        """Whether the digest holds the fingerprint of every window in the block."""
        return len(self.smallest) == self.windows
