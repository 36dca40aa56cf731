"""What the runner needs of a connection, whichever protocol it speaks."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from protocol.data import Image, Input
from protocol.feedback import Feedback
from protocol.limits import RESUME_TIMEOUT_S
from protocol.messages import Notice

CONNECT_TIMEOUT_S = 3.0


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    algorithm: str = "auto"
    parameters: dict[str, Any] = field(default_factory=dict)
    timeout_s: float = RESUME_TIMEOUT_S  # how long a lost or silent server is waited for
    key: Path | None = None  # the client's secret CURVE key
    server_key: Path | None = None  # the server's public one
    asks_feedback: bool = False  # over MRD, where other servers may not know the request
    duplicate: float = 0.0  # this and the following are faults
    reorder: float = 0.0
    seed: int = 0


class Listener(Protocol):
    def images(self, images: tuple[Image, ...], algorithm: str, compute_s: float | None) -> None: ...

    def feedback(self, feedback: Feedback) -> None: ...

    def notice(self, notice: Notice) -> None: ...

    def waiting(self) -> None:
        """Called often while the link blocks; it may raise to stop the scan."""


class Link(Protocol):
    """It has no thread: the listener is called from within these methods, which raise when the scan fails."""

    @property
    def done(self) -> bool: ...

    @property
    def steers(self) -> bool:
        """Once it is open: whether feedback is to be expected."""
        ...

    def open(self) -> None: ...

    def send(self, item: Input) -> None:
        """Returns once the server has had room for it."""

    def wait(self, seconds: float) -> None:
        """Serve the connection for at most so long."""

    def sync(self) -> None:
        """Returns once the server has given every answer that it can to what was sent."""

    def finish(self) -> None:
        """Say that all is sent; then `wait` until `done`."""

    def disconnect(self) -> None:
        """Drop the connection without telling the server, as a fault."""

    def close(self) -> None: ...


def sleep_if_below_1_ms(seconds: float) -> None:
    """Polling rounds its timeout down to whole milliseconds, so a shorter wait would spin."""
    if 0 < seconds < 1e-3:
        time.sleep(seconds)
