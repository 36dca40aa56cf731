"""A Pulseq file's gradients, in Hz/m: those of one block, and those of all blocks on one clock."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from protocol.errors import InputError
from scanner_sim.progress import checkpoint
from scanner_sim.sequences.pulseq.file import Row, SeqFile
from scanner_sim.signal.timeline import Ramps, Waveforms

SAME_TIME_S = 1e-9

_STRETCH_CORNERS = 1 << 15
_STRETCHES_KEPT = 4
_ROTATIONS_KEPT = 16


class BlockGradients(NamedTuple):
    """Numbers of rows in the file's tables; 0 for none."""

    x: float
    y: float
    z: float
    rotations: tuple[float, ...]


class GradientPlayer:
    """Collects the blocks' gradients. A block's corners are never copied for each time that it is played."""

    def __init__(self, file: SeqFile, raster_s: float) -> None:
        self._file, self._raster_s = file, raster_s
        self._corners = cache(partial(_corners, file, raster_s))
        self._pieces = lru_cache(_ROTATIONS_KEPT)(self._make_pieces)
        self._played: list[list[tuple[float, BlockGradients, int]]] = [[], [], []]
        self._points = 0

    def add(self, block: BlockGradients, start_s: float) -> float:
        """Returns how long the block's gradients last."""
        duration_s = 0.0
        for played, piece in zip(self._played, self._pieces(block), strict=True):
            if piece is not None:
                played.append((start_s, block, piece.shape[1]))
                duration_s, self._points = max(duration_s, piece[0, -1]), self._points + piece.shape[1]
        self._file.budget.require_playable("the number of its gradients' points", self._points)
        return duration_s

    def waveforms(self, end_s: float) -> Waveforms:
        return Waveforms([_LongRamps(partial(self._joined, axis, end_s), self._seams(axis)) for axis in range(3)])

    def _make_pieces(self, block: BlockGradients) -> list[np.ndarray | None]:
        pieces = [self._corners(number) if number else None for number in (block.x, block.y, block.z)]
        for number in block.rotations if block.x or block.y or block.z else ():
            pieces = _rotated(pieces, self._file.row(number, "extension ROTATIONS"))
        return pieces

    def _seams(self, axis: int) -> list[tuple[int, float]]:
        """The piece and the time with which each stretch begins, and at last the end."""
        played = self._played[axis]
        stretch = np.cumsum([0, *(points for _, _, points in played[:-1])]) // _STRETCH_CORNERS
        inner = [(first, played[first][0]) for first in (np.flatnonzero(np.diff(stretch)) + 1).tolist()]
        return [(0, -np.inf), *inner, (len(played), np.inf)]

    def _joined(self, axis: int, end_s: float, first: int, stop: int) -> np.ndarray:
        """(2, corner) of some of an axis's pieces and their two neighbours. The gradient is zero between events."""
        played, raster_s = self._played[axis][max(0, first - 1) : stop + 1], self._raster_s
        pieces = [self._pieces(block)[axis] for _, block, _ in played]
        corners = np.concatenate([[[-raster_s], [0.0]], *pieces, [[end_s + 2 * raster_s], [0.0]]], axis=1)
        sizes = [points for _, _, points in played]
        corners[0, 1:-1] += np.repeat([start_s for start_s, _, _ in played], sizes)
        starts = np.cumsum([1, *sizes])
        rests_s = np.column_stack([corners[0, starts - 1] + raster_s / 2, corners[0, starts] - raster_s / 2])
        apart = rests_s[:, 0] <= rests_s[:, 1] + SAME_TIME_S
        corners = np.insert(corners, starts[apart].repeat(2), np.outer([1, 0], rests_s[apart]), axis=1)
        # Unstated ends lie on the line between their neighbours, which keeps each sample's area.
        corners = corners[:, ~np.isnan(corners[1])]
        return corners[:, np.diff(corners[0], prepend=-np.inf) > SAME_TIME_S]


class _LongRamps:
    """One axis, in stretches whose corners are made when they are needed. A repeated spiral has too many to hold."""

    def __init__(self, joined: Callable[[int, int], np.ndarray], seams: list[tuple[int, float]]) -> None:
        self._joined, self._spans = joined, list(pairwise(seams))
        self.seams_s = np.array([time_s for _, time_s in seams[1:-1]])
        self._stretch = lru_cache(_STRETCHES_KEPT)(self._make_stretch)
        self._areas_before, self.peak, self.steepest = [0.0], 0.0, 0.0
        for index in range(len(self._spans)):
            ramps = self._stretch(index)
            self.peak, self.steepest = max(self.peak, ramps.peak), max(self.steepest, ramps.steepest)
            if index:
                seam_s = self.seams_s[index - 1]
                self._areas_before.append(self._area_in(index - 1, seam_s) - ramps.area(seam_s))

    def at(self, times_s: np.ndarray | float) -> np.ndarray:
        return self._by_stretch(lambda index, own_s: self._stretch(index).at(own_s), times_s)

    def area(self, times_s: np.ndarray | float) -> np.ndarray:
        return self._by_stretch(self._area_in, times_s)

    def corners_s(self, start_s: float, end_s: float) -> np.ndarray:
        first, last = np.searchsorted(self.seams_s, start_s, "right"), np.searchsorted(self.seams_s, end_s)
        found = [self._stretch(index).corners_s(start_s, end_s) for index in range(first, max(first, last) + 1)]
        return np.concatenate(found)

    def _area_in(self, index: int, times_s: np.ndarray | float) -> np.ndarray:
        return self._areas_before[index] + self._stretch(index).area(times_s)

    def _by_stretch(
        self, function: Callable[[int, np.ndarray | float], np.ndarray], times_s: np.ndarray | float
    ) -> np.ndarray:
        if not len(self.seams_s):
            return function(0, times_s)
        flat_s = np.ravel(times_s)
        indices, values = np.searchsorted(self.seams_s, flat_s, "right"), np.empty(len(flat_s))
        for index in np.flatnonzero(np.bincount(indices)).tolist():
            values[indices == index] = function(index, flat_s[indices == index])
        return values.reshape(np.shape(times_s))

    def _make_stretch(self, index: int) -> Ramps:
        checkpoint()
        (first, start_s), (stop, end_s) = self._spans[index]
        corners = self._joined(first, stop)
        before, after = np.searchsorted(corners[0], start_s, "right") - 1, np.searchsorted(corners[0], end_s)
        return Ramps(*corners[:, max(0, before) : max(after, before + 1) + 1].copy())


def _corners(file: SeqFile, raster_s: float, number: float) -> np.ndarray:
    """(2, corner): times from the block's start, and amplitudes. NaN stands for an end that the file does not state."""
    row = file.row(number, "TRAP", "GRADIENTS")
    if "rise" in row:
        times_s, values = (
            np.cumsum([0, row["rise"], row["flat"], row["fall"]]) * 1e-6,
            row["amplitude"] * np.array([0, 1, 1, 0]),
        )
    elif row.get("time_shape", 0) > 0:
        times_s, values = file.shape(row["time_shape"]) * raster_s, row["amplitude"] * file.shape(row["shape"])
    else:
        # Samples lie in the middle of the raster's steps, and oversampled ones on its edges too.
        values = np.r_[row.get("first", np.nan), row["amplitude"] * file.shape(row["shape"]), row.get("last", np.nan)]
        inner = 0.5 + np.arange(len(values) - 2) * (0.5 if row.get("time_shape") else 1)
        times_s = np.r_[0, inner, inner[-1] + 0.5] * raster_s
    if len(times_s) != len(values) or (np.diff(times_s, prepend=-row["delay"] * 1e-6) < 0).any():
        raise InputError(f"the times of gradient {number:g} do not fit its amplitudes")
    return np.stack([row["delay"] * 1e-6 + times_s, values])


def _rotated(gradients: list[np.ndarray | None], quaternion: Row) -> list[np.ndarray | None]:
    from scipy.spatial.transform import Rotation

    if not any(quaternion.values()):
        raise InputError("it has a rotation of zeros")
    matrix = Rotation.from_quat([quaternion[name] for name in "xyzw"]).as_matrix()
    times_s = np.unique(np.concatenate([each[0] for each in gradients if each is not None]).round(10))
    values = [
        0 * times_s if each is None else np.interp(times_s, each[0].round(10), each[1], 0, 0) for each in gradients
    ]
    return [np.stack([times_s, turned]) for turned in matrix @ values]
