"""What the signal model needs of an object."""

from typing import Protocol

import numpy as np

from scanner_sim.signal.sampling import Grid, Plane
from scanner_sim.signal.tissues import Tissue

Compartments = dict[Tissue, np.ndarray]  # (y, x): how much of each tissue there is, with its phase


class Phantom(Protocol):
    def reach_m(self, plane: Plane) -> tuple[float, float]:
        """How far from the plane's centre the object extends, along x and y."""
        ...

    def compartments(self, grid: Grid) -> Compartments: ...
