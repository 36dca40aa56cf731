"""Coil sensitivities from a patch subspace: ESPIRiT (Uecker et al., MRM 71:990, 2014).

The eigenvectors are found on a coarse grid and interpolated, so their cost does not grow with the matrix.
"""

from collections.abc import Sequence

import numpy as np

from recon_server.calibration.subspace import PatchSubspace, harmonics
from recon_server.numerics.coils import coil_covariance, root_sum_of_squares
from recon_server.numerics.fourier import positions
from recon_server.numerics.matrices import eigh
from recon_server.runtime.threads import checkpoint, chunks, parallel_map

_FOLDED = 0.98  # a second eigenvalue from which the object folds over, and so needs a second set of maps
_MOST_FOLDED = 0.85  # of the FOV
_SUPPORT = np.array([(0.8, 0.9), (0.9, 0.97)], np.float32)  # for each set, the eigenvalues over which it fades in
_ABOVE_NOISE = 5.0  # a vector with this many times the noise's power holds signal
_WEAKEST_SIGNAL = 1e-5  # of the strongest power: the lowest threshold, however clean the scan
_SURELY_SIGNAL = 1e-2  # of the strongest power: the highest threshold, however noisy the scan
_FEWEST_POINTS, _MOST_POINTS, _FOLDED_GRID = 12, {2: 48, 3: 16}, 32  # along each of so many axes
_POINTS_PER_SNR, _POINTS_PER_TAP, _PIXELS_PER_POINT = 2.0, 0.8, 5
_PIXELS_AT_ONCE = 512


class Espirit:
    def __init__(self, subspace: PatchSubspace, shape: Sequence[int], sets: int | None = None) -> None:
        """For images of about `shape`. By default, there is a second set where the object folds over."""
        noise, powers, patch = subspace.noise_variance, subspace.powers, subspace.vectors.shape[:-2]
        # The interpolation's error grows with the square of the grid's step, and should stay below the noise.
        needed = (
            _POINTS_PER_SNR * (powers.mean() / noise) ** 0.25,
            np.prod(shape) ** (1 / len(shape)) / _PIXELS_PER_POINT,
        )
        points = int(
            min(max(*needed, _POINTS_PER_TAP * patch[-2] * patch[-1], _FEWEST_POINTS), _MOST_POINTS[len(patch)])
        )
        threshold = max(_ABOVE_NOISE * noise, _WEAKEST_SIGNAL * powers[-1])
        while True:
            kernels = subspace.composite_kernels(1.0 * (powers >= min(threshold, _SURELY_SIGNAL * powers[-1])))
            values, vectors = _eigenvectors(kernels, points)
            # Fold-over covers a part of the FOV. A second set all over it is a noisier coil, or a motion's ghosts.
            if (
                np.mean(values[1:].sum(axis=0) > _SUPPORT[0, 0]) < _MOST_FOLDED
                or threshold > _SURELY_SIGNAL * powers[-1]
            ):
                break
            threshold *= _ABOVE_NOISE
        self.folds_over = bool(values[1:].max(initial=0) > _FOLDED)
        sets = sets or 1 + self.folds_over
        if sets > 1 and values.shape[-1] < _FOLDED_GRID:  # the two sets cross, which a coarse grid cannot follow
            values, vectors = _eigenvectors(kernels, _FOLDED_GRID)
        self._values, self._vectors = values[:sets], _with_smooth_phase(vectors[:sets], subspace)

    def interpolate_maps(self, grid: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The maps, (set, coil, *grid), and their eigenvalues, (set, *grid), which are 1 in the object.

        A pixel's sets are orthonormal over the coils, and zero outside the object.
        """
        values, vectors = self._values, self._vectors
        for axis in range(-1, -1 - len(grid), -1):
            values, vectors = _interpolate(values, vectors, axis, grid[axis])
        for index, (own, inside) in enumerate(zip(vectors, support(values) > 0, strict=True)):
            checkpoint()
            if index:  # interpolation leaves the sets not quite orthogonal, and gradient steps would diverge
                own -= vectors[0] * (vectors[0].conj() * own).sum(axis=0)
            own *= inside / np.maximum(root_sum_of_squares(own), 1e-6)
        return np.ascontiguousarray(vectors), values


def support(eigenvalues: np.ndarray) -> np.ndarray:
    """(set, *grid): 1 in the object, and 0 well outside it."""
    low, high = _SUPPORT.take(range(len(eigenvalues)), axis=0, mode="clip").T[..., *[None] * (eigenvalues.ndim - 1)]
    return np.clip((eigenvalues - low) / (high - low), 0, 1)


def _eigenvectors(kernels: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The two largest eigenvalues, (set, *grid), and their vectors, (set, coil, *grid), on the coarse grid."""
    first, *others = (harmonics(taps, np.arange(points) / points - 0.5) for taps in kernels.shape[:-2])
    hybrid = kernels
    for along in reversed(others):
        hybrid = np.tensordot(along, hybrid, (1, -3))

    def solve(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = eigh(np.tensordot(first[rows], hybrid, (1, -3)))
        return values[..., :-3:-1].astype(np.float32), vectors[..., :-3:-1].astype(np.complex64)

    pieces = chunks(points, -(-(points ** (kernels.ndim - 2)) // _PIXELS_AT_ONCE))
    values, vectors = zip(*parallel_map(solve, pieces), strict=True)
    return np.moveaxis(np.concatenate(values), -1, 0), np.moveaxis(np.concatenate(vectors), (-1, -2), (0, 1))


def _with_smooth_phase(vectors: np.ndarray, subspace: PatchSubspace) -> np.ndarray:
    """An eigenvector's phase is arbitrary. Take it relative to the strongest virtual coil."""
    covariance = coil_covariance(np.moveaxis(subspace.vectors * np.sqrt(subspace.powers), -2, 0))
    principal = np.linalg.eigh(covariance).eigenvectors[:, -1]
    phase = np.angle(np.tensordot(principal.conj(), vectors, (0, 1)))
    return vectors * np.exp(-1j * phase).astype(np.complex64)[:, None]


def _interpolate(values: np.ndarray, vectors: np.ndarray, axis: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """From the coarse grid to `size` pixels along one axis, linearly and around the FOV's edge.

    Eigenvectors with equal eigenvalues mix freely, so each is blended with its projection onto the next point's sets.
    """
    position = (positions(size) + 0.5) * values.shape[axis]
    before = position.astype(int)
    fraction = (position - before).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    following_values, following = np.roll(values, -1, axis), np.roll(vectors, -1, axis)
    overlap = np.einsum("tc...,sc...->st...", following.conj(), vectors)
    overlap[0, 1:] *= following_values[1:] > _FOLDED
    projected = np.einsum("st...,tc...->sc...", overlap, following)

    def blend(here: np.ndarray, there: np.ndarray) -> np.ndarray:
        checkpoint()
        return here.take(before, axis) + fraction * (there - here).take(before, axis)

    return blend(values, following_values), blend(vectors, projected)
