"""Combining the coils' images."""

import numpy as np
import scipy.fft

from recon_server.numerics.fourier import resize, to_image, to_kspace
from recon_server.numerics.threads import chunks, parallel_map

_COILS_AT_ONCE = 2  # few enough to stay in the cache between the transform and the sum
_SENSITIVITY_WIDTH = 24  # samples of k-space


def _power(images: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(images, np.complex64).view(np.float32)
    squares = np.einsum("c...,c...->...", parts, parts)
    return squares[..., ::2] + squares[..., 1::2]


def root_sum_of_squares(images: np.ndarray) -> np.ndarray:
    """(y, x) float32 from (coil, y, x)."""
    return np.sqrt(_power(images))


def magnitude_image(kspace: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The root sum of squares of (coil, ky, kx), zero-filled or cropped to `shape`."""
    kspace = resize(kspace, np.minimum(kspace.shape[1:], shape).tolist())

    # Where k = 0 lies changes only the phase, so no coil needs shifting.
    def power(coils: slice) -> np.ndarray:
        return _power(scipy.fft.ifft2(kspace[coils], shape, norm="ortho"))

    first, *rest = parallel_map(power, chunks(len(kspace), -(-len(kspace) // _COILS_AT_ONCE)))
    for part in rest:
        first += part
    return scipy.fft.fftshift(np.sqrt(first, out=first))


def combine_with_phase(images: np.ndarray) -> np.ndarray:
    """(y, x) complex64 whose magnitude is the root sum of squares.

    Its phase is the object's plus that of one smooth virtual coil. Low-resolution images, taken
    relative to that coil, give the phase of each real one.
    """
    if len(images) == 1:
        return images[0].astype(np.complex64)
    shape = images.shape[1:]
    small = [min(_SENSITIVITY_WIDTH, size) for size in shape]
    window = np.outer(*(np.hanning(size + 2)[1:-1] for size in small)).astype(np.float32)
    centre = resize(to_kspace(images), small) * window
    centre /= max(float(np.abs(centre).max()), np.finfo(np.float32).tiny)
    samples = centre.reshape(len(images), -1)
    principal = np.linalg.eigh(samples @ samples.conj().T)[1][:, -1]
    principal *= np.exp(-1j * np.angle(principal[np.abs(principal).argmax()]))
    smooth = to_image(resize(centre, shape))
    virtual = np.tensordot(principal.conj(), smooth, 1)
    phase = np.angle(np.einsum("cyx,cyx->yx", smooth.conj(), images) * virtual)
    return (root_sum_of_squares(images) * np.exp(1j * phase)).astype(np.complex64)
