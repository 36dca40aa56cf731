"""A non-Cartesian frame as a plain list of samples, with its density weights."""

import numpy as np

from protocol.errors import InputError
from recon_server.algorithms.noncartesian.density import Density, covered_mask
from recon_server.frames.frame import Frame
from recon_server.numerics.cache import PlanCache

_NEARLY_FILLED = 0.7  # as many spokes as pixels fill about 0.85, and show next to no streaks
_SAME_POINT = 1e-5  # cycles per pixel
_NOT_ACQUIRED = np.float32(9)  # a position that no trajectory has

# The slices of a scan are calibrated one by one, and nearly always share their trajectory.
_recent: PlanCache[Density] = PlanCache(4)


def acquired_points(frame: Frame) -> np.ndarray:
    """(sample, 2)"""
    assert frame.trajectory is not None
    return frame.trajectory.reshape(-1, 2) if frame.mask.all() else frame.trajectory[frame.mask]


def acquired_samples(frame: Frame) -> np.ndarray:
    """(coil, sample), in the order of `acquired_points`."""
    return frame.kspace.reshape(len(frame.kspace), -1) if frame.mask.all() else frame.kspace[:, frame.mask]


def pattern(frame: Frame) -> np.ndarray:
    """A cache key: frames with equal patterns can share their plans."""
    assert frame.trajectory is not None
    return frame.trajectory if frame.mask.all() else np.where(frame.mask[..., None], frame.trajectory, _NOT_ACQUIRED)


def computed_density(frame: Frame) -> Density:
    points = acquired_points(frame)
    return _recent.get(np.vstack([points, frame.shape]), lambda: Density.of(points, frame.shape))


def undersampled(density: Density) -> bool:
    return density.filled < _NEARLY_FILLED


class Weighting:
    """The density weights for the frames of a slice: those that came with them, or else computed ones."""

    def __init__(self, first: Frame) -> None:
        self._points = acquired_points(first)
        self._computed = computed_density(first) if first.density is None else None

    def __call__(self, frame: Frame) -> Density:
        if frame.density is not None:
            return _supplied(frame.density[frame.mask], frame)
        # A golden-angle series rotates one pattern from frame to frame, which changes no weight.
        if self._computed and frame.shape[0] == frame.shape[1] and _congruent(acquired_points(frame), self._points):
            return self._computed
        return computed_density(frame)


def _supplied(weights: np.ndarray, frame: Frame) -> Density:
    """Normalise the sender's weights, which may have any scale. Such a scan is assumed to be fully sampled."""
    total = weights.sum(dtype=np.float64)
    if not total > 0:
        raise InputError(f"the density weights add up to {total:g}; they must be positive")
    area = covered_mask(acquired_points(frame), frame.shape).mean()
    return Density((weights / total * area).astype(np.float32), 1.0)


def _congruent(points: np.ndarray, others: np.ndarray) -> bool:
    """Whether one rotation about k = 0 takes each point to its counterpart."""
    if points.shape != others.shape:
        return False
    turned, original = (k[:, 0] + 1j * k[:, 1].astype(np.float64) for k in (points, others))
    rotation = np.exp(1j * np.angle(np.vdot(original, turned)))
    return bool(np.abs(turned - rotation * original).max() < _SAME_POINT)
