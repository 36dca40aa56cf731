"""A scan on a thread of its own, which keeps the link alive however long the producer or the consumer takes."""

import itertools
import queue
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace

from protocol.data import Image
from protocol.feedback import Feedback
from protocol.header import ScanHeader
from protocol.messages import Notice
from scanner_sim.live.readouts import Packer
from scanner_sim.run.recorder import Recorder, Watcher
from scanner_sim.run.runner import RunOptions, record_scan
from scanner_sim.source import Block, Source


class LiveScan(Watcher):
    def __init__(self, readouts: Iterable[object], header: ScanHeader, pack: Packer, options: RunOptions) -> None:
        self._readouts, self._pack, self._options = iter(readouts), pack, options
        self._source = Source(header, self._blocks, live=True, name="the stream")
        # Images wait in the recorder's file, so a stalled consumer costs no memory and does not hold up the scanner.
        self._events: queue.SimpleQueue[int | Notice | None] = queue.SimpleQueue()  # None is the end
        self._arrivals = itertools.count()
        self._errors: list[BaseException] = []  # the first is the cause of the others
        self._stopping = False

    def images(self, on_feedback: Callable[[Feedback], object] | None = None) -> Generator[Image, None, None]:
        """Runs the scan. Leaving the loop early ends it."""
        self._on_feedback = on_feedback
        thread = threading.Thread(target=self._run, name="live-scan", daemon=True)
        thread.start()
        try:
            while (event := self._events.get()) is not None:
                if isinstance(event, int):
                    yield self._series.arrived(event)
                elif event.level == "warning":
                    warnings.warn(event.text, stacklevel=2)
        finally:
            self._stopping = True
            thread.join()
        if self._errors:
            raise self._errors[0]

    def _run(self) -> None:
        try:
            record_scan(replace(self._source, feedback=True if self._on_feedback else None), self._options, self)
        except BaseException as error:
            self._errors.append(error)
        finally:
            self._events.put(None)

    def _blocks(self) -> Iterator[Block]:
        """If the producer raises, the scan ends normally, so that what was acquired is still reconstructed."""
        try:
            for readout in self._readouts:
                yield self._pack(readout)
        except GeneratorExit:
            raise
        except BaseException as error:
            self._errors.append(error)
        finally:
            if isinstance(self._readouts, Generator):  # its own clean-up may have hardware to stop
                self._readouts.close()

    def started(self, recorder: Recorder) -> None:
        self._series = recorder.series

    def image_received(self, image: Image, latency_s: float) -> None:
        self._events.put(next(self._arrivals))

    def feedback_received(self, feedback: Feedback) -> None:
        if self._on_feedback:
            self._on_feedback(feedback)

    def noticed(self, notice: Notice) -> None:
        self._events.put(notice)

    def cancelled(self) -> bool:
        return self._stopping
