"""The sparsity prior: noise and aliasing are removed by shrinking the DCT coefficients of blocks of pixels.

A block is 8 x 8 pixels of one image, of each of 8 slices of a volume, or of each of the last 8 images of a series.
Each coefficient c, of the real and the imaginary part apart, is scaled by max(1 − threshold² / c², 0). That leaves the
strong ones nearly as they are.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from recon_server.numerics.fourier import filtered, radii, unit_phase
from recon_server.runtime.compiling import compile_loop
from recon_server.runtime.threads import chunks, parallel_map

BLOCK = 8

_PHASE_WIDTH = 0.03  # of k-space
_GRIDS = ((0, 0), (4, 4), (2, 6), (6, 2), (1, 3), (5, 7), (3, 1), (7, 5))  # where the first block starts
_FIRST_SLICES = (0, 4, 5, 1, 6, 2, 3, 7, 3, 7, 0, 4, 1, 5, 6, 2)
_SHIFTS = {2: 2, 3: 8}  # in a step, by the number of axes. Beside a volume's transforms they cost little.
_COSINES = np.cos(np.pi * np.outer(np.arange(BLOCK), np.arange(BLOCK) + 0.5) / BLOCK)
_DCT = (_COSINES / np.linalg.norm(_COSINES, axis=1, keepdims=True)).astype(np.float32)


class BlockSparsity:
    """It works without the smooth phase of a `typical` image, (set, *grid), which makes the imaginary part small."""

    def __init__(self, typical: np.ndarray, support: np.ndarray) -> None:
        lowpass = np.fft.ifftshift(np.exp(-0.5 * (radii(typical.shape[1:]) / _PHASE_WIDTH) ** 2))
        phase = unit_phase(filtered(typical, lowpass))
        phase += phase == 0
        self._remove_phase, self._restore_phase = phase.conj(), phase * support

    def __call__(self, image: np.ndarray, threshold: float, step: int) -> np.ndarray:
        """For (set, *grid). Cycle spinning: even steps average some shifts of the blocks, and odd ones others."""
        layers = image * self._remove_phase * np.float32(1 / threshold)
        count = _SHIFTS[image.ndim - 1]
        total, *others = parallel_map(partial(_shrink_in_space, layers), count * (step % 2) + np.arange(count))
        for other in others:
            total += other
        return total * self._restore_phase * np.float32(threshold / count)

    def across_time(self, past: Sequence[np.ndarray]) -> Callable[[np.ndarray, float, int], np.ndarray]:
        """The same for (time, set, *grid), which follows the fixed images `past`. The oldest fills the block's time.

        A volume's slices are taken one by one.
        """
        *layers, height, width = self._remove_phase.shape
        block = np.empty((*layers, BLOCK, height, width), np.complex64)

        def denoise(images: np.ndarray, threshold: float, step: int) -> np.ndarray:
            series, scale = [*past, *images], self._remove_phase * np.float32(1 / threshold)
            for time, image in enumerate(series[:1] * (BLOCK - len(series)) + series):
                np.multiply(image, scale, out=block[..., time, :, :])
            found = shrink(block.reshape(-1, BLOCK, height, width), len(images), step % len(_GRIDS), parts=2)
            return found.swapaxes(0, 1).reshape(images.shape) * (self._restore_phase * np.float32(threshold))

        return denoise


def _shrink_in_space(images: np.ndarray, grid: int) -> np.ndarray:
    """A volume's slices take the place of the times. Like rows and columns, its blocks go round the edges."""
    if images.ndim == 3:
        return shrink(images[:, None], 1, grid, parts=1)[:, 0]
    (sets, depth, *plane), first = images.shape, _FIRST_SLICES[grid]
    blocks = images.take(first + np.arange(-(-depth // BLOCK) * BLOCK), axis=1, mode="wrap")
    found = shrink(blocks.reshape(-1, BLOCK, *plane), BLOCK, grid % len(_GRIDS), parts=1).reshape(sets, -1, *plane)
    return np.roll(found[:, :depth], first, axis=1)


def shrink(images: np.ndarray, wanted: int, grid: int, parts: int) -> np.ndarray:
    """The last `wanted` times of (set, time, y, x), which is in units of the threshold and has 1 or BLOCK times."""
    result = np.empty((len(images), wanted, *images.shape[2:]), np.complex64)
    for given, found in zip(np.ascontiguousarray(images), result, strict=True):
        pair, start = (given.view(np.float32), found.view(np.float32)), _GRIDS[grid]
        jobs = [(*pair, _DCT, *start, own.start, own.stop) for own in chunks(-(-given.shape[1] // BLOCK), parts)]
        parallel_map(lambda job: compiled_shrinkage()(*job), jobs)
    return result


@cache
def compiled_shrinkage() -> Callable[..., None]:
    return compile_loop(f"void({'float32[:, :, ::1], ' * 2}float32[:, ::1]{', int64' * 4})", _shrink_strips, fast=True)


def _shrink_strips(
    images: np.ndarray, result: np.ndarray, dct: np.ndarray, top: int, left: int, first: int, stop: int
) -> None:
    """Rows of blocks, which go round the image's edges. The blocks of a row are the SIMD lanes."""
    times, height, width = images.shape[0], images.shape[1], images.shape[2] // 2
    lanes = 2 * ((width + 7) // 8)
    one, other = np.empty((times, 64 * lanes), np.float32), np.empty((times, 64 * lanes), np.float32)

    def transform(matrix: np.ndarray, source: np.ndarray, target: np.ndarray, n: int) -> None:
        """Of eight stretches of n values. The sum is spelled out, or the compiler would not vectorise it."""
        a, b, c, d = source[:n], source[n : 2 * n], source[2 * n : 3 * n], source[3 * n : 4 * n]
        e, f, g, h = source[4 * n : 5 * n], source[5 * n : 6 * n], source[6 * n : 7 * n], source[7 * n : 8 * n]
        for row in range(8):
            out, m = target[row * n : (row + 1) * n], matrix[row]
            ma, mb, mc, md, me, mf, mg, mh = m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7]
            for i in range(n):
                out[i] = ma * a[i] + mb * b[i] + mc * c[i] + md * d[i] + me * e[i] + mf * f[i] + mg * g[i] + mh * h[i]

    inverse, places = dct.T.copy(), np.empty((8, lanes), np.uint32)
    for column in range(8):
        for lane in range(lanes):
            places[column, lane] = 2 * ((left + column + 8 * (lane // 2)) % width) + lane % 2
    for strip in range(8 * first, 8 * stop, 8):
        for time in range(times):
            for pixel in range(64):
                line, values = images[time, (top + strip + pixel // 8) % height], one[time, pixel * lanes :]
                for lane in range(lanes):
                    values[lane] = line[places[pixel % 8, lane]]
            transform(dct, one[time], other[time], 8 * lanes)
            for row in range(8):
                transform(dct, other[time, 8 * row * lanes :], one[time, 8 * row * lanes :], lanes)
        values = one.ravel()
        if times > 1:
            values = other.ravel()
            transform(dct, one.ravel(), values, 64 * lanes)
        for i in range(len(values)):
            values[i] -= values[i] / max(values[i] * values[i], np.float32(1))
        if times > 1:
            transform(inverse, values, one.ravel(), 64 * lanes)
        for time in range(times - len(result), times):
            for row in range(8):
                transform(inverse, one[time, 8 * row * lanes :], other[time, 8 * row * lanes :], lanes)
            transform(inverse, other[time], one[time], 8 * lanes)
            for pixel in range(8 * min(8, height - strip)):
                line = result[time - times + len(result), (top + strip + pixel // 8) % height]
                values = one[time, pixel * lanes :]
                for lane in range(2 * ((width - pixel % 8 + 7) // 8)):
                    line[places[pixel % 8, lane]] = values[lane]
