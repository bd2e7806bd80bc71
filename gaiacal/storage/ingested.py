"""The bank's memory of the data that it has been given.

Data are known in blocks: the windows of one input in one span and one slot of time.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import NO_TIME
from gaiacal.passes.survey import Block, InputDigests
from gaiacal.storage.store import Store

_SLOT_BITS = 36  # enough for periods of a second
UNTIMED = -(2 ** (_SLOT_BITS - 1))


def block_keys(span: Array, time: Array, slot_ns: int) -> Array:
    slot = np.where(time == NO_TIME, UNTIMED, time // slot_ns)
    return (span.astype(np.int64) << _SLOT_BITS) + (slot - UNTIMED)


def key_of(span: int, slot: int) -> int:
    return (span << _SLOT_BITS) + slot - UNTIMED


def span_and_slot(key: int) -> tuple[int, int]:
    span, rest = divmod(key, 1 << _SLOT_BITS)
    return span, rest + UNTIMED


def repeated_blocks(
    store: Store, purpose: str, given: InputDigests, series_of_span: Mapping[int, Iterable[int]]
) -> set[Block]:
    """The ledger's blocks that the bank, or an earlier input of this run, has had."""
    slots: dict[int, list[int]] = {}
    for _, key in given.counts:
        span, slot = span_and_slot(key)
        slots.setdefault(span, []).append(slot)
    known: dict[int, list[int]] = {}
    where = "purpose = ? and series = ? and slot between ? and ?"
    for span, own in slots.items():
        for series in series_of_span.get(span, ()):
            for row in store.select("ingested", where, purpose, series, min(own), max(own)):
                known.setdefault(key_of(span, row["slot"]), []).append(int(row["digest"], 16))
    return given.repeats(known)


def remember_blocks(
    store: Store, purpose: str, given: InputDigests, repeated: set[Block], series: Mapping[int, int]
) -> None:
    """Record the new blocks of the spans that `series` maps."""
    entries = []
    for block in sorted(given.counts.keys() - repeated):
        span, slot = span_and_slot(block[1])
        if span in series:
            entries.append(
                {
                    "purpose": purpose,
                    "series": series[span],
                    "slot": slot,
                    "windows": given.counts[block],
                    "digest": f"{given.digests[block]:016x}",
                }
            )
    store.insert("ingested", entries)
