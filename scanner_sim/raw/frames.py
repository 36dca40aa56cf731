"""An emulated scan's readouts, sorted into the frames that a server would give to an algorithm."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from protocol.data import Readouts
from protocol.errors import InputError
from protocol.header import Encoding
from protocol.records import LINE, PARTITION, Flag, flagged, frame_keys, reference_only
from scanner_sim.emulator.emulation import Emulation
from scanner_sim.fourier import resized
from scanner_sim.raw.lines import LineGrid, cropped_fov
from scanner_sim.readers.cartesian_grid import CartesianGrid
from scanner_sim.readers.whitening import whitening_matrix
from scanner_sim.sequences.interface import ReadoutGroup
from scanner_sim.signal.sampling import Plane

Key = tuple[int, ...]  # the frame counters, with the slice last


class _Lines(CartesianGrid):
    """K-space on the encoded matrix."""

    def __init__(self, encoding: Encoding, coils: int, width: int) -> None:
        super().__init__(encoding, (coils, *encoding.encoded.matrix[:0:-1], width))

    def kspace(self) -> np.ndarray:
        """Phase and slice oversampling are removed only if no line is missing."""
        kspace = self.mean()
        for axis, size in zip((1, 2), self.encoding.recon.matrix[:0:-1], strict=True):
            kspace = cropped_fov(kspace, size, axis) if self.visits.all() and size < kspace.shape[axis] else kspace
        return kspace


@dataclass
class _Shots:
    # By shot, partition and segment: the sum of the samples, how often they came, and their trajectory.
    parts: dict[tuple[int, ...], tuple[np.ndarray, int, np.ndarray]] = field(default_factory=dict)

    def add(self, data: np.ndarray, present: np.ndarray, counters: np.ndarray, trajectory: np.ndarray) -> None:
        for index, place in enumerate(counters[[LINE, PARTITION, "segment"]].tolist()):
            total, count, path = self.parts.get(place, (0, 0, trajectory[index]))
            self.parts[place] = total + data[index], count + int(present[index]), path

    def kspace(self) -> np.ndarray:
        return self._joined(
            {place: total.T / max(count, 1) for place, (total, count, _) in self.parts.items()}, (2, 0, 1)
        )

    def trajectory(self) -> np.ndarray:
        return self._joined({place: path for place, (_, _, path) in self.parts.items()}, (0, 1, 2))

    def _joined(self, segments: dict[tuple[int, ...], np.ndarray], order: tuple[int, ...]) -> np.ndarray:
        shots = defaultdict(list)
        for place in sorted(segments):
            shots[place[:2]].append(segments[place])
        return stacked([np.concatenate(parts) for parts in shots.values()], "shots").transpose(order)


def stacked(arrays: list[np.ndarray], what: str) -> np.ndarray:
    if len({array.shape for array in arrays}) > 1:
        raise InputError(
            f"the {what} differ in size, and make no array; replay reconstructs them, and save_raw keeps them"
        )
    return np.ascontiguousarray(np.stack(arrays))


class Frames:
    """The arrays of `RawData`. `batches` are the emulation's readouts, without those that a fault dropped."""

    def __init__(self, emulation: Emulation, batches: list[Readouts]) -> None:
        self._emulation, self._encodings = emulation, emulation.source.header.encodings
        self._grids = [LineGrid(encoding) for encoding in self._encodings]
        self._frames: dict[Key, _Lines | _Shots] = {}
        self._references: dict[Key, _Lines] = {}
        self.whitening = _whitening(batches)
        planes: dict[Key, Plane] = {}
        for group, data, present in _played(emulation, batches):
            useful = ~flagged(group.headers, Flag.NOT_IMAGING)
            if useful.any():
                planes |= dict.fromkeys(self._add(group, data, present, useful), group.plane)
        self.keys = sorted(planes)
        if not self.keys:
            raise InputError("the faults left no imaging readouts")
        self.planes, frames = [planes[key] for key in self.keys], [self._frames[key] for key in self.keys]
        self.reference = self._reference()
        self.kspace = self._without_depth(stacked([frame.kspace() for frame in frames], "frames"))
        paths = [frame.trajectory() for frame in frames if isinstance(frame, _Shots)]
        self.trajectory = stacked(paths, "frames") if paths else None
        self._frames, self._references = {}, {}

    def _add(self, group: ReadoutGroup, data: np.ndarray, present: np.ndarray, useful: np.ndarray) -> Iterator[Key]:
        """Sorts the group's readouts into frames, and yields the key of each frame that received one."""
        headers, index = group.headers, int(group.headers["encoding_space_ref"][0])
        encoding, grid, keys = self._encodings[index], self._grids[index], frame_keys(group.headers["idx"])
        data = data if self.whitening is None else self.whitening @ data
        if encoding.trajectory == "epi":
            data = grid.regridded(data, self._emulation.played_k_per_m(group)[..., 0])
        elif encoding.trajectory == "cartesian":
            data = grid.placed(data, headers)
        separate = encoding.calibration == "separate"
        for key in dict.fromkeys(map(tuple, keys[useful].tolist())):
            own = useful & (keys == key).all(axis=1)
            if (calibrating := own & present & separate & flagged(headers, Flag.ANY_CALIBRATION)).any():
                reference = self._references.get(key) or _Lines(encoding, data.shape[1], grid.width)
                self._references[key] = reference
                reference.add(data[calibrating], headers["idx"][calibrating])
            if not (own := own & ~(separate & reference_only(headers))).any():
                continue
            shots = not encoding.has_lines
            frame = self._frames.get(key) or (_Shots() if shots else _Lines(encoding, data.shape[1], grid.width))
            self._frames[key] = frame
            if isinstance(frame, _Lines):
                frame.add(data[own & present], headers["idx"][own & present])
            elif group.trajectory is not None:
                frame.add(data[own], present[own], headers["idx"][own], group.trajectory[own])
            if (own & present).any():
                yield key

    def _reference(self) -> np.ndarray | None:
        encoding = self._encodings[0]
        if encoding.calibration == "interleaved":
            found = {kind: self._interleaved_reference(kind, encoding) for kind in {key[1:] for key in self.keys}}
            blocks = [found[key[1:]] for key in self.keys]
        elif self._references:
            # A frame without a reference of its own takes the nearest one: its echo's, or else its slice's.
            nearest = (
                max(self._references, key=lambda other: np.equal(other, key)[::-1].tolist()) for key in self.keys
            )
            blocks = [self._references[key].mean() for key in nearest]
        else:
            return None
        reference = stacked(blocks, "references")
        sizes = [_centred_size(reference, axis) for axis in (2, 3, 4)]
        return self._without_depth(resized(reference, sizes))

    def _interleaved_reference(self, kind: Key, encoding: Encoding) -> np.ndarray:
        """The first R repetitions of a slice, merged into fully sampled k-space."""
        turns = [self._frames[key] for key in self.keys if key[1:] == kind][: encoding.acceleration[0]]
        sums, visits = zip(*((turn.sums, turn.visits) for turn in turns if isinstance(turn, _Lines)), strict=True)
        return sum(sums) / np.maximum(sum(visits), 1)[..., None]

    def _without_depth(self, frames: np.ndarray) -> np.ndarray:
        return frames[:, :, 0] if frames.ndim == 5 and self._encodings[0].encoded.matrix[2] == 1 else frames


def _centred_size(kspace: np.ndarray, axis: int) -> int:
    """The size along `axis` of the largest block about k = 0 that lies within the acquired range."""
    acquired = kspace.any(axis=tuple(other for other in range(kspace.ndim) if other != axis))
    indices, centre = np.flatnonzero(acquired), kspace.shape[axis] // 2
    below, above = (centre - indices[0], indices[-1] - centre) if len(indices) else (0, 0)
    return max(1, int(min(2 * below + 1, 2 * above + 2)))


def _whitening(batches: list[Readouts]) -> np.ndarray | None:
    """The whitening matrix, from the noise readouts at the start of the scan."""
    noise = []
    for batch in batches:
        is_noise = flagged(batch.headers, Flag.NOISE)
        noise += [batch[is_noise]] if is_noise.any() else []
        if not flagged(batch.headers, Flag.NOISE | Flag.AUXILIARY).all():
            return whitening_matrix(noise, batch[~is_noise])
    return None


def _played(emulation: Emulation, batches: list[Readouts]) -> Iterator[tuple[ReadoutGroup, np.ndarray, np.ndarray]]:
    """Each group of the sequence, its samples with zeros for readouts that were lost, and which ones came."""
    start = (emulation.source.readout_count or 0) - emulation.sequence.readout_count  # after the noise scan
    waiting = deque(batch for batch in batches if batch.headers["scan_counter"][0] >= start)
    for group in emulation.sequence.readout_groups():
        count = len(group.headers)
        data = np.zeros((count, emulation.settings.coils, group.sampling.k_per_m.shape[1]), np.complex64)
        present = np.zeros(count, bool)
        if waiting and waiting[0].headers["scan_counter"][0] < start + count:
            rows = (batch := waiting.popleft()).headers["scan_counter"] - start
            data[rows], present[rows] = batch.data, True
        start += count
        yield group, data, present
