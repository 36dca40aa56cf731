"""Every message of the ZeroMQ protocol. docs/reference/protocol.md is the specification."""

import secrets
import time
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from protocol.data import Gradients, Image, Images, Readouts, Waveform
from protocol.feedback import Feedback
from protocol.header import ScanHeader

VERSION = 1

Number = Annotated[int, Field(ge=0, lt=1 << 62)]
Ranges = tuple[tuple[Number, Number], ...]  # half-open ranges of readout numbers
ScanId = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
Status = Literal["done", "invalid", "failed", "interrupted"]


def new_scan_id() -> str:
    """Sorts by time in a log or a folder, and cannot be guessed: whoever knows it can take the scan over."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(8)}"


@dataclass(frozen=True)
class Open:
    """Starts a scan, or resumes one whose `released` readouts will not be sent again."""

    scan: ScanId
    header: ScanHeader
    algorithm: str = "auto"
    parameters: dict[str, Any] = field(default_factory=dict)
    released: Ranges = ()
    feedback: bool | None = None  # the client takes it


@dataclass(frozen=True)
class Accept:
    """The scan may start, with at most `credit_bytes` of readouts unacknowledged."""

    credit_bytes: Number
    steers: bool | None = None  # the algorithm is known to send feedback


@dataclass(frozen=True)
class Ack:
    """The server has taken in every readout numbered below `next`."""

    next: Number


@dataclass(frozen=True, eq=False)
class Result:
    """The images of one frame, or of a group of frames that an image step took together."""

    frame: Number  # the number of the frame's first readout, which identifies it across a resume
    images: tuple[Image, ...]
    algorithm: str
    seconds: float = 0.0  # the algorithm's own time
    released: Ranges = ()  # readouts that no resume will need


@dataclass(frozen=True)
class Sync:
    """The server sends it back after all that it can answer to the readouts numbered below `next`."""

    next: Number


@dataclass(frozen=True)
class Notice:
    """Something that the user should know, while the scan goes on."""

    text: str
    level: Literal["info", "warning"] = "warning"


@dataclass(frozen=True)
class Finish:
    """The scan has `readouts` readouts in all."""

    readouts: Number


@dataclass(frozen=True)
class Abort:
    """The client gives the scan up."""


@dataclass(frozen=True)
class End:
    """The server's last message of a scan. An `interrupted` one may be resumed."""

    status: Status
    message: str = ""
    field: str | None = None


@dataclass(frozen=True)
class Heartbeat:
    """The sender is alive."""


@dataclass(frozen=True)
class ListAlgorithms:
    """Asks what the server can run."""


@dataclass(frozen=True)
class Algorithms:
    """By name: a `summary`, and `parameters` with the JSON schema of each."""

    algorithms: dict[str, dict[str, Any]]


Message = (
    Open
    | Accept
    | Gradients
    | Readouts
    | Images
    | Waveform
    | Ack
    | Result
    | Feedback
    | Sync
    | Notice
    | Finish
    | Abort
    | End
    | Heartbeat
    | ListAlgorithms
    | Algorithms
)
