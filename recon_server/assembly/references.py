"""Finding each slice's calibration data, whether embedded, separate or interleaved over repetitions."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from protocol.errors import InputError
from protocol.header import Encoding
from protocol.records import frame_keys
from recon_server.assembly.assembled import AssembledFrame, Kspace, SliceKey, slice_key
from recon_server.assembly.bands import simultaneous_slices
from recon_server.assembly.cartesian import ReferenceBuffer
from recon_server.numerics.sampling import calibration_region, has_gaps
from recon_server.readouts.prepared import Lines

_KEPT_NUMBER_BYTES = 64  # an int in a set


class _FirstFrames:
    """The first frames of an uncalibrated slice, which may be merged for interleaved calibration."""

    def __init__(self, first: AssembledFrame) -> None:
        self._first, self._of_any_contrast, self._of_its_contrast = first, [first], [first]

    def add(self, frame: AssembledFrame) -> None:
        if frame.kspace.data.shape == self._first.kspace.data.shape:
            self._of_any_contrast.append(frame)
            if all(frame.header["idx"][name] == self._first.header["idx"][name] for name in ("contrast", "set")):
                self._of_its_contrast.append(frame)

    def series(self, most: int) -> list[AssembledFrame]:
        """The frames to merge: repetitions and cardiac phases, and other contrasts only if they sample other lines."""
        first, own = self._first, self._of_any_contrast
        turns = (
            len(own) > 1
            and first.encoding.calibration == "interleaved"
            and not (own[1].kspace.phase_plane & first.kspace.phase_plane).any()
        )
        return (own if turns else self._of_its_contrast)[:most]


class ReferenceGate:
    """Lets frames through in order, holding them only until their slice has calibration data."""

    def __init__(self, wait: bool) -> None:
        self._wait = wait
        self._references: dict[int, dict[int, ReferenceBuffer]] = {}  # by slice, then by encoding
        self._calibrated: set[SliceKey] = set()
        # These had no reference when a frame closed. One may still come, but there is no telling when it is complete.
        self._slices_without_reference: set[SliceKey] = set()
        self._queue: deque[AssembledFrame] = deque()
        self._first_frames: dict[SliceKey, _FirstFrames] = {}
        self._kept: set[int] = set()  # the numbers of the readouts that a resume needs for calibration
        self._last_kept = -1
        self._bytes = 0

    @property
    def nbytes(self) -> int:
        return self._bytes + _KEPT_NUMBER_BYTES * len(self._kept)

    def add_reference(self, lines: Lines, headers: np.ndarray, numbers: np.ndarray, encoding: Encoding) -> bool:
        """Offer calibration lines that share their frame counters. Returns whether they are used."""
        key, frame_key = slice_key(headers[0]), tuple(frame_keys(headers["idx"][0]).tolist())
        if key in self._calibrated:
            return False
        reference = self._references.setdefault(key[1], {}).setdefault(key[0], ReferenceBuffer(frame_key, encoding))
        if reference.frame_key != frame_key:
            return False
        held = reference.nbytes
        reference.add(lines, headers)
        self._bytes += reference.nbytes - held
        self._keep(numbers)
        return True

    def add(self, frame: AssembledFrame) -> None:
        self._queue.append(frame)
        self._bytes += _held_bytes(frame)
        if (key := frame.slice_key) in self._calibrated:
            return
        if key in self._first_frames:
            self._first_frames[key].add(frame)
        else:
            self._first_frames[key] = _FirstFrames(frame)
        if key not in self._slices_without_reference and not self._has_reference(frame):
            self._slices_without_reference.add(key)

    def ready(self, final: bool = False) -> Iterator[AssembledFrame]:
        while self._queue:
            frame = self._queue[0]
            calibrates = frame.slice_key not in self._calibrated
            if calibrates:
                sources = self._sources(frame, final)
                if sources is None:
                    return
                for source in sources:
                    self._keep(source.numbers)
                if frame.encoding.multiband:
                    frame = replace(frame, bands=self._bands(frame))
                else:
                    frame = replace(frame, reference=self._reference(sources))
                self._calibrated.add(frame.slice_key)
                del self._first_frames[frame.slice_key]
            self._bytes -= _held_bytes(self._queue.popleft())
            released = frame.numbers
            if released[0] <= self._last_kept:
                released = released[[number not in self._kept for number in released.tolist()]]
            yield replace(frame, calibrates=calibrates, released=released)

    def block_so_far(self, key: SliceKey, encoding: Encoding) -> Kspace | None:
        reference = self._usable_reference(key)
        return reference.block(encoding) if reference else None

    def bytes_so_far(self, key: SliceKey) -> int:
        return sum(reference.nbytes for reference in self._references.get(key[1], {}).values())

    def is_calibrated(self, key: SliceKey) -> bool:
        return key in self._calibrated

    def _keep(self, numbers: np.ndarray) -> None:
        self._kept.update(numbers.tolist())
        self._last_kept = max(self._last_kept, int(numbers.max()))

    def _has_reference(self, frame: AssembledFrame) -> bool:
        slices = self._group(frame) if frame.encoding.multiband else [frame.slice_key[1]]
        return all(self._usable_reference((frame.slice_key[0], index)) for index in slices)

    def _group(self, frame: AssembledFrame) -> list[int]:
        headers = {index: each.header for index, own in self._references.items() for each in own.values()}
        return simultaneous_slices(frame.header, headers, frame.encoding)

    def _bands(self, first: AssembledFrame) -> tuple[AssembledFrame, ...]:
        if first.kspace.trajectory is not None or len(first.kspace.data) > 1:
            raise InputError("simultaneous slices can be separated only in 2D Cartesian and EPI scans")
        group, bands = self._group(first), []
        for index in group:
            reference = self._usable_reference((first.slice_key[0], index))
            block = reference.block(first.encoding) if reference else None
            if not (reference and block and block.data.any() and block.data.shape[1] == first.kspace.data.shape[1]):
                raise InputError(
                    f"the slices {', '.join(map(str, group))} were excited together, and slice {index} has no "
                    "single-band reference; each needs adjacent lines of its own, flagged as parallel calibration"
                )
            bands.append(AssembledFrame(block, first.scan, np.array([reference.header]), first.numbers))
        return tuple(bands)

    def _usable_reference(self, key: SliceKey) -> ReferenceBuffer | None:
        """A prescan may have an encoding of its own."""
        # Flagged lines that are not adjacent are really interleaved calibration, and no reference by themselves.
        usable = {space: lines for space, lines in self._references.get(key[1], {}).items() if lines.has_adjacent_lines}
        return usable.get(key[0]) or next(iter(usable.values()), None)

    def _sources(self, first: AssembledFrame, final: bool) -> list[AssembledFrame] | None:
        """The frames that the calibration is made from; None while more must come."""
        if first.encoding.multiband:
            return [first] if final or first.slice_key not in self._slices_without_reference else None
        mask, spacing = first.kspace.phase_plane, math.prod(first.encoding.acceleration)
        if not self._wait or spacing == 1 or first.kspace.trajectory is not None or not has_gaps(mask):
            return [first]
        if (
            first.slice_key not in self._slices_without_reference
            or _calibration_lines(first) > first.encoding.acceleration[0]
        ):
            return [first]
        series = self._first_frames[first.slice_key].series(spacing)
        return series if final or len(series) == spacing else None

    def _reference(self, sources: list[AssembledFrame]) -> Kspace | None:
        first = sources[0]
        if not (reference := self._usable_reference(first.slice_key)):
            return _time_average(sources) if len(sources) > 1 else None
        space, index = slice_key(reference.header)
        self._bytes -= self._references[index].pop(space).nbytes
        block = reference.block(first.encoding)
        embedded = first.kspace.trajectory is None and first.encoding.calibration == "embedded"
        # Imaging lines next to the flagged ones may make the frame's own calibration region the larger one.
        extended = embedded and block.data.shape[2] <= _calibration_lines(first)
        return block if not extended and _suits(block, first.kspace) else None


def _suits(reference: Kspace, frame: Kspace) -> bool:
    if frame.trajectory is None or not (frame.has_kz or len(frame.data) > 1):
        return reference.data.shape[:2] == frame.data.shape[:2]
    # A 2D prescan of a volume shows only the sum of its slices.
    return reference.data.shape[1] == frame.data.shape[1] and bool(reference.mask.any(axis=(1, 2)).sum() > 1)


def _calibration_lines(frame: AssembledFrame) -> int:
    rows, _ = calibration_region(frame.kspace.phase_plane)
    return rows.stop - rows.start


def _held_bytes(frame: AssembledFrame) -> int:
    beside = frame.kspace.mask, frame.kspace.trajectory, frame.kspace.density, frame.numbers
    return frame.nbytes + sum(array.nbytes for array in beside if array is not None)


def _time_average(frames: list[AssembledFrame]) -> Kspace:
    """A fully sampled centre of k-space, averaged over time-interleaved frames."""
    visits = np.sum([frame.kspace.mask for frame in frames], axis=0).astype(np.float32)
    rows, columns = calibration_region(np.any(visits, axis=0))
    total = np.sum([frame.kspace.data[..., rows, columns] for frame in frames], axis=0)
    return Kspace(total / np.maximum(visits[:, None, rows, columns], 1), visits[:, rows, columns] > 0)
