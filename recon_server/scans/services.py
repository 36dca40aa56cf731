"""What the scans of one server share."""

import threading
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
                self.free += 1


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
