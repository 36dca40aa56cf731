"""The signal: s(k) = ∫ coil(r) m(r) exp(−2πi k·r) dr, summed on a grid twice as fine as the image."""

import math
from functools import lru_cache

import finufft
import numpy as np

from protocol import limits
from protocol.header import Space
from scanner_sim.signal.coils import Coils, UniformCoils
from scanner_sim.signal.phantoms.interface import Phantom
from scanner_sim.signal.phantoms.square import Square
from scanner_sim.signal.sampling import Grid, Plane, Sampling

_FINENESS = 2
_NUFFT_TOLERANCE = 1e-5
_CACHE_BYTES = 512 * limits.MIB


class SignalModel:
    """Samples are scaled so that an orthonormal transform on the image's matrix gives the object's values."""

    def __init__(self, phantom: Phantom, coils: Coils, image: Space) -> None:
        self._phantom, self._coils = phantom, coils
        self._pixel_m = image.fov_m[0] / image.matrix[0], image.fov_m[1] / image.matrix[1]
        self._scale_per_m2 = 1 / (math.prod(self._pixel_m) * math.sqrt(image.matrix[0] * image.matrix[1]))
        frame_bytes = 16 * coils.count * image.matrix[0] * image.matrix[1]
        self.samples = lru_cache(max(1, _CACHE_BYTES // frame_bytes))(self._samples)

    def _samples(self, plane: Plane, sampling: Sampling) -> np.ndarray:
        """(readout, coil, sample), free of noise. Do not change it: it is cached."""
        contrast = sampling.te_s, sampling.tr_s, sampling.flip_angle_deg
        if isinstance(self._phantom, Square) and isinstance(self._coils, UniformCoils):
            level = self._phantom.tissue.spoiled_signal(*contrast) * self._scale_per_m2 / math.sqrt(self._coils.count)
            spectrum = (level * self._phantom.spectrum_m2(sampling.k_per_m)).astype(np.complex64)
            return np.repeat(spectrum[:, None], self._coils.count, axis=1)
        grid = self._grid(plane)
        magnetisation = np.zeros(grid.shape, np.complex64)
        for tissue, amounts in self._phantom.compartments(grid).items():
            magnetisation += tissue.spoiled_signal(*contrast) * amounts
        magnetisation *= self._scale_per_m2 * math.prod(grid.step_m)
        return transform(self._coils.sensitivities(grid) * magnetisation, grid, sampling.k_per_m)

    def _grid(self, plane: Plane) -> Grid:
        """It spans the whole object, so that what lies outside the FOV folds in as on a scanner."""
        steps = self._pixel_m[0] / _FINENESS, self._pixel_m[1] / _FINENESS
        x, y = (
            2 * math.ceil(reach / step) + 4 for reach, step in zip(self._phantom.reach_m(plane), steps, strict=True)
        )
        limits.require_at_most(
            "the object's grid in bytes (a larger FOV or a smaller matrix shrinks it)",
            8 * x * y * self._coils.count,
            limits.SCAN_MEMORY_BYTES // 2,
        )
        return Grid(plane, (x, y), steps)


def transform(images: np.ndarray, grid: Grid, k_per_m: np.ndarray) -> np.ndarray:
    """(readout, coil, sample): the sums of (coil, y, x) times exp(−2πi k·r)."""
    # In double precision, since single's error grows with the grid.
    kx, ky = (2 * np.pi * step * k_per_m[..., axis].astype(np.float64).ravel() for axis, step in enumerate(grid.step_m))
    plan = finufft.Plan(2, grid.shape, isign=-1, eps=_NUFFT_TOLERANCE, nthreads=1)
    plan.setpts(ky, kx)
    samples = np.empty((len(k_per_m), len(images), k_per_m.shape[1]), np.complex64)
    for coil, image in enumerate(images):
        samples[:, coil] = plan.execute(image.astype(np.complex128)).reshape(k_per_m.shape[:2])
    return samples
