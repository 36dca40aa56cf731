"""Placing Cartesian lines in k-space."""

import math
from functools import cached_property

import numpy as np

from protocol import limits
from protocol.errors import InputError
from protocol.header import Encoding
from protocol.records import LINE, PARTITION, Flag, flagged
from recon_server.assembly.assembled import Kspace
from recon_server.numerics.sampling import acquired, longest_run, span
from recon_server.readouts.prepared import Lines
from recon_server.spaces import X, Y, Z, grid_size

_SAMPLE_BYTES = 8
_SAME_FOV = 0.01
_EDGE_STEPS = 1


def _axis(encoding: Encoding, axis: int) -> tuple[int, int]:
    """The grid's size, and the offset from an encoding step to an index in it."""
    limit = encoding.steps(axis)
    size = grid_size(encoding, axis, limit.minimum - limit.center, limit.maximum - limit.center)
    return size, size // 2 - limit.center


class KspaceBuffer:
    """The k-space of one frame. A line that comes more than once is averaged."""

    def __init__(self, encoding: Encoding, first: Lines) -> None:
        self._encoding = encoding
        (depth, self._z_offset), (rows, self._y_offset) = _axis(encoding, Z), _axis(encoding, Y)
        _, coils, width = first.data.shape
        self._shape = shape = depth, coils, rows, width
        self.nbytes = math.prod(shape) * _SAMPLE_BYTES
        limits.require_at_most("a frame's size in bytes", self.nbytes, limits.SCAN_MEMORY_BYTES)
        self._counts = np.zeros((depth, rows), np.int32)
        self._readouts = np.full((depth, rows), -1, np.int32)
        self._columns = np.zeros((rows, width), bool)
        self._backwards = np.zeros((depth, rows), bool)
        self._sweep: np.ndarray | None = None
        self.nbytes += 2 * self._counts.nbytes + self._columns.nbytes + self._backwards.nbytes

    @cached_property
    def _kspace(self) -> np.ndarray:
        """Made with the first lines. If those fill it, it need not be cleared."""
        return (np.empty if (self._counts == 1).all() else np.zeros)(self._shape, np.complex64)

    def add(self, lines: Lines, headers: np.ndarray, places: np.ndarray) -> int:
        """`places` are among the frame's headers. Returns how many lines lie outside the grid, and are left out."""
        depth, _, rows, width = self._shape
        if lines.data.shape[-1] != width:
            raise InputError(f"one frame has readouts of {width} and of {lines.data.shape[-1]} points along kx")
        y = headers["idx"][LINE].astype(int) + self._y_offset
        z = headers["idx"][PARTITION].astype(int) + self._z_offset
        inside = (y >= 0) & (y < rows) & (z >= 0) & (z < depth)
        data = lines.data
        if not inside.all():
            y, z, data, places = y[inside], z[inside], data[inside], places[inside]
        self._readouts[z, y] = places
        np.add.at(self._counts, (z, y), 1)
        if (self._counts[z, y] == 1).all():
            self._kspace[z, :, y] = data
        else:
            np.add.at(self._kspace.swapaxes(1, 2), (z, y), data)
        self._columns[y, lines.columns] = True
        if lines.sweep is not None:
            self._sweep, self._backwards[z, y] = lines.sweep, flagged(headers, Flag.REVERSE)[inside]
        return len(headers) - len(y)

    def so_far(self) -> Kspace:
        """Lines that came more than once are still their sum."""
        return Kspace(self._kspace, self._columns & (self._counts > 0)[..., None])

    def finish(self) -> Kspace:
        """The averaged k-space. The buffer must not be used afterwards."""
        # Only the partitions with repeated lines are touched, since the pages of the others may never have been used.
        for z in (self._counts.max(axis=1) > 1).nonzero()[0]:
            self._kspace[z] /= np.maximum(self._counts[z], 1).astype(np.float32)[:, None]
        mask = self._columns & (self._counts > 0)[..., None]
        # Some writers of 2D scans put their number of slices in z.
        flat = self._encoding.stated_steps(Z) is None and not self._counts[1:].any()
        part = slice(1 if flat else None)
        data, mask = self._kspace[part], mask[part]
        if len(mask) == 1:
            mask = acquired(data[0], within=mask[0])[None]  # a sender may have zero-filled within its lines
        variance = np.count_nonzero(self._counts) / max(1, int(self._counts.sum()))
        return Kspace(data, mask, None, None, self._readouts[part], variance, self._backwards[part], self._sweep)


class ReferenceBuffer:
    """The calibration lines of one slice. They may be numbered differently from the imaging lines."""

    def __init__(self, frame_key: tuple[int, ...], encoding: Encoding) -> None:
        self.frame_key, self._encoding = frame_key, encoding
        self.nbytes = 0
        self.has_adjacent_lines = False
        self._steps: set[int] = set()
        self._parts: list[tuple[Lines, np.ndarray]] = []

    def add(self, lines: Lines, headers: np.ndarray) -> None:
        self._parts.append((lines, headers.copy()))
        self.nbytes += lines.data.nbytes + headers.nbytes
        if not self.has_adjacent_lines:
            steps = headers["idx"][LINE].tolist()
            self._steps.update(steps)
            self.has_adjacent_lines = any(step + side in self._steps for step in steps for side in (-1, 1))

    @property
    def header(self) -> np.ndarray:
        return self._parts[0][1][0]

    def block(self, encoding: Encoding) -> Kspace:
        """For a frame of `encoding`: the longest stretch of adjacent lines, at that frame's FOV."""
        ratios = _fov_m(encoding) / _fov_m(self._encoding)
        ratios[Z] = ratios[Z] if min(_axis(each, Z)[0] for each in (encoding, self._encoding)) > 1 else 1
        if np.allclose(ratios, 1, atol=_SAME_FOV):
            return self._as_acquired(encoding)
        return _at_another_fov(self._as_acquired(self._encoding), ratios, encoding)

    def _as_acquired(self, encoding: Encoding) -> Kspace:
        last = self._parts[-1][0]
        alike = [(lines, headers) for lines, headers in self._parts if lines.data.shape[1:] == last.data.shape[1:]]
        data = np.concatenate([lines.data[..., last.columns] for lines, _ in alike])
        headers = np.concatenate([headers for _, headers in alike])
        y, z = (headers["idx"][step].astype(int) for step in (LINE, PARTITION))
        rows = longest_run(np.bincount(y) > 0)
        depth, z_offset = _axis(encoding, Z)
        if not z.min() + z_offset <= depth // 2 <= z.max() + z_offset:
            z_offset = depth // 2 - (z.min() + z.max() + 1) // 2
        y, z = y - rows.start, z + z_offset
        inside = (y >= 0) & (y < rows.stop - rows.start) & (z >= 0) & (z < depth)
        shape = depth, data.shape[1], rows.stop - rows.start, data.shape[2]
        limits.require_at_most(
            "the reference's size in bytes", math.prod(shape) * _SAMPLE_BYTES, limits.SCAN_MEMORY_BYTES
        )
        block = np.zeros(shape, np.complex64)
        visits = np.bincount(z[inside] * shape[2] + y[inside], minlength=depth * shape[2])
        if visits.max() == 1:
            block[z[inside], :, y[inside]] = data[inside]
        else:
            np.add.at(block.swapaxes(1, 2), (z[inside], y[inside]), data[inside])
            block /= np.maximum(visits, 1).astype(np.float32).reshape(depth, 1, -1, 1)
        backwards = np.zeros((depth, shape[2]), bool)
        backwards[z[inside], y[inside]] = flagged(headers, Flag.REVERSE)[inside]
        mask = np.broadcast_to(visits.reshape(depth, -1, 1) > 0, (depth, *shape[2:]))
        return Kspace(block, mask, backwards=backwards, sweep=None if last.sweep is None else last.sweep[last.columns])


def _fov_m(encoding: Encoding) -> np.ndarray:
    """(x, y, z): what the k-space that algorithms get spans. Lines have lost their oversampling by then."""
    space = encoding.encoded if encoding.has_lines else encoding.recon
    return np.array([encoding.recon.fov_m[X], *space.fov_m[Y:]])


def _at_another_fov(block: Kspace, ratios: np.ndarray, encoding: Encoding) -> Kspace:
    """The reference for FOVs that are `ratios` times its own: the spectrum of its image, at the new steps.

    What lies outside the new FOV folds in along the phase axes and is cut off along the readout, as in the frame.
    """
    largest = encoding.encoded.matrix if encoding.has_lines else encoding.recon.matrix
    data = block.data[span(np.any(block.mask, axis=(1, 2)))]
    for axis, place in (X, 3), (Y, 2), (Z, 0):
        size, ratio = data.shape[place], ratios[axis]
        if abs(ratio - 1) > _SAME_FOV:
            # Interpolation is poor at the block's ends, where half of its sources are missing.
            count = min(max(1, int((size - 2 * _EDGE_STEPS) * ratio)), largest[axis])
            distances = (np.arange(count)[:, None] - count // 2) / ratio - (np.arange(size) - size // 2)
            kept = min(1, ratio) if axis == X else 1
            weights = (kept * np.sinc(kept * distances)).astype(np.float32)
            data = np.moveaxis(np.tensordot(weights, data, (1, place)), 0, place)
    depth = _axis(encoding, Z)[0]
    data = data[max(0, len(data) // 2 - depth // 2) :][:depth]
    partitions = np.arange(len(data)) - len(data) // 2 + depth // 2
    placed, mask = np.zeros((depth, *data.shape[1:]), np.complex64), np.zeros((depth, *data.shape[2:]), bool)
    placed[partitions], mask[partitions] = data, True
    return Kspace(placed, mask)
