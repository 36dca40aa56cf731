"""Frames on this machine's threads. The numerics release the GIL.

Each scan has threads of its own, so none waits behind another's frames, whatever code they run. Scans that
are new or have computed little get priority: the jobs of the others pause briefly at their checkpoints.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, TypeVar
from weakref import WeakSet

from protocol.errors import ScanInterruptedError
from recon_server.execution.interface import ABANDONED, Finished
from recon_server.runtime.threads import CORES, supervised

T = TypeVar("T")

_PRIORITY_S = 1.0  # priority lasts for this much computing time; for an idle scan, this long after it opened
_TURN_S = 0.002  # the least time between two pauses
_PAUSE_RATIO, _LONGEST_PAUSE_S = 4, 0.1  # a long job keeps a fifth of its time, however many small scans come

_changed = threading.Condition()
_running: Counter["LocalExecutor"] = Counter()  # the number of running jobs, by scan
_open: "WeakSet[LocalExecutor]" = WeakSet()


class LocalJob(Generic[T]):
    def __init__(self, future: Future[T]) -> None:
        self._future = future

    def done_within(self, seconds: float) -> bool:
        try:
            self._future.exception(seconds)
        except TimeoutError:
            return False
        return True

    def result(self) -> T:
        return self._future.result()


class LocalExecutor:
    capacity = CORES + 1

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(CORES, thread_name_prefix="frame")
        self._closed = False
        self._computed_s = self._busy_since = 0.0
        self._opened_at, self._turns = time.monotonic(), threading.local()
        with _changed:
            _open.add(self)

    def submit(self, function: Callable[..., T], *arguments: Any) -> LocalJob[T]:
        with _changed:  # or `close` could shut the pool down after the check
            self._require_open()
            return LocalJob(self._pool.submit(self._run, function, arguments))

    def resident(self, kind: type, *arguments: Any) -> Callable[[Any], LocalJob[Any]]:
        return partial(self.submit, kind(*arguments).push)

    def own_workers(self, timeout_s: float) -> None:
        return None

    def delay(self) -> str | None:
        with _changed:
            return "other scans share the server's cores" if _running.keys() - {self} else None

    def close(self) -> None:
        with _changed:
            self._closed = True
            _open.discard(self)
            _changed.notify_all()
        self._pool.shutdown(wait=False)

    def _run(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        # Jobs start in order, so an argument's job has already started, and this wait cannot deadlock.
        values = [each.result() if isinstance(each, LocalJob | Finished) else each for each in arguments]
        with _changed:
            _changed.wait_for(lambda: self._closed or _running[self] < max(1, CORES // len(_running.keys() | {self})))
            self._require_open()
            if not _running[self]:
                self._busy_since = time.monotonic()
            _running[self] += 1
        try:
            with supervised(self._checkpoint):
                return function(*values)
        finally:
            with _changed:
                _running[self] -= 1
                if not _running[self]:
                    del _running[self]
                    self._computed_s += time.monotonic() - self._busy_since
                _changed.notify_all()

    def _checkpoint(self) -> None:
        self._require_open()
        if len(_open) > 1 and (turn_s := time.monotonic() - getattr(self._turns, "began", 0.0)) > _TURN_S:
            # A loop of short calls takes the GIL back at once, and would slow a small scan many times over.
            with _changed:
                _changed.wait_for(self._may_continue, min(_PAUSE_RATIO * turn_s, _LONGEST_PAUSE_S))
            self._turns.began = time.monotonic()

    def _may_continue(self) -> bool:
        return self._closed or self._has_priority() or not any(scan._has_priority() for scan in _open)

    def _has_priority(self) -> bool:
        if self in _running:
            return self._computed_s + time.monotonic() - self._busy_since < _PRIORITY_S
        return time.monotonic() - self._opened_at < _PRIORITY_S

    def _require_open(self) -> None:
        if self._closed:
            raise ScanInterruptedError(ABANDONED)
