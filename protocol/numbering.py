"""Readout numbers: sets of them, and putting batches back in order."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from protocol.data import Batch, Gradients, Readouts
from protocol.errors import ProtocolError
from protocol.messages import Ranges


class RangeSet:
    """A set of readout numbers, kept as merged half-open ranges."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._edges: list[int] = []  # start, stop, start, stop, ...
        self.update(ranges)

    def update(self, ranges: Iterable[tuple[int, int]]) -> None:
        for start, stop in sorted(ranges):
            if start < stop:
                low, high = bisect_left(self._edges, start), bisect_right(self._edges, stop)
                self._edges[low:high] = [start] * (low % 2 == 0) + [stop] * (high % 2 == 0)

    @property
    def ranges(self) -> Ranges:
        return tuple(zip(self._edges[::2], self._edges[1::2], strict=True))

    def next_absent(self, number: int) -> int:
        """The first number from `number` on that is not in the set."""
        index = bisect_right(self._edges, number)
        return self._edges[index] if index % 2 else number

    def gaps(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """The ranges between `start` and `stop` that are not in the set."""
        while (start := self.next_absent(start)) < stop:
            index = bisect_right(self._edges, start)
            end = min(stop, self._edges[index]) if index < len(self._edges) else stop
            yield start, end
            start = end


def as_ranges(numbers: np.ndarray) -> Ranges:
    """Distinct readout numbers as the fewest ranges."""
    ordered = np.sort(numbers)
    (gaps,) = (ordered[1:] - ordered[:-1] > 1).nonzero()
    starts, lasts = ordered[:1].tolist() + ordered[gaps + 1].tolist(), ordered[gaps].tolist() + ordered[-1:].tolist()
    return tuple((start, last + 1) for start, last in zip(starts, lasts, strict=True))


class Sequencer:
    """Hands on each readout once and in order, with its gradients, however the batches arrive."""

    MAX_WAITING = 4096

    def __init__(self, released: Ranges = ()) -> None:
        self._released = RangeSet(released)
        self._early: dict[int, Batch] = {}
        self._gradients: dict[int, Gradients] = {}
        self.next = self._released.next_absent(0)

    @property
    def waiting_bytes(self) -> int:
        gradients = sum(played.amplitudes_t_per_m.nbytes for played in self._gradients.values())
        return gradients + sum(batch.nbytes for batch in self._early.values())

    def add(self, message: Batch | Gradients) -> list[Batch]:
        """The batches that `message` makes ready."""
        if len(self._early) + len(self._gradients) > self.MAX_WAITING:
            raise ProtocolError(f"readout {self.next} never came, and {self.MAX_WAITING} messages wait for it")
        if isinstance(message, Gradients):
            self._gradients[message.first] = message
            return []
        if (played := self._gradients.pop(message.first, None)) and isinstance(message, Readouts):
            message = replace(message, gradients=played)
        if len(message) > len(self._early.get(message.first, ())):
            self._early[message.first] = message
        ready = []
        while self._early and (first := min(self._early)) <= self.next:
            batch = self._early.pop(first)
            for start, stop in list(self._released.gaps(self.next, batch.stop)):
                ready.append(batch if stop - start == len(batch) else batch[start - first : stop - first])
                self.next = self._released.next_absent(stop)
        return ready
