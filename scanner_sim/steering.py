"""Feedback on its way from the link to the source that obeys it."""

from collections import deque
from dataclasses import dataclass

from protocol.feedback import Feedback


@dataclass
class ReceivedFeedback:
    """A feedback, and what became of it. Times are on the sequence's clock, as those of `motion` are.

    Attributes:
        feedback: what came.
        delay_s: the real time from when the last readout of its frame was due until the scanner had it.
        received_s: when it came. At full pace the clock stands while the scanner waits.
        effect_s: the start of the first shot that obeyed it, or when the scan stopped; None if it changed nothing.
        refused: why it was not obeyed, if it could not be.
    """

    feedback: Feedback
    delay_s: float | None
    received_s: float
    effect_s: float | None = None
    refused: str | None = None


@dataclass(frozen=True)
class Pause:
    """A source's item between two frames. Whoever asks for the next item has handed over the feedback that is due."""

    until_s: float | None  # when the next frame starts, on the clock of the blocks; None after the last


class Steering:
    """One run's. Any thread may `hand_over`, and the source takes it between frames."""

    def __init__(self) -> None:
        self.expected = False  # the source pauses between frames, and does not run ahead of the scanner
        self.shots_per_frame: int | None = None  # where the server that steers cuts frames of its own
        self.early = False  # feedback cut the last pause short, so that the source can prepare; it must pause again
        self._pending: deque[ReceivedFeedback] = deque()

    def hand_over(self, received: ReceivedFeedback) -> None:
        self._pending.append(received)
        self.expected = True

    def has_news(self) -> bool:
        return bool(self._pending)

    def take(self) -> list[ReceivedFeedback]:
        return [self._pending.popleft() for _ in range(len(self._pending))]
