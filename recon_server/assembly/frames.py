"""A frame as it leaves assembly."""

from dataclasses import dataclass

import numpy as np

from protocol.header import Encoding
from recon_server.algorithms.interface import Frame

SliceKey = tuple[int, int]  # encoding, slice


@dataclass(frozen=True, eq=False)
class AssembledFrame:
    planes: tuple[Frame, ...]  # one, or a volume's slices
    encoding: Encoding
    header: np.ndarray  # of its first readout
    numbers: np.ndarray  # of its readouts, ascending
    missing: int  # readouts that never came
    folded_along_z: bool = False

    @property
    def slice_key(self) -> SliceKey:
        """Frames with the same key share a calibration."""
        return slice_key(self.header)

    @property
    def nbytes(self) -> int:
        return sum(plane.kspace.nbytes for plane in self.planes)


def slice_key(header: np.ndarray) -> SliceKey:
    return int(header["encoding_space_ref"]), int(header["idx"]["slice"])
