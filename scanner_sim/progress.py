"""Long work that can be stopped, and that says how far it is. Loops call `checkpoint`, or run over `steps`."""

import atexit
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from protocol.errors import ScanError

T = TypeVar("T")

THREADS = 2  # enough to stay ahead of an echo train

_WORTH_TELLING_S = 0.7
_POLL_S = 0.05


class ScanCancelledError(ScanError):
    """The scan was stopped."""


@dataclass
class Activity:
    """What keeps the user waiting. Any thread may read it."""

    _latest: tuple[str, float] | None = None
    _since: float = field(default_factory=time.perf_counter)

    def report(self, what: str, fraction: float) -> None:
        self._latest = what, fraction

    def clear(self) -> None:
        """Call it when something else shows progress, such as readouts that leave."""
        self._latest, self._since = None, time.perf_counter()

    def __str__(self) -> str:
        if (latest := self._latest) is None or time.perf_counter() - self._since < _WORTH_TELLING_S:
            return ""
        return f"{latest[0]}, {latest[1]:.0%}"


_stopped: ContextVar[tuple[Callable[[], bool], ...]] = ContextVar("stopped", default=())
_activity: ContextVar[Activity | None] = ContextVar("activity", default=None)
_abandoned: list[threading.Thread] = []


@contextmanager
def stoppable(stopped: Callable[[], bool], activity: Activity | None = None) -> Iterator[None]:
    """Work within it ends at its next checkpoint once `stopped` is true, or that of an enclosing one."""
    stop_token, activity_token = _stopped.set((*_stopped.get(), stopped)), _activity.set(activity or _activity.get())
    try:
        yield
    finally:
        _stopped.reset(stop_token)
        _activity.reset(activity_token)


def checkpoint() -> None:
    for stopped in _stopped.get():
        if stopped():
            raise ScanCancelledError("the scan was stopped")


def report(what: str, fraction: float) -> None:
    checkpoint()
    if activity := _activity.get():
        activity.report(what, fraction)


def steps(items: Iterable[T], what: str, total: int, done: int = 0) -> Iterator[T]:
    """`items`, with a report before each. They are those from `done` on, of `total`."""
    for index, item in enumerate(items, done):
        report(what, index / total)
        yield item


def in_parallel(function: Callable[..., T], *arguments: Iterable[Any]) -> Iterator[T]:
    """As `map`, on a few threads. If the caller is interrupted they end at their next checkpoint, unwaited for."""
    pool, left = ThreadPoolExecutor(THREADS, "simulation"), threading.Event()
    try:
        with stoppable(left.is_set):
            futures = [pool.submit(copy_context().run, function, *own) for own in zip(*arguments, strict=True)]
        yield from (future.result() for future in futures)
    finally:
        left.set()
        pool.shutdown(wait=False, cancel_futures=True)


def background_thread(work: Callable[[], None], name: str, stopped: Callable[[], bool] = bool) -> threading.Thread:
    """A started thread that reports and stops as the caller does, and also once `stopped` is true."""
    with stoppable(stopped):
        thread = threading.Thread(target=partial(copy_context().run, work), name=name, daemon=True)
    thread.start()
    return thread


def awaited(work: Callable[[], T]) -> T:
    """Its result. It runs on another thread, so that the caller stops at once, however far off a checkpoint is."""
    outcome = Future[T]()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    abandon(background_thread(run, "preparation"))
    while not wait([outcome], _POLL_S).done:
        checkpoint()
    return outcome.result()


def abandon(thread: threading.Thread) -> None:
    """Leaves a thread to reach its end or its checkpoint. Only the interpreter's exit waits for that."""
    _abandoned[:] = [each for each in (*_abandoned, thread) if each.is_alive()]


@atexit.register
def _join_abandoned() -> None:
    """A thread that is left inside a C library can crash the interpreter's exit."""
    for thread in _abandoned:
        thread.join()
