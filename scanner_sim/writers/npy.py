"""NumPy's format: (image, y, x) float32, or the images' own integers if those need no rescaling. Colours come last."""

from pathlib import Path

import numpy as np

from protocol.header import ScanHeader
from scanner_sim.writers.stack import Stack


def write_npy(path: Path, stack: Stack, header: ScanHeader) -> None:
    """One image at a time, so that a long scan need not fit in memory."""
    integers = stack.kept_integer_type() if stack.shared_rescaling() == (1, 0) else None
    dtype = np.dtype("<f4") if integers is None else integers
    volumes = stack.volumes() if integers is None else (image.data[0] for image in stack)
    shape = stack.shape
    if stack.is_colour:
        dtype, volumes, shape = np.dtype(np.uint8), stack.colour_volumes(), (*shape, 3)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        file.writelines(volume.astype(dtype).tobytes() for volume in volumes)
