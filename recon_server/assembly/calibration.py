"""Finding each slice's calibration data, whether embedded, separate or interleaved over repetitions."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from protocol.records import frame_keys
from recon_server.assembly.cartesian import ReferenceBuffer
from recon_server.assembly.frames import AssembledFrame, SliceKey, slice_key
from recon_server.numerics.sampling import calibration_region, has_gaps
from recon_server.preparation.lines import Lines


@dataclass(frozen=True, eq=False)
class ReadyFrame:
    frame: AssembledFrame
    calibrates: bool  # it is its slice's first, and its planes carry the reference data
    released: np.ndarray  # the numbers of the readouts that no resume needs once its image is back


class CalibrationGate:
    """Lets frames through in order, holding them only until their slice has calibration data."""

    def __init__(self, wait: bool) -> None:
        self._wait = wait
        self._references: dict[SliceKey, ReferenceBuffer] = {}
        self._calibrated: set[SliceKey] = set()
        self._early: set[SliceKey] = set()  # their reference comes after a frame, if at all, so its end is unknown
        self._queue: deque[AssembledFrame] = deque()
        self._kept = np.empty(0, np.int64)

    @property
    def nbytes(self) -> int:
        return sum(frame.nbytes for frame in self._queue) + sum(lines.nbytes for lines in self._references.values())

    def add_reference(self, lines: Lines, headers: np.ndarray, numbers: np.ndarray) -> bool:
        """Offer calibration lines that share their frame counters. Returns whether they are used."""
        key, frame_key = slice_key(headers[0]), tuple(frame_keys(headers["idx"][0]).tolist())
        if key in self._calibrated:
            return False
        reference = self._references.setdefault(key, ReferenceBuffer(frame_key))
        if reference.frame_key != frame_key:
            return False
        reference.add(lines, headers)
        self._kept = np.concatenate([self._kept, numbers])
        return True

    def add(self, frame: AssembledFrame) -> None:
        self._queue.append(frame)
        if not self._reference_key(frame.slice_key):
            self._early.add(frame.slice_key)

    def ready(self, final: bool = False) -> Iterator[ReadyFrame]:
        while self._queue:
            frame = self._queue[0]
            calibrates = frame.slice_key not in self._calibrated
            if calibrates:
                sources = self._sources(frame, final)
                if sources is None:
                    return
                self._kept = np.concatenate([self._kept, *(source.numbers for source in sources)])
                frame = self._with_reference(sources)
                self._calibrated.add(frame.slice_key)
            self._queue.popleft()
            early = len(self._kept) and frame.numbers[0] <= self._kept.max()
            yield ReadyFrame(frame, calibrates, np.setdiff1d(frame.numbers, self._kept) if early else frame.numbers)

    def _reference_key(self, key: SliceKey) -> SliceKey | None:
        """A prescan may have an encoding of its own."""
        return key if key in self._references else next((k for k in self._references if k[1] == key[1]), None)

    def _sources(self, first: AssembledFrame, final: bool) -> list[AssembledFrame] | None:
        """The frames that the calibration is made from; None while more must come."""
        plane, (spacing, _) = first.planes[0], first.encoding.acceleration
        if not self._wait or spacing == 1 or plane.trajectory is not None or not has_gaps(plane.mask):
            return [first]
        if first.slice_key not in self._early or plane.calibration_data().shape[1] > spacing:
            return [first]
        # Other contrasts cannot fill in for this one; other repetitions and cardiac phases can.
        series = [frame for frame in self._queue if _same_contrast(frame, first)][:spacing]
        return series if final or len(series) == spacing else None

    def _with_reference(self, sources: list[AssembledFrame]) -> AssembledFrame:
        first = sources[0]
        if key := self._reference_key(first.slice_key):
            blocks = self._references.pop(key).blocks(first.encoding)
            own = first.planes[0]
            if own.trajectory is None and first.encoding.calibration == "embedded":
                # The lattice lines beside the flagged ones may extend the block.
                blocks = blocks if blocks[0].shape[1] > own.calibration_data().shape[1] else []
        else:
            blocks = _time_average(sources) if len(sources) > 1 else []
        if len(blocks) != len(first.planes) or len(blocks[0]) != len(first.planes[0].kspace):
            return first
        planes = (replace(plane, reference=block) for plane, block in zip(first.planes, blocks, strict=True))
        return replace(first, planes=tuple(planes))


def _same_contrast(frame: AssembledFrame, other: AssembledFrame) -> bool:
    counters, others = frame.header["idx"], other.header["idx"]
    alike = frame.slice_key == other.slice_key and frame.planes[0].kspace.shape == other.planes[0].kspace.shape
    return alike and all(counters[name] == others[name] for name in ("contrast", "set"))


def _time_average(frames: list[AssembledFrame]) -> list[np.ndarray]:
    """The centre of k-space from frames whose lines take turns, plane by plane."""
    visits = np.sum([frame.planes[0].mask for frame in frames], axis=0).astype(np.float32)
    rows, columns = calibration_region(visits > 0)
    return [
        np.sum([plane.kspace[:, rows, columns] for plane in planes], axis=0) / visits[rows, columns]
        for planes in zip(*(frame.planes for frame in frames), strict=True)
    ]
