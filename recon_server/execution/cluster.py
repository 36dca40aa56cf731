"""Frames on a Dask cluster.

A frame travels inside its task, so the scheduler can run it again if a worker dies. A calibration
is a task's result: it stays on the cluster, and is copied once to each worker that needs it.
"""

import asyncio
import itertools
import logging
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

from protocol import limits
from protocol.errors import ScanError, ScanInterruptedError, import_extra
from recon_server.execution.interface import ABANDONED, Finished
from recon_server.plugins.isolation import Watch, new_worker
from recon_server.runtime.threads import supervised
from recon_server.runtime.workers import Worker

T = TypeVar("T")

_TIMEOUT_S = 10
_POLL_S = 0.5
_FRAMES_PER_THREAD = 2  # one running, and one being transferred
_WANTED = ("waiting", "ready", "executing", "resumed", "memory")  # states of a task
_LOST = "the server has lost its Dask scheduler, and is reconnecting"
_NO_WORKER = "the cluster has no worker"
_WORKER_LOST = "the cluster has lost the worker that held a series"

# In the process of a Dask worker: that worker, and the processes for users' code by scan.
_hosts: set[Any] = set()
_workers: dict[str, Worker] = {}
_workers_lock = threading.Lock()

log = logging.getLogger(__name__)


class Cluster:
    """The connection to the scheduler, which reconnects for as long as the scheduler is away."""

    def __init__(self, address: str) -> None:
        self.distributed, self._address = import_extra("distributed", "cluster"), address
        warnings.filterwarnings("ignore", "Sending large graph")
        # For debugging, Dask keeps its last thousand messages of under 1 MB, and ours hold frames.
        import_extra("dask", "cluster").config.set({"distributed.admin.low-level-log-length": 0})
        self.client: Any = None  # None while the scheduler is away
        self.threads = 0
        self._closing = threading.Event()
        try:
            self._connect()
        except (OSError, ValueError) as error:
            raise ScanError(f"no Dask scheduler at {address}: {error}") from None
        threading.Thread(target=self._watch, name="cluster", daemon=True).start()

    @property
    def connected(self) -> bool:
        return (client := self.client) is not None and client.status == "running"

    @property
    def trouble(self) -> str | None:
        """Why it cannot take a scan now."""
        return _LOST if not self.connected else None if self.threads else _NO_WORKER

    def executor(self) -> "ClusterExecutor":
        return ClusterExecutor(self)

    def close(self) -> None:
        self._closing.set()
        self._disconnect()

    def _connect(self) -> None:
        self.client = self.distributed.Client(self._address, timeout=_TIMEOUT_S, set_as_default=False)
        self._count_threads()

    def _count_threads(self) -> None:
        # With a timeout, since a scheduler that is frozen or cut off leaves the connection open.
        self.threads = sum(self.client.sync(self.client.scheduler.ncores, callback_timeout=_TIMEOUT_S).values())

    def _disconnect(self) -> None:
        client, self.client = self.client, None
        if client is not None:
            with suppress(Exception):
                client.close(timeout=1)

    def _watch(self) -> None:
        while not self._closing.wait(_POLL_S):
            was_connected = self.client is not None
            try:
                if self.connected:
                    self._count_threads()
                    continue
                self._disconnect()
                if was_connected:
                    log.warning(_LOST)
                self._connect()
                log.info("the Dask scheduler is back")
            except Exception:  # Dask raises many kinds for a scheduler that is gone
                if was_connected and self.client is not None:
                    log.warning(_LOST)
                self._disconnect()


class ClusterJob(Generic[T]):
    def __init__(self, future: Any, executor: "ClusterExecutor", cluster: Cluster) -> None:
        self.future, self._executor, self._cluster = future, executor, cluster
        self.proxy: Any = None  # of an actor, once it is made
        self._worker_seen_at: float | None = None
        self._done = done = threading.Event()
        future.add_done_callback(lambda _: done.set())

    def done_within(self, seconds: float) -> bool:
        if self._done.wait(seconds) or self.future.done():
            return True
        self._require_workers()
        return False

    def _require_workers(self) -> None:
        self._executor.require_scheduler()
        if self._worker_seen_at is None or self._cluster.threads:
            self._worker_seen_at = time.monotonic()
        elif time.monotonic() - self._worker_seen_at > limits.SILENCE_S:
            raise ScanError(f"the cluster has had no worker for {limits.SILENCE_S:g} s")

    def result(self) -> T:
        while True:
            try:
                return self.future.result(_POLL_S)
            except TimeoutError:
                if self.future.status == "error":  # the job itself raised it
                    raise
                self._require_workers()  # the result was lost with its worker, and is computed again
            except CancelledError:
                raise ScanInterruptedError(_LOST) from None
            except self._cluster.distributed.KilledWorker:
                raise ScanError("the cluster gave a frame up, since every worker that ran it died") from None
            except Exception as error:
                self._executor.require_scheduler()
                # Fetching a result can fail before Dask's client has noticed that the scheduler is gone.
                if isinstance(error, OSError) and self.future.status != "error":
                    raise ScanInterruptedError(_LOST) from None
                raise


class _ActorJob:
    """An actor's state is lost with its worker, so the client must then resume the scan."""

    def __init__(self, actor: ClusterJob[Any], item: Any, executor: "ClusterExecutor") -> None:
        self._actor, self._executor = actor.future, executor
        with actor.future.client.as_current():  # by which the proxy finds its client
            if actor.proxy is None:
                actor.proxy = actor.result()
            self._require_worker()
            self._future = actor.proxy.push(item)

    def _require_worker(self) -> None:
        self._executor.require_scheduler()
        if self._actor.status != "finished":
            raise ScanInterruptedError(_WORKER_LOST)

    def done_within(self, seconds: float) -> bool:
        with suppress(Exception):  # `result` raises it
            self._future.result(seconds)
        if not self._future.done():
            self._require_worker()
        return bool(self._future.done())

    def result(self) -> Any:
        try:
            return self._future.result()
        except OSError as error:
            if "Actor" not in str(error):  # the method's own
                raise
            raise ScanInterruptedError(_WORKER_LOST) from None


class ClusterExecutor:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._jobs: weakref.WeakSet[ClusterJob[Any]] = weakref.WeakSet()
        self._lock, self._closed = threading.Lock(), False
        self._scan, self._numbers = uuid.uuid4().hex, itertools.count()  # of its tasks' keys
        self.require_scheduler()

    @property
    def capacity(self) -> int:
        return _FRAMES_PER_THREAD * max(self._cluster.threads, 2)

    def require_scheduler(self) -> None:
        """A lost connection loses the calibrations on the cluster too, so the client must resume the scan."""
        if not (self._cluster.connected and self._cluster.client is self._client):
            raise ScanInterruptedError(_LOST)

    def submit(self, function: Callable[..., T], *arguments: Any) -> ClusterJob[T]:
        given = [each.result() if isinstance(each, Finished) else each for each in arguments]
        return self._submit(
            _on_worker, function, *(each.future if isinstance(each, ClusterJob) else each for each in given)
        )

    def resident(self, kind: type, *arguments: Any) -> Callable[[Any], "_ActorJob"]:
        """A Dask actor."""
        made: ClusterJob[Any] = self._submit(_Resident, kind, *arguments, actor=True)
        return lambda item: _ActorJob(made, item, self)

    def _submit(self, *call: Any, actor: bool = False) -> ClusterJob[Any]:
        with self._lock:
            if self._closed:
                raise ScanInterruptedError(ABANDONED)
            self.require_scheduler()
            try:
                future = self._client.submit(*call, key=f"{self._scan}-{next(self._numbers)}", actor=actor)
            except CancelledError:
                raise ScanInterruptedError(_LOST) from None
            self._jobs.add(job := ClusterJob[Any](future, self, self._cluster))
        return job

    def own_workers(self, timeout_s: float) -> Callable[[], Worker]:
        return partial(_worker_here, self._scan, timeout_s)

    def delay(self) -> str | None:
        return None if self._cluster.threads else _NO_WORKER

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for job in list(self._jobs):
                job.future.release()
                if job.proxy is not None:
                    job.proxy._future.release()  # or an actor that hangs would be kept for ever


def _dask_worker() -> Any:
    """Only a task's own thread can ask Dask for it, so it is noted for the threads that help."""
    import distributed

    _hosts.add(host := distributed.get_worker())
    return host


class _Resident:
    """Dask runs all actors of a worker on one thread, where a slow series would hold up those of other scans."""

    def __init__(self, kind: type, *arguments: Any) -> None:
        _dask_worker()
        self._push, self._thread = kind(*arguments).push, ThreadPoolExecutor(1)

    async def push(self, item: Any) -> Any:
        return await asyncio.wrap_future(self._thread.submit(self._push, item))


def _on_worker(function: Callable[..., T], *arguments: Any) -> T:
    worker = _dask_worker()
    key = worker.get_current_task()

    def require_wanted() -> None:
        task = worker.state.tasks.get(key)
        if task is None or task.state == "cancelled":
            raise ScanInterruptedError(ABANDONED)

    with supervised(require_wanted):
        return function(*arguments)


def _worker_here(scan: str, timeout_s: float) -> Worker:
    """It ends once the Dask worker neither runs nor holds a task of the scan, which also follows a server's death."""

    def end_with_scan(worker: Worker) -> None:
        idle_polls = 0
        while idle_polls < 2:
            time.sleep(_POLL_S)
            tasks = [task for host in list(_hosts) for task in list(host.state.tasks.values())]
            wanted = any(str(task.key).startswith(scan) and task.state in _WANTED for task in tasks)
            idle_polls = 0 if wanted else idle_polls + 1
        with _workers_lock:
            del _workers[scan]
        worker.close()

    def count(nbytes: int) -> str | None:
        limit = next(iter(_hosts)).memory_manager.memory_limit
        return f"a Dask worker's limit of {limit / limits.MIB:,.0f} MiB" if limit and nbytes > limit else None

    with _workers_lock:
        if scan not in _workers:
            _workers[scan] = worker = new_worker()
            worker.watch = Watch(worker, timeout_s, count)
            threading.Thread(target=end_with_scan, args=[worker], name="plug-ins", daemon=True).start()
        return _workers[scan]
