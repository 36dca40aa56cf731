"""The covariance of the patches of a calibration region, and its eigenvectors, for GRAPPA, PRUNO and ESPIRiT."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from protocol import limits
from recon_server.calibration.noise import ROUNDING, noise_floor
from recon_server.numerics.matrices import eigh, eigvalsh, product
from recon_server.runtime.threads import checkpoint, parallel_map

_NOISE_ROWS = 3
_MEMORY = "the calibration's memory in bytes (fewer virtual_coils or a smaller kernel shrink it)"


class PatchCorrelations:
    """Correlates each pair of rows once. The covariance of any rows is then a sum, and no patch is ever stacked."""

    def __init__(self, calibration: np.ndarray, width: int) -> None:
        """`calibration` is (coil, ky, kx) and fully sampled."""
        windows = sliding_window_view(calibration.astype(np.complex128), width, axis=2)
        _, self._rows, self._columns, _ = windows.shape
        self._strips = windows.transpose(1, 3, 0, 2).reshape(self._rows, -1, self._columns)
        self._conjugates = self._strips.conj().swapaxes(1, 2)
        self._by_distance: dict[int, np.ndarray] = {}

    def count(self, height: int) -> int:
        """The number of patches that span `height` rows."""
        return (self._rows - height + 1) * self._columns

    def covariance(self, left: Sequence[int], right: Sequence[int], height: int) -> np.ndarray:
        """Between those rows of the patches that span `height` rows. Both sides are indexed (row, column, coil)."""
        parallel_map(self._correlations, {abs(first - second) for first in left for second in right})
        blocks = [[self._block(first, second, height) for second in right] for first in left]
        return np.block(blocks) / self.count(height)

    def noise_variance(self) -> float:
        rows = range(min(_NOISE_ROWS, self._rows))
        return noise_floor(eigvalsh(self.covariance(rows, rows, len(rows))), self.count(len(rows)))

    def _block(self, first: int, second: int, height: int) -> np.ndarray:
        if first > second:
            return self._block(second, first, height).conj().T
        checkpoint()
        return self._correlations(second - first)[first : first + self._rows - height + 1].sum(axis=0)

    def _correlations(self, distance: int) -> np.ndarray:
        if distance not in self._by_distance:
            nbytes = 16 * self._rows * self._strips.shape[1] ** 2 * (1 + len(self._by_distance))
            limits.require_at_most(_MEMORY, nbytes, limits.SCAN_MEMORY_BYTES)
            self._by_distance[distance] = product(self._strips[: self._rows - distance], self._conjugates[distance:])
        return self._by_distance[distance]


class PatchSubspace:
    """The eigenvectors of the covariance of all patches of (coil, ky, kx) or (coil, kz, ky, kx)."""

    def __init__(self, calibration: np.ndarray, *patch: int) -> None:
        covariance, self.patches = _patch_covariance(calibration, patch)
        powers, vectors = eigh(covariance)
        self.powers = np.maximum(powers, ROUNDING * powers[-1] or 1)  # of a patch along each vector, ascending
        self.vectors = vectors.reshape(*patch, len(calibration), -1)
        self.noise_variance = noise_floor(self.powers, self.patches)

    def composite_kernels(self, weights: np.ndarray) -> np.ndarray:
        """(..., coil, coil), with 2 n − 1 taps for a patch of n: one convolution in place of one for each vector.

        It projects every patch on each vector, weights the results, and averages the patches that overlap.
        """
        *patch, coils, _ = self.vectors.shape
        used = self.vectors.reshape(-1, len(weights))[:, weights > 0]
        projector = product(used * weights[weights > 0], used.conj().T).reshape(2 * (*patch, coils))
        kernels = np.zeros((*(2 * size - 1 for size in patch), coils, coils), np.complex128)
        for place in np.ndindex(*patch):
            taps = tuple(
                slice(size - 1 - index, 2 * size - 1 - index) for size, index in zip(patch, place, strict=True)
            )
            kernels[taps] += projector[..., *place, :]
        return kernels / math.prod(patch)


def _patch_covariance(calibration: np.ndarray, patch: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """It is indexed (*patch, coil) on both sides. Also returns the number of patches."""
    if len(patch) == 2:
        correlations, rows = PatchCorrelations(calibration, patch[1]), range(patch[0])
        return correlations.covariance(rows, rows, patch[0]), correlations.count(patch[0])
    size = math.prod(patch) * len(calibration)
    limits.require_at_most(_MEMORY, 16 * size * (size + calibration[0].size), limits.SCAN_MEMORY_BYTES)
    windows = sliding_window_view(calibration.astype(np.complex128), patch, axis=(1, 2, 3))
    patches = np.moveaxis(windows, 0, -1).reshape(-1, size)
    return product(patches.T, patches.conj()) / len(patches), len(patches)


def harmonics(taps: int, positions: np.ndarray) -> np.ndarray:
    """(position, tap): takes a centred kernel to the image domain, at positions given as fractions of the FOV."""
    return np.exp(2j * np.pi * np.outer(positions, np.arange(taps) - taps // 2))
