"""The images that go into one file, and where their voxels lie."""

import base64
import json
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from protocol.data import HISTORY, OUR_NAME, Image, meta_numbers, rescaling
from protocol.records import TICK_S
from scanner_sim.series import ImageSeries, colours, magnitude

_DICOM_GEOMETRY = ("00200032", "00280030", "00280010", "00280011")  # position, pixel spacing, rows, columns


@dataclass(frozen=True, eq=False)
class Stack:
    """Some or all images of one series. Iterating reads them one at a time."""

    series: ImageSeries
    index: int
    members: frozenset[int] | None = None  # their places in the series; None is all

    def _numbered(self) -> Iterator[tuple[int, Image]]:
        images = enumerate(self.series.images(self.index))
        return ((place, image) for place, image in images if self.members is None or place in self.members)

    def __iter__(self) -> Iterator[Image]:
        return (image for _, image in self._numbered())

    def volumes(self) -> Iterator[np.ndarray]:
        """Each image as (z, y, x) float32."""
        return map(magnitude, self)

    @property
    def is_colour(self) -> bool:
        return all(colours(image) is not None for image in self)

    def colour_volumes(self) -> Iterator[np.ndarray]:
        """Each image that is in colour, as (z, y, x, 3) uint8."""
        return (volume for volume in map(colours, self) if volume is not None)

    def integer_type(self) -> np.dtype | None:
        """The type of the pixels, if all images have one channel of the same integers."""
        (dtype, channels), *others = {(image.data.dtype, len(image.data)) for image in self}
        return dtype if dtype.kind in "iu" and channels == 1 and not others else None

    def kept_integer_type(self) -> np.dtype | None:
        """The integer type to keep in .npy and NIfTI. Other servers' integers are written there as float32."""
        return self.integer_type() if all(OUR_NAME in image.meta.get(HISTORY, []) for image in self) else None

    def shared_rescaling(self) -> tuple[float, float] | None:
        first, *others = set(map(rescaling, self))
        return None if others else first

    @property
    def shape(self) -> tuple[int, ...]:
        """(slice, y, x) of all images, if their slices are of one size."""
        shapes = [image.data.shape for image in self]
        return sum(shape[1] for shape in shapes), *shapes[0][2:]

    def grouped(self, keys: Iterable[Hashable]) -> list[Self]:
        """One stack for each different key; `keys` has one for each image."""
        groups: dict[Hashable, set[int]] = {}
        for (place, _), key in zip(self._numbered(), keys, strict=True):
            groups.setdefault(key, set()).add(place)
        return [replace(self, members=frozenset(places)) for places in groups.values()]

    def split(self, key: Callable[[Image], Hashable]) -> list[Self]:
        return self.grouped([key(image) for image in self])


def finite(volume: np.ndarray) -> np.ndarray:
    """For formats of integers, which have no NaN."""
    return np.nan_to_num(volume, posinf=0, neginf=0)


def shown_inverted(image: Image) -> bool:
    """Whether its lowest values are white, as DICOM may ask."""
    return image.meta.get("PhotometricInterpretation") == ["MONOCHROME1"]


def trigger_ms(image: Image) -> float:
    """How long after the heartbeat it was acquired."""
    stated = meta_numbers(image, "TriggerTime", 1)
    return float(image.header["physiology_time_stamp"][0] * (TICK_S * 1e3) if stated is None else stated[0])


def voxel_to_lps(image: Image) -> np.ndarray:
    """The 4 x 4 matrix from (x, y, z) indices to LPS millimetres. MRD's position is that of index n // 2."""
    header, sizes = image.header, np.array(image.data.shape[:0:-1])
    read, phase, normal = (finite(header[name]).astype(float) for name in ("read_dir", "phase_dir", "slice_dir"))
    # A server that flips or turns its image says so in these attributes, and may leave the header as it was.
    along_rows, along_columns = (meta_numbers(image, name, 3) for name in ("ImageRowDir", "ImageColumnDir"))
    if along_rows is not None and along_columns is not None and np.cross(along_rows, along_columns).any():
        read, phase = along_rows, along_columns
    if not np.cross(read, phase).any():  # many servers leave the directions at zero
        read, phase, normal = np.eye(3)
    axes = np.array([read, phase, normal if normal.any() else np.cross(read, phase)])
    fov_mm, origin = finite(header["field_of_view"]), sizes // 2
    if spacing_mm := _spacing_of_converted_dicom(image):
        fov_mm[:2], origin = spacing_mm * sizes[:2], 0 * sizes
    steps = axes / np.linalg.norm(axes, axis=1, keepdims=True) * np.where(fov_mm > 0, fov_mm / sizes, 1)[:, None]
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps.T, finite(header["position"]) - origin @ steps
    return affine


def _spacing_of_converted_dicom(image: Image) -> list[float] | None:
    """(x, y), if python-ismrmrd-server's dicom2mrd made the image and it still has that geometry.

    That tool stores the first pixel's position in place of the centre, and swaps the sides of the FOV.
    """
    try:
        tags = json.loads(base64.b64decode(image.meta["DicomJson"][0]))
        corner, spacing, rows, columns = (tags[tag]["Value"] for tag in _DICOM_GEOMETRY)
        kept = np.allclose(corner, image.header["position"], atol=1e-3) and image.data.shape[2:] == (*rows, *columns)
        return [float(spacing[1]), float(spacing[0])] if kept else None
    except (LookupError, TypeError, ValueError, RecursionError):
        return None
