"""Keeps a scan's images, notices and timing as they come."""

import re
import time
from collections.abc import Callable

import numpy as np

from protocol.data import STEPS, TURNED, Image, Images, Readouts, Waveform
from protocol.errors import printable
from protocol.feedback import Feedback
from protocol.messages import Notice
from scanner_sim.progress import ScanCancelledError, checkpoint
from scanner_sim.run.accuracy import is_upright
from scanner_sim.run.frame_log import Departure, FrameLog, Framing
from scanner_sim.run.lateness import Lateness
from scanner_sim.series import ImageSeries, magnitude
from scanner_sim.source import Source
from scanner_sim.steering import ReceivedFeedback, Steering

_CANNOT_OBEY = "the server sent feedback, which recorded data cannot obey"
_UNEXPECTED = (
    "feedback came unannounced, so the scanner had run ahead of it, and waits for each answer only from then on; "
    "import Feedback in your function's own module, or declare steers=True, or over MRD set feedback=true"
)
_TURNED = "the server turned its images by 180°, as Siemens data need; NIfTI and DICOM allow for that"
_NOT_TURNED = (
    "left and right are swapped in NIfTI and DICOM, as they would be on a Siemens scanner: the server sets "
    "Keep_image_geometry, but has not turned its images by 180° to lie along the readouts' directions"
)


class Watcher:
    """Follows a scan, on the thread that sends it, so it must be quick. This one does nothing."""

    def started(self, recorder: "Recorder") -> None:
        """The recorder keeps the images, also those of a scan that fails."""

    def readouts_sent(self, readouts: Readouts, end_s: float) -> None:
        """`end_s` is the scanner's clock at the end of the last of them."""

    def image_received(self, image: Image, latency_s: float) -> None: ...

    def feedback_received(self, feedback: Feedback) -> None: ...

    def waveform_sent(self, waveform: Waveform) -> None: ...

    def noticed(self, notice: Notice) -> None:
        """Of warnings that differ only in their numbers, the first."""

    def cancelled(self) -> bool:
        """Asked often; True stops the scan."""
        return False


class Recorder:
    def __init__(
        self,
        watcher: Watcher,
        source: Source | None = None,
        framing: Framing | None = None,
        steering: Steering | None = None,
    ) -> None:
        self.source, self.steering = source, steering or Steering()
        self.received: list[ReceivedFeedback] = []
        self.real_clock_s: Callable[[], float | None] = lambda: None  # the blocks' clock, at real pace
        self._sent_until_s = 0.0
        self.series = ImageSeries(derived=bool(source and source.image_count))
        self.frames = FrameLog(framing or Framing())
        self.truth = self.frames.truth(source) if source else None
        self.lateness = Lateness()
        self.waits = 0  # calls of `waiting`; one during a send means that the server had no room
        self.readouts = 0
        self.input_images = 0
        self.stepped = False  # the main series went through an image step, which may merge or blank its images
        self.turned: bool | None = None  # whether images that claim to be turned by 180° are; None before any does
        self.seconds = 0.0
        self.blank_images: list[np.ndarray] = []  # the headers of reconstructions that are all zeros
        self.latencies_s: list[float] = []
        self.compute_s: list[float] = []  # the server's own time for each frame, where it says
        # Dictionaries, as ordered sets: a resumed scan repeats its notices.
        self.algorithms: dict[str, None] = {}
        self._warnings: dict[str, dict[str, None]] = {}  # by their text without its numbers
        self.notes: dict[str, None] = {}
        self._watcher = watcher
        self._started_at = time.perf_counter()
        self._latest = Departure(self._started_at, 0.0)
        watcher.started(self)

    @property
    def sent(self) -> int:
        return self.readouts + self.input_images

    @property
    def warnings(self) -> list[str]:
        """Those that differ only in their numbers, such as the frame's, are one with a count."""
        folded = (list(alike) for alike in list(self._warnings.values()) if alike)
        return [first + f" (and {len(more)} more like it)" * bool(more) for first, *more in folded]

    def sending(self, readouts: Readouts, end_s: float, due_at: np.ndarray | None = None) -> None:
        """`due_at` has each readout's deadline at real pace. Otherwise a readout is due when it is sent."""
        now = self._now_sending()
        if due_at is None:
            due_at, self._latest = np.full(len(readouts), now), Departure(now, 0.0)
        else:
            self._latest = Departure(float(due_at[-1]), self.lateness.leaving(float(due_at[-1]), now))
        self.frames.add(readouts.headers, due_at, self._latest.own_delay_s + due_at[-1] - due_at)
        self.readouts, self._sent_until_s = self.readouts + len(readouts), end_s
        self._watcher.readouts_sent(readouts, end_s)

    def sending_images(self, batch: Images) -> None:
        self._latest = Departure(self._now_sending(), 0.0)
        self.frames.sent.update((image.key, self._latest) for image in batch.images)
        self.input_images += len(batch)

    def _now_sending(self) -> float:
        now = time.perf_counter()
        if not self.sent:
            self._started_at = now
        return now

    def images(self, images: tuple[Image, ...], algorithm: str, compute_s: float | None) -> None:
        if not images:
            return
        now = time.perf_counter()
        self.seconds = now - self._started_at
        matched = [self.frames.match(image.header) for image in images]
        due_at, own_delay_s = max(filter(None, matched), default=self._latest)
        latency_s = now - due_at
        self.latencies_s.append(latency_s)
        if not self.frames.gated:  # gated images wait for the scan's end, so they cannot keep any pace
            self.lateness.image_came(due_at, latency_s, own_delay_s)
        if compute_s is not None:
            self.compute_s.append(compute_s)
        self.algorithms[printable(algorithm)] = None
        for image in images:
            self.series.add(image)
            if image.header["image_series_index"] == self.series.main_index:
                self.stepped |= STEPS in image.meta
                if not (self.stepped or self.input_images or image.data.any()):
                    self.blank_images.append(image.header.copy())
                if self.turned is None and TURNED in image.meta:
                    self._check_turn(image)
            self._watcher.image_received(image, latency_s)

    def sending_waveform(self, waveform: Waveform) -> None:
        self._watcher.waveform_sent(waveform)

    @property
    def obeys(self) -> bool:
        return bool(self.source and self.source.steered and self.source.feedback is not False)

    def feedback(self, feedback: Feedback) -> None:
        if feedback.steers and self.obeys and not self.steering.expected:
            self.notice(Notice(_UNEXPECTED, "info"))
        elif feedback.steers and self.source and not (self.source.steered or self.source.live):
            self.notice(Notice(_CANNOT_OBEY, "info"))
        due_at = self.frames.due_at(feedback.frame)
        self.steer(feedback, None if due_at is None else time.perf_counter() - due_at)
        self._watcher.feedback_received(feedback)

    def steer(self, feedback: Feedback, delay_s: float | None = None) -> None:
        """The way of all feedback, also of the console's, which comes from another thread."""
        clock_s = (self.real_clock_s() or self._sent_until_s) - (self.source.lead_s if self.source else 0)
        self.received.append(received := ReceivedFeedback(feedback, delay_s, clock_s))
        if feedback.steers and self.obeys:
            self.steering.hand_over(received)

    def _check_turn(self, image: Image) -> None:
        pixels, truth = magnitude(image), self.truth(image.header) if self.truth else None
        comparable = truth is not None and truth.shape[-2:] == pixels.shape[-2:] and truth.size == pixels.size
        self.turned = not (truth is not None and comparable and is_upright(pixels, truth))
        self.notice(Notice(_TURNED, "info") if self.turned else Notice(_NOT_TURNED))

    def waiting(self) -> None:
        self.waits += 1
        checkpoint()
        if self._watcher.cancelled():
            raise ScanCancelledError("the scan was stopped")

    def notice(self, notice: Notice) -> None:
        text = printable(notice.text)
        if notice.level == "warning":
            is_new = (kind := re.sub(r"\d+", "", text)) not in self._warnings
            self._warnings.setdefault(kind, {})[text] = None
        else:
            is_new, self.notes[text] = text not in self.notes, None
        if is_new:
            self._watcher.noticed(Notice(text, notice.level))
