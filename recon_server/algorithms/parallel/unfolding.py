"""SENSE's fast path for regularly spaced lines, where each group of folded pixels is solved on its own."""

import numpy as np

from recon_server.algorithms.parallel.line_ends import LineEnds
from recon_server.numerics.coils import root_sum_of_squares
from recon_server.numerics.fourier import IN_PLANE, LAST, fft, ifft, positions
from recon_server.numerics.sampling import acceleration, covered, extent, whole_lines
from recon_server.operators.linear import CoilMaps
from recon_server.runtime.threads import chunks, parallel_map

SMALLEST_RIDGE = 1e-6  # of the maps' power: keeps the inverse sound in single precision
_ROWS_AT_ONCE = 8


def regular_rows(mask: np.ndarray) -> range | None:
    """Every R-th line from one end of the acquired lines to the other, if they are there. Others may lie between."""
    factor, rows, lines = acceleration(mask), extent(mask)[0], np.any(mask, axis=1)
    if factor == 1 or not whole_lines(mask):
        return None
    candidates = (range(first, rows.stop, factor) for first in range(rows.start, rows.start + factor))
    return next((found for found in candidates if lines[found].all()), None)


class LatticeUnfolder:
    """Its grid's height is a multiple of the acceleration, which therefore need not divide the matrix.

    The data may start anywhere on it: a shift in k-space only gives the image a phase, which the way back undoes.
    """

    def __init__(self, maps: np.ndarray, ridges: np.ndarray, factor: int, along_y: LineEnds, along_x: LineEnds) -> None:
        self._maps, self._along_y, self._along_x = np.fft.ifftshift(maps, IN_PLANE), along_y, along_x
        self._weights = _unfolding_matrices(self._maps, np.fft.ifftshift(ridges, IN_PLANE), factor)
        # The noise power of a filled sample, summed over the coils, relative to that of one acquired sample.
        self.noise_gain = float(np.vdot(self._weights, self._weights).real) / self._weights[0, 0].size

    def fill(self, kspace: np.ndarray, mask: np.ndarray, rows: range, window: np.ndarray) -> np.ndarray:
        """`window` is (ky, kx), and scales the filled samples."""
        (coils, sets, height, width), (wanted, columns) = self._weights.shape, covered(mask)
        lines = self._along_x.extend(kspace[:, rows, columns], width)
        folded = ifft(np.ascontiguousarray(self._along_y.extend(lines.mT, height // rows.step).mT), reuse=True)

        weights = self._weights.reshape(coils, sets * rows.step, -1, width)
        image = np.empty(weights.shape[1:], np.complex64)
        parallel_map(lambda fold: np.sum(weights[:, fold] * folded, axis=0, out=image[fold]), range(len(image)))

        missing = np.flatnonzero(~np.any(mask[wanted], axis=1)) + wanted.start
        gains = window[missing, columns].astype(np.complex64)  # once, and not for every coil
        filled = np.empty_like(kspace)

        def finish(coil: int) -> None:
            coil_image = CoilMaps(self._maps[:, coil]).forward(image.reshape(sets, height, width))
            found = fft(fft(coil_image, [0], reuse=True)[missing - rows.start], LAST, reuse=True)[:, : gains.shape[1]]
            found *= gains
            filled[coil] = kspace[coil]
            filled[coil, missing, columns] = found

        parallel_map(finish, range(coils))
        return filled


def _unfolding_matrices(maps: np.ndarray, ridges: np.ndarray, factor: int) -> np.ndarray:
    """(coil, set, y, x): each pixel's weights for the folded coil images. `factor` divides the height."""
    sets, coils, height, width = maps.shape
    maps, ridges = maps.reshape(sets, coils, factor, -1, width), ridges.reshape(sets * factor, -1, width)
    weights, diagonal = np.empty((coils, sets * factor, height // factor, width), np.complex64), range(sets * factor)

    def solve(rows: slice) -> None:
        adjoint = maps[:, :, :, rows].transpose(3, 4, 0, 2, 1).conj().reshape(-1, width, sets * factor, coils)
        normal = adjoint @ adjoint.conj().mT
        normal[..., diagonal, diagonal] += factor * ridges[:, rows].transpose(1, 2, 0)
        weights[:, :, rows] = (np.linalg.inv(normal) @ adjoint).transpose(3, 2, 0, 1) * factor**0.5

    parallel_map(solve, chunks(height // factor, -(-height // factor // _ROWS_AT_ONCE)))
    return weights.reshape(coils, sets, height, width)


def geometry_factor(maps: np.ndarray, factor: int) -> np.ndarray:
    """(y, x) from maps of unit norm, and zero where those are."""
    height = maps.shape[2]
    maps = _nearest_rows(maps, -(-height // factor) * factor)  # so that aliases fall on whole rows
    weights = _unfolding_matrices(maps, np.full(maps[:, 0].shape, SMALLEST_RIDGE, np.float32), factor)
    return _nearest_rows(root_sum_of_squares(weights[:, 0]), height) / factor**0.5


def _nearest_rows(images: np.ndarray, rows: int) -> np.ndarray:
    height = images.shape[-2]
    return images.take(np.rint(positions(rows) * height).astype(int) + height // 2, -2, mode="clip")
