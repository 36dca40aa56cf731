"""Rigid registration of slices to a reference volume.

It minimises Σ w (image(p) − g(p) reference(T⁻¹ p))² over the pose T by Gauss-Newton steps, from coarse to fine.
The smooth gain g is fitted too, because the coils' shading stays with the scanner while the subject moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import scipy

_BLURS = 3.0, 0.8  # in pixels: the first catches a jerk, and the second hides ringing and noise
_POINTS = 2_000, 16_000  # at each blur
_STEPS, _CONVERGED = 20, 2e-3  # of a pixel
_FEWEST_SLICES = 4  # for motion through them
_FEWEST_POINTS = 50
_OUTLIER = 2.0  # of the median residual: beyond it, a point counts less


@dataclass(frozen=True, eq=False)
class Placed:
    """Voxels, and where they lie."""

    values: np.ndarray  # (z, y, x)
    to_patient: np.ndarray  # (4, 4): from (z, y, x, 1) to L, P and S

    def blurred(self, pixels: float) -> np.ndarray:
        """Within each slice alone, since slices may have been acquired in different places."""
        return scipy.ndimage.gaussian_filter(self.values, (0, pixels, pixels), mode="nearest")


class Registration:
    def __init__(self, reference: Placed) -> None:
        self._to_index, self._shape = np.linalg.inv(reference.to_patient), np.array(reference.values.shape)
        self._centre = (reference.to_patient @ [*(self._shape - 1) / 2, 1])[:3]
        _, down, across = reference.to_patient[:3, :3].T
        self._pixel = float(min(np.linalg.norm(down), np.linalg.norm(across)))
        self._radius = self._pixel * max(self._shape[1:]) / 2
        self._in_plane = len(reference.values) < _FEWEST_SLICES
        # The shifts and the turns that can be seen, as columns.
        self._free = np.eye(6)
        if self._in_plane:
            shifts, turn = np.column_stack([down, across]), np.cross(down, across)[:, None]
            self._free = np.block([[shifts, np.zeros((3, 1))], [np.zeros((3, 2)), turn]])
            self._free /= np.linalg.norm(self._free, axis=0)
        self._levels = [self._splines(reference.blurred(pixels)) for pixels in _BLURS]

    def __call__(self, parts: Sequence[Placed], start: np.ndarray) -> tuple[np.ndarray, float]:
        """The (4, 4) pose that takes the reference to `parts`, and the share of their variance that it explains."""
        pose, explained = start, 0.0
        for level, pixels, count in zip(self._levels, _BLURS, _POINTS, strict=True):
            points, values = _on_edges(parts, pixels, count)
            for _ in range(_STEPS):
                step, explained = self._step(level, pose, points, values)
                pose = pose @ self._as_pose(step)
                if np.linalg.norm(step) < _CONVERGED * self._pixel * pixels:
                    break
        return pose, explained

    def _splines(self, volume: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The coefficients of a cubic spline through it, and its slopes along z, y and x."""
        slopes = [np.gradient(volume, axis=axis) if size > 1 else 0 * volume for axis, size in enumerate(volume.shape)]
        return scipy.ndimage.spline_filter(volume, output=np.float32, mode="mirror"), slopes

    def _step(
        self, level: tuple[np.ndarray, list[np.ndarray]], pose: np.ndarray, points: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """A shift and a turn in the reference's frame. The turn is in lengths at the image's edge."""
        at_rest = np.linalg.inv(pose) @ points
        index = (self._to_index @ at_rest)[:3]
        if self._in_plane:
            index[0] = np.clip(np.rint(index[0]), 0, self._shape[0] - 1)
        # Tissue enters and leaves at the faces, where the spline is poor too.
        depth = np.minimum(index, self._shape[:, None] - 1 - index)[int(self._in_plane) :].min(axis=0)
        if np.count_nonzero(inside := depth > 0) < _FEWEST_POINTS:
            return np.zeros(6), 0.0
        index, values, weights = index[:, inside], values[inside], np.minimum(depth[inside], 1)
        offsets = (at_rest[:3, inside].T - self._centre) / self._radius
        expected = scipy.ndimage.map_coordinates(level[0], index, mode="mirror", prefilter=False)
        slopes = np.transpose([scipy.ndimage.map_coordinates(each, index, order=1) for each in level[1]])
        slopes = slopes @ self._to_index[:3, :3]
        terms = _quadratic(index[int(self._in_plane) :].T / self._shape[int(self._in_plane) :] - 0.5)
        gain = terms @ _fitted(terms * expected[:, None], values, weights)
        residuals = values - gain * expected
        weights = weights / np.maximum(1, np.abs(residuals) / (_OUTLIER * np.median(np.abs(residuals)) + 1e-30))
        moves = -gain[:, None] * np.hstack([slopes, np.cross(offsets, slopes)]) @ self._free
        fit = _fitted(np.hstack([moves, terms * expected[:, None]]), residuals, weights)
        return self._free @ fit[: moves.shape[1]], float(1 - residuals.var() / (values.var() + 1e-30))

    def _as_pose(self, step: np.ndarray) -> np.ndarray:
        pose = np.eye(4)
        pose[:3, :3] = scipy.spatial.transform.Rotation.from_rotvec(step[3:] / self._radius).as_matrix()
        pose[:3, 3] = step[:3] + self._centre - pose[:3, :3] @ self._centre
        return pose


def _on_edges(parts: Sequence[Placed], pixels: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Their (4, point) places and their values."""
    blurred = [part.blurred(pixels) for part in parts]
    steepness = [np.hypot(*np.gradient(each, axis=(1, 2))) for each in blurred]
    everywhere = np.concatenate([each.ravel() for each in steepness])
    # No more than the steeper half, as the rest is mostly air. A stride then spreads them over all edges.
    least = np.median(everywhere)
    stride = max(1, len(everywhere) // 2 // count) | 1
    points, values = [], []
    for part, own, steep in zip(parts, blurred, steepness, strict=True):
        chosen = np.flatnonzero(steep > least)[::stride]
        points.append(part.to_patient @ [*np.unravel_index(chosen, own.shape), np.ones(len(chosen))])
        values.append(own.ravel()[chosen])
    return np.hstack(points), np.concatenate(values)


def _quadratic(coordinates: np.ndarray) -> np.ndarray:
    columns = [np.ones(len(coordinates)), *coordinates.T]
    return np.column_stack([first * second for first, second in combinations_with_replacement(columns, 2)])


def _fitted(columns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = columns.T * weights
    gram = weighted @ columns
    scales = np.sqrt(gram.diagonal()) + 1e-30
    return np.linalg.lstsq(gram / np.outer(scales, scales), weighted @ values / scales, rcond=1e-9)[0] / scales
