"""The decorator for compiled kernels."""

import logging
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_log = logging.getLogger(__name__)
COMPILING = "Compiling gaiacal's kernels. This takes up to a minute, and each is compiled once."


@cache
def _checksum_of_the_package() -> int:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only a kernel's own file, not the files of its steps and its constants. It
        # also cannot read an index that names a class which no longer exists. So each version of
        # the sources gets an index of its own.
        name = f"{self._impl.filename_base}-{_checksum_of_the_package():08x}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, "")

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _log.info(COMPILING)
        return compiled

    def save_overload(self, signature: Any, data: Any) -> None:
        # A full disk should cost the next run its compile time, not this run its result.
        with suppress(OSError):
            super().save_overload(signature, data)


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache the code wherever one may write.

    numba tries `NUMBA_CACHE_DIR`, the package's folder and then the user's cache folder.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so each run compiles
        compiled._cache = _Cache(function)  # noqa: SLF001  # numba has no public hook for this
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a part of a kernel. It is cached with the kernel that calls it.

    A step may not allocate arrays; in return it does no reference counting.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**_OPTIONS, **options, _nrt=False)(function))
