"""Giving memory back to the system, which allocators put off."""

import contextlib
import ctypes
import sys


def release_unused() -> None:
    """Return freed memory, which the threads of a later stage could not use otherwise."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError, TypeError):  # only glibc has malloc_trim
        ctypes.CDLL(None).malloc_trim(0)
