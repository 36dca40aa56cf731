"""Three-dimensional phantoms made of ellipsoids, which any plane can cut."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from scanner_sim.signal.phantoms.interface import Compartments
from scanner_sim.signal.sampling import Grid, Plane, Vector
from scanner_sim.signal.tissues import Tissue


@dataclass(frozen=True)
class Ellipsoid:
    """It replaces whatever was drawn before it."""

    tissue: Tissue
    centre_m: Vector
    radii_m: Vector
    turn_deg: float = 0.0  # about the head-foot axis
    amount: complex = 1.0

    def coverage(self, grid: Grid) -> tuple[tuple[slice, slice], np.ndarray]:
        """A window of the grid, and the fraction of each of its cells that lies inside."""
        offset = np.subtract(grid.plane.centre_m, self.centre_m)
        half = max(self.radii_m) + max(grid.step_m)
        window = (
            slice(*np.searchsorted(grid.y_m[:, 0], -offset @ grid.plane.phase + np.array([-half, half]))),
            slice(*np.searchsorted(grid.x_m[0], -offset @ grid.plane.read + np.array([-half, half]))),
        )
        to_sphere = Rotation.from_euler("z", -self.turn_deg, degrees=True).as_matrix() / np.c_[list(self.radii_m)]
        origin, read, phase = (to_sphere @ v for v in (offset, grid.plane.read, grid.plane.phase))
        x, y = grid.x_m[:, window[1]], grid.y_m[window[0]]
        # Half the gradient of the squared radius, which turns it into a distance from the surface.
        along_x = float(origin @ read) + float(read @ read) * x + float(read @ phase) * y
        along_y = float(origin @ phase) + float(read @ phase) * x + float(phase @ phase) * y
        squared = float(origin @ origin) + (along_x + float(origin @ read)) * x + (along_y + float(origin @ phase)) * y
        per_cell = 2 * np.sqrt((along_x * grid.step_m[0]) ** 2 + (along_y * grid.step_m[1]) ** 2) + 1e-9
        return window, np.clip(0.5 + (1 - squared) / per_cell, 0, 1)


@dataclass(frozen=True)
class Ellipsoids:
    parts: tuple[Ellipsoid, ...]
    # The smooth phase: radians at the centre, per 10 cm along each axis, and per (10 cm)² along each.
    phase_terms: tuple[float, ...] = ()

    def reach_m(self, plane: Plane) -> tuple[float, float]:
        offsets = np.array([part.centre_m for part in self.parts]) - plane.centre_m
        radii = np.array([max(part.radii_m) for part in self.parts])
        x, y = (float((np.abs(offsets @ axis) + radii).max()) for axis in (plane.read, plane.phase))
        return x, y

    def compartments(self, grid: Grid) -> Compartments:
        maps: Compartments = {}
        for part in self.parts:
            window, inside = part.coverage(grid)
            if inside.any():
                for earlier in maps.values():
                    earlier[window] *= 1 - inside
                if part.tissue not in maps:
                    maps[part.tissue] = np.zeros(grid.shape, np.complex64)
                maps[part.tissue][window] += part.amount * inside
        if self.phase_terms:
            points, terms = grid.points_m() / 0.1, np.array(self.phase_terms, np.float32)
            phase = terms[0] + np.tensordot(terms[1:4], points, 1) + np.tensordot(terms[4:], points**2, 1)
            factor = np.cos(phase) + 1j * np.sin(phase)
            for amounts in maps.values():
                amounts *= factor
        return maps
