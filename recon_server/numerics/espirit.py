"""Coil sensitivities from calibration data: ESPIRiT (Uecker et al., 2014).

The eigenvectors are found on a coarse grid and interpolated, so their cost does not grow with the matrix.
"""

from collections.abc import Sequence

import numpy as np

from recon_server.numerics.coils import coil_covariance, root_sum_of_squares
from recon_server.numerics.fourier import resize
from recon_server.numerics.matrices import eigh
from recon_server.numerics.subspace import PatchSubspace, harmonics
from recon_server.numerics.threads import checkpoint, chunks, parallel_map

_KERNEL = 6
_CALIBRATION = 96  # samples along each axis; further out there is mostly noise
_GRID = 64
_PIXELS_AT_ONCE = 512
_ABOVE_NOISE = 5.0  # a vector with this many times the noise's power holds signal
_WEAKEST_SIGNAL = 1e-5  # of the strongest power: the lowest threshold, however clean the scan
_SURELY_SIGNAL = 1e-2  # of the strongest power: the highest threshold, however noisy the scan
_SUPPORT = (0.8, 0.9)  # for each set, the eigenvalue from which a pixel counts as object
_MIXING = 0.99  # the eigenvalue from which a second set mixes with the first


def sensitivity_maps(calibration: np.ndarray, shape: tuple[int, int], *, sets: int = 1) -> np.ndarray:
    """(set, coil, y, x) complex64 from a fully sampled centre of k-space, (coil, ky, kx).

    A pixel's maps have unit norm over the coils, and are zero outside the object. A second set is
    zero except where an object larger than the FOV folds over.
    """
    return Espirit(patch_subspace(calibration), sets).draw(shape, sets)[0]


def patch_subspace(calibration: np.ndarray, kernel: int = _KERNEL) -> PatchSubspace:
    centre = resize(calibration, np.minimum(calibration.shape[1:], _CALIBRATION).tolist())
    return PatchSubspace.fit(centre, *(min(kernel, size // 3 + 1) for size in centre.shape[1:]))


class Espirit:
    """The sensitivities, which `draw` interpolates onto a grid of any size."""

    def __init__(self, subspace: PatchSubspace, sets: int, grid: Sequence[int] = (_GRID, _GRID)) -> None:
        self.noise_power = subspace.noise_power
        strongest = subspace.powers[-1]
        threshold = np.clip(_ABOVE_NOISE * self.noise_power, _WEAKEST_SIGNAL * strongest, _SURELY_SIGNAL * strongest)
        kernels = subspace.composite_kernels(1.0 * (subspace.powers >= threshold))
        self._values, vectors = _eigenvectors(kernels, sets, grid)
        self._vectors = _with_smooth_phase(vectors, subspace)

    @property
    def second_eigenvalue(self) -> float:
        """The largest anywhere. It reaches 1 where the object folds over."""
        return float(self._values[1:].max(initial=0))

    def draw(self, shape: Sequence[int], sets: int) -> tuple[np.ndarray, np.ndarray]:
        """The maps as `sensitivity_maps` gives them, and their eigenvalues, (set, y, x), which are 1 in the object."""
        values, vectors = self._values[:sets], self._vectors[:sets]
        for axis in (-1, -2):
            checkpoint()
            values, vectors = _interpolate(values, vectors, axis, shape[axis])
        for own_values, own_vectors, least in zip(values, vectors, _SUPPORT, strict=False):
            checkpoint()
            own_vectors *= (own_values > least) / np.maximum(root_sum_of_squares(own_vectors), 1e-6)
        return vectors, values


def _eigenvectors(kernels: np.ndarray, sets: int, grid: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, (set, y, x), and their vectors, (set, coil, y, x), on the coarse grid."""
    along_y, along_x = (
        harmonics(taps, np.arange(size) / size - 0.5) for taps, size in zip(kernels.shape, grid, strict=False)
    )
    hybrid = np.tensordot(along_x, kernels, (1, 1))

    def solve(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = eigh(np.tensordot(along_y[rows], hybrid, (1, 1)))
        return values[..., ::-1][..., :sets].astype(np.float32), vectors[..., ::-1][..., :sets].astype(np.complex64)

    values, vectors = map(
        np.concatenate,
        zip(*parallel_map(solve, chunks(grid[0], -(-grid[0] * grid[1] // _PIXELS_AT_ONCE))), strict=True),
    )
    return values.transpose(2, 0, 1), vectors.transpose(3, 2, 0, 1)


def _with_smooth_phase(vectors: np.ndarray, subspace: PatchSubspace) -> np.ndarray:
    """An eigenvector's phase is arbitrary. Take it relative to the strongest virtual coil."""
    covariance = coil_covariance(np.moveaxis(subspace.vectors * np.sqrt(subspace.powers), 2, 0))
    principal = np.linalg.eigh(covariance).eigenvectors[:, -1]
    phase = np.angle(np.tensordot(principal.conj(), vectors, (0, 1)))
    return vectors * np.exp(-1j * phase).astype(np.complex64)[:, None]


def _interpolate(values: np.ndarray, vectors: np.ndarray, axis: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """From the coarse grid to `size` pixels along one axis, linearly and around the FOV's edge.

    Eigenvectors with equal eigenvalues mix freely, so each is blended with its projection onto the next point's sets.
    """
    position = ((np.arange(size) - size // 2) / size + 0.5) * values.shape[axis]
    before = position.astype(int)
    fraction = (position - before).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    following_values, following = np.roll(values, -1, axis), np.roll(vectors, -1, axis)
    overlap = np.einsum("tcyx,scyx->styx", following.conj(), vectors)
    overlap[0, 1:] *= following_values[1:] > _MIXING
    projected = np.einsum("styx,tcyx->scyx", overlap, following)

    def blend(here: np.ndarray, there: np.ndarray) -> np.ndarray:
        checkpoint()
        return here.take(before, axis) + fraction * (there - here).take(before, axis)

    return blend(values, following_values), blend(vectors, projected)
