"""Finding what each slice's field map can be made from: a two-echo prescan, two echoes, or opposite blips."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.records import LINE, frame_keys, reference_only
from recon_server.assembly.assembled import AssembledFrame, FieldSource, SliceKey
from recon_server.assembly.cartesian import ReferenceBuffer
from recon_server.readouts.prepared import Lines, Prepared, Role

_NO_SOURCE = (
    "b0_correction needs a field map, and slice {} has no source for one: two echoes with different TEs in the header, "
    "a two-echo prescan (the presets' b0_prescan=true), or EPI that begins with opposite blips (blips=alternating)"
)


class FieldSources:
    """Gives a frame of each slice its `field_source`.

    To correct, that is the first, which waits for it with all that follow. Otherwise nothing waits, and the source
    goes to the frame that completes it, in the middle slice alone, so that the user can be told what it would gain.
    """

    def __init__(self, header: ScanHeader, correct: bool) -> None:
        self._header, self._correct = header, correct
        self._takes_prescans = len(set(header.te_s)) > 1 and (correct or header.encoding.trajectory != "cartesian")
        self._prescans: dict[int, dict[int, ReferenceBuffer]] = {}  # by slice, then by contrast
        self._searched: dict[SliceKey, list[AssembledFrame]] = {}  # the frames so far, of slices without a source
        self._found: dict[SliceKey, FieldSource | None] = {}  # None once it has been handed on, or given up
        self._queue: deque[AssembledFrame] = deque()
        self._kept = np.empty(0, np.int64)  # the numbers of the readouts that a resume needs for the maps

    @property
    def nbytes(self) -> int:
        frames = {id(frame): frame.nbytes for own in (self._queue, *self._searched.values()) for frame in own}
        return sum(frames.values()) + sum(lines.nbytes for own in self._prescans.values() for lines in own.values())

    def add_prescan(self, prepared: Prepared) -> None:
        lines, headers = prepared.samples, prepared.headers
        if not self._takes_prescans or not isinstance(lines, Lines) or prepared.role is Role.PHASE_CORRECTION:
            return
        encoding, only = self._header.encodings[int(headers["encoding_space_ref"][0])], reference_only(headers)
        if not only.any() or encoding.calibration == "embedded" or encoding.trajectory == "epi":
            return
        keys = frame_keys(headers["idx"])
        for key in np.unique(keys[only], axis=0):
            own = only & (keys == key).all(axis=1)
            index, contrast = (int(headers["idx"][name][own][0]) for name in ("slice", "contrast"))
            if any(found[1] == index for found in self._found) or contrast >= len(self._header.te_s):
                continue
            echo = self._prescans.setdefault(index, {}).setdefault(contrast, ReferenceBuffer(tuple(key), encoding))
            if echo.frame_key == tuple(key):
                echo.add(lines[own], headers[own])
                self._keep(prepared.numbers[own])

    def add(self, frames: Iterator[AssembledFrame], final: bool = False) -> Iterator[AssembledFrame]:
        for frame in frames:
            if frame.slice_key not in self._found:
                source = self._search(frame)
                frame = frame if self._correct else replace(frame, field_source=source)
            self._queue.append(frame)
            yield from self._ready()
        if final and self._queue:
            raise InputError(_NO_SOURCE.format(self._queue[0].slice_key[1]), "b0_correction")

    def _ready(self) -> Iterator[AssembledFrame]:
        while self._queue and (not self._correct or self._queue[0].slice_key in self._found):
            frame = self._queue.popleft()
            if self._correct:
                frame = replace(frame, released=np.setdiff1d(frame.released, self._kept))
                if frame.calibrates:
                    frame = replace(frame, field_source=self._found[frame.slice_key])
                    self._found[frame.slice_key] = None
            yield frame

    def _search(self, frame: AssembledFrame) -> FieldSource | None:
        key, encoding, source = frame.slice_key, frame.encoding, None
        frames = self._searched.setdefault(key, [])
        frames.append(frame)
        lone = encoding.count("contrast") * encoding.count("set") == 1 and encoding.trajectory != "epi"
        middle = key[1] == (0 if encoding.multiband else encoding.count("slice") // 2)
        if wanted := self._correct or (middle and encoding.trajectory != "cartesian"):
            source = _pair(frames[0], frame) if frames[1:] else self._prescan(frame)
        # A partner comes within the first repetition, or as the second.
        most = max(2, encoding.count("contrast") * encoding.count("set") * encoding.count("phase"))
        if not source and wanted and len(frames) < most and (self._correct or not lone):
            return None
        if self._correct and not source:
            raise InputError(_NO_SOURCE.format(key[1]), "b0_correction")
        for each in source.frames if source else ():
            self._keep(each.numbers)
        for index in _slices(frames[0]):
            self._prescans.pop(index, None)
        del self._searched[key]
        self._found[key] = source if self._correct else None
        return source

    def _prescan(self, frame: AssembledFrame) -> FieldSource | None:
        blocks, delay_s = [], 0.0
        for index in _slices(frame):
            echoes = {self._header.te_s[n]: own for n, own in self._prescans.get(index, {}).items()}
            times_s = sorted(time_s for time_s, own in echoes.items() if own.has_adjacent_lines)[:2]
            pair = [echoes[time_s].block(frame.encoding) for time_s in times_s]
            if len(pair) < 2 or pair[0].data.shape != pair[1].data.shape:
                return None
            blocks.append((pair[0], pair[1]))
            delay_s = times_s[1] - times_s[0]
        return FieldSource(delay_s, prescans=tuple(blocks))

    def _keep(self, numbers: np.ndarray) -> None:
        if self._correct:
            self._kept = np.append(self._kept, numbers)


def _slices(first: AssembledFrame) -> list[int]:
    return [int(each.header["idx"]["slice"]) for each in first.bands or [first]]


def _pair(first: AssembledFrame, later: AssembledFrame) -> FieldSource | None:
    if first.kspace.data.shape[:2] != later.kspace.data.shape[:2]:
        return None
    differing = [
        name for name in ("repetition", "set", "phase") if first.header["idx"][name] != later.header["idx"][name]
    ]
    if first.encoding.trajectory == "epi" and first.kspace.trajectory is None and _blips(first) * _blips(later) < 0:
        return FieldSource(None, frames=(first, later))
    if differing or first.echo_time_s is None or later.echo_time_s in (None, first.echo_time_s):
        return None
    return FieldSource((later.echo_time_s or 0) - first.echo_time_s, frames=(first, later))


def _blips(frame: AssembledFrame) -> float:
    """1 where ky mostly rises from line to line, and −1 where it falls."""
    return float(np.sign(np.sign(np.diff(frame.headers["idx"][LINE].astype(int))).sum()))
