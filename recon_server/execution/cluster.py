"""Frames on a Dask cluster.

A frame travels inside its task, so the scheduler can run it again if a worker dies. A calibration
is a task's result: it stays on the cluster, and is copied once to each worker that needs it.
"""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, Generic, TypeVar

from protocol import limits
from protocol.errors import ScanError, import_extra

T = TypeVar("T")

_CONNECT_TIMEOUT_S = 10
_POLL_S = 1.0
_FRAMES_PER_THREAD = 2  # one at work, and one on its way


class ClusterJob(Generic[T]):
    def __init__(self, future: Any, cluster: "ClusterExecutor") -> None:
        self.future, self._cluster = future, cluster

    def result(self) -> T:
        staffed_at = time.monotonic()
        while True:
            try:
                return self.future.result(_POLL_S)
            except TimeoutError:
                if self._cluster.threads():
                    staffed_at = time.monotonic()
                elif time.monotonic() - staffed_at > limits.SILENCE_S:
                    raise ScanError(f"the cluster has had no worker for {limits.SILENCE_S:g} s") from None
            except (CancelledError, self._cluster.killed_worker) as error:
                raise ScanError(f"the cluster lost a frame for good ({type(error).__name__})") from None

    def cancel(self) -> None:
        self.future.release()


class ClusterExecutor:
    def __init__(self, address: str) -> None:
        distributed = import_extra("distributed", "cluster")
        self.killed_worker: type[Exception] = distributed.KilledWorker
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ScanError(f"no Dask scheduler at {address}: {error}") from None

    def threads(self) -> int:
        if self._client.status != "running":
            return 0
        try:
            return sum(self._client.nthreads().values())
        except OSError:
            return 0

    @property
    def capacity(self) -> int:
        return _FRAMES_PER_THREAD * max(self.threads(), 2)

    def submit(self, function: Callable[..., T], *arguments: Any) -> ClusterJob[T]:
        if self._client.status != "running":
            raise ScanError("the server has lost its connection to the Dask scheduler")
        inputs = [argument.future if isinstance(argument, ClusterJob) else argument for argument in arguments]
        return ClusterJob(self._client.submit(function, *inputs, pure=False), self)

    def close(self) -> None:
        self._client.close()
