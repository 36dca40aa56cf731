"""MRD images with the geometry and attributes that viewers need."""

import numpy as np

from protocol.data import Image, rescaling
from protocol.records import FRAME_COUNTERS, GEOMETRY_FIELDS, IMAGE_HEADER, ImageType

SeriesKey = tuple[int, str]  # index, description

_COPIED = ("measurement_uid", "acquisition_time_stamp", "physiology_time_stamp", "user_int", "user_float")
_FEWEST_LEVELS = 10  # a map of a narrower range cannot have its window in whole numbers
_WINDOW_SAMPLES = 2048


def make_image(
    readout: np.ndarray, fov_m: tuple[float, ...], pixels: np.ndarray, series: int, meta: dict[str, list[str]]
) -> Image:
    """`pixels` is (z, y, x), and `readout` the header of one of its readouts."""
    header = np.zeros((), IMAGE_HEADER)
    for name in (*_COPIED, *GEOMETRY_FIELDS):
        header[name] = readout[name]
    for name in FRAME_COUNTERS:
        header[name] = readout["idx"][name]
    if not (header["read_dir"].any() and header["phase_dir"].any()):
        header["read_dir"], header["phase_dir"], header["slice_dir"] = np.eye(3)
    header["version"], header["image_series_index"] = 1, series
    header["field_of_view"] = np.multiply(fov_m, 1e3)
    header["image_type"] = ImageType.COMPLEX if np.iscomplexobj(pixels) else ImageType.MAGNITUDE
    attributes = {
        "DataRole": ["Image"],
        "ImageRowDir": [f"{value:.8f}" for value in header["read_dir"].tolist()],
        "ImageColumnDir": [f"{value:.8f}" for value in header["phase_dir"].tolist()],
        "Keep_image_geometry": ["1"],  # or Siemens' Open Recon would flip it
    }
    image = Image(header, pixels[None], attributes | meta)
    return Image(image.sized_header(), image.data, image.meta | window(image))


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
    black, white = sorted(np.nan_to_num([dark * slope + intercept, bright * slope + intercept]).tolist())
    if image.description and 0 < (span := white - min(black, 0)) < _FEWEST_LEVELS:  # such as a fraction, or seconds
        return {"WindowCenter": [f"{white - span / 2:.4g}"], "WindowWidth": [f"{span:.4g}"]}
    # Scanners and python-ismrmrd-server read the window as whole numbers.
    width = max(1, round(white - min(black, 0)))
    return {"WindowCenter": [str(round(min(black, 0)) + width // 2)], "WindowWidth": [str(width)]}


def series_of(image: Image) -> SeriesKey:
    return int(image.header["image_series_index"]), image.description
