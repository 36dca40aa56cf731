"""The user's own array as the object."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from scanner_sim.signal.phantoms.interface import Compartments
from scanner_sim.signal.sampling import Grid, Plane
from scanner_sim.signal.tissues import WHITE_MATTER


@dataclass(frozen=True, eq=False)
class Picture:
    """A real or complex (y, x) array that spans the FOV of every slice."""

    values: np.ndarray
    fov_m: tuple[float, float]

    def reach_m(self, plane: Plane) -> tuple[float, float]:
        return self.fov_m[0] / 2, self.fov_m[1] / 2

    def compartments(self, grid: Grid) -> Compartments:
        height, width = self.values.shape
        rows, columns = (grid.y_m / self.fov_m[1] * height + height // 2, grid.x_m / self.fov_m[0] * width + width // 2)
        values = (self.values / np.abs(self.values).max()).astype(np.complex64)
        # An array finer than the grid would alias on it.
        blur = [
            max(0.0, step * size / fov - 1) / 2
            for step, size, fov in zip(grid.step_m, (width, height), self.fov_m, strict=True)
        ]
        smooth = scipy.ndimage.gaussian_filter(values, blur[::-1])
        positions = np.broadcast_arrays(rows, columns)
        return {WHITE_MATTER: scipy.ndimage.map_coordinates(smooth, positions, order=3, mode="grid-constant")}
