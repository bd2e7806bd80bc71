"""Keeping in memory what the intervals of a bank hold, for those that windows have asked for."""

import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import attrs
import numpy as np

from gaiacal.arrays import Array
from gaiacal.kernels.line.packing import PackedProfiles
from gaiacal.profiles.coverage import Coverage

_NOT_LOADED = -2
MAX_LOADED = 4096  # intervals, of about 25 kB each

Stackable = TypeVar("Stackable", PackedProfiles, Coverage)


@attrs.frozen(eq=False)
class _Loaded(Generic[Stackable]):
    singles: dict[int, Stackable]
    stack: Stackable
    place: Array  # each interval's index in the stack, or `_NOT_LOADED`; a last entry serves −1


class IntervalCache(Generic[Stackable]):
    """Keeps in memory the profiles or the coverage of the intervals that windows have asked for."""

    def __init__(self, count: int, kind: type[Stackable], load: Callable[[int], Stackable]) -> None:
        self._intervals = count
        self._kind: type[Stackable] = kind
        self._load: Callable[[int], Stackable] = load
        self._loaded: _Loaded[Stackable] = self._stacked({})
        self._locks: dict[int, threading.Lock] = {}  # by process: a fork may copy a held lock

    def __call__(self, interval: Array) -> tuple[Stackable, Array]:
        """A stack that holds these intervals, and each interval's index in it."""
        loaded = self._loaded
        place = loaded.place.take(interval)
        if place.min(initial=0) == _NOT_LOADED:
            wanted = set(np.flatnonzero(np.bincount(interval[interval >= 0])).tolist())
            with self._locks.setdefault(os.getpid(), threading.Lock()):
                loaded = self._loaded
                if not wanted <= loaded.singles.keys():
                    kept = loaded.singles if len(loaded.singles) < MAX_LOADED else {}
                    new = {n: loaded.singles.get(n) or self._load(n) for n in wanted - kept.keys()}
                    loaded = self._loaded = self._stacked(kept | new)
            place = loaded.place.take(interval)
        return loaded.stack, place

    def _stacked(self, singles: dict[int, Stackable]) -> _Loaded[Stackable]:
        place = np.append(np.full(self._intervals, _NOT_LOADED), -1).astype(np.int32)
        place[list(singles)] = np.arange(len(singles))
        return _Loaded(singles, self._kind.stack(list(singles.values())), place)
