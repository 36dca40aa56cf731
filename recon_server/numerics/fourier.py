"""Every FFT of the server. All are orthonormal, and the centred ones have k = 0 and the image's centre at n // 2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from recon_server.runtime.threads import checkpoint, spare_cores

IN_PLANE, LAST = (-2, -1), (-1,)
SHORT = 128  # samples: an oversampled readout of a 64 x 64 scan
_WORTH_THREADS = 1 << 16  # samples


def fft_for(samples: int) -> Any:
    """The FFT module for a scan with readouts that long. SciPy's is faster, but takes 0.2 s to load."""
    return np.fft if samples <= SHORT else scipy.fft


def fast_length(least: int) -> int:
    return scipy.fft.next_fast_len(least)


def fft(array: np.ndarray, axes: Sequence[int] = IN_PLANE, sizes: Any = None, reuse: bool = False) -> np.ndarray:
    """With k = 0 at index 0. The axes are first zero-padded to `sizes`, and `reuse` lets it overwrite the array."""
    return scipy.fft.fftn(array, sizes, axes, "ortho", reuse, _workers(array))


def ifft(array: np.ndarray, axes: Sequence[int] = IN_PLANE, sizes: Any = None, reuse: bool = False) -> np.ndarray:
    return scipy.fft.ifftn(array, sizes, axes, "ortho", reuse, _workers(array))


def _workers(array: np.ndarray) -> int:
    checkpoint()
    return spare_cores() if array.size >= _WORTH_THREADS else 1


def to_image(kspace: np.ndarray, axes: Sequence[int] = IN_PLANE) -> np.ndarray:
    return np.fft.fftshift(ifft(np.fft.ifftshift(kspace, axes), axes, reuse=True), axes)


def to_kspace(image: np.ndarray, axes: Sequence[int] = IN_PLANE) -> np.ndarray:
    return np.fft.fftshift(fft(np.fft.ifftshift(image, axes), axes, reuse=True), axes)


def last_axes(shape: Sequence[int]) -> range:
    """Those of an array that ends in `shape`."""
    return range(-len(shape), 0)


def filtered(images: np.ndarray, response: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    """A circular convolution, by default along all axes of `response`, which has k = 0 at index 0."""
    axes = axes or last_axes(response.shape)
    spectrum = fft(images, axes)
    spectrum *= response
    return ifft(spectrum, axes, reuse=True)


def filtered_with_mirrors(values: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A convolution of real values that are mirrored at their edges. `response` is over their cosine transform."""
    return scipy.fft.idctn(scipy.fft.dctn(values) * response)


def resampled(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A real map on another grid of the same FOV, by linear interpolation."""
    for axis, (old, new) in enumerate(zip(values.shape, shape, strict=True)):
        if old != new:
            places = np.clip(positions(new) * old + old // 2, 0, old - 1)
            lower = places.astype(int)
            share = np.expand_dims(places - lower, tuple(range(1, values.ndim - axis)))
            values = values.take(lower, axis) * (1 - share) + values.take(np.minimum(lower + 1, old - 1), axis) * share
    return values


def resize(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Crop or zero-pad the last axes about their centres. A mere crop is a view."""
    if (current := array.shape[-len(shape) :]) == tuple(shape):
        return array
    common = [min(old, new) for old, new in zip(current, shape, strict=True)]
    cropped = array[_window(common, current)]
    if common == list(shape):
        return cropped
    padded = np.zeros((*array.shape[: -len(shape)], *shape), array.dtype)
    padded[_window(common, shape)] = cropped
    return padded


def _window(shape: Sequence[int], within: Sequence[int]) -> tuple[Any, ...]:
    return ..., *(slice(n // 2 - size // 2, n // 2 - size // 2 + size) for size, n in zip(shape, within, strict=True))


def positions(size: int) -> np.ndarray:
    """The places along a centred axis: in fractions of the FOV for an image, in cycles per pixel for k-space."""
    return (np.arange(size) - size // 2) / size


def radii(shape: Sequence[int]) -> np.ndarray:
    """Each element's distance from the centre, in the unit of `positions`."""
    return np.sqrt(sum(axis**2 for axis in np.ix_(*map(positions, shape)))).astype(np.float32)


def distances(points: np.ndarray) -> np.ndarray:
    """Of (..., axis) from k = 0."""
    return np.sqrt(np.einsum("...a,...a->...", points, points))


def hann_disc(shape: Sequence[int]) -> np.ndarray:
    """A window that falls from 1 at the centre to 0 at the middle of each side."""
    return np.cos(np.pi * np.minimum(radii(shape), 0.5)) ** 2


def unit_phase(image: np.ndarray) -> np.ndarray:
    """exp(iφ) of a complex image, and 0 where it is 0."""
    return image * (1 / np.maximum(np.abs(image), np.finfo(np.float32).tiny))
