"""Images to look at: a PNG with all of them side by side, a GIF that plays them, or a notebook's preview."""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image as Picture

from protocol.header import ScanHeader
from scanner_sim.writers.stack import Stack, finite, shown_inverted

_FRAME_MS = 100
_WHITE_PERCENTILE = 99.8
_TYPICAL_PERCENTILE = 80
_SIGNED = 0.1  # of white: smaller negative values are a magnitude's undershoot, and do not make a series signed
_PREVIEW_ROWS, _PREVIEW_COLUMNS, _PREVIEW_PIXELS = 6, 6, 192


def _window(volumes: Iterable[np.ndarray]) -> tuple[float, float]:
    """One (black, white) for a whole series, so that its images compare. A signed series has zero at mid-grey."""
    ranges, typical = [], 0.0
    for values in map(finite, volumes):
        dark, bright = np.percentile(values, [100 - _WHITE_PERCENTILE, _WHITE_PERCENTILE])
        ranges.append((dark or values.min(), bright or values.max()))
        if values.any():
            typical = max(typical, float(np.percentile(np.abs(values[values != 0]), _TYPICAL_PERCENTILE)))
    black, white = min(float(np.min(ranges)), 0), float(np.max(ranges))
    # Narrow the window, or a map's outliers in regions of low signal would leave the rest a flat grey.
    reach = min(max(-black, white), 2 * typical or np.inf)
    return (-reach, reach) if -black > _SIGNED * white else (black, white)


def _picture(pixels: np.ndarray, black: float, white: float) -> Picture.Image:
    grey = np.clip((finite(pixels).astype(float) - black) / (white - black or 1), 0, 1)
    return Picture.fromarray(np.rint(255 * grey).astype(np.uint8))


def _pictures(stack: Stack) -> Iterator[Picture.Image]:
    if stack.is_colour:
        return (Picture.fromarray(pixels) for volume in stack.colour_volumes() for pixels in volume)
    window = _window(stack.volumes())[:: -1 if shown_inverted(next(iter(stack))) else 1]
    return (_picture(pixels, *window) for volume in stack.volumes() for pixels in volume)


def write_png(path: Path, stack: Stack, header: ScanHeader) -> None:
    count, height, width = stack.shape
    across = math.ceil(math.sqrt(count))
    sheet = Picture.new("RGB" if stack.is_colour else "L", (across * width, math.ceil(count / across) * height))
    for number, picture in enumerate(_pictures(stack)):
        sheet.paste(picture, (number % across * width, number // across * height))
    sheet.save(path, "PNG")


def write_gif(path: Path, stack: Stack, header: ScanHeader) -> None:
    frames = _pictures(stack)
    next(frames).save(path, "GIF", save_all=True, append_images=frames, duration=_FRAME_MS, loop=0)


def preview(rows: Sequence[Callable[[], Iterable[np.ndarray]]]) -> bytes:
    """A PNG with a few evenly spaced (y, x) images from each row, under a window for each."""
    tiles = []
    for row in rows[:_PREVIEW_ROWS]:
        count = sum(1 for _ in row())
        shown = min(count, _PREVIEW_COLUMNS)
        wanted = {(2 * place + 1) * count // (2 * shown) for place in range(shown)}
        chosen = [pixels for index, pixels in enumerate(row()) if index in wanted]
        window = _window(chosen)
        tiles.append([_picture(pixels, *window) for pixels in chosen])
    sheet = Picture.new("L", (max(map(len, tiles)) * _PREVIEW_PIXELS, len(tiles) * _PREVIEW_PIXELS))
    for y, pictures in enumerate(tiles):
        for x, picture in enumerate(pictures):
            width, height = (math.ceil(side * _PREVIEW_PIXELS / max(picture.size)) for side in picture.size)
            sheet.paste(picture.resize((width, height)), (x * _PREVIEW_PIXELS, y * _PREVIEW_PIXELS))
    sheet.save(file := io.BytesIO(), "PNG")
    return file.getvalue()
