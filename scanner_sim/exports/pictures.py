"""Images to look at: a PNG with all of them side by side, or a GIF that plays them."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from protocol.header import ScanHeader
from scanner_sim.run.series import ImageSeries, magnitude

_FRAME_MS = 100


def _grey_slices(series: ImageSeries, index: int) -> Iterator[np.ndarray]:
    """Every slice as 8 bits, under one window, so that a change in brightness is one in the data."""

    def volumes() -> Iterator[np.ndarray]:
        return (np.nan_to_num(magnitude(image), posinf=0, neginf=0) for image in series.images(index))

    ranges = np.array([(min(v.min(), 0), np.percentile(v, 99.8) or v.max()) for v in volumes()], float)
    black, white = ranges[:, 0].min(), ranges[:, 1].max()
    for volume in volumes():
        yield from np.rint(255 * np.clip((volume - black) / (white - black or 1), 0, 1)).astype(np.uint8)


def _largest(series: ImageSeries, index: int) -> tuple[int, int]:
    rows, columns = zip(*series.slice_shapes(index), strict=True)
    return max(rows), max(columns)


def write_png(path: Path, series: ImageSeries, index: int, header: ScanHeader) -> None:
    count, (height, width) = len(series.slice_shapes(index)), _largest(series, index)
    across = math.ceil(math.sqrt(count))
    sheet = Picture.new("L", (across * width, math.ceil(count / across) * height))
    for number, grey in enumerate(_grey_slices(series, index)):
        sheet.paste(Picture.fromarray(grey), (number % across * width, number // across * height))
    sheet.save(path, "PNG")


def write_gif(path: Path, series: ImageSeries, index: int, header: ScanHeader) -> None:
    height, width = _largest(series, index)
    frames = (Picture.fromarray(grey).crop((0, 0, width, height)) for grey in _grey_slices(series, index))
    next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=_FRAME_MS, loop=0)
