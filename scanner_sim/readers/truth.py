"""The images of a fully sampled file, which are the truth once it has been undersampled."""

import math
import tempfile
import weakref
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.header import Encoding
from protocol.records import LINE, Flag, flagged, frame_keys
from scanner_sim.fourier import fitted_magnitude
from scanner_sim.readers.cartesian_grid import CartesianGrid
from scanner_sim.readers.lattice import is_imaging
from scanner_sim.readers.whitening import whitening_matrix
from scanner_sim.source import Source

Key = tuple[int, ...]


class FullImages:
    """A `Truth`. The images are made in one pass when the first is asked for, and kept on disk."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __call__(self, image_header: np.ndarray) -> np.ndarray | None:
        offset = self._offsets.get(tuple(frame_keys(image_header).tolist()))
        if offset is None:
            return None
        self._file.seek(offset)
        return np.load(self._file)

    @cached_property
    def _offsets(self) -> dict[Key, int | None]:
        """None marks counters that several frames share, so that an image cannot be matched to one."""
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  it lives as long as the truth
        weakref.finalize(self, self._file.close)
        offsets: dict[Key, int | None] = {}
        for key, image in _images(self._source):
            if image is not None:
                offsets[key] = None if key in offsets else self._file.tell()
                np.save(self._file, image)
        return offsets


def _images(source: Source) -> Iterator[tuple[Key, np.ndarray | None]]:
    encoding, frames = source.header.encoding, dict[Key, _Lines | _Shots]()
    kind = _Lines if encoding.trajectory == "cartesian" else _Shots
    noise: list[Readouts] = []
    whitening, coils = None, 0
    for readouts in source.batches():
        if not coils and (is_noise := flagged(readouts.headers, Flag.NOISE)).any():
            noise.append(readouts[is_noise])
        if not (imaging := is_imaging(readouts.headers)).any():
            continue
        lines = readouts[imaging]
        if coils != lines.data.shape[1] and (not coils or lines.data.shape[1] == source.header.coils):
            whitening, coils, frames = whitening_matrix(noise, lines), lines.data.shape[1], {}
        keys = frame_keys(lines.headers["idx"])
        for key in dict.fromkeys(map(tuple, keys.tolist())) if lines.data.shape[1] == coils else ():
            frame = frames[key] = frames.get(key) or kind(encoding, coils)
            frame.add(lines[(keys == key).all(axis=1)])
            if frame.complete:
                yield key, frames.pop(key).image(whitening)
        held = sum(frame.nbytes for frame in frames.values())
        limits.require_at_most("the memory of the unfinished frames in bytes", held, limits.SCAN_MEMORY_BYTES)
    yield from ((key, frame.image(whitening)) for key, frame in frames.items())


class _Lines:
    """The k-space of one image, on a grid that holds every line that the header announces."""

    def __init__(self, encoding: Encoding, coils: int) -> None:
        steps = encoding.steps(axis=2), encoding.steps(axis=1)
        depth, rows = (2 * max(s.center - s.minimum, s.maximum - s.center) + 1 for s in steps)
        shape = coils, depth, rows, encoding.encoded.matrix[0]
        self.nbytes = 8 * math.prod(shape)
        limits.require_at_most("a frame's size in bytes", self.nbytes, limits.SCAN_MEMORY_BYTES)
        self._grid = CartesianGrid(encoding, shape)
        self._announced = math.prod(s.size for s in steps) * encoding.count("average")
        self._forward_centre: int | None = None

    @property
    def complete(self) -> bool:
        return self._grid.visits.sum() >= self._announced

    def add(self, lines: Readouts) -> None:
        self._grid.add(map(self._placed, lines.headers, lines.data), lines.headers["idx"])

    def _placed(self, header: np.ndarray, data: np.ndarray) -> np.ndarray:
        """(coil, kx): a readout's samples on the encoded matrix, forwards and without the discarded ones."""
        before, width = int(header["discard_pre"]), self._grid.sums.shape[-1]
        data = data[:, before : data.shape[1] - int(header["discard_post"])]
        centre = int(header["center_sample"]) - before if header["center_sample"] else data.shape[1] // 2
        if not header["flags"] & Flag.REVERSE:
            self._forward_centre = centre
        else:
            # As on the server: a centre that differs from the forward lines' is an index before the reversal.
            usual = data.shape[1] // 2 if self._forward_centre is None else self._forward_centre
            data, centre = data[:, ::-1], centre if centre == usual else data.shape[1] - 1 - centre
        columns = np.arange(data.shape[1]) - centre + width // 2
        inside = (columns >= 0) & (columns < width)
        line = np.zeros((len(data), width), np.complex64)
        line[:, columns[inside]] = data[:, inside]
        return line

    def image(self, whitening: np.ndarray | None) -> np.ndarray:
        kspace = self._grid.mean()
        return fitted_magnitude(
            kspace if whitening is None else np.tensordot(whitening, kspace, 1), self._grid.encoding
        )


class _Shots:
    """The shots of one non-Cartesian image. It has a truth only if the file has density weights."""

    def __init__(self, encoding: Encoding, coils: int) -> None:
        self._encoding = encoding
        self._parts: list[Readouts] = []
        self.nbytes = 0

    @property
    def complete(self) -> bool:
        return sum(map(len, self._parts)) >= math.prod(map(self._encoding.count, (LINE, "average", "segment")))

    def add(self, shots: Readouts) -> None:
        self._parts.append(shots)
        self.nbytes += shots.nbytes

    def image(self, whitening: np.ndarray | None) -> np.ndarray | None:
        import finufft

        paths = [part.trajectory for part in self._parts if part.trajectory is not None]
        weighted = len(paths) == len(self._parts) and all(path.shape[-1] == 3 for path in paths)
        if not weighted or self._encoding.trajectory_units != "cycles_per_pixel":
            return None
        if self._encoding.recon.matrix[2] > 1:  # the third column is a kz
            return None
        kx, ky, weights = np.concatenate([path.reshape(-1, 3) for path in paths]).T.astype(float)
        samples = np.hstack([shot for part in self._parts for shot in part.data])
        samples = weights * (samples if whitening is None else whitening @ samples)
        coils = finufft.nufft2d1(2 * np.pi * ky, 2 * np.pi * kx, samples, self._encoding.recon.matrix[1::-1])
        return np.linalg.norm(coils, axis=0).astype(np.float32)
