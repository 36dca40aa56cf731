"""Combining the coils' images."""

import operator
from functools import lru_cache, reduce

import numpy as np

from recon_server.numerics.fourier import fft_for, positions, resize
from recon_server.numerics.matrices import product
from recon_server.runtime.threads import chunks, parallel_map

_COILS_AT_ONCE = 4  # few enough to stay in the cache between the transform and the sum
_AT_ONCE = 1 << 22  # samples that are copied to double precision
_FAINTEST_DIFFERENCE = 1e-3  # of the strongest virtual coil's power; real arrays have a hundred times that
_SENSITIVITY_WIDTH = 24  # samples of k-space


def coil_power(images: np.ndarray) -> np.ndarray:
    """The sum of the squared magnitudes over the first axis."""
    each = (np.square(np.ascontiguousarray(image, np.complex64).view(np.float32)) for image in images)
    squares = reduce(operator.iadd, each)
    return squares[..., ::2] + squares[..., 1::2]


def root_sum_of_squares(images: np.ndarray) -> np.ndarray:
    """(y, x) float32 from (coil, y, x)."""
    return np.sqrt(coil_power(images))


def rms(images: np.ndarray) -> float:
    """Of a pixel of (set, y, x), over all sets. Double precision keeps the squares in range at any scale."""
    return float(np.linalg.norm(images.astype(np.complex128)) / np.sqrt(images[0].size))


def coil_covariance(data: np.ndarray) -> np.ndarray:
    """(coil, coil) in double precision, summed over the samples of (coil, ...)."""
    samples = data.reshape(len(data), -1)
    parts = (samples[:, part].astype(np.complex128) for part in chunks(samples.shape[1], samples.size // _AT_ONCE))
    return reduce(operator.iadd, (product(part, part.conj().T) for part in parts))


def distinct_coils(data: np.ndarray) -> int:
    """How many virtual coils of (coil, ...) carry signal."""
    powers = np.linalg.eigvalsh(coil_covariance(data))
    return int(np.count_nonzero(powers >= _FAINTEST_DIFFERENCE * powers[-1]))


def principal_coil(data: np.ndarray) -> np.ndarray:
    """The strongest virtual coil of (coil, ...). The first coils anchor its phase, so that scans can be compared."""
    principal = np.linalg.eigh(coil_covariance(data))[1][:, -1]
    return (principal * np.exp(-1j * np.angle(principal @ 0.25 ** np.arange(len(principal))))).astype(np.complex64)


def magnitude_image(kspace: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The root sum of squares of (coil, ky, kx), zero-filled or cropped to `shape`."""
    kspace = resize(kspace, list(map(min, kspace.shape[1:], shape)))
    padded = None if kspace.shape[1:] == shape else shape

    # Where k = 0 lies changes only the phase, so no coil needs shifting.
    def power(coils: slice) -> np.ndarray:
        """Of the real and the imaginary parts, side by side."""
        images = fft_for(2 * max(shape)).ifft2(kspace[coils], padded, norm="ortho")
        parts = np.ascontiguousarray(images, np.complex64).view(np.float32)
        return reduce(operator.iadd, np.square(parts, out=parts))

    squares = reduce(operator.iadd, parallel_map(power, chunks(len(kspace), -(-len(kspace) // _COILS_AT_ONCE))))
    return _centred(np.sqrt(squares[:, ::2] + squares[:, 1::2]))


def _centred(image: np.ndarray) -> np.ndarray:
    """`fftshift`, in a quarter of its time."""
    y, x = ((size + 1) // 2 for size in image.shape)
    rows = np.concatenate([image[y:], image[:y]])
    return np.concatenate([rows[:, x:], rows[:, :x]], axis=1)


@lru_cache(8)
def _lowest_frequencies(size: int) -> np.ndarray:
    """(frequency, pixel): the central rows of the DFT, which cost far less than all of an FFT.

    Applying it and then its adjoint is a low-pass filter with a Hann window.
    """
    count = min(_SENSITIVITY_WIDTH, size)
    phases = np.outer(np.arange(count) - count // 2, positions(size))
    return (np.sqrt(np.hanning(count + 2)[1:-1, None] / size) * np.exp(-2j * np.pi * phases)).astype(np.complex64)


def combine_with_phase(images: np.ndarray, principal: np.ndarray | None = None) -> np.ndarray:
    """(y, x) complex64 whose magnitude is the root sum of squares.

    Its phase is the object's plus that of one smooth virtual coil, `principal` or else the images' own strongest.
    Each coil's product with that one, at a low resolution, gives its phase. The object's own phase cancels in the
    product, so the weights hold where water and fat are opposed, and are alike for all echoes.
    """
    if len(images) == 1:
        return images[0].astype(np.complex64)
    along_y, along_x = map(_lowest_frequencies, images.shape[1:])
    magnitude = root_sum_of_squares(images)
    scaled = images.astype(np.complex64, copy=False) / (float(magnitude.max()) or 1)
    principal = principal_coil(along_y @ scaled @ along_x.T) if principal is None else principal
    centre = along_y @ (scaled * np.tensordot(principal.conj(), scaled, 1).conj()) @ along_x.T
    phase = np.angle(np.einsum("cyx,cyx->yx", along_y.T @ centre.conj() @ along_x, scaled))
    return magnitude * (np.cos(phase) + 1j * np.sin(phase))
