"""Which readouts an image was made from, and when they were due."""

from array import array
from collections import defaultdict, deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from protocol.errors import InputError
from protocol.feedback import Origin
from protocol.records import Flag, flagged, frame_keys, reference_only
from protocol.support.options import Options, canonical_keys
from scanner_sim.source import Source, Truth

Key = tuple[int, ...]  # the frame counters, with the repetition first

_BATCHES_KEPT = 4096


class Framing(Options):
    """The server's parameters that make its images differ from the frames that the header announces."""

    shots_per_frame: int | None = None
    skip_late_frames: bool = False
    gating: str | None = None

    @classmethod
    def among(cls, parameters: Mapping[str, Any]) -> Self:
        with suppress(InputError):  # refusing a parameter is up to the server
            given = canonical_keys(parameters, "parameter")
            return cls.parse({name: given[name] for name in cls.model_fields if name in given}, "parameter")
        return cls()


class Departure(NamedTuple):
    """Of a frame's last readout."""

    due_at: float  # on the performance counter
    own_delay_s: float  # how late it left through no fault of the server


class _Shots:
    """One slice's imaging readouts, in the order sent. Plain arrays keep a long scan's log small."""

    def __init__(self) -> None:
        self.stamps, self.numbers, self.due_at, self.own_delays_s = array("I"), array("I"), array("d"), array("f")

    def of_image(self, header: np.ndarray, count: int) -> tuple[int, int]:
        """The first and the last of an image's `count` shots. Its time stamp is the first one's."""
        first = int(header["repetition"]) * count
        # Stamps are coarser than a short TR, and some files have none, so the counter decides among equal ones.
        if len(alike := np.flatnonzero(np.frombuffer(self.stamps, np.uint32) == header["acquisition_time_stamp"])):
            first = int(alike[np.abs(alike - first).argmin()])
        return first, min(first + count, len(self.stamps)) - 1


class FrameLog:
    """Follows the header's frames and, with `shots_per_frame`, those that the server cuts for itself."""

    def __init__(self, framing: Framing) -> None:
        self.sent: dict[Key, Departure] = {}  # the header's frames
        self._shots_per_frame, self.gated = framing.shots_per_frame, framing.gating is not None
        self._shots: defaultdict[Key, _Shots] = defaultdict(_Shots)  # by all counters but the repetition
        self._cut: dict[Key, tuple[int, int]] = {}  # each cut frame's first and last `scan_counter`
        self._recent: deque[tuple[int, int, float]] = deque(maxlen=_BATCHES_KEPT)  # first and last counter; when due

    def add(self, headers: np.ndarray, due_at: np.ndarray, own_delays_s: np.ndarray) -> None:
        keys = frame_keys(headers["idx"])
        self._recent.append((int(headers["scan_counter"][0]), int(headers["scan_counter"][-1]), float(due_at[-1])))
        for last in *(keys[1:] != keys[:-1]).any(axis=1).nonzero()[0].tolist(), -1:
            self.sent[tuple(keys[last].tolist())] = Departure(float(due_at[last]), float(own_delays_s[last]))
        if self._shots_per_frame:
            imaging = ~(flagged(headers, Flag.NOT_IMAGING) | reference_only(headers))
            for row in np.flatnonzero(imaging).tolist():
                shots = self._shots[tuple(keys[row, 1:].tolist())]
                shots.stamps.append(headers["acquisition_time_stamp"][row])
                shots.numbers.append(headers["scan_counter"][row])
                shots.due_at.append(due_at[row])
                shots.own_delays_s.append(own_delays_s[row])

    def due_at(self, origin: Origin) -> float | None:
        """Of the batch with the last readout that a feedback names, if that was a recent one."""
        last = max((stop for _, stop in origin.readouts), default=0) - 1
        return next((due_at for low, high, due_at in reversed(self._recent) if low <= last <= high), None)

    def match(self, image_header: np.ndarray) -> Departure | None:
        """Finds an image's readouts as it arrives. None if no frame that was sent is its own."""
        if self.gated:  # its readouts come from the whole scan
            return None
        key = tuple(frame_keys(image_header).tolist())
        if not self._shots_per_frame or (shots := self._shots.get(key[1:])) is None:
            return self.sent.get(key)
        first, last = shots.of_image(image_header, self._shots_per_frame)
        if first > last:
            return None
        self._cut[key] = shots.numbers[first], shots.numbers[last]
        return Departure(shots.due_at[last], shots.own_delays_s[last])

    def truth(self, source: Source) -> Truth | None:
        """The source's truth for the images that were matched. That of a header's frame does not fit a cut one."""
        if self.gated:  # only the server knows which readouts it sorted into a phase
            return None
        if not self._shots_per_frame:
            return source.truth
        if not (of_readouts := source.truth_of_readouts):
            return None

        def of_cut_frame(image_header: np.ndarray) -> np.ndarray | None:
            numbers = self._cut.get(tuple(frame_keys(image_header).tolist()))
            return of_readouts(image_header, *numbers) if numbers else None

        return of_cut_frame
