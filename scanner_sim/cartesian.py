"""The scanner's own Fourier transform, for true images. The server has its own, so no sign error can cancel."""

import numpy as np


def true_magnitude(kspace: np.ndarray) -> np.ndarray:
    """The root sum of squares over the first axis of centred k-space, transformed along all the others."""
    axes = tuple(range(1, kspace.ndim))
    images = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)
    return np.sqrt((np.abs(images) ** 2).sum(axis=0)).astype(np.float32)
