"""What the readers of images share: their limits, MRD's geometry, and the source that they make."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from protocol import limits
from protocol.data import Image, Images
from protocol.errors import InputError
from protocol.header import ScanHeader
from protocol.records import IMAGE_HEADER, TICK_S
from scanner_sim.source import Source

MOST_COUNTED = 0x10000  # MRD's counters have 16 bits
_FARTHEST_MM = 1e6


def time_stamp(seconds: float) -> int:
    return round(seconds / TICK_S) & 0xFFFFFFFF


def require_sendable(shape: Sequence[int], itemsize: int) -> None:
    """Check one image's size, before it is read."""
    if min(shape) < 1:
        raise InputError(f"an image has the shape {tuple(shape)}")
    limits.require_at_most("the length of an image's side", max(shape), limits.MATRIX)
    most = limits.MESSAGE_BYTES - limits.HEADER_BYTES
    limits.require_at_most("an image's size in bytes", math.prod(shape) * itemsize, most)


def slice_image(pixels: np.ndarray, to_lps_mm: np.ndarray, fields: dict[str, int], **meta: Any) -> Image:
    """From (y, x) pixels, and the 3 x 4 matrix from their (x, y, z) indices to the patient's coordinates."""
    header, steps, sizes = np.zeros((), IMAGE_HEADER), to_lps_mm[:, :3].T, np.array([*pixels.shape[::-1], 1])
    lengths = np.linalg.norm(steps, axis=1)
    if not np.abs(to_lps_mm).max() < _FARTHEST_MM:
        raise InputError("its geometry is out of range: a position or a voxel's size exceeds a kilometre")
    header["read_dir"], header["phase_dir"], header["slice_dir"] = steps / lengths[:, None]
    header["field_of_view"], header["position"] = lengths * sizes, to_lps_mm[:, 3] + sizes // 2 @ steps
    for name, value in ({"version": 1} | fields).items():
        header[name] = value
    stated = {name: value for name, value in meta.items() if value is not None}
    return Image(header, np.zeros((1, 1, 1, 1), np.float32)).with_pixels(pixels, None, DataRole="Image", **stated)


def image_source(
    images: Callable[[], Iterable[Image]],
    count: int,
    header: ScanHeader | None = None,
    warnings: Iterable[str] = (),
    **facts: Any,
) -> Source:
    """Without a header, the first image describes the scan, along with `facts`: further fields of the header."""
    if header is None:
        first = next(iter(images()))
        header = ScanHeader.of_image(first.data.shape[:0:-1], first.header["field_of_view"].tolist())
        header = header.model_copy(update=facts)
    return Source(header, lambda: (Images((image,)) for image in images()), warnings=tuple(warnings), image_count=count)
