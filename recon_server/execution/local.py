"""Frames on a pool of threads. The numerics release the GIL."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from recon_server.numerics.threads import CORES

T = TypeVar("T")


class LocalExecutor:
    def __init__(self, threads: int = CORES) -> None:
        self.capacity = threads + 1
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="frame")

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        # Jobs start in order, so one that is waited for is already running.
        return self._pool.submit(lambda: function(*(a.result() if isinstance(a, Future) else a for a in arguments)))

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
