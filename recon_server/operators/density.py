"""Density weights for any trajectory: how many cells of Cartesian k-space each sample stands for.

Points are (sample, axis) as (kx, ky) or (kx, ky, kz), in cycles per pixel.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import scipy

from protocol.errors import InputError
from recon_server.frame import Frame
from recon_server.numerics.fourier import distances, hann_disc, radii
from recon_server.operators.nufft import Nufft
from recon_server.runtime.cache import PlanCache
from recon_server.runtime.compiling import compile_loop
from recon_server.runtime.threads import checkpoint

_ITERATIONS = 10
_TOLERANCE = 1e-3
_CELLS_PER_STEP = {2: 2, 3: 1}  # by the number of axes: along each, for each step of 1 / FOV
_SMOOTHING_STEPS = 1.5
_SHORTFALL_RAMP = 1.05, 1.15  # the correction fades in over this range; less is noise from counting grid cells
# By the number of axes. In 2D, as many spokes as pixels fill about 0.85, and show next to no streaks.
_NEARLY_FILLED = {2: 0.7, 3: 0.9}
_SAME_POINT = 1e-5  # cycles per pixel
_NOT_ACQUIRED = np.float32(9)  # a position that no trajectory has


@dataclass(frozen=True, eq=False)
class Density:
    """The weights are shaped like the frame's mask."""

    weights: np.ndarray  # they cover the gaps between the samples too, as gridding needs
    capped: np.ndarray  # they do not, so that a gradient step is nearly a projection onto the data
    filled: float  # the share of the covered area that is sampled at the Nyquist rate; about 1 / acceleration
    undersampled: bool = False

    @classmethod
    def of(cls, frame: Frame) -> Self:
        points, shape = acquired_points(frame), frame.shape
        flat = _flatten_response(points, shape)
        weights, capped = np.zeros((2, *frame.mask.shape), np.float32)
        weights[frame.mask], capped[frame.mask] = flat * _shortfall(points, flat, shape), flat
        # Samples on a single line, or one plane of a volume, would seem to fill their own narrow extent.
        narrowest = np.linalg.eigh(np.cov(points.T, bias=True))[1][:, 0]
        across = np.ptp(points @ narrowest) * min(shape)
        filled = float(flat.sum() / weights.sum()) if across > 1 else 1 / max(shape)
        return cls(weights * math.prod(shape), capped * math.prod(shape), filled, filled < _NEARLY_FILLED[len(shape)])


# The slices of a scan are calibrated one by one, and nearly always share their trajectory.
_recent: PlanCache[Density] = PlanCache(4)


def computed_density(frame: Frame) -> Density:
    digest = hashlib.sha1(np.ascontiguousarray(pattern(frame)).data, usedforsecurity=False).digest()
    return _recent.get(np.array([*digest, *frame.mask.shape, *frame.shape]), lambda: Density.of(frame))


class Weighting:
    """The density weights for the frames of a slice: those that came with them, or else computed ones."""

    def __init__(self, first: Frame) -> None:
        self._first = pattern(first), computed_density(first) if first.density is None else None

    def __call__(self, frame: Frame) -> Density:
        if frame.density is not None:
            return _supplied(frame.density * frame.mask, frame)
        # A golden-angle series rotates one pattern from frame to frame, which changes no weight.
        points, density = self._first
        if density and frame.shape == (frame.shape[0],) * 2 and _congruent(pattern(frame), points):
            return density
        return computed_density(frame)


def acquired_points(frame: Frame) -> np.ndarray:
    assert frame.trajectory is not None
    return frame.trajectory.reshape(frame.mask.size, -1) if frame.mask.all() else frame.trajectory[frame.mask]


def pattern(frame: Frame) -> np.ndarray:
    """A cache key: frames with equal patterns can share their plans."""
    if frame.trajectory is None:
        return frame.mask
    return frame.trajectory if frame.mask.all() else np.where(frame.mask[..., None], frame.trajectory, _NOT_ACQUIRED)


def _supplied(weights: np.ndarray, frame: Frame) -> Density:
    """Normalise the sender's weights, which may have any scale. Such a scan is assumed to be fully sampled."""
    total = weights.sum(dtype=np.float64)
    if not total > 0:
        raise InputError(f"the density weights add up to {total:g}; they must be positive")
    weights = (np.maximum(weights, 0) / total * covered_mask(acquired_points(frame), frame.shape).sum()).astype("f4")
    return Density(weights, weights, 1.0)


def _congruent(points: np.ndarray, others: np.ndarray) -> bool:
    """Whether one rotation about k = 0 takes each point to its counterpart."""
    if points.shape != others.shape:
        return False
    turned, original = (k[..., 0] + 1j * k[..., 1].astype(np.float64) for k in (points, others))
    rotation = np.exp(1j * np.angle(np.vdot(original, turned)))
    return bool(np.abs(turned - rotation * original).max() < _SAME_POINT)


def covered_mask(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The part of a Cartesian grid that the trajectory spans: within its box, its cylinder about kz and its ball."""
    cells, covered = _cells(points, shape), np.zeros(shape, bool)
    covered[tuple(slice(each.min(), each.max() + 1) for each in cells)] = True
    for axes in range(2, len(shape) + 1):
        covered &= radii(shape[-axes:]) <= distances(points[:, :axes]).max()
    covered[cells] = True
    return covered


def _flatten_response(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Pipe and Menon's iteration (MRM 41:179, 1999), which makes the point spread a spike within one FOV.

    It is more exact than Voronoi areas at the centre of k-space, where an error shades the whole image.
    """
    doubled, weights = tuple(2 * size for size in shape), np.ones(len(points), np.float32)
    if len(shape) == 3:  # FFTs of that size would take longer than the reconstruction
        for _ in range(_ITERATIONS):
            checkpoint()
            compiled_step()(np.ascontiguousarray(points, np.float32), weights, np.zeros(doubled, np.float32))
        return weights / np.float32(math.prod(doubled))
    nufft, window = Nufft(points, doubled, _TOLERANCE), hann_disc(doubled)
    for _ in range(_ITERATIONS):
        weights /= np.abs(nufft.forward(nufft.adjoint(weights) * window))
    return weights


@cache
def compiled_step() -> Callable[..., None]:
    return compile_loop("void(float32[:, ::1], float32[::1], float32[:, :, ::1])", _divide_by_density, fast=True)


def _divide_by_density(points: np.ndarray, weights: np.ndarray, grid: np.ndarray) -> None:
    """Spreads the weights over a grid of half steps, and divides each by what it then reads there.

    The kernel is a box of one step, so a Cartesian axis comes out exactly flat.
    """
    cells, shares = np.empty((3, 3), np.uint32), np.full((3, 3), 0.5, np.float32)
    for reading in (False, True):
        for point in range(len(points)):
            for axis in range(3):
                size = grid.shape[axis]
                place = (points[point, 2 - axis] + 1) * size
                first = int(place)
                shares[axis, 0], shares[axis, 2] = (first + 1 - place) / 2, (place - first) / 2
                for tap in range(3):
                    cell = first + tap
                    while cell >= size:
                        cell -= size
                    cells[axis, tap] = cell
            total = np.float32(0)
            for z in range(3):
                for y in range(3):
                    for x in range(3):
                        share = shares[0, z] * shares[1, y] * shares[2, x]
                        if reading:
                            total += share * grid[cells[0, z], cells[1, y], cells[2, x]]
                        else:
                            grid[cells[0, z], cells[1, y], cells[2, x]] += share * weights[point]
            if reading:
                weights[point] /= total


def _shortfall(points: np.ndarray, weights: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The factor by which the weights fall short of their samples' Voronoi areas.

    The iteration cannot see across gaps wider than 1 / FOV, and alone would blur an undersampled scan.
    """
    per_step = _CELLS_PER_STEP[len(shape)]
    fine, blur = tuple(per_step * size for size in shape), per_step * _SMOOTHING_STEPS
    cells, covered = np.ravel_multi_index(_cells(points, fine), fine), covered_mask(points, fine)
    given = np.bincount(cells, weights, covered.size).reshape(fine)
    nearest = scipy.ndimage.distance_transform_edt(given == 0, return_distances=False, return_indices=True)
    checkpoint()
    owners = np.ravel_multi_index(nearest[:, covered], fine)
    areas = np.bincount(owners, minlength=covered.size).reshape(fine) / covered.size
    areas, given = (scipy.ndimage.gaussian_filter(part, blur) for part in (areas, given))
    ratio = np.divide(areas, given, out=np.ones(fine), where=given > 0)
    return (1 + (ratio - 1) * np.interp(ratio, _SHORTFALL_RAMP, (0, 1))).ravel()[cells]


def _cells(points: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The index into a Cartesian grid that is nearest to each point."""
    along = zip(points.T[::-1], shape, strict=True)
    return tuple(np.clip(np.rint(k * size).astype(np.int32) + size // 2, 0, size - 1) for k, size in along)
