"""Giving memory back to the system, which allocators put off."""

import contextlib
import ctypes
import math
import mmap

import numpy as np

from gaiacal.arrays import Array

_MAPPED_FROM = 2**19  # bytes


def mapped_zeros(shape: tuple[int, ...], kind: type = float) -> Array:
    """For large arrays that threads make and drop: `malloc` would keep their memory."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    if size < _MAPPED_FROM:
        return np.zeros(shape, kind)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), kind).reshape(shape)


def release_unused() -> None:
    """What the threads of one stage have freed is otherwise of no use to those of the next."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # only the GNU C library has it
        ctypes.CDLL(None).malloc_trim(0)
