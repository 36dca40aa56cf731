"""A frame's encoding model: A = √W F S, with the coil maps S, the Fourier transform F and each sample's weight W.

F includes the off-resonance of a frame that has a field map.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from recon_server.frame import Frame
from recon_server.numerics.fourier import fast_length, fft, filtered, ifft, resize, to_image, to_kspace
from recon_server.operators.linear import CoilMaps, Operator
from recon_server.operators.nufft import Nufft, RoughNufft
from recon_server.operators.off_resonance import OffResonance, padded
from recon_server.runtime.threads import chunks, parallel_map

_CACHED = 1 << 17  # samples that are transformed at once


def encoding(frame: Frame, maps: np.ndarray, weights: np.ndarray) -> Operator:
    """A, for maps (set, coil, y, x) on the grid to solve on. Its data are y = √weights × frame.kspace.

    `weights` is shaped like the frame's mask. It is 1 for a sample that stands for one cell of Cartesian k-space.
    """
    return fourier_transform(frame, weights, maps.shape[2:]) @ CoilMaps(maps)


def fourier_transform(frame: Frame, weights: np.ndarray, grid: Sequence[int], rough: bool = False) -> Operator:
    """√W F alone, for a method whose maps change. `rough` takes the `RoughNufft` for a plane."""
    if frame.trajectory is None:
        return CartesianFourier(weights, grid)
    if frame.field_hz is None:
        return NonUniformFourier(frame.trajectory, weights, grid, rough)
    # The sum over off-resonance's terms is no more exact than the rough transform, which is three times as fast.
    fourier, times_s = NonUniformFourier(frame.trajectory, weights, grid, len(grid) == 2), frame.times_from_echo_s()
    return OffResonance(fourier, padded(frame.field_hz, grid), np.where(frame.mask, times_s, times_s[frame.mask][0]))


class CartesianFourier(Operator):
    """√W F, from (coil, *grid) to centred k-space, in 2D or 3D. The grid may reach further out than the samples."""

    def __init__(self, weights: np.ndarray, grid: Sequence[int]) -> None:
        self._roots, self._grid = np.sqrt(weights, dtype=np.float32), grid
        self._axes = range(-len(grid), 0)
        self._response = response = np.fft.ifftshift(resize(self._roots**2, grid))
        # Along an axis that is sampled throughout, the transform and its inverse cancel.
        self._varying = [axis for axis in self._axes if np.diff(response, axis=axis).any()] or [-1]

    def forward(self, values: np.ndarray) -> np.ndarray:
        return resize(to_kspace(values, self._axes), self._roots.shape) * self._roots

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return to_image(resize(values * self._roots, self._grid), self._axes)

    def normal(self, values: np.ndarray) -> np.ndarray:
        return filtered(values, self._response, self._varying)


class NonUniformFourier(Operator):
    """√W F, from (coil, *grid) to (coil, shot, sample), at the scale of an orthonormal transform."""

    def __init__(self, trajectory: np.ndarray, weights: np.ndarray, grid: Sequence[int], rough: bool = False) -> None:
        self._points, self._grid = trajectory.reshape(-1, len(grid)), tuple(grid)
        self._nufft = (RoughNufft if rough and len(grid) == 2 else Nufft)(self._points, self._grid)
        self._roots = np.sqrt(weights / math.prod(grid), dtype=np.float32)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._nufft.forward(values).reshape(-1, *self._roots.shape) * self._roots

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._nufft.adjoint((values * self._roots).reshape(len(values), -1))

    def normal(self, values: np.ndarray) -> np.ndarray:
        """A convolution with the point spread on a grid of twice the size (Toeplitz embedding)."""
        if isinstance(self._nufft, RoughNufft):
            return self._nufft.adjoint(self._nufft.forward(values) * self._roots.ravel() ** 2)
        response, result = self._response, np.empty(values.shape, np.result_type(values, np.complex64))

        def convolve(coils: slice) -> None:
            # One axis at a time, so that rows of padding are neither transformed nor brought back.
            images = values[coils]
            for axis, size in enumerate(response.shape, 1):
                images = fft(images, [axis], [size], reuse=axis > 1)
            images *= response
            for axis, size in reversed(list(enumerate(self._grid, 1))):
                images = ifft(images, [axis], reuse=True)[(*[slice(None)] * axis, slice(size))]
            result[coils] = images

        parallel_map(convolve, chunks(len(values), len(values) * response.size // _CACHED))
        return result

    @cached_property
    def _response(self) -> np.ndarray:
        doubled = tuple(fast_length(2 * size) for size in self._grid)
        spread = np.fft.ifftshift(Nufft(self._points, doubled).adjoint(self._roots.ravel() ** 2))
        return fft(spread, range(len(doubled))).real * np.float32(math.sqrt(spread.size))
