"""The bank's memory of the data that it has been given.

Data are known in blocks: the windows of one input in one span and one slot of time.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from gaiacal.arrays import Array
from gaiacal.instrument.clock import NO_TIME, iso, time_of
from gaiacal.passes.digests import Digest, InputDigests
from gaiacal.storage.store import Row, Store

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


def _stored(
    store: Store, purpose: str, series: int, first: int, last: int
) -> Iterator[tuple[Row, Digest]]:
    where = "purpose = ? and series = ? and slot between ? and ?"
    for row in store.select("ingested", where, purpose, series, first, last):
        digest = Digest(row["windows"], int(row["digest"], 16))
        for sketch in store.select("sketches", "id = ?", row["id"]):
            digest = digest._replace(
                times=(time_of(sketch["first_time"]), time_of(sketch["last_time"])),
                smallest=frozenset(np.frombuffer(sketch["smallest"], "<u8").tolist()),
                had=frozenset(json.loads(sketch["had"])),
            )
        yield row, digest


def known_blocks(
    store: Store, purpose: str, given: InputDigests, series_of_span: Mapping[int, Iterable[int]]
) -> dict[int, list[Digest]]:
    """By key: the blocks that the bank has had in the spans and slots of those `given`."""
    slots: dict[int, list[int]] = {}
    for _, key in given.rows:
        span, slot = span_and_slot(key)
        slots.setdefault(span, []).append(slot)
    known: dict[int, list[Digest]] = {}
    for span, own in slots.items():
        for series in series_of_span.get(span, ()):
            for row, digest in _stored(store, purpose, series, min(own), max(own)):
                known.setdefault(key_of(span, row["slot"]), []).append(digest)
    return known


def remember_blocks(
    store: Store,
    purpose: str,
    given: InputDigests,
    series: Mapping[int, int],
    had: Sequence[Iterable[str]],
) -> None:
    """Record the blocks of the spans that `series` maps. `had` is by source: see `Digest`."""
    entries, sketches = [], []
    for block in sorted(given.rows):
        span, slot = span_and_slot(block[1])
        if span in series:
            digest = given[block]
            place = {"purpose": purpose, "series": series[span], "slot": slot}
            entries.append(place | {"windows": digest.windows, "digest": f"{digest.total:016x}"})
            sketches.append(
                {
                    "first_time": iso(digest.times[0]),
                    "last_time": iso(digest.times[1]),
                    "had": json.dumps(sorted(had[block[0]])),
                    "smallest": np.array(sorted(digest.smallest), "<u8").tobytes(),
                }
            )
    ids = store.insert("ingested", entries)
    store.insert("sketches", [row | {"id": id} for row, id in zip(sketches, ids, strict=True)])


def forget_blocks(store: Store, purpose: str, series: int, slot: int | None = None) -> None:
    """Those of one slot, or of all, so that their windows can be given again."""
    where = "purpose = ?1 and series = ?2 and (?3 is null or slot = ?3)"
    store.delete(
        "sketches", f"id in (select id from ingested where {where})", purpose, series, slot
    )
    store.delete("ingested", where, purpose, series, slot)
