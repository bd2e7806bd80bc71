"""Mission events, at which validity intervals start."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from gaiacal.atomic import PathLike
from gaiacal.errors import TableError
from gaiacal.instrument import clock
from gaiacal.tables import cells
from gaiacal.tables.names import EVENT_TIME
from gaiacal.tables.reader import read_times
from gaiacal.tables.streams import open_stream


def read_events(path: PathLike, matching: Sequence[str] = ()) -> list[np.datetime64]:
    """When each event ended. With `matching`, only those whose description has one of the words.

    Numbers in `end` or `start` are OBMT revolutions; text is ISO 8601.
    """
    events: list[int] = []
    for columns in open_stream(path).batches():
        if (name := columns.first_of(*EVENT_TIME)) is None:
            raise columns.error(f"it has no column of times; name one {', '.join(EVENT_TIME)}")
        if name not in ("start", "end"):
            times = read_times(columns, name)
        elif pa.types.is_integer(kind := columns.raw(name).type) or pa.types.is_floating(kind):
            times = clock.from_obmt(columns.numbers(name).astype(float))
        else:
            times = cells.times(columns.raw(name))
        if (unknown := times <= clock.ALWAYS).any():
            raise columns.cell_error(
                name,
                int(unknown.argmax()),
                "give every event a time, all in OBMT revolutions or all in ISO 8601",
            )
        if matching:
            if "description" not in columns:
                raise columns.error("it has no description column to match; add one")
            described = [str(text).lower() for text in columns.raw("description").to_pylist()]
            times = times[[any(word.lower() in text for word in matching) for text in described]]
        events += times.tolist()
    if not events:
        raise TableError(
            f"{path}: no event {'matches' if matching else 'is listed'}; check the file"
        )
    return [np.datetime64(time, "ns") for time in sorted(set(events))]
