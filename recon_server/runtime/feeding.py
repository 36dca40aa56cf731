"""A generator that pulls its items, run as something that is handed them one at a time."""

import queue
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Generic, TypeVar

from recon_server.runtime.threads import as_this_job

T = TypeVar("T")
R = TypeVar("R")

_Request = tuple[list[Any], Callable[[], AbstractContextManager[None]]] | None  # no item ends the series


class Feeder(Generic[T, R]):
    """The generator has a thread of its own, which runs only during `feed`, and ends when this object does."""

    def __init__(self, method: Callable[[Iterator[T]], Iterable[R]]) -> None:
        self._requests: queue.SimpleQueue[_Request] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[tuple[list[R], bool] | BaseException] = queue.SimpleQueue()
        self._ended = False
        threading.Thread(target=_run, args=[method, self._requests, self._replies], name="series", daemon=True).start()
        weakref.finalize(self, self._requests.put, None)

    def feed(self, item: T | None) -> list[R]:
        """What it yields until it asks for another item. None tells it that no more will come."""
        if self._ended:
            return []
        self._ended = True
        self._requests.put(([] if item is None else [item], as_this_job()))
        if isinstance(reply := self._replies.get(), BaseException):
            raise reply
        results, self._ended = reply
        return results


class _Abandoned(BaseException):
    """Not an Exception, which the generator might catch."""


def _run(method: Callable[[Iterator[Any]], Iterable[Any]], requests: Any, replies: Any) -> None:
    results: list[Any] = []
    with ExitStack() as job:

        def receive() -> list[Any]:
            job.close()
            if (request := requests.get()) is None:
                raise _Abandoned
            job.enter_context(request[1]())
            return request[0]

        def items(given: list[Any]) -> Iterator[Any]:
            while given:
                yield given.pop()
                replies.put((results.copy(), False))
                results.clear()
                given = receive()

        try:
            for result in method(items(receive())):
                results.append(result)
            replies.put((results, True))
        except _Abandoned:
            pass
        except BaseException as error:  # `feed` raises it
            replies.put(error)
