"""A scan's images, kept in a temporary file so that a long scan needs no more memory than a short one."""

import json
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from protocol.data import Image, rescaling
from protocol.errors import ScanError
from protocol.records import IMAGE_HEADER, PIXEL_TYPES, ImageType
from scanner_sim.spool import Spool


class _Entry(NamedTuple):
    series: int
    key: tuple[int, ...]
    offset: int
    meta_bytes: int
    shape: tuple[int, ...]


class ImageSeries:
    """Iterating gives the main series, which is the first image's, sorted by counters with slices fastest."""

    def __init__(self, derived: bool = False) -> None:
        self.derived = derived  # from other images, and not from readouts
        self._spool = Spool()
        self._entries: list[_Entry] = []

    def add(self, image: Image) -> None:
        meta = json.dumps(image.meta).encode()
        offset = self._spool.append(b"".join([image.sized_header().tobytes(), meta, image.data.tobytes()]))
        self._entries.append(
            _Entry(int(image.header["image_series_index"]), image.key, offset, len(meta), image.data.shape)
        )

    @property
    def main_index(self) -> int | None:
        return self._entries[0].series if self._entries else None

    @property
    def series_indices(self) -> list[int]:
        """The main series first, then further ones such as g-factor maps."""
        return list(dict.fromkeys(entry.series for entry in self._entries))

    def _sorted(self, series: int | None = None) -> list[_Entry]:
        wanted = self.main_index if series is None else series
        return sorted(entry for entry in self._entries if entry.series == wanted)

    def __len__(self) -> int:
        return len(self._sorted())

    def __iter__(self) -> Iterator[Image]:
        return self.images()

    def images(self, series: int | None = None) -> Iterator[Image]:
        """Numbered from 1 in their sorted order."""
        for number, entry in enumerate(self._sorted(series), 1):
            image = self._read(entry)
            image.header["image_index"] = number & 0xFFFF
            yield image

    def arrived(self, place: int) -> Image:
        """The image of any series that was added in this place."""
        return self._read(self._entries[place])

    def find(self, key: tuple[int, ...]) -> Image | None:
        """The image of the main series with those frame counters."""
        entry = next((e for e in self._entries if e.key == key and e.series == self.main_index), None)
        return None if entry is None else self._read(entry)

    def _read(self, entry: _Entry) -> Image:
        start = self._spool.read(entry.offset, IMAGE_HEADER.itemsize + entry.meta_bytes)
        header = np.frombuffer(start, IMAGE_HEADER, 1).reshape(()).copy()
        dtype = PIXEL_TYPES[int(header["data_type"])]
        data = np.frombuffer(
            self._spool.read(entry.offset + len(start), math.prod(entry.shape) * dtype.itemsize), dtype
        )
        return Image(header, data.reshape(entry.shape), json.loads(start[IMAGE_HEADER.itemsize :]))

    def slice_shapes(self, series: int | None = None) -> list[tuple[int, ...]]:
        """(y, x) of every 2D image; a volume counts as its slices."""
        return [entry.shape[2:] for entry in self._sorted(series) for _ in range(entry.shape[1])]

    def stacked(self, convert: Callable[[Image], np.ndarray], dtype: type, series: int | None = None) -> np.ndarray:
        """(image, y, x), from the (z, y, x) that `convert` makes of each image."""
        shapes = self.slice_shapes(series)
        if len(sizes := set(shapes)) > 1:
            raise ScanError(f"images of the sizes {sorted(sizes)} do not make one array; save them as .h5")
        stack: np.ndarray = np.empty((len(shapes), *shapes[0]) if shapes else (0, 0, 0), dtype)
        start = 0
        for volume in map(convert, self.images(series)):
            stack[start : start + len(volume)] = volume
            start += len(volume)
        return stack

    def magnitudes(self) -> np.ndarray:
        """(image, y, x) float32."""
        if any(colours(image) is not None for image in self):
            warnings.warn(
                "the images are in colour, and this array is grey; every output file keeps the colours", stacklevel=3
            )
        return self.stacked(magnitude, np.float32)


def colours(image: Image) -> np.ndarray | None:
    """(z, y, x, 3) uint8, if the image is in colour."""
    if image.header["image_type"] != ImageType.RGB or len(image.data) != 3:
        return None
    return np.moveaxis(np.nan_to_num(image.data.real).clip(0, 255), 0, -1).astype(np.uint8, order="C")


def channel_values(image: Image) -> np.ndarray:
    """(channel, z, y, x), rescaled."""
    slope, intercept = rescaling(image)
    return image.data if (slope, intercept) == (1, 0) else image.data * slope + intercept


def magnitude(image: Image) -> np.ndarray:
    """(z, y, x) float32, rescaled. Real pixels keep their sign, unless there are channels to combine."""
    data = image.data
    if image.header["image_type"] == ImageType.PHASE or (len(data) == 1 and data.dtype.kind != "c"):
        values = data[0].real.astype(np.float32)
    else:
        channels = np.abs(data if data.dtype.kind == "c" else data.astype(np.float32))
        values = (channels[0] if len(data) == 1 else np.linalg.norm(channels, axis=0)).astype(np.float32, copy=False)
    slope, intercept = rescaling(image)
    return values if (slope, intercept) == (1, 0) else values * np.float32(slope) + np.float32(intercept)
