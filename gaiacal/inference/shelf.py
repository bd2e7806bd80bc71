"""Arrays that wait in a temporary file, from one sweep over many data sets to the next."""

import tempfile
import threading
import weakref
from collections.abc import Callable

import numpy as np

from gaiacal.arrays import Array


class Shelf:
    """They are kept in single precision. Any thread may use it."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(buffering=0), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, values: Array) -> Callable[[], Array]:
        """Returns what fetches them. If the disk is full, they stay in memory."""
        narrow, shape = np.ascontiguousarray(values, np.float32), values.shape
        with self._lock:
            start = self._file.seek(0, 2)
            try:
                narrow.tofile(self._file)
            except OSError:
                return lambda: narrow.astype(float)
        return lambda: self._fetch(start, shape)

    def _fetch(self, start: int, shape: tuple[int, ...]) -> Array:
        with self._lock:
            self._file.seek(start)
            values = np.fromfile(self._file, np.float32, np.prod(shape))
        return values.reshape(shape).astype(float)
