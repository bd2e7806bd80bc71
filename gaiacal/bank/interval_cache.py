"""Keeping in memory what the intervals of a bank hold, for those that windows have asked for."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

import numpy as np

from gaiacal.arrays import Array

_MAX_LOADED = 4096  # intervals, of about 25 kB each
Single = TypeVar("Single")
Stack = TypeVar("Stack")


def by_interval(
    load: Callable[[int], Single], stack: Callable[[list[Single]], Stack], size: int = _MAX_LOADED
) -> Callable[[Array], tuple[Stack, Array]]:
    """A function from windows' intervals to a `stack` of what `load` gives for those.

    It also returns each window's index in that stack, which is −1 where its interval is. What
    `load` gave is kept for the `size` intervals that were used last.
    """
    loaded = lru_cache(size)(load)
    stacked = lru_cache(2)(lambda intervals: stack([loaded(each) for each in intervals]))

    def find(interval: Array) -> tuple[Stack, Array]:
        present = np.bincount(interval + 1)[1:] > 0
        places = np.append(present.cumsum() - 1, -1).astype(np.int32)
        return stacked(tuple(np.flatnonzero(present).tolist())), places.take(interval)

    return find
