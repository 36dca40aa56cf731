"""What the steps that fit maps share: a group's images as one array, and the times and angles that they state."""

from typing import Any

import numpy as np
import scipy
from pydantic import Field

from protocol.data import Image, meta_numbers, rescaling
from protocol.errors import InputError

_ABOVE_FLOOR = 1.6
_SURELY_TISSUE = 0.15  # of bright tissue; where there is no background, the floor may come out too high


def threshold_field(default: float) -> Any:
    return Field(default, ge=0, le=1, description="Maps are 0 where no image is above this share of bright tissue")


def stated(images: list[Image], attribute: str) -> np.ndarray | None:
    """Each image's value of a meta attribute, if they all have one."""
    values = [value[0] for image in images if (value := meta_numbers(image, attribute, 1)) is not None]
    return np.array(values) if len(values) == len(images) else None


def by_echo_time(step: str, echoes: list[Image], fewest: int) -> tuple[list[Image], np.ndarray]:
    """The echoes in the order of their times, and those in seconds."""
    if len(echoes) < fewest:
        least = {2: "two", 3: "three"}.get(fewest, fewest)
        raise InputError(f"{step} needs {least} or more echoes, and the scan has {len(echoes)}", "algorithm")
    times_ms = stated(echoes, "EchoTime")
    if times_ms is None or len(set(times_ms)) < len(echoes):
        raise InputError(f"{step} needs a different echo time for each echo, from the header's TE or from EchoTime")
    order = np.argsort(times_ms)
    return [echoes[index] for index in order], times_ms[order] / 1e3


def complex_series(step: str, images: list[Image]) -> np.ndarray:
    """(image, z, y, x). Several channels are combined with the first image as their sensitivities."""
    if any(image.data.dtype.kind != "c" for image in images):
        raise InputError(f"{step} needs raw data, or complex images of one size", "algorithm")
    values = _stacked(step, images)
    if values.shape[1] == 1:
        return values[:, 0]
    return np.sum(values * values[0].conj(), axis=1) / np.maximum(np.linalg.norm(values[0], axis=0), 1e-300)


def magnitude_series(step: str, images: list[Image]) -> np.ndarray:
    """(image, z, y, x)"""
    return np.linalg.norm(_stacked(step, images), axis=1)


def _stacked(step: str, images: list[Image]) -> np.ndarray:
    if any(image.data.shape != images[0].data.shape for image in images):
        raise InputError(f"{step} needs images of one size", "algorithm")
    values = []
    for image in images:
        slope, intercept = rescaling(image)
        pixels = np.nan_to_num(image.data, posinf=0, neginf=0)
        values.append(pixels.astype(np.result_type(pixels, np.float64)) * slope + intercept)
    return np.array(values)


def tissue(series: np.ndarray, threshold: float, noise_floor: float = 0.0) -> np.ndarray:
    """(z, y, x): where a map is fitted. That is above the threshold, in a neighbourhood that is above the noise."""
    magnitudes = np.abs(series)
    bright = np.percentile(brightest := magnitudes.max(axis=0), 99)
    inside = brightest > threshold * bright
    if threshold and noise_floor:
        around = scipy.ndimage.uniform_filter(magnitudes, (1, 1, 3, 3)).max(axis=0)
        inside &= around > min(_ABOVE_FLOOR * noise_floor, _SURELY_TISSUE * bright)
    return inside
