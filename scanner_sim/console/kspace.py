"""A picture of the latest frame's k-space, as far as it has been sent."""

import threading
from collections import deque

import numpy as np

from protocol import limits
from protocol.data import Readouts
from protocol.header import Encoding, ScanHeader
from protocol.records import LINE, PARTITION, Flag, flagged, frame_keys

_LARGEST_SIDE = 256
_DECADES = 4
_FAINTEST = 0.15  # the grey of a weak sample, so that it still differs from a missing one
_PENDING_BYTES = 64 * limits.MIB
_FRAMES_KEPT = 256  # slices and echoes may take turns line by line
_REACH_MARGIN = 1.02
_OBLIQUE = np.array([[1, 0], [0, 0.4], [0, -0.6]])  # a volume's (kx, ky, kz) in the picture, as if seen from above


class KspacePicture:
    """Readouts are only queued as they are sent. They are drawn when a page asks, or when the queue is full."""

    def __init__(self, header: ScanHeader) -> None:
        self._encodings = header.encodings
        self._pending: deque[Readouts] = deque()
        self._pending_bytes = 0
        self._repetition = 0
        self._frames: dict[tuple[int, ...], _Frame] = {}  # the one drawn last is last
        self._queue_lock, self._drawing_lock = threading.Lock(), threading.Lock()

    def add(self, readouts: Readouts) -> None:
        with self._queue_lock:
            self._pending.append(readouts)
            self._pending_bytes += readouts.nbytes
            if len(imaging := np.flatnonzero(~flagged(readouts.headers, Flag.NOT_IMAGING))):
                self._repetition = int(readouts.headers["idx"]["repetition"][imaging[-1]])
        if self._pending_bytes > _PENDING_BYTES:
            self._draw_pending(leave_bytes=_PENDING_BYTES)

    def levels(self) -> np.ndarray:
        """From 0 to 1: the logarithm of the first coil's magnitude, and 0 where nothing has come yet.

        The axes are (ky, kx), and for a volume (kz, ky) with the strongest sample of each line. A volume's
        trajectory is seen at a slant, with kz upwards.
        """
        self._draw_pending(leave_bytes=0)
        with self._drawing_lock:
            strongest = (next(reversed(self._frames.values()), None) or _Frame(self._encodings[0])).strongest.copy()
        level = 1 + np.log10(strongest / (strongest.max() or 1) + 1e-12) / _DECADES
        return np.where(strongest > 0, _FAINTEST + (1 - _FAINTEST) * level.clip(0, 1), 0)

    def finish(self) -> None:
        """Keeps the last frame alone."""
        self._draw_pending(leave_bytes=0)
        with self._drawing_lock:
            self._frames = dict(list(self._frames.items())[-1:])

    def _draw_pending(self, leave_bytes: int) -> None:
        with self._drawing_lock:
            with self._queue_lock:
                batches, repetition = [], self._repetition
                while self._pending_bytes > leave_bytes:
                    batches.append(self._pending.popleft())
                    self._pending_bytes -= batches[-1].nbytes
            for batch in batches:
                self._draw(batch, repetition)

    def _draw(self, batch: Readouts, repetition: int) -> None:
        headers = batch.headers
        wanted = ~flagged(headers, Flag.NOT_IMAGING) & (headers["idx"]["repetition"] == repetition)
        keys = np.column_stack([frame_keys(headers["idx"]), headers["encoding_space_ref"]])
        for key in dict.fromkeys(map(tuple, keys[wanted].tolist())):
            frame = self._frames.pop(key, None) or _Frame(self._encodings[min(key[-1], len(self._encodings) - 1)])
            frame.draw(batch, wanted & (keys == key).all(axis=1))
            self._frames[key] = frame
            if len(self._frames) > _FRAMES_KEPT:
                del self._frames[next(iter(self._frames))]


class _Frame:
    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._lines = encoding.has_lines
        self._volume = self._lines and encoding.count(PARTITION) > 1
        width, (_, height, depth) = (
            encoding.recon.matrix[0],
            (encoding.encoded if self._lines else encoding.recon).matrix,
        )
        shape = (depth, height) if self._volume else (height, width)
        self.strongest: np.ndarray = np.zeros(np.minimum(shape, _LARGEST_SIDE), np.float32)
        self._span = 0.0  # of the picture, in the trajectory's own units

    def draw(self, batch: Readouts, chosen: np.ndarray) -> None:
        headers, strength = batch.headers[chosen], np.nan_to_num(np.abs(batch.data[chosen, 0]), posinf=0)
        if self._volume:
            across, down, strength = self._steps(headers, 1), self._steps(headers, 2), strength.max(1, keepdims=True)
        elif batch.trajectory is not None and batch.trajectory.shape[-1] > 1:
            across, down = self._on_trajectory(np.nan_to_num(batch.trajectory[chosen], posinf=0, neginf=0), headers)
        else:
            across, down = self._along_line(headers, strength.shape[1]), self._steps(headers, 1)
        self._plot(across, down, strength + np.finfo(np.float32).tiny)

    def _on_trajectory(self, k: np.ndarray, headers: np.ndarray) -> np.ndarray:
        if self._encoding.count(PARTITION) > 1:  # a stack, whose counters place its planes
            kx, ky = self._within_picture(k[..., :2])
            return np.moveaxis(np.stack(np.broadcast_arrays(kx, ky, self._steps(headers, 2)), -1) @ _OBLIQUE, -1, 0)
        deep = self._encoding.recon.matrix[2] > 1 and k.shape[-1] > 2
        return self._within_picture(k[..., :3] @ (_OBLIQUE / np.linalg.norm(_OBLIQUE, axis=0)) if deep else k[..., :2])

    def _plot(self, across: np.ndarray, down: np.ndarray, strength: np.ndarray) -> None:
        """The positions are within ±0.5."""
        places = zip(np.broadcast_arrays(down, across), self.strongest.shape, strict=True)
        rows, columns = (np.clip(k * size + size // 2 + 0.5, 0, size - 1).astype(int) for k, size in places)
        np.maximum.at(self.strongest.ravel(), (rows * self.strongest.shape[1] + columns).ravel(), strength.ravel())

    def _steps(self, headers: np.ndarray, axis: int) -> np.ndarray:
        steps = headers["idx"][LINE if axis == 1 else PARTITION][:, None].astype(int)
        return (steps - self._encoding.steps(axis).center) / self._encoding.encoded.matrix[axis]

    def _along_line(self, headers: np.ndarray, samples: int) -> np.ndarray:
        index = np.where(flagged(headers, Flag.REVERSE)[:, None], np.arange(samples)[::-1], np.arange(samples))
        centre = headers["center_sample"][:, None].astype(int)
        return (index - np.where(centre, centre, samples // 2)) / max(self._encoding.encoded.matrix[0], samples)

    def _within_picture(self, k: np.ndarray) -> np.ndarray:
        """Files differ in their trajectory's units, so the picture zooms out whenever samples lie beyond it."""
        if self._encoding.trajectory_units == "cycles_per_pixel":
            self._span = 1.0
        elif 2 * np.abs(k).max() > self._span:
            span = 2 * _REACH_MARGIN * float(np.linalg.norm(k.astype(float), axis=-1).max())
            places = np.nonzero(drawn := self.strongest)
            down, across = ((at - n // 2) / n * self._span / span for at, n in zip(places, drawn.shape, strict=True))
            self.strongest, self._span = np.zeros_like(drawn), span
            self._plot(across, down, drawn[places])
        return np.moveaxis(k, -1, 0) / (self._span or 1)
