"""Giving memory back to the system, which allocators put off; and arrays that wait on disk."""

import contextlib
import ctypes
import math
import mmap
import os
import sys
import tempfile
import threading
import weakref
from typing import BinaryIO, Self

import numpy as np

from gaiacal.arrays import Array

MANY_UNITS = 32  # from so many on, their large arrays wait on the shelf
_MAPPED_FROM, _SHELF = 2**19, 2**26  # bytes


def mapped_zeros(shape: tuple[int, ...], kind: type = float) -> Array:
    """For large arrays that threads make and drop: `malloc` would keep their memory."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    if size < _MAPPED_FROM:
        return np.zeros(shape, kind)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), kind).reshape(shape)


def release_unused() -> None:
    """What the threads of one stage have freed is otherwise of no use to those of the next."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError, TypeError):  # only the GNU C library has it
        ctypes.CDLL(None).malloc_trim(0)


class _Shelf(mmap.mmap):
    """A temporary file, which goes with the last of its arrays."""

    file: BinaryIO
    room: int

    def __new__(cls, size: int) -> Self:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        file.truncate(size)
        shelf = super().__new__(cls, file.fileno(), size)
        weakref.finalize(shelf, file.close)
        shelf.file, shelf.room = file, size
        return shelf

    def put(self, values: Array) -> Array:
        """By a write, since a full disk would kill a process that went through the map."""
        start = len(self) - self.room
        self.room -= values.nbytes + -values.nbytes % mmap.PAGESIZE
        self.file.seek(start)
        values.tofile(self.file)
        return np.ndarray(values.shape, values.dtype, self, start)


_shelves: weakref.WeakValueDictionary[tuple[int, int], _Shelf] = weakref.WeakValueDictionary()


def shelved(values: Array) -> Array:
    """A copy on disk, which takes memory only from its use until `put_back`.

    If it is there already, or the disk is full, it is the array itself.
    """
    if isinstance(values.base, _Shelf):
        return values
    owner, values = (os.getpid(), threading.get_ident()), np.ascontiguousarray(values)
    with contextlib.suppress(OSError):
        if (shelf := _shelves.get(owner)) is None or shelf.room <= values.nbytes:
            shelf = _shelves[owner] = _Shelf(_SHELF + values.nbytes)
        return shelf.put(values)
    return values


def put_back(*arrays: Array) -> None:
    """Free the memory of those that are `shelved`. They keep their values."""
    for each in arrays:
        if isinstance(shelf := each.base, _Shelf) and each.size and hasattr(shelf, "madvise"):
            start = each.ctypes.data - np.frombuffer(shelf, np.uint8).ctypes.data
            shelf.madvise(mmap.MADV_DONTNEED, start, each.nbytes)
