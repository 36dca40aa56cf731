"""Calibration data from an undersampled centre of k-space, by nonlinear inversion (Uecker et al., MRM 60:674, 2008).

The image and smooth coil sensitivities are fitted together, at a low resolution. Most volumes sample their centre
fully, and there a linear fit of each coil's image does as well.
"""

from dataclasses import replace

import numpy as np

from protocol.errors import InputError
from recon_server.frame import Frame
from recon_server.numerics.fourier import distances, fft, ifft, last_axes, positions, radii
from recon_server.operators.density import Density, Weighting, acquired_points
from recon_server.operators.encoding import NonUniformFourier
from recon_server.operators.nufft import Nufft
from recon_server.solvers.conjugate_gradients import conjugate_gradients

# By the number of axes. A volume has far more samples within a radius, and cannot afford as large a one.
CENTRE = {2: 24, 3: 10}  # samples of k-space across the result
_RADIUS = {2: 18, 3: 8}  # steps of 1 / FOV within which samples are fitted
_GRID = {2: 48, 3: 20}
_WIDENING = 1.25  # of the FOV, so that the sensitivities need not be periodic in it
_SMOOTHNESS = 2.0, 3.0  # a sensitivity's spectrum falls as (1 + (k / a)²) ** −b, for these a and b
_DATA_NORM = 100.0
_STEPS = 12
_RELAXATION = 2.5  # each step divides the regularisation by it
_SETTLED = 0.025  # the steps stop once they change the coil images by less
_ITERATIONS = 20
_TOLERANCE = 0.05
_FULL = 0.99  # of the Nyquist density
_LINEAR_ITERATIONS = 10


def centre_of_kspace(frame: Frame) -> np.ndarray:
    """Fully sampled (coil, ky, kx) or (coil, kz, ky, kx) at the FOV of the frame's shape."""
    if frame.trajectory is None:
        grid_points = np.stack(np.meshgrid(*map(positions, frame.shape[::-1])), axis=-1).astype(np.float32)
        frame, density = replace(frame, trajectory=grid_points), Density(frame.mask, frame.mask, 1.0)
    else:
        density = Weighting(frame)(frame)
    steps = acquired_points(frame) * np.array(frame.shape[::-1], np.float32)
    axes = len(frame.shape)
    central, grid = distances(steps) <= _RADIUS[axes], (_GRID[axes],) * axes
    samples = frame.kspace.reshape(len(frame.kspace), -1)[:, np.flatnonzero(frame.mask)[central]]
    if not samples.any():
        raise InputError("the coils cannot be calibrated: the scan has no signal at the centre of k-space")
    weights, per_step = density.weights[frame.mask][central] * np.float32(_WIDENING**axes), _WIDENING / grid[0]
    fourier = NonUniformFourier(steps[central] * per_step, weights, grid)
    gridded = fourier.adjoint(samples / np.abs(samples).max() * np.sqrt(weights))
    gridded *= _DATA_NORM / np.linalg.norm(gridded)
    filled = density.capped[frame.mask][central].sum() / density.weights[frame.mask][central].sum()
    if axes == 3 and frame.density is None and filled > _FULL:
        images = conjugate_gradients(fourier.normal, gridded, iterations=_LINEAR_ITERATIONS, tolerance=0)
    else:
        images = _invert(fourier, gridded)
    size = [min(each, CENTRE[axes]) for each in frame.shape]
    points = (np.indices(size).reshape(axes, -1).T - np.floor_divide(size, 2))[:, ::-1] * per_step
    return Nufft(points, grid).forward(images).reshape(-1, *size)


def _invert(fourier: NonUniformFourier, gridded: np.ndarray) -> np.ndarray:
    """The coil images, by Gauss-Newton steps. The unknowns are the image, then each coil's weighted spectrum."""
    (width, power), grid = _SMOOTHNESS, gridded.shape[1:]
    smooth, axes = np.fft.ifftshift((1 + (radii(grid) * grid[0] / width) ** 2) ** -power).astype("f4"), last_axes(grid)

    def coils(unknowns: np.ndarray) -> np.ndarray:
        return ifft(unknowns[1:] * smooth, axes, reuse=True)

    def step(unknowns: np.ndarray, weight: float) -> np.ndarray:
        image, maps = unknowns[0], coils(unknowns)

        def adjoint(images: np.ndarray) -> np.ndarray:
            spectra = fft(images * image.conj(), axes, reuse=True) * smooth
            return np.concatenate([(images * maps.conj()).sum(axis=0, keepdims=True), spectra])

        def normal(change: np.ndarray) -> np.ndarray:
            return adjoint(fourier.normal(maps * change[0] + image * coils(change))) + weight * change

        descent = adjoint(gridded - fourier.normal(maps * image)) + weight * (start - unknowns)
        return unknowns + conjugate_gradients(normal, descent, iterations=_ITERATIONS, tolerance=_TOLERANCE)

    start = np.concatenate([np.ones_like(gridded[:1]), np.zeros_like(gridded)])
    unknowns, images = start, np.zeros_like(gridded)
    for count in range(_STEPS):
        unknowns, before = step(unknowns, _RELAXATION**-count), images
        images = coils(unknowns) * unknowns[0]
        if np.linalg.norm(images - before) < _SETTLED * np.linalg.norm(images):
            break
    return images
