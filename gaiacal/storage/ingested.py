"""The bank's memory of the blocks of windows that it has been given."""

import json
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from gaiacal.arrays import grouped
from gaiacal.instrument.clock import iso, time_of
from gaiacal.storage.store import Row, Store
from gaiacal.windows.digest import Digest, interval_and_slot, key_of


def _stored(
    store: Store, purpose: str, series: int, first: int, last: int
) -> Iterator[tuple[Row, Digest]]:
    where = "purpose = ? and series = ? and slot between ? and ?"
    for row in store.select("ingested", where, purpose, series, first, last):
        digest = Digest(row["windows"], int(row["digest"][:16], 16))
        digest = digest._replace(references=int(row["digest"][16:] or "0", 16))
        for sketch in store.select("sketches", "id = ?", row["id"]):
            times = time_of(sketch["first_time"]), time_of(sketch["last_time"])
            smallest, had = np.frombuffer(sketch["smallest"], "<u8"), json.loads(sketch["had"])
            digest = digest._replace(times=times, smallest=smallest, had=frozenset(had))
        yield row, digest


def known_blocks(
    store: Store, purpose: str, keys: Iterable[int], series_of: Mapping[int, Iterable[int]]
) -> dict[int, list[Digest]]:
    """The blocks that the bank has already had in the intervals and slots of these keys, by key."""
    known: dict[int, list[Digest]] = {}
    for interval, places in grouped(map(interval_and_slot, keys), lambda place: place[0]).items():
        for series in series_of.get(interval, ()):
            for row, digest in _stored(store, purpose, series, min(places)[1], max(places)[1]):
                known.setdefault(key_of(interval, row["slot"]), []).append(digest)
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
            row |= {
                "windows": digest.windows,
                "digest": f"{digest.total:016x}{digest.references:x}",
            }
            row |= {"first_time": iso(digest.times[0]), "last_time": iso(digest.times[1])}
            smallest = digest.smallest.astype("<u8").tobytes()
            rows.append(row | {"had": json.dumps(sorted(digest.had)), "smallest": smallest})
    store.insert("ingested", rows, beside="sketches")


def forget_blocks(store: Store, purpose: str, series: int, slot: int | None = None) -> None:
    """Forget a series' blocks in one slot, or in all, so that their windows can be given again."""
    where = "purpose = ?1 and series = ?2 and (?3 is null or slot = ?3)"
    store.delete("ingested", where, purpose, series, slot, beside="sketches")
