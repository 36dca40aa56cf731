"""How an image step is declared."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from protocol.data import Image
from protocol.errors import InputError, unknown_name
from protocol.feedback import Feedback
from protocol.support.options import Options

Returned = Image | Feedback | Iterable["Returned"]

WARNING = "Warning"  # the meta attribute in which a step's image carries what the user should be told

_COUNTERS = {"echoes": "contrast", "slices": "slice", "repetitions": "repetition"}


@dataclass(frozen=True)
class ImageStep:
    """`apply(image, parameters)` returns an Image, or any number of them. With a `group`, it gets a list in order.

    What it returns replaces what it was given. Make that with `Image.with_pixels`, which can also name a new series.
    It is called from several threads at once, is pickled to run on a cluster, and refuses data by raising InputError.

    Attributes:
        name, summary: what a client asks for, and what `recon-server algorithms` says of it.
        apply: the step itself.
        parameters: a subclass of Options, against which a client's values are checked before any data flows.
        group: "echoes", "slices" or "repetitions": it gets the images that differ only in that counter. A group is
            complete when as many have come as the header announces; one of input images ends with the scan.
        needs_phase: it gets complex images, even where the client asks for magnitudes.
        across_time: `apply` is a generator, which gets an iterator of one slice's images, or of groups.
        steers: it may return Feedback, so a scanner at full pace waits for each of its answers.
        warm_up: runs before the first readout, to compile or import.
    """

    name: str
    summary: str
    apply: Callable[[Any, Any], Returned]
    parameters: type[Options] = Options
    _: KW_ONLY
    group: Literal["echoes", "slices", "repetitions"] | None = None
    needs_phase: bool = False
    across_time: bool = False
    steers: bool = False
    warm_up: Callable[[], object] | None = None

    def __post_init__(self) -> None:
        if self.group == "repetitions" and self.across_time:
            raise InputError(f"{self.name} takes the repetitions as they come, and so cannot have them as a group")
        if self.group is not None and self.group not in _COUNTERS:
            raise unknown_name("group", str(self.group), _COUNTERS)

    @property
    def counter(self) -> str | None:
        """The MRD counter that varies within a group."""
        return self.group and _COUNTERS[self.group]
