"""Routes each readout by its flags and counters, and hands on a frame the moment it is complete."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.messages import Notice
from protocol.mrd.stream import refuse_compressed
from protocol.records import Flag, flagged, frame_keys, reference_only
from recon_server.assembly.calibration import CalibrationGate, ReadyFrame
from recon_server.assembly.open_frame import OpenFrame
from recon_server.preparation.line_preparer import LinePreparer
from recon_server.preparation.lines import Lines
from recon_server.preparation.parameters import CommonParameters
from recon_server.preparation.shots import ShotPreparer, Shots, is_noncartesian
from recon_server.preparation.whitening import Whitener

FrameKey = tuple[int, ...]  # encoding, repetition, then the other frame counters

_RUN_SAMPLES = 1 << 21
_LAYOUT_FIELDS = ("encoding_space_ref", "center_sample", "discard_pre", "discard_post", "sample_time_us")


class Assembler:
    """Takes a scan's readouts in order. How they are batched never changes a frame."""

    def __init__(
        self,
        header: ScanHeader,
        parameters: CommonParameters,
        notify: Callable[[Notice], None],
        wait_for_calibration: bool = True,
    ) -> None:
        self._header = header
        self._whiten = parameters.whiten
        self._warn = lambda text: notify(Notice(text))
        self._whitener = Whitener(self._warn)
        self._lines = [LinePreparer(encoding, parameters, self._whitener) for encoding in header.encodings]
        self._shots = [
            ShotPreparer(encoding, parameters, self._whitener, lambda text: notify(Notice(text, "info")))
            for encoding in header.encodings
        ]
        self._gate = CalibrationGate(wait_for_calibration)
        self._open: dict[FrameKey, OpenFrame] = {}
        self._any_closed = False
        self._phase_references: dict[FrameKey, list[np.ndarray]] = {}
        self._unused: list[np.ndarray] = []
        self._coils: int | None = None
        self._widest = max(space.matrix[0] for each in header.encodings for space in (each.encoded, each.recon))

    def add(self, readouts: Readouts) -> Iterator[ReadyFrame]:
        refuse_compressed(readouts.headers)
        # Short readouts grow to the width of the matrix, so a batch of very many is taken in parts.
        most = max(1, _RUN_SAMPLES // (readouts.data.shape[1] * self._widest))
        for run in readouts.split(np.union1d(_run_starts(readouts.headers), range(0, len(readouts), most))):
            self._route(run)
            yield from self._ready()

    def finish(self) -> Iterator[ReadyFrame]:
        for key in list(self._open):
            self._close(key)
        yield from self._ready(final=True)

    def _ready(self, final: bool = False) -> Iterator[ReadyFrame]:
        for ready in self._gate.ready(final):
            unused, self._unused = self._unused, []
            yield replace(ready, released=np.concatenate([ready.released, *unused]))

    def _route(self, run: Readouts) -> None:
        header, numbers = run.headers[0], np.arange(run.first, run.stop)
        if header["flags"] & Flag.AUXILIARY:
            self._unused.append(numbers)
        elif header["flags"] & Flag.NOISE:
            if self._whiten and self._whitener.listening:
                _require_finite(run)
                self._whitener.add_noise(run)
            else:
                self._unused.append(numbers)
        elif not self._accept_coils(run.data.shape[1]):
            self._unused.append(numbers)
        else:
            _require_finite(run)
            self._sort(run, numbers)

    def _accept_coils(self, coils: int) -> bool:
        """The first imaging readout sets the number of coils, unless a later one agrees with the header."""
        if self._coils in (None, coils):
            self._coils = coils
            return True
        stray = coils
        if coils == self._header.coils and not self._any_closed:
            stray, self._coils = self._coils or 0, coils
            self._unused += [numbers for frame in self._open.values() for numbers in frame.numbers]
            self._open.clear()
        self._warn(f"readouts with {stray} channels were left out of a scan with {self._coils}")
        return coils == self._coils

    def _sort(self, run: Readouts, numbers: np.ndarray) -> None:
        index = int(run.headers["encoding_space_ref"][0])
        if index >= len(self._header.encodings):
            raise InputError(f"readout {run.first} is of encoding {index}; the header has {len(self._lines)}")
        if run.headers["flags"][0] & Flag.PHASE_CORRECTION:
            self._lines[index].observe_phase_reference(run)
            # Those of a prescan are never released, since a resume sends its lines again.
            for key, members in _by_frame(run.headers):
                own = numbers[members][~reference_only(run.headers[members])]
                self._phase_references.setdefault(key, []).append(own)
            return
        # A Cartesian prescan may share the encoding of a non-Cartesian scan.
        prescan = run.trajectory is None and reference_only(run.headers).all()
        noncartesian = not prescan and is_noncartesian(self._header.encodings[index], run)
        prepared = self._shots[index](run) if noncartesian else self._lines[index](run)
        for key, members in _by_frame(run.headers):
            self._gather(key, prepared[members], run.headers[members], numbers[members])

    def _gather(self, key: FrameKey, prepared: Lines | Shots, headers: np.ndarray, numbers: np.ndarray) -> None:
        """Take readouts that share their frame counters."""
        if isinstance(prepared, Lines) and flagged(headers, Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING).any():
            wanted = self._take_reference(key, prepared, headers, numbers)
            prepared, headers, numbers = prepared[wanted], headers[wanted], numbers[wanted]
        start = 0
        while start < len(headers):
            frame = self._open.get(key) or self._begin(key, prepared, int(numbers[start]))
            # In steps that cannot run past the frame's end: a series need not count its repetitions.
            part = slice(start, start + frame.coverage.due)
            if frame.add(prepared[part], headers[part], numbers[part]):
                self._warn("lines beyond the image's resolution were left out: they lie outside the matrix")
            if frame.coverage.complete:
                self._close(key)
            start = part.stop
        held = self._gate.nbytes + sum(frame.nbytes for frame in self._open.values())
        limits.require_at_most("the memory of the unfinished frames in bytes", held, limits.SCAN_MEMORY_BYTES)

    def _take_reference(self, key: FrameKey, lines: Lines, headers: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Offer the calibration lines to the gate. Returns which of the readouts belong in the frame."""
        mode = self._header.encodings[key[0]].calibration
        only = reference_only(headers)
        offered = only if mode == "separate" else only | flagged(headers, Flag.CALIBRATION_AND_IMAGING)
        used = offered.any() and self._gate.add_reference(lines[offered], headers[offered], numbers[offered])
        if mode == "embedded":
            return np.ones(len(headers), bool)
        if not used:
            self._unused.append(numbers[only])
        return ~only

    def _begin(self, key: FrameKey, first: Lines | Shots, number: int) -> OpenFrame:
        # A new repetition ends the last one, unless the repetitions take turns, line by line or in segments.
        for other in [other for other in self._open if other[2:] == key[2:] and other[0] == key[0]]:
            if self._open[other].mostly_acquired(before=number):
                self._close(other)
        limits.require_at_most("the number of unfinished frames", len(self._open) + 1, limits.OPEN_FRAMES)
        self._open[key] = OpenFrame(self._header.encodings[key[0]], first, self._shots[key[0]])
        return self._open[key]

    def _close(self, key: FrameKey) -> None:
        opened = self._open.pop(key)
        frame = opened.close() if opened.coverage.readouts else None
        if frame is None or not frame.planes[0].mask.any():
            return  # only reference lines, or lines outside the matrix
        numbers = np.sort(np.concatenate([frame.numbers, *self._phase_references.pop(key, [])]))
        self._any_closed = True
        if (lines := self._lines[key[0]]).may_have_ghosts:
            frame = replace(frame, planes=lines.polish(frame.planes, opened.headers))
        self._gate.add(replace(frame, numbers=numbers))


def _run_starts(headers: np.ndarray) -> np.ndarray:
    """Where a batch is cut so that each run is of one kind and layout, and has flags of ending only at its end."""
    kinds = headers["flags"] & Flag.NOT_IMAGING
    changes = (kinds[1:] != kinds[:-1]) | flagged(headers[:-1], Flag.ENDS_FRAME)
    for name in _LAYOUT_FIELDS:
        changes |= headers[name][1:] != headers[name][:-1]
    return np.flatnonzero(changes) + 1


def _by_frame(headers: np.ndarray) -> Iterator[tuple[FrameKey, slice | np.ndarray]]:
    """Each frame's key and the indices of its readouts, in the order of first appearance."""
    encoding = int(headers["encoding_space_ref"][0])
    keys = frame_keys(headers["idx"])
    if (keys == keys[0]).all():
        yield (encoding, *keys[0].tolist()), slice(None)
        return
    for key in dict.fromkeys(map(tuple, keys.tolist())):
        yield (encoding, *key), np.flatnonzero((keys == key).all(axis=1))


def _require_finite(readouts: Readouts) -> None:
    # One BLAS pass finds nearly every batch clean; only an overflow needs the exact look.
    if not np.isfinite(np.vdot(readouts.data, readouts.data)):
        bad = np.flatnonzero(~np.isfinite(readouts.data).all(axis=(1, 2)))
        if len(bad):
            raise InputError(f"readout {readouts.first + bad[0]} holds NaN or infinite samples")
