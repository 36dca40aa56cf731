"""The off-resonance f in Hz, which adds the phase exp(−2πi f t)."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from recon_server.numerics.fourier import filtered_with_mirrors, last_axes, positions, resize, to_image
from recon_server.numerics.unwrapping import unwrapped
from recon_server.solvers.conjugate_gradients import Linear, conjugate_gradients

_MAP_SIZE = {2: 64, 3: 32}  # by the number of axes
_BACKGROUND, _BRIGHT = 0.08, 0.5  # of the 99th percentile: where a pixel begins to count, and where it counts fully
_STIFFNESS = 0.5
_HOLES = 0.02  # the weight that the preconditioner assumes everywhere: between that of tissue and of background
_ITERATIONS = 100
_MARGIN = 0.05  # of the range of the fields in tissue: how much further the background's may go


def field_of_echoes(echoes: np.ndarray, times_s: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A line through each pixel's phase over the ascending echo times, weighted by magnitude². It is 0 outside.

    The closest two echoes wrap the least. Their slope is unwrapped in space, and then unwraps the others in time.
    """
    echoes = echoes.astype(np.complex128) / (np.abs(echoes).max() or 1)
    pair, advances = int(np.diff(times_s).argmin()), echoes[1:] * echoes[:-1].conj()
    slope = unwrapped(np.angle(advances[pair]), np.sqrt(np.abs(advances[pair])) * inside) / np.diff(times_s)[pair]
    times = times_s.reshape(-1, *[1] * slope.ndim)
    steps = np.angle(advances * np.exp(-1j * slope * np.diff(times, axis=0)))
    residual = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    weights = np.abs(echoes) ** 2 + 1e-30
    centred = times - np.sum(weights * times, axis=0) / np.sum(weights, axis=0)
    slope += np.sum(weights * centred * residual, axis=0) / np.sum(weights * centred**2, axis=0)
    return np.where(inside, -slope / (2 * np.pi), 0)


def map_grid(shape: Sequence[int]) -> tuple[int, ...]:
    """The grid on which a field is estimated for images of `shape`. A field is smooth, and needs no more."""
    return tuple(min(size, _MAP_SIZE[len(shape)]) for size in shape)


def at_low_resolution(kspace: np.ndarray, grid: Sequence[int]) -> np.ndarray:
    """The images of (channel, ...) on that grid. The window keeps ringing out of their phase."""
    centre = resize(kspace, np.minimum(kspace.shape[1:], grid).tolist())
    window = math.prod(np.ix_(*(np.cos(np.pi * positions(size)) for size in centre.shape[1:])))
    return to_image(resize(centre / (np.abs(centre).max() or 1) * window, grid), last_axes(grid))


def field_of_pair(first: np.ndarray, second: np.ndarray, delay_s: float) -> np.ndarray:
    """A smooth field on the grid of the images (channel, ...) of two echoes, carried on through the background."""
    advance = np.sum(second * first.conj(), axis=0)
    amplitude = np.sqrt(np.abs(advance))
    weights = tissue_weights(amplitude)
    return smoothed(unwrapped(np.angle(advance), amplitude) / (-2 * np.pi * delay_s), weights)


def shift_between(first: np.ndarray, second: np.ndarray, axis: int) -> np.ndarray:
    """In pixels: half of how far the magnitudes `first` lie from `second` along an axis, at the place between them.

    Distortion moves signal and keeps its order, so equal shares of each line's sum belong together (Chang and
    Fitzpatrick, IEEE TMI 11:319, 1992).
    """
    size = first.shape[axis]
    edges, shares = np.arange(size + 1) - 0.5, (np.arange(2 * size) + 0.5) / (2 * size)
    shifts, lines = np.zeros(first.shape), []
    for image in first, second:
        signal = np.moveaxis(np.maximum(image - _BACKGROUND * np.percentile(image, 99), 0), axis, -1)
        sums = np.cumsum(np.insert(signal + 1e-9 * (signal.max() or 1), 0, 0, axis=-1), axis=-1, dtype=float)
        lines.append(sums / sums[..., -1:])
    for index in np.ndindex(lines[0].shape[:-1]):
        one, other = (np.interp(shares, sums[index], edges) for sums in lines)
        np.moveaxis(shifts, axis, -1)[index] = np.interp(np.arange(size), (one + other) / 2, (one - other) / 2)
    return shifts


def tissue_weights(amplitude: np.ndarray) -> np.ndarray:
    """From 0 in the background to 1 in bright tissue."""
    share = amplitude / (np.percentile(amplitude, 99) or amplitude.max() or 1)
    return np.clip((share - _BACKGROUND) / (_BRIGHT - _BACKGROUND), 0, 1) ** 2


def matched(shift: np.ndarray, first: np.ndarray, second: np.ndarray, axis: int) -> np.ndarray:
    """A Gauss-Newton step on the `shift`, in pixels, with which two magnitudes of opposite blips have been corrected.

    What is left of it, e, makes them differ by ∂(e × their sum) along the axis (Andersson et al., NeuroImage 20:870,
    2003). That is local, so it is not misled by signal that one image has lost elsewhere on the line.
    """
    total = first + second
    total, difference = (each / (np.percentile(total, 99) or 1) for each in (total, second - first))

    def slope(values: np.ndarray) -> np.ndarray:  # it is minus its own adjoint
        return (np.roll(values, -1, axis) - np.roll(values, 1, axis)) / 2

    def normal(values: np.ndarray) -> np.ndarray:
        return -total * slope(slope(total * values))

    found = _with_little_bending(normal, normal(shift) - total * slope(difference), shift)
    return _near_tissue(found, tissue_weights(total))


def smoothed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fitted to the values by their weights, and carried on where those are 0."""
    if not weights.any():
        return np.zeros(values.shape)
    mean = np.average(values, weights=weights)
    found = mean + _with_little_bending(weights.__mul__, weights * (values - mean))
    return _near_tissue(found, weights)


def _with_little_bending(normal: Linear, right_side: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """Solves normal equations, with a penalty on second differences (Funai et al., IEEE TMI 27:1484, 2008).

    Slopes cost nothing, so they go on past an edge, where blurring would bend them.
    """
    shape, axes = right_side.shape, range(right_side.ndim)
    pairs = [(a, b) for a in axes for b in axes if min(shape[a], shape[b]) > 1 + (a == b)]

    def penalised(field: np.ndarray) -> np.ndarray:
        bends = (_spread(_spread(np.diff(np.diff(field, axis=a), axis=b), b), a) for a, b in pairs)
        return normal(field) + _STIFFNESS * sum(bends)

    curvature = sum(np.ix_(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape)), np.zeros(shape))
    inverse = partial(filtered_with_mirrors, response=1 / (_HOLES + _STIFFNESS * curvature**2))
    return conjugate_gradients(
        penalised, right_side, iterations=_ITERATIONS, tolerance=1e-4, preconditioner=inverse, start=start
    )


def _near_tissue(field: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Far from tissue the slopes would run away, and the range of the field decides what its correction costs."""
    low, high = np.percentile(field[weights > 0], [0, 100]) if weights.any() else (0, 0)
    return np.clip(field, low - _MARGIN * (high - low), high + _MARGIN * (high - low))


def _spread(differences: np.ndarray, axis: int) -> np.ndarray:
    """The adjoint of a difference."""
    return -np.diff(differences, axis=axis, prepend=0, append=0)
