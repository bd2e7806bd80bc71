"""Running work on Dask."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from typing import Any, TypeVar

import attrs
from threadpoolctl import threadpool_limits

from gaiacal.errors import ClusterError, MissingExtraError, require_version
from gaiacal.threads import in_order
from gaiacal.version import __version__

Result = TypeVar("Result")

CONNECT_S = 10
NO_WORKERS_S = 60
_POLL_S = 2


def _run(task: Callable[[], Result], version: str) -> Result:
    require_version(version)  # a worker may have joined since the start
    with threadpool_limits(1):
        return task()


@attrs.frozen
class Cluster:
    """A connection to Dask. Tasks only read and compute, so a lost worker's may be repeated."""

    address: str
    client: Any

    @classmethod
    @contextmanager
    def connect(cls, address: str) -> Iterator["Cluster"]:
        distributed = MissingExtraError.imported("distributed", "cluster")
        dask = MissingExtraError.imported("dask", "cluster")
        if not isinstance(address, str) or not address.strip():
            raise ClusterError("the scheduler's address is empty; give one like tcp://host:8786")
        try:
            client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ClusterError(
                f"cannot reach a Dask scheduler at {address}; check the address, "
                "start one with `dask scheduler`, or leave --scheduler out"
            ) from error
        with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
            # Ask through importlib, since another version of gaiacal may lack any function of ours
            # that could answer.
            versions = client.run(partial(metadata.version, "gaiacal"), on_error="return")
            for worker, version in versions.items():
                if isinstance(version, str) and version != metadata.version("gaiacal"):
                    raise ClusterError(
                        f"the worker at {worker} has gaiacal {version}, and this is {__version__}; "
                        "install one version everywhere"
                    )
            yield cls(address, client)

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """Run the tasks, a bounded number at a time, and yield each result once, in order."""
        # Binding the arguments keeps Dask from searching them for other tasks.
        bound = (partial(function, *arguments) for arguments in tasks)
        futures = (self.client.submit(_run, task, __version__, pure=False) for task in bound)
        return map(self._result, in_order(futures, 2 * max(self._threads(), 1) - 1))

    def _threads(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except (OSError, RuntimeError, AttributeError) as error:
            raise self._lost(error) from error

    def _result(self, future: Any) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        last_seen = time.monotonic()
        while True:
            try:
                return future.result(timeout=_POLL_S)
            except TimeoutError:
                if future.status == "error":  # the task itself raised the TimeoutError
                    raise
                if self._threads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > NO_WORKERS_S:
                    raise ClusterError(
                        f"the scheduler at {self.address} has had no workers for "
                        f"{NO_WORKERS_S} s; start some with `dask worker`"
                    ) from None
            except (KilledWorker, CancelledError) as error:
                raise self._lost(error) from error

    def _lost(self, error: BaseException) -> ClusterError:
        return ClusterError(
            f"the cluster at {self.address} stopped working ({type(error).__name__}); "
            "nothing was written, so check its logs and run again"
        )
