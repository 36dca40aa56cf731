"""One scan against a server that may misbehave: whatever came back, within a time limit."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from protocol import limits
from protocol.data import Image, Readouts
from protocol.errors import SpinwireError
from protocol.messages import Notice
from protocol.records import Flag, ImageType, flagged
from scanner_sim.progress import ScanCancelledError
from scanner_sim.run.recorder import Watcher
from scanner_sim.run.runner import RunOptions, record_scan
from scanner_sim.series import magnitude
from scanner_sim.source import Source

_MOST_IMAGES = 1000
_MOST_TEXTS = 50


class ReceivedSlice(NamedTuple):
    pixels: np.ndarray  # (y, x) magnitude
    received_at: float
    image: Image  # that it is a slice of


class Exchange(Watcher):
    """Runs the scan when it is made. It ends within `options.timeout_s`, and a failure is kept in `error`."""

    def __init__(self, source: Source, options: RunOptions) -> None:
        self.texts: list[str] = []
        self.frames_sent_at: list[float] = []
        self.error: SpinwireError | None = None
        self._images: list[tuple[Image, float]] = []
        self._bytes = 0
        self._opened = False
        self._deadline = time.monotonic() + options.timeout_s
        try:
            # The link's own timeout is longer, so that every kind of silence ends at this deadline.
            record_scan(source, replace(options, timeout_s=2 * options.timeout_s), self)
        except ScanCancelledError:
            reason = f"did not finish the scan within {options.timeout_s:g} s (--timeout)"
            self.error = ScanCancelledError(f"the server {'sent images without end' if self._flooded else reason}")
        except SpinwireError as error:
            self.error = error

    @property
    def unresponsive(self) -> bool:
        """The server could not be reached, or did not come to an end."""
        return isinstance(self.error, ScanCancelledError) or not self._opened

    def slices(self, expected: int) -> list[ReceivedSlice]:
        """The scan's 2D images in order, whether they came as volumes, in one series or in a series each."""
        everything: list[ReceivedSlice] = []
        by_series: dict[int, list[ReceivedSlice]] = {}
        for image, received_at in sorted(self._images, key=lambda entry: _place(entry[0])):
            slices = [ReceivedSlice(pixels, received_at, image) for pixels in magnitude(image)]
            everything += slices
            by_series.setdefault(int(image.header["image_series_index"]), []).extend(slices)
        # Later series hold extras, such as g-factor maps.
        return next((slices for _, slices in sorted(by_series.items()) if len(slices) == expected), everything)

    def readouts_sent(self, readouts: Readouts, end_s: float) -> None:
        self._opened = True
        self.frames_sent_at += [time.monotonic()] * int(flagged(readouts.headers, Flag.LAST_IN_SLICE).sum())

    def image_received(self, image: Image, latency_s: float) -> None:
        self._bytes += image.data.nbytes
        if image.header["image_type"] != ImageType.PHASE:
            self._images.append((image, time.monotonic()))

    def noticed(self, notice: Notice) -> None:
        if len(self.texts) < _MOST_TEXTS:
            self.texts.append(f"{notice.level}: {notice.text}")

    def cancelled(self) -> bool:
        return self._flooded or time.monotonic() > self._deadline

    @property
    def _flooded(self) -> bool:
        return len(self._images) > _MOST_IMAGES or self._bytes > limits.MESSAGE_BYTES


def _place(image: Image) -> tuple[float, ...]:
    """By counters; a server that leaves them at zero may still give the slices' positions."""
    return *image.key, float(image.header["position"][2])
