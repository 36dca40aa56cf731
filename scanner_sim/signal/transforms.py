"""Sums of coil images times exp(−2πi k·r), at the k of some readouts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import numpy.ma  # np.unique loads it; now is better than later, since a scan's own server is still starting
import scipy

from scanner_sim.progress import checkpoint
from scanner_sim.signal.physics import phasor
from scanner_sim.signal.sampling import Grid

_SAME_K_CYCLES = 1e-4  # across the grid
_MOST_LINE_PATTERNS = 24
_READOUTS_AT_ONCE = 16
_FEWEST_FOR_FFT = 64  # for fewer values of k, a matrix product is quicker
_SMALL_MATRIX = 1 << 14  # a product with it is quick enough to spare a small scan the loading of scipy.fft
_LARGEST_IN_SINGLE = 600  # larger grids use double precision, since the error grows with the grid

Pieces = Iterator[tuple[np.ndarray, np.ndarray]]  # some readouts' indices, and their (readout, state, coil, sample)


class _Axis:
    """A 1D Fourier sum at given values of k: by FFT if they are evenly spaced, else by a matrix product."""

    def __init__(self, size: int, step_m: float, k_per_m: np.ndarray) -> None:
        cycles, positions = k_per_m * step_m, np.arange(size) - size // 2
        self._length, self._count = 0, len(cycles)
        gaps = np.diff(np.unique(cycles))
        gaps = gaps[gaps * size > _SAME_K_CYCLES]
        large = len(gaps) >= max(_FEWEST_FOR_FFT, _SMALL_MATRIX / size)
        if large and size <= (length := round(1 / gaps.min())) <= 4 * size:
            steps = (cycles - cycles[0]) * length
            if np.abs(steps - np.rint(steps)).max() <= _SAME_K_CYCLES:
                self._length, self._picked = length, np.rint(steps).astype(int) % length
                self._before, self._after = phasor(cycles[0] * np.arange(size)), phasor(cycles * positions[0])
                return
        self._matrix = phasor(cycles[:, None] * positions)

    def of_columns(self, sensitivities: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(k, state, coil, x): each coil's image of each state, transformed along y."""
        coils, size, width = sensitivities.shape
        profiles = np.empty((self._count, len(states), coils, width), np.complex64)
        work = np.empty((self._length or size, width), np.complex64)  # one buffer, which stays in the cache
        for index, state in enumerate(states):
            modulated = state * self._before[:, None] if self._length else state
            for coil, sensitivity in enumerate(sensitivities):
                checkpoint()
                np.multiply(sensitivity, modulated, out=work[:size])
                if self._length:
                    work[size:] = 0
                    spectrum = scipy.fft.fft(work, axis=0, overwrite_x=True)
                    np.multiply(spectrum[self._picked], self._after[:, None], out=profiles[:, index, coil])
                else:
                    profiles[:, index, coil] = self._matrix @ work
        return profiles

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """(row, k) from (row, x), which is overwritten."""
        if not self._length:
            return values @ self._matrix.T
        values *= self._before
        picked = scipy.fft.fft(values, self._length, overwrite_x=True).take(self._picked, axis=-1)
        return np.multiply(picked, self._after, out=picked)


@dataclass(frozen=True, eq=False)
class LineTransform:
    """For readouts along x that share their kx, as in Cartesian scans and EPI: exact, one axis after the other."""

    grid: Grid
    ky_per_m: np.ndarray  # (readout,)
    along_x: tuple[_Axis, ...]  # for each pattern of kx
    patterns: np.ndarray  # (readout,)
    mixing: np.ndarray | None = None  # (readout, term, state): if set, these mixtures of the images are returned

    @classmethod
    def plan(cls, grid: Grid, k_per_m: np.ndarray) -> Self | None:
        kx, ky = k_per_m[..., 0].astype(float), k_per_m[..., 1].astype(float)
        same_per_m = _SAME_K_CYCLES / max(size * step for size, step in zip(grid.size, grid.step_m, strict=True))
        if np.ptp(ky, axis=1).max() > same_per_m:
            return None
        patterns, along_x = np.full(len(kx), -1), []
        for index in range(_MOST_LINE_PATTERNS):
            first = kx[patterns.argmin()]
            patterns[np.abs(kx - first).max(axis=1) <= same_per_m] = index
            along_x.append(_Axis(grid.size[0], grid.step_m[0], first))
            if patterns.min() >= 0:
                return cls(grid, ky[:, 0], tuple(along_x), patterns)
        return None

    def part(self, readouts: np.ndarray, mixing: np.ndarray) -> Self:
        return replace(self, ky_per_m=self.ky_per_m[readouts], patterns=self.patterns[readouts], mixing=mixing)

    @cached_property
    def _along_y(self) -> tuple[_Axis, np.ndarray]:
        """For the distinct ky, and each readout's index among them. An echo train's pathways return to the same few."""
        size, step_m = self.grid.size[1], self.grid.step_m[1]
        _, first, lines = np.unique(np.rint(self.ky_per_m * step_m * size / _SAME_K_CYCLES), True, True)
        return _Axis(size, step_m, self.ky_per_m[first]), lines

    def __call__(self, sensitivities: np.ndarray, states: np.ndarray) -> Pieces:
        """From (coil, y, x) and (state, y, x)."""
        (coils, _, width), (along_y, lines) = sensitivities.shape, self._along_y
        profiles = along_y.of_columns(sensitivities, states).reshape(-1, len(states), coils * width)
        for index, along_x in enumerate(self.along_x):
            # A few readouts at a time, which keeps the work in the processor's cache.
            members = np.flatnonzero(self.patterns == index)
            for start in range(0, len(members), _READOUTS_AT_ONCE):
                checkpoint()
                some = members[start : start + _READOUTS_AT_ONCE]
                own = profiles[lines[some]]
                if self.mixing is not None:
                    own = self.mixing[some] @ own if len(states) > 1 else self.mixing[some] * own
                yield some, along_x.of_rows(own.reshape(-1, width)).reshape(*own.shape[:2], coils, -1)


@dataclass(frozen=True, eq=False)
class FreeTransform:
    """For any path through k-space, by the non-uniform FFT."""

    grid: Grid
    k_per_m: np.ndarray
    precise: bool = True  # to 1e-5, or else to 2e-4

    def __call__(self, sensitivities: np.ndarray, states: np.ndarray) -> Pieces:
        """From (coil, y, x) and (state, y, x)."""
        import finufft

        double = self.precise or max(self.grid.size) > _LARGEST_IN_SINGLE
        kind, tolerance = ("complex128", 1e-5) if double else ("complex64", 2e-4)
        plan = finufft.Plan(2, self.grid.shape, isign=-1, eps=tolerance, dtype=kind, nthreads=1, upsampfac=1.25)
        angles = 2 * math.pi * self.k_per_m.reshape(-1, 2) * np.array(self.grid.step_m)
        kx, ky = np.ascontiguousarray(angles.T, np.finfo(kind).dtype)
        plan.setpts(ky, kx)
        readouts, length, _ = self.k_per_m.shape
        samples = np.empty((readouts, len(states), len(sensitivities), length), np.complex64)
        for index, state in enumerate(states):
            for coil, sensitivity in enumerate(sensitivities):
                checkpoint()
                image = np.multiply(sensitivity, state, dtype=kind)
                samples[:, index, coil] = plan.execute(image).reshape(readouts, length)
        yield np.arange(readouts), samples
