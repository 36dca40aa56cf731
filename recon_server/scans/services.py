"""What the scans of one server share."""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from protocol import limits
from protocol.errors import ScanError
from recon_server.execution.interface import Executor
from recon_server.plugins.isolation import Workers
from recon_server.scans.memory import MemoryBudget
from recon_server.weights import WeightStore

BUSY = f"the server is busy: it runs at most {limits.CONCURRENT_SCANS} scans at once"
_SETTLED_S = 0.2  # after its end, the jobs of a scan have reached a checkpoint


class Observer:
    """Hooks for metrics. This base class ignores them."""

    def scan_opened(self) -> None: ...

    def scan_ended(self, status: str) -> None: ...

    def frame_queued(self) -> None: ...

    def frame_left(self, latency_s: float | None) -> None:
        """`latency_s` runs from the frame's completion to its image; None if it gave none."""


class ScanSlots:
    def __init__(self) -> None:
        self._lock, self.free = threading.Lock(), limits.CONCURRENT_SCANS
        self._freed_at = 0.0

    @property
    def idle_s(self) -> float:
        return time.monotonic() - self._freed_at if self.free == limits.CONCURRENT_SCANS else 0.0

    @contextmanager
    def one(self) -> Iterator[None]:
        with self._lock:
            if not self.free:
                raise ScanError(BUSY)
            self.free -= 1
        try:
            yield
        finally:
            with self._lock:
                self._freed_at, self.free = time.monotonic(), self.free + 1


@dataclass(frozen=True)
class Services:
    new_executor: Callable[[], Executor]
    memory: MemoryBudget
    weights: WeightStore = field(default_factory=WeightStore)
    raw_folder: Path | None = None
    observer: Observer = field(default_factory=Observer)
    bits: int = 0  # of the pixels, where a scan does not say
    workers: Workers = field(default_factory=Workers)
    scan_slots: ScanSlots = field(default_factory=ScanSlots)
    failed: threading.Event = field(default_factory=threading.Event)  # a scan has, since the last `tidy_up`

    def tidy_up(self) -> None:
        """An error's traceback keeps its scan's arrays and threads in a cycle, which an idle server never collects."""
        if self.failed.is_set() and self.scan_slots.idle_s > _SETTLED_S:
            self.failed.clear()
            gc.collect()
