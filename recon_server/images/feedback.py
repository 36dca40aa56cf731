"""Naming, in the scanner's terms, the frame that a Feedback was computed from."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from protocol.errors import ScanError
from protocol.feedback import Feedback, Origin
from protocol.numbering import as_ranges
from protocol.records import FRAME_COUNTERS
from recon_server.assembly.assembled import AssembledFrame


def origin_of(frame: AssembledFrame) -> Origin:
    counters = {name: int(frame.header["idx"][name]) for name in FRAME_COUNTERS}
    return Origin(int(frame.numbers[0]), counters, _ranges(frame.headers))


def of_frame(frame: AssembledFrame, given: Iterable[Feedback]) -> tuple[Feedback, ...]:
    """An algorithm's. One that each plane of a volume gave is kept once."""
    distinct = {repr(each): each for each in given}.values()
    return tuple(replace(each, frame=replace(origin_of(frame), rejected=_rejected(frame, each))) for each in distinct)


def of_images(name: str, origin: Origin | None, given: Iterable[Feedback]) -> tuple[Feedback, ...]:
    """An image step's."""
    named, origin = [], origin or Origin()
    for each in given:
        if not isinstance(each.repeat, bool):
            raise ScanError(f"{name} is an image step and sees no shots, so its Feedback's repeat is True or False")
        named.append(replace(each, frame=replace(origin, rejected=origin.readouts if each.repeat else ())))
    return tuple(named)


def _rejected(frame: AssembledFrame, feedback: Feedback) -> tuple[tuple[int, int], ...]:
    if isinstance(shots := feedback.repeat, bool):
        return _ranges(frame.headers) if shots else ()
    assert frame.kspace.readouts is not None
    if not 0 <= min(shots) <= max(shots) < (count := frame.kspace.readouts.shape[1]):
        raise ScanError(f"a Feedback asks for the shots {min(shots)} to {max(shots)} again, of a frame of {count}")
    places = frame.kspace.readouts[:, list(shots)]
    return _ranges(frame.headers[places[places >= 0]])


def _ranges(headers: np.ndarray) -> tuple[tuple[int, int], ...]:
    return as_ranges(headers["scan_counter"].astype(np.int64))
