"""The images that a preset makes: matrix, FOV, slices and repetitions."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from protocol.header import Limit, Space
from protocol.support.options import Options
from scanner_sim.signal.sampling import Plane, rotated

# As radiologists view them: the head at the top, and the nose or the patient's right on the left.
READ_AND_PHASE = {
    "axial": ((1, 0, 0), (0, 1, 0)),
    "coronal": ((1, 0, 0), (0, 0, -1)),
    "sagittal": ((0, 1, 0), (0, 0, -1)),
}


def _both_axes(value: Any) -> Any:
    """Accept one value for both axes, or a pair such as `256x192`."""
    parts = [part.strip() for part in re.split(r"[x×,]", value.lower())] if isinstance(value, str) else value
    parts = list(parts) if isinstance(parts, list | tuple) else [parts]
    return parts * 2 if len(parts) == 1 else parts


Side = Annotated[int, Field(ge=8, le=1024)]
Width = Annotated[float, Field(ge=0.01, le=1.0)]
Matrix = Annotated[tuple[Side, Side], BeforeValidator(_both_axes)]
Fov = Annotated[tuple[Width, Width], BeforeValidator(_both_axes)]
Offset = Annotated[float, Field(ge=-0.5, le=0.5)]


class Geometry(Options):
    matrix: Matrix = Field((256, 256), description="Image size: N, or X x Y (readout by phase)")
    fov_m: Fov = Field((0.256, 0.256), description="Field of view: one length, or X x Y")
    slices: int = Field(1, ge=1, le=512, description="Number of slices")
    slice_thickness_m: float = Field(0.005, gt=0, le=0.1, description="Slice thickness and spacing")
    slice_order: Literal["ascending", "descending", "interleaved"] = Field(
        "ascending", description="The order in which slices are acquired"
    )
    centre_m: tuple[Offset, Offset, Offset] = Field((0, 0, 0), description="Centre of the slices: L, P, S")
    orientation: Literal["axial", "coronal", "sagittal"] = Field(
        "axial", description="Of the slices, before any rotation"
    )
    rotation_deg: tuple[float, float, float] = Field(
        (0, 0, 0), description="Rotates the slices about the L, P and S axes, in that order"
    )
    repetitions: int = Field(1, ge=1, le=0xFFFF, description="Number of repetitions of all slices")

    @property
    def depth_m(self) -> float:
        """Of a slice, or of a volume."""
        return self.slice_thickness_m

    def recon_space(self) -> Space:
        return Space(matrix=(*self.matrix, 1), fov_m=(*self.fov_m, self.depth_m))

    def encoded_space(self, readout_oversampling: int) -> Space:
        recon, wider = self.recon_space(), (readout_oversampling, 1, 1)
        return Space.checked(np.multiply(recon.matrix, wider).tolist(), np.multiply(recon.fov_m, wider).tolist())

    @property
    def series_limits(self) -> dict[str, Limit]:
        return {"slice": Limit(maximum=self.slices - 1), "repetition": Limit(maximum=self.repetitions - 1)}

    def plane(self, index: int) -> Plane:
        read, phase = rotated(np.array(READ_AND_PHASE[self.orientation]), self.rotation_deg)
        normal = np.cross(read, phase)
        centre = np.array(self.centre_m) + (index - (self.slices - 1) / 2) * self.depth_m * normal
        return Plane(tuple(centre.tolist()), tuple(read.tolist()), tuple(phase.tolist()))

    def acquired_slices(self) -> list[int]:
        indices = list(range(self.slices))
        orders = {
            "ascending": indices,
            "descending": indices[::-1],
            "interleaved": indices[::2] + indices[1::2],
        }
        return orders[self.slice_order]

    def frames(self) -> Iterator[tuple[int, int]]:
        """(repetition, slice) in the order of acquisition."""
        return ((repetition, index) for repetition in range(self.repetitions) for index in self.acquired_slices())


class SlabGeometry(Geometry):
    """Each slice may be a slab of partitions, which are then `slice_thickness_m` thick."""

    partitions: int = Field(1, ge=1, le=512, description="Partitions of each slab; more than 1 makes the scan 3D")

    @property
    def depth_m(self) -> float:
        return self.partitions * self.slice_thickness_m

    def recon_space(self) -> Space:
        return Space.checked((*self.matrix, self.partitions), (*self.fov_m, self.depth_m))
