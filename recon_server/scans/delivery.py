"""Waiting for a scan's jobs in order, and sending what they give."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from protocol import limits
from protocol.errors import ScanError
from protocol.feedback import Feedback
from protocol.header import Encoding
from protocol.messages import Accept, End, Notice, Result, Sync
from protocol.records import FRAME_COUNTERS
from recon_server.execution.interface import Executor, Job
from recon_server.frames.inspection import NO_ECHO, Content
from recon_server.images.headers import viewable
from recon_server.images.outcome import Outcome
from recon_server.images.series import Quantiser, SeriesNumbers
from recon_server.recipe import Recipe
from recon_server.scans.groups import Ticket

Reply = Accept | Result | Feedback | Sync | Notice | End

_MAX_NOTICES = 100
_MOST_IMAGES = 64  # in one message, whose header holds their attributes
_PART = 1 << 40  # beyond any readout's number
_TICK_S = 0.2
_PATIENCE_S = 2.0  # after which a client is told what it waits for
_NOT_ASKED = "feedback is not sent, since the client did not ask for it; over MRD, the parameter feedback=true does"


class Delivery:
    def __init__(
        self,
        executor: Executor,
        send: Callable[[Reply], None],
        require_client: Callable[[], None],
        wants_feedback: bool,
    ) -> None:
        self._executor, self._send, self._require_client = executor, send, require_client
        self._has_steps, self._numbers = False, SeriesNumbers(has_steps=False)
        self._quantiser: Quantiser | None = None
        self._noticed: set[str] = set()
        self._content: Content | None = None  # the best of any frame so far: zeros, noise or an echo
        self._wants_feedback, self._feedback_sent = wants_feedback, Counter[int]()  # by frame
        self.frames = 0

    def configure(self, recipe: Recipe, encoding: Encoding, default_bits: int) -> None:
        self._has_steps = bool(recipe.steps)
        self._numbers = SeriesNumbers(self._has_steps)
        bits = default_bits if recipe.common.bits is None else recipe.common.bits
        if bits and recipe.common.output != "complex":
            self._quantiser = Quantiser(bits, encoding.count("repetition") > 1, self.notify)

    def wait_for(self, job: Job[Outcome]) -> Outcome:
        started = time.monotonic()
        while not job.done_within(_TICK_S):
            self._require_client()
            if time.monotonic() - started > _PATIENCE_S and (cause := self._executor.delay()):
                self.notify(Notice(f"the images are late, since {cause}", "info"))
        outcome = job.result()
        for feedback in outcome.feedback:
            self.steer(feedback)
        for notice in outcome.notices:
            self.notify(notice)
        self._content = max(self._content or Content.ZEROS, outcome.content)
        return outcome

    def deliver(self, ticket: Ticket) -> None:
        outcome = self.wait_for(ticket.job)
        self.frames += ticket.frames
        images = (*outcome.images, *outcome.maps)
        images = images if outcome.reconstructed else tuple(map(viewable, images))
        result = self._numbers(
            Result(ticket.number, images, outcome.algorithm or "none", outcome.seconds, ticket.released)
        )
        if self._quantiser is None:
            self._send_results([result])
        else:
            self._send_results(self._quantiser.add(result, hold=self.frames < _frames_that_set_the_scale(ticket)))

    def flush(self) -> None:
        """Send the images that were held back for the scale of their integer pixels."""
        self._send_results(self._quantiser.flush() if self._quantiser else ())

    def finish(self) -> None:
        """After the last job of a scan that went well."""
        self.flush()
        # Single slices may lie beside the object, but not all of them.
        if self._content is Content.ZEROS:
            raise ScanError("every image is all zeros, since the readouts are")
        if self._content is Content.NOISE:
            self.notify(Notice(NO_ECHO))

    def steer(self, feedback: Feedback) -> None:
        """It leaves before its frame's result, so a client that has let go of the frame's readouts has it."""
        if not self._wants_feedback:
            self.notify(Notice(_NOT_ASKED, "info"))
            return
        self._send(replace(feedback, index=self._feedback_sent[feedback.frame.number]))
        self._feedback_sent[feedback.frame.number] += 1

    def notify(self, notice: Notice) -> None:
        if len(self._noticed) >= _MAX_NOTICES:
            notice = Notice("further warnings are left out; incomplete images are still marked")
        if notice.text not in self._noticed:
            self._noticed.add(notice.text)
            self._send(notice)

    def _send_results(self, results: Iterable[Result]) -> None:
        for result in results:
            for part in in_messages(result) if self._has_steps else [result]:
                self._send(part)


def in_messages(result: Result, most_bytes: int = limits.CREDIT_BYTES) -> Iterator[Result]:
    """A group's images may exceed a message. Each further part gets a number of its own, and the last one releases."""
    start = size = 0
    for index, image in enumerate(result.images):
        if index > start and (size + image.data.nbytes > most_bytes or index - start == _MOST_IMAGES):
            yield replace(result, frame=result.frame + start * _PART, images=result.images[start:index], released=())
            start, size = index, 0
        size += image.data.nbytes
    yield replace(result, frame=result.frame + start * _PART, images=result.images[start:]) if start else result


def _frames_that_set_the_scale(ticket: Ticket) -> float:
    """The first repetition. It is the whole scan for input images, and if a step has grouped the repetitions."""
    if ticket.sizes is None or "repetition" not in ticket.counters:
        return math.inf
    return math.prod(ticket.sizes[name] for name in FRAME_COUNTERS if name != "repetition")
