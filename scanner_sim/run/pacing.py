"""When readouts leave: as fast as the server takes them, or by the sequence's clock."""

import math
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from protocol import limits
from scanner_sim.progress import abandon, background_thread
from scanner_sim.source import Block, Item
from scanner_sim.steering import Pause

T = TypeVar("T")
Wait = Callable[[float], None]  # serves the link for up to so many seconds

BATCH_BYTES = 5 * limits.MIB
FLUSH_S = 0.002
_AHEAD = 2
_POLL_S = 0.002
_HEAD_START_S = 1.0
_LONGEST_WAIT_S = 0.05
_ENDING_S = 0.2


def prefetched(
    items: Iterable[T], wait: Wait, rest_s: Callable[[T], float], may_block: bool = False, head_start: bool = False
) -> Generator[T, None, None]:
    """`items`, made on another thread, so that slow reading or simulation does not hold up the link.

    While that thread is ahead, it sleeps for `rest_s(item)` after each item. If the caller stops early, the
    thread ends at its next checkpoint. With `may_block`, the source can block indefinitely, so not even the
    interpreter's exit waits for that. With `head_start`, the first item is held back until the next is ready, so that
    loading libraries and drawing coils does not make a scan start late.
    After a Pause, the thread goes on only when the next item is asked for.
    """
    ready: queue.Queue[list[T] | BaseException] = queue.Queue(_AHEAD)
    abandoned, resumed = threading.Event(), threading.Semaphore(0)

    def produce() -> None:
        try:
            for item in items:
                ahead = ready.full()
                ready.put([item])
                if isinstance(item, Pause):
                    resumed.acquire()
                if abandoned.wait(rest_s(item) if ahead else 0):
                    return
            ready.put([])
        except BaseException as error:
            ready.put(error)
        finally:
            if isinstance(items, Generator):
                items.close()

    producer = background_thread(produce, "source", abandoned.is_set)
    try:
        start_by = time.perf_counter() + _HEAD_START_S * head_start
        while producer.is_alive() and not ready.full() and time.perf_counter() < start_by:
            wait(_POLL_S)
        while True:
            try:
                entry = ready.get(timeout=_POLL_S / 4)
            except queue.Empty:
                wait(_POLL_S)
                continue
            if isinstance(entry, BaseException):
                raise entry
            if not entry:
                return
            yield entry[0]
            if isinstance(entry[0], Pause):
                resumed.release()
    finally:
        abandoned.set()
        resumed.release()
        with suppress(queue.Empty):  # which leaves room for the one item that it may still make
            while True:
                ready.get_nowait()
        producer.join(_POLL_S if may_block else _ENDING_S)
        if not may_block:
            abandon(producer)


class Pacer:
    """Cuts blocks into batches. In real time, a batch leaves when its last readout is acquired."""

    def __init__(self, real_time: bool, wait: Wait) -> None:
        self._real_time, self._wait = real_time, wait
        self._origin: float | None = None

    def batches(self, block: Block, cuts: Iterable[float] = ()) -> Iterator[Block]:
        """No batch runs across one of the indices in `cuts`."""
        readouts, start = block.readouts, 0
        most = math.ceil(len(readouts) / math.ceil(readouts.nbytes / BATCH_BYTES))
        while start < len(readouts):
            count = self._await(block.end_s[start : start + most]) if self._real_time else most
            count = int(min([count, *(cut - start for cut in cuts if cut > start)]))
            part = slice(start, start + count)
            yield Block(readouts[part], block.end_s[part])
            start += count

    def due_at(self, batch: Block) -> np.ndarray | None:
        """(readout,): when each was to leave, on the performance counter. None unless in real time."""
        return None if self._origin is None else self._origin + batch.end_s

    def rest_s(self, block: Item) -> float:
        """Without this pause, the next frame would be simulated just when a server on this machine needs the cores."""
        return float(block.end_s[-1] - block.end_s[0]) / 2 if self._real_time and isinstance(block, Block) else 0.0

    def clock_s(self) -> float | None:
        """The time on the blocks' clock. None unless in real time."""
        return None if self._origin is None else time.perf_counter() - self._origin

    def wait_until(self, time_s: float, interrupted: Callable[[], bool] = lambda: False) -> bool:
        """False if it was interrupted before that time."""
        # Every deadline counts from one origin, so lateness does not add up.
        while (now_s := self.clock_s()) is not None and now_s < time_s:
            if interrupted():
                return False
            self._wait(min(time_s - now_s, _LONGEST_WAIT_S))
        return True

    def _await(self, end_s: np.ndarray) -> int:
        """Wait for the readouts that end within the flush time of the first; returns how many are due."""
        if self._origin is None:
            self._origin = time.perf_counter() - float(end_s[0])
        count = max(1, int(np.searchsorted(end_s, end_s[0] + FLUSH_S, side="right")))
        self.wait_until(float(end_s[count - 1]))
        return max(count, int(np.searchsorted(end_s, time.perf_counter() - self._origin, side="right")))
