"""Routes readouts by their counters, and hands on a frame the moment it is complete."""

import heapq
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from protocol import limits
from protocol.data import Waveform
from protocol.errors import InputError
from protocol.header import Limit, ScanHeader
from protocol.messages import Notice
from protocol.records import Flag, flagged, frame_keys, reference_only
from recon_server.assembly.assembled import AssembledFrame, Kspace, SliceKey, slice_key
from recon_server.assembly.open_frame import OpenFrame
from recon_server.assembly.references import ReferenceGate
from recon_server.assembly.shots import ShotJoiner
from recon_server.numerics.sampling import calibration_region
from recon_server.parameters import CommonParameters
from recon_server.readouts.prepared import Lines, Prepared, Role
from recon_server.spaces import Y, Z

FrameKey = tuple[int, ...]  # encoding, repetition, then the other frame counters

_FEW_LINES = 4
_NUMBER_BYTES = 8


class Assembler:
    def __init__(
        self,
        header: ScanHeader,
        parameters: CommonParameters,
        notify: Callable[[Notice], None],
        needs_reference: bool,
        announce: Callable[[AssembledFrame], None] | None,
        hold: Callable[[int], None] = lambda nbytes: None,
    ) -> None:
        self._header, self._notify, self._announce, self._hold = header, notify, announce, hold
        self._joiners = [
            ShotJoiner(encoding, parameters, lambda text: notify(Notice(text, "info"))) for encoding in header.encodings
        ]
        self._quota, self._has_frames = parameters.shots_per_frame, False
        self._gate = ReferenceGate(wait=needs_reference)
        self._open: dict[FrameKey, OpenFrame] = {}
        # For the repetitions of each image, a heap of those that are past halfway: when they passed it, and their key.
        self._past_halfway: dict[FrameKey, list[tuple[int, FrameKey]]] = {}
        self._latest: dict[FrameKey, FrameKey] = {}  # the repetition of each image that began last
        self._phase_correction: dict[SliceKey, list[np.ndarray]] = {}
        self._unused: list[np.ndarray] = []
        self._waveforms: deque[Waveform] = deque(maxlen=limits.WAVEFORMS)  # that came while no frame was open
        self._coils, self._releases = 0, True
        self._open_bytes = self._following = 0
        self._loose_numbers = 0  # in `_phase_correction` and `_unused`

    @property
    def nbytes(self) -> int:
        """The memory that it holds. It is a running total, which any thread may read."""
        return self._open_bytes + self._gate.nbytes + _NUMBER_BYTES * self._loose_numbers

    def add_waveform(self, waveform: Waveform) -> None:
        """It goes to every open frame, or else to the next one."""
        if not self._open:
            self._waveforms.append(waveform)
        for frame in self._open.values():
            frame.add_waveform(waveform)
            self._open_bytes += waveform.nbytes
        self._require_memory()

    def add(self, prepared: Prepared) -> Iterator[AssembledFrame]:
        # A resume may bring waveforms of frames that it does not bring.
        if self._waveforms and prepared.numbers[0] > self._following:
            while self._waveforms and (self._waveforms[0].before or 0) in range(self._following, prepared.numbers[0]):
                self._waveforms.popleft()
        self._following = int(prepared.numbers[-1]) + 1
        if prepared.role is Role.UNUSED:
            self._set_aside(self._unused, prepared.numbers)
            return
        if prepared.samples is not None and prepared.samples.data.shape[1] != self._coils:
            # What came before was a prescan with other coils.
            for frame in self._open.values():
                self._set_aside(self._unused, np.concatenate(frame.numbers))
            self._open, self._past_halfway, self._open_bytes = {}, {}, 0
            self._coils = prepared.samples.data.shape[1]
        for key, own in self._by_frame(prepared):
            if own.role is Role.PHASE_CORRECTION:
                # A prescan's navigators are never released, since a resume sends its lines again.
                waiting = self._phase_correction.setdefault(slice_key(own.headers[0]), [])
                self._set_aside(waiting, own.numbers[~reference_only(own.headers)])
            else:
                self._gather(key, self._without_reference(key, own))
            yield from self._ready()

    def add_whole_frame(self, parts: list[Prepared]) -> Iterator[AssembledFrame]:
        """These readouts are one frame, whatever the header says. None is released: a resume must sort them all."""
        self._quota, self._releases = sum(len(part.numbers) for part in parts), False
        for part in parts:
            yield from self.add(part)

    def finish(self) -> Iterator[AssembledFrame]:
        for key in list(self._open):
            if self._quota and self._has_frames and (rest := self._open[key].coverage.readouts):
                self._notify(Notice(f"the last {rest} readouts do not fill a frame, and were left out", "info"))
            else:
                self._close(key)
        yield from self._ready(final=True)

    def _by_frame(self, prepared: Prepared) -> Iterator[tuple[FrameKey, Prepared]]:
        """The readouts with their frame's key, in groups that have the same effect as one readout after the other.

        Echoes are interleaved line by line, and the batching must not decide which of them calibrates. So a readout
        that may begin or end a frame, or begin a reference, is handed on just after all that came before it.
        """
        encoding, keys = int(prepared.headers["encoding_space_ref"][0]), frame_keys(prepared.headers["idx"])
        if (keys == keys[0]).all():
            yield (encoding, *keys[0].tolist()), prepared
            return
        calibration = flagged(prepared.headers, Flag.ANY_CALIBRATION).tolist()
        groups: dict[FrameKey, list[int]] = {}
        with_reference: set[FrameKey] = set()
        for index, counters in enumerate(keys.tolist()):
            key = (encoding, *counters)
            groups[key] = groups.pop(key, [])  # the latest goes last
            groups[key].append(index)
            due = self._open[key].coverage.due if key in self._open else 1
            if calibration[index] and key not in with_reference:
                with_reference.add(key)
                due = 1
            if len(groups[key]) >= due or index == len(keys) - 1:
                yield from ((own, prepared[np.array(members)]) for own, members in groups.items())
                groups = {}

    def _ready(self, final: bool = False) -> Iterator[AssembledFrame]:
        for frame in self._gate.ready(final):
            unused, self._unused = self._unused, []
            self._loose_numbers -= sum(map(len, unused))
            self._hold(self.nbytes)
            released = np.concatenate([frame.released, *unused])
            yield replace(frame, released=released if self._releases else released[:0])

    def _set_aside(self, place: list[np.ndarray], numbers: np.ndarray) -> None:
        if len(numbers):
            place.append(numbers)
            self._loose_numbers += len(numbers)

    def _without_reference(self, key: FrameKey, prepared: Prepared) -> Prepared:
        """Offer the calibration lines to the gate. Returns the readouts that belong in the frame."""
        lines, headers = prepared.samples, prepared.headers
        if not (isinstance(lines, Lines) and flagged(headers, Flag.ANY_CALIBRATION).any()):
            return prepared
        encoding, only = self._header.encodings[key[0]], reference_only(headers)
        mode = encoding.calibration
        offered = only if mode == "separate" else only | flagged(headers, Flag.CALIBRATION_AND_IMAGING)
        used = offered.any() and self._gate.add_reference(
            lines[offered], headers[offered], prepared.numbers[offered], encoding
        )
        if mode == "embedded":
            return prepared
        if not used:
            self._set_aside(self._unused, prepared.numbers[only])
        return prepared[~only]

    def _gather(self, key: FrameKey, prepared: Prepared) -> None:
        start = 0
        while start < len(prepared.numbers):
            frame = self._open.get(key) or self._begin(key, prepared[start:])
            # Some senders never increment the repetition counter, so split at frame ends.
            part = slice(start, start + frame.coverage.due)
            corrections = self._phase_correction.pop(slice_key(prepared.headers[0]), [])
            self._loose_numbers -= sum(map(len, corrections))
            held, halfway = frame.nbytes, frame.halfway
            frame.add(prepared[part], corrections)
            self._open_bytes += frame.nbytes - held
            if frame.coverage.complete:
                self._close(key)
            else:
                if halfway is None and frame.halfway is not None:
                    heapq.heappush(self._past_halfway.setdefault(_without_repetition(key), []), (frame.halfway, key))
                self._announce_reference(frame, prepared[:1])
            start = part.stop
        self._require_memory()

    def _require_memory(self) -> None:
        limits.require_at_most("the memory of the unfinished frames in bytes", self.nbytes, limits.SCAN_MEMORY_BYTES)
        self._hold(self.nbytes)

    def _announce_reference(self, frame: OpenFrame, some: Prepared) -> None:
        """A volume's reference is complete long before its first frame is. That goes out with no samples yet."""
        if not self._announce or self._gate.is_calibrated(key := slice_key(some.headers[0])):
            return
        if so_far := frame.calibration_has_come(self._gate.bytes_so_far(key)):
            encoding = self._header.encodings[key[0]]
            reference = None if encoding.calibration == "embedded" else self._gate.block_so_far(key, encoding)
            if reference is None:
                rows, partitions = calibration_region(so_far.phase_plane)
                reference = Kspace(so_far.data[partitions, :, rows].copy(), so_far.mask[partitions, rows])
            empty = Kspace(so_far.data[..., :0].copy(), so_far.mask)
            self._announce(AssembledFrame(empty, self._header, some.headers, some.numbers, reference=reference))

    def _begin(self, key: FrameKey, first: Prepared) -> OpenFrame:
        # A new repetition ends the last one, unless the repetitions are interleaved, line by line or in segments.
        others = self._past_halfway.get(_without_repetition(key), [])
        while others and others[0][0] < first.numbers[0]:
            halfway, other = heapq.heappop(others)
            if other in self._open and self._open[other].halfway == halfway:
                self._close(other)
        # So does one that follows a flag or random lines, however few of the announced lines those are.
        last, self._latest[_without_repetition(key)] = self._latest.get(_without_repetition(key)), key
        if last in self._open and (self._open[last].coverage.scattered or self._open[last].coverage.flagged_once):
            self._close(last)
        limits.require_at_most("the number of unfinished frames", len(self._open) + 1, limits.OPEN_FRAMES)
        frame = self._open[key] = OpenFrame(self._header, first, self._joiners[key[0]], self._quota)
        while self._waveforms:
            frame.add_waveform(self._waveforms.popleft())
        self._open_bytes += frame.nbytes
        return frame

    def _close(self, key: FrameKey) -> None:
        opened = self._open.pop(key)
        self._open_bytes -= opened.nbytes
        frame = opened.close() if opened.coverage.readouts else None
        self._check_against_header(opened, key)
        if frame is None or not frame.kspace.mask.any():
            return  # only reference lines, or lines outside the matrix
        numbers = np.sort(np.concatenate([frame.numbers, *opened.phase_correction]))
        self._has_frames |= not frame.missing
        self._gate.add(replace(frame, numbers=numbers))

    def _check_against_header(self, opened: OpenFrame, key: FrameKey) -> None:
        """A stream cannot be read ahead, so wrong limits show only once they have split or cut a frame."""
        coverage, encoding = opened.coverage, self._header.encodings[key[0]]
        split = 2 * coverage.beyond_limits > coverage.readouts
        if max(opened.left_out, coverage.beyond_limits * split) > max(_FEW_LINES, coverage.readouts // 5):
            field = "encodingLimits" if encoding.stated_steps(Y) or encoding.stated_steps(Z) else "matrixSize"
            raise InputError(f"{coverage.beyond_limits} readouts have encoding steps beyond the header's {field}")
        if opened.left_out:
            self._notify(Notice("lines beyond the image's resolution were left out: they lie outside the matrix"))
        if encoding.count("contrast") > 1 and encoding.has_lines and not self._quota and coverage.repeats_lines:
            self._notify(
                Notice("repeated lines were averaged; if they are echoes, the counter contrast must count them")
            )
        if opened.first_average > encoding.limits.get("average", Limit()).maximum:
            self._notify(
                Notice("the counter average runs past its encodingLimits, so those averages are images of their own")
            )


def _without_repetition(key: FrameKey) -> FrameKey:
    """A frame's key without its repetition."""
    return key[0], *key[2:]
