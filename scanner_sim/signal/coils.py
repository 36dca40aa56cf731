"""Receive coils: loops around the object, with sensitivities from the Biot-Savart law."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from scanner_sim.signal.sampling import Grid

_SEGMENTS = 24
_LOOPS_PER_RING = 16
_COARSE_POINTS = 49  # the field is smooth, so it is computed on a coarse grid and interpolated
_WIRE_THICKNESS = 0.1  # of the array's radius: keeps the field finite where a slice meets a wire


def loop_field(wire_m: np.ndarray, points_m: np.ndarray, softening_m: float = 0.0) -> np.ndarray:
    """(3, point): the field of a closed polygon (corner, 3) at (3, point), in units of µ0 I / 4π."""
    following = np.roll(wire_m, -1, axis=0)
    length = (following - wire_m).T[:, :, None]
    offset = points_m[:, None, :] - (wire_m + following).T[:, :, None] / 2
    squared = (offset**2).sum(axis=0) + softening_m**2
    return (np.cross(length, offset, axis=0) / (squared * np.sqrt(squared))).sum(axis=1)


@dataclass(frozen=True)
class LoopArray:
    """Overlapping loops in rings on a cylinder along the main field."""

    count: int
    radius_m: float

    def wires_m(self) -> np.ndarray:
        """(coil, corner, 3)"""
        rings = math.ceil(self.count / _LOOPS_PER_RING)
        loop_radius = self.radius_m * min(0.7, 1.25 * math.pi * rings / self.count)
        index = np.arange(self.count)[:, None]
        around = 2 * np.pi * (index + 0.3) / self.count
        height = (index % rings - (rings - 1) / 2) * 1.4 * loop_radius
        turn = 2 * np.pi * np.arange(_SEGMENTS) / _SEGMENTS
        sideways = loop_radius * np.cos(turn)
        x = self.radius_m * np.cos(around) - sideways * np.sin(around)
        y = self.radius_m * np.sin(around) + sideways * np.cos(around)
        return np.stack([x, y, height + loop_radius * np.sin(turn)], axis=-1)

    def at(self, points_m: np.ndarray) -> np.ndarray:
        """(coil, point): Bx − i By at (3, point), with a root sum of squares of 1 at the isocentre."""
        points = np.concatenate([np.zeros((3, 1)), points_m], axis=1).astype(np.float32)
        wires = self.wires_m().astype(np.float32)
        fields = np.stack([loop_field(wire, points, _WIRE_THICKNESS * self.radius_m) for wire in wires])
        transverse = fields[:, 0] - 1j * fields[:, 1]
        return transverse[:, 1:] / np.linalg.norm(transverse[:, 0])

    def sensitivities(self, grid: Grid) -> np.ndarray:
        """(coil, y, x) complex64."""
        steps = [size * step / (_COARSE_POINTS - 1) for size, step in zip(grid.size, grid.step_m, strict=True)]
        coarse = Grid(grid.plane, (_COARSE_POINTS, _COARSE_POINTS), (steps[0], steps[1]))
        values = self.at(coarse.points_m().reshape(3, -1)).reshape(self.count, *coarse.shape)
        along_y, along_x = (
            make_interp_spline(few.ravel(), np.eye(_COARSE_POINTS))(many.ravel()).astype(np.complex64)
            for few, many in ((coarse.y_m, grid.y_m), (coarse.x_m, grid.x_m))
        )
        return along_y @ values.astype(np.complex64) @ along_x.T


@dataclass(frozen=True)
class UniformCoils:
    """Ideal coils that see every point alike."""

    count: int

    def sensitivities(self, grid: Grid) -> np.ndarray:
        return np.full((self.count, *grid.shape), self.count**-0.5, np.complex64)


Coils = LoopArray | UniformCoils
