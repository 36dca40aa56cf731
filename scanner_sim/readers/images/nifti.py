"""A NIfTI file as 2D images: its third axis counts slices, its fourth repetitions, and any further ones sets."""

import gzip
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from protocol import limits
from protocol.data import Image
from protocol.errors import InputError
from protocol.expansion import require_plausible
from protocol.records import ImageType
from scanner_sim.readers.files import GZIP
from scanner_sim.readers.images.common import MOST_COUNTED, image_source, require_sendable, slice_image, time_stamp
from scanner_sim.source import Source

_RAS_TO_LPS = np.array([[-1], [-1], [1]])
_MM_BY_UNIT_CODE = {1: 1e3, 3: 1e-3}  # metres and micrometres
_S_BY_UNIT_CODE = {8: 1.0, 16: 1e-3, 24: 1e-6}


def nifti_source(path: Path) -> Source:
    with _opened(path) as file:
        header = _header(file.read(nibabel.Nifti2Header.sizeof_hdr))
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        columns, rows, slices, repetitions = [*shape, 1, 1, 1, 1][:4]
        if dtype.kind not in "iufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
            raise InputError(f"its voxels are {header.get_value_label('datatype')}, which MRD has no type for")
        if min(shape) < 1:
            raise InputError(f"its header has the shape {shape}")
        require_sendable((rows, columns), dtype.itemsize)
        counts = math.prod(shape[4:]), repetitions, slices
        limits.require_at_most("the length of an axis", max(counts), MOST_COUNTED)
        start = max(header.get_data_offset(), header.single_vox_offset)
        needed = start + math.prod(shape) * dtype.itemsize
        require_plausible(f"the image {shape}", needed, path)
        if (size := file.seek(0, io.SEEK_END)) < needed:  # unpacking it to the end also checks its CRC
            raise InputError(f"the file is cut off: it holds {size:,} bytes, and its header announces {needed:,}")
    to_lps_mm = header.get_best_affine()[:3] * _RAS_TO_LPS * _MM_BY_UNIT_CODE.get(int(header["xyzt_units"]) & 7, 1)
    if not (np.isfinite(to_lps_mm).all() and np.linalg.det(to_lps_mm[:, :3])):
        raise InputError("its affine does not place the voxels: it is singular or not finite")
    step_s = float(header["pixdim"][4]) * _S_BY_UNIT_CODE.get(int(header["xyzt_units"]) & 56, 0)
    step_s = step_s if repetitions > 1 and 0 < step_s < 1e6 else 0
    # Always sent, even as 1 and 0: writers of integer formats then preserve the values instead of normalising them.
    slope, intercept = header.get_slope_inter()
    scale = {"RescaleSlope": slope or 1.0, "RescaleIntercept": intercept or 0.0}
    if units := re.search(rb"\[([ -Z^-~]{1,16})\]$", header["descrip"].item()):
        scale["Units"] = units[1].decode()

    def images() -> Iterator[Image]:
        with _opened(path) as file:
            file.seek(start)
            for number, (outer, repetition, z) in enumerate(np.ndindex(counts), 1):
                pixels = np.frombuffer(file.read(rows * columns * dtype.itemsize), dtype).reshape(rows, columns)
                placed = np.column_stack([to_lps_mm[:, :3], to_lps_mm @ (0, 0, z, 1)])
                fields = {"set": outer, "repetition": repetition, "slice": z, "image_index": number & 0xFFFF}
                fields["acquisition_time_stamp"] = time_stamp(repetition * step_s)
                yield slice_image(pixels, placed, fields | {"image_type": ImageType.MAGNITUDE}, **scale)

    return image_source(images, math.prod(counts), tr_s=step_s or None)


def _opened(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        packed = file.read(len(GZIP)) == GZIP
    return gzip.open(path) if packed else path.open("rb")


def _header(start: bytes) -> Any:
    """Without its extensions, which may claim any size."""
    kind = nibabel.Nifti2Header if start.startswith(b"n+2", 4) else nibabel.Nifti1Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    if header["pixdim"][0] not in (-1, 1):  # the standard takes 0 for 1, and nibabel refuses it
        header["pixdim"][0] = 1
    return header
