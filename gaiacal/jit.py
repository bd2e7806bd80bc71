"""The decorator for compiled kernels."""

import logging
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_log = logging.getLogger(__name__)


@cache
def _sources_checksum() -> int:
    package = Path(__file__).parent
    files = [package / "jit.py", *sorted(package.glob("windows/*.py"))]
    return zlib.crc32(b"".join(path.read_bytes() for path in files))


class _Cache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba watches only a kernel's own file, not those of the steps that it calls.
        return (*super()._index_key(signature, codegen), _sources_checksum())

    def save_overload(self, signature: Any, data: Any) -> None:
        # A full disk should cost the next run its compile time, not this run its result.
        try:
            super().save_overload(signature, data)
        except OSError as error:
            _log.debug("compiled code was not cached: %s", error)


def kernel(function: Function) -> Function:
    """Compile on first use, without the GIL, and cache the code wherever one may write.

    numba tries `NUMBA_CACHE_DIR`, the package's folder and then the user's cache folder.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        _log.debug("no writable folder for compiled code; set NUMBA_CACHE_DIR")
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """Compile a part of a kernel. It is cached with the kernel that calls it.

    A step may not allocate arrays; in return it does no reference counting.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**_OPTIONS, **options, _nrt=False)(function))
