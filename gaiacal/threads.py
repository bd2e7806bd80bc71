"""How many threads gaiacal uses, and the one way in which it starts them.

Kernels release the GIL and run on threads that live only as long as one call. With no pool
left behind, a process may fork at any time, and several threads may call in at once.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import TypeVar

from gaiacal.errors import SettingError

Item = TypeVar("Item")
Result = TypeVar("Result")

_chosen: int | None = None
_inside = threading.local()


def set_threads(count: int | None) -> None:
    """Set the number of threads. None means `GAIACAL_THREADS`, or else every core.

    Args:
        count: The number of threads, or None for that default.
    """
    global _chosen
    if count is not None and (not isinstance(count, Integral) or count < 1):
        raise SettingError(f"the number of threads must be at least 1, not {count}", count)
    _chosen = count


def thread_count() -> int:
    """The number of threads for the next piece of work: 1 within one of our own threads."""
    if getattr(_inside, "worker", False):
        return 1
    if _chosen is not None:
        return _chosen
    if text := os.environ.get("GAIACAL_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise SettingError(f"GAIACAL_THREADS must be 1 or more, not {text!r}", text)
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _mark_worker() -> None:
    _inside.worker = True


def in_order(futures: Iterable[Item], ahead: int) -> Iterator[Item]:
    """Yield `futures`, which start as they are made, while so many later ones are running."""
    running: deque[Item] = deque()
    for future in futures:
        running.append(future)
        if len(running) > ahead:
            yield running.popleft()
    yield from running


def stream_map(
    work: Callable[[Item], Result], items: Iterable[Item], ahead: int = 0
) -> Iterator[Result]:
    """`map` on threads: results in order, and only a few items in memory at once.

    `ahead` lets so many more items start before an earlier one has finished. A single item runs in
    the calling thread, so that its own work can use the threads.
    """
    count = thread_count()
    if count == 1 or (isinstance(items, Sized) and len(items) == 1):
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(count, initializer=_mark_worker)
    try:
        for future in in_order((pool.submit(work, item) for item in items), count + ahead):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on threads, for items that are all in memory."""
    items = list(items)
    return list(stream_map(work, items, len(items)))
