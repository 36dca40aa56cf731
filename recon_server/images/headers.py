"""MRD images with the geometry and attributes that viewers need."""

import math

import numpy as np

from protocol.data import Image, direction_attributes, rescaling
from protocol.records import FRAME_COUNTERS, GEOMETRY_FIELDS, IMAGE_HEADER, ImageType

SeriesKey = tuple[int, str]  # index, description

_COPIED = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp", "user_int", "user_float")
_WINDOW_SAMPLES = 2048
_WHOLE_WINDOW = 100  # from this width on, rounding does not show


def make_image(
    readout: np.ndarray, fov_m: tuple[float, ...], pixels: np.ndarray, series: int, meta: dict[str, list[str]]
) -> Image:
    """`pixels` is (z, y, x), and `readout` the header of one of its readouts."""
    header = np.zeros((), IMAGE_HEADER)
    for name in (*_COPIED, *GEOMETRY_FIELDS):
        header[name] = readout[name]
    for name in FRAME_COUNTERS:
        header[name] = readout["idx"][name]
    header["version"], header["image_series_index"] = 1, series
    header["field_of_view"] = np.multiply(fov_m, 1e3)
    header["image_type"] = ImageType.COMPLEX if np.iscomplexobj(pixels) else ImageType.MAGNITUDE
    return viewable(Image(header, pixels[None], meta))


def viewable(image: Image) -> Image:
    """With those attributes added that it lacks. Without them, Siemens' Open Recon would flip it or drop it."""
    header = image.sized_header()
    if not (header["read_dir"].any() and header["phase_dir"].any()):
        header["read_dir"], header["phase_dir"], header["slice_dir"] = np.eye(3)
    needs_window = "WindowWidth" not in image.meta and header["image_type"] != ImageType.RGB
    usual = {"DataRole": ["Image"]} | direction_attributes(header) | (window(image) if needs_window else {})
    return Image(header, image.data, usual | image.meta)


def window(image: Image) -> dict[str, list[str]]:
    """The display window: from zero, or the 0.5th percentile if that is negative, to the 99.5th percentile."""
    pixels = image.data.ravel()
    # An even stride could sample the same few columns in every row.
    sample = pixels[:: pixels.size // _WINDOW_SAMPLES | 1]
    sample = np.sort(np.abs(sample) if np.iscomplexobj(sample) else sample)
    dark, bright = float(sample[int(0.005 * len(sample))]), float(sample[int(0.995 * len(sample))])
    if dark == bright == 0:
        bright = float(np.abs(pixels).max())
    slope, intercept = rescaling(image)
    black, white = sorted(value if math.isfinite(value := each * slope + intercept) else 0.0 for each in (dark, bright))
    black = min(black, 0)
    if 0 < white - black < _WHOLE_WINDOW and (pixels.dtype.kind in "fc" or abs(slope) < 1):
        return {"WindowCenter": [f"{(black + white) / 2:.6g}"], "WindowWidth": [f"{white - black:.6g}"]}
    # Some readers take only whole numbers.
    width = max(1, round(white - black))
    return {"WindowCenter": [str(round(black) + width // 2)], "WindowWidth": [str(width)]}


def series_of(image: Image) -> SeriesKey:
    return int(image.header["image_series_index"]), image.description
