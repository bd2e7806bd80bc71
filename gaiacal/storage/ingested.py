"""The bank's memory of the blocks of windows that it has been given."""

import json
from collections.abc import Iterable, Mapping

import numpy as np

from gaiacal.arrays import grouped
from gaiacal.instrument.clock import iso, time_of
from gaiacal.storage.store import Row, Store
from gaiacal.windows.digest import Digest, interval_and_slot, key_of


def _digest(row: Row) -> Digest:
    total, references = int(row["digest"][:16], 16), int(row["digest"][16:] or "0", 16)
    if "smallest" not in row:  # format 1 has no sketches
        return Digest(row["windows"], total, references=references)
    times = time_of(row["first_time"]), time_of(row["last_time"])
    smallest, had = np.frombuffer(row["smallest"], "<u8"), frozenset(json.loads(row["had"]))
    return Digest(row["windows"], total, times, smallest, had, references)


def known_blocks(
    store: Store, purpose: str, keys: Iterable[int], series_of: Mapping[int, Iterable[int]]
) -> dict[int, list[Digest]]:
    """The blocks that the bank has already had in the intervals and slots of these keys, by key."""
    known: dict[int, list[Digest]] = {}
    where = "purpose = ? and series = ? and slot between ? and ?"
    for interval, places in grouped(map(interval_and_slot, keys), lambda place: place[0]).items():
        slots = min(places)[1], max(places)[1]
        for series in series_of.get(interval, ()):
            for row in store.select("ingested", where, purpose, series, *slots, beside="sketches"):
                known.setdefault(key_of(interval, row["slot"]), []).append(_digest(row))
    return known


def remember_blocks(
    store: Store, purpose: str, blocks: Iterable[tuple[int, Digest]], series: Mapping[int, int]
) -> None:
    """Record these (key, digest) blocks. Those whose interval is not in `series` are left out."""
    rows = []
    for key, digest in blocks:
        interval, slot = interval_and_slot(key)
        if interval in series:
            row = {"purpose": purpose, "series": series[interval], "slot": slot}
            row["windows"] = digest.windows
            row["digest"] = f"{digest.total:016x}{digest.references:x}"
            row |= {"first_time": iso(digest.times[0]), "last_time": iso(digest.times[1])}
            smallest = digest.smallest.astype("<u8").tobytes()
            rows.append(row | {"had": json.dumps(sorted(digest.had)), "smallest": smallest})
    store.insert("ingested", rows, beside="sketches")


def forget_blocks(store: Store, purpose: str, series: int, slot: int | None = None) -> None:
    """Forget a series' blocks in one slot, or in all, so that their windows can be given again."""
    where = "purpose = ?1 and series = ?2 and (?3 is null or slot = ?3)"
    store.delete("ingested", where, purpose, series, slot, beside="sketches")
