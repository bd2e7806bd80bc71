"""Keeping other libraries' warnings from the user, in a way that is safe in threads.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave every warning silenced for good. Here a filter is added that matches in one thread only.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import attrs

_one_at_a_time = threading.RLock()  # astropy itself uses `catch_warnings`


@attrs.frozen(eq=False)
class _Listener:
    """Takes the place of a warning filter's message pattern.

    It matches only the warnings that its own thread raises, and records their texts.
    """

    thread: int
    heard: list[str]

    def match(self, message: str) -> bool:
        if ours := threading.get_ident() == self.thread:
            self.heard.append(message)
        return ours


@contextmanager
def overheard() -> Iterator[list[str]]:
    """Hide the warnings that this thread raises in the block, and yield a list of their texts."""
    listener = _Listener(threading.get_ident(), [])

    with _one_at_a_time:
        warnings.filterwarnings("ignore", "(?!)")  # matches none, but forgets which were shown
        filters: Any = warnings.filters
        filters.insert(0, ours := ("ignore", listener, Warning, None, 0))
        try:
            yield listener.heard
        finally:
            with suppress(ValueError):  # someone has reset the filters meanwhile
                filters.remove(ours)
