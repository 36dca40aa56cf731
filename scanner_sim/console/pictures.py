"""A run's images by series and counters, as arrays for the page, which does the windowing itself."""

import threading
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel

from protocol.data import Image, rescaling
from protocol.errors import InputError, printable
from protocol.records import FRAME_COUNTERS, ImageType
from scanner_sim.run.accuracy import fit_scale
from scanner_sim.series import ImageSeries, magnitude
from scanner_sim.source import Truth

View = Literal["magnitude", "phase", "error", "truth", "values"]
Key = tuple[int, ...]

_VOLUMES_KEPT = 4
_WHITE_SAMPLES = 8192
_PROFILE_FRAMES = 400


class Selection(BaseModel):
    view: View = "magnitude"
    series: int | None = None  # by default the main one
    repetition: int = 0
    set: int = 0
    phase: int = 0
    contrast: int = 0
    slice: int = 0
    partition: int = 0
    column: int | None = None  # of a profile; by default the middle one

    @property
    def key(self) -> Key:
        return tuple(getattr(self, name) for name in FRAME_COUNTERS)


@dataclass(eq=False)
class _Series:
    images: ImageSeries
    facts: dict[str, Any]
    counters: list[set[int]] = field(default_factory=lambda: [set() for _ in FRAME_COUNTERS])
    # One scale serves the whole series, so that air stays dark and a decay shows.
    white: float = 0.0
    brightest: Key = ()


class Pictures:
    def __init__(self, main: ImageSeries, truth: Truth | None) -> None:
        self._main, self._truth = main, truth
        self._series: dict[int, _Series] = {}  # by index, the main one first
        self._lock = threading.Lock()
        self._volume = lru_cache(_VOLUMES_KEPT)(self._make_volume)
        self._true_scale = lru_cache(1)(self._fit_true_scale)

    def note(self, image: Image) -> None:
        """Call it for each image, after that was added to `main`."""
        index = int(image.header["image_series_index"])
        with self._lock:
            if index not in self._series:
                self._series[index] = _Series(ImageSeries() if self._series else self._main, _facts(image))
            series = self._series[index]
            if series.images is not self._main:
                series.images.add(image)
            if not np.iscomplexobj(image.data) and magnitude(image).min() < 0:
                series.facts["signed"] = True
            if (white := _white(image)) > series.white or not series.brightest:
                series.white, series.brightest = white, image.key
            for seen, value in zip(series.counters, image.key, strict=True):
                seen.add(value)

    def describe(self) -> list[dict[str, Any]]:
        """Each series, with the values that its counters have taken so far."""
        with self._lock:
            return [
                each.facts | {"counters": dict(zip(FRAME_COUNTERS, map(sorted, each.counters), strict=True))}
                for each in self._series.values()
            ]

    def picture(self, selection: Selection) -> np.ndarray:
        """(y, x): radians for the phase, the series' unit for values, and else fractions of the brightest tissue."""
        series = self._find_series(selection)
        return _partition(self._volume(series, selection.key, selection.view, series.brightest), selection)

    def profile(self, selection: Selection) -> np.ndarray:
        """(y, time): one column of the magnitude, through the cardiac phases or else the latest repetitions."""
        series = self._find_series(selection)
        with self._lock:
            seen = dict(zip(FRAME_COUNTERS, map(sorted, series.counters), strict=True))
        axis = "phase" if len(seen["phase"]) > 1 else "repetition"
        keys = (selection.model_copy(update={axis: value}).key for value in seen[axis][-_PROFILE_FRAMES:])
        pictures = (_partition(magnitude(image), selection) for image in map(series.images.find, keys) if image)
        columns = [
            each[:, len(each.T) // 2 if selection.column is None else selection.column % len(each.T)]
            for each in pictures
        ]
        if len(set(map(len, columns))) != 1:
            raise InputError("these images were not acquired, or differ in size")
        return np.abs(np.transpose(columns)) / (series.white or 1)

    def as_series(self, selection: Selection) -> ImageSeries:
        """All images of the selected series, for saving. Any view but the phase is in the units of their pixels."""
        series, found = self._find_series(selection), ImageSeries(self._main.derived)
        for image in series.images:
            if selection.view in ("phase", "error", "truth"):
                values = self._viewed(series, image, selection.view, series.brightest)
                image = image.with_pixels(values * (1 if selection.view == "phase" else series.white), selection.view)
                image.header["image_type"] = ImageType.REAL if selection.view == "phase" else ImageType.MAGNITUDE
            found.add(image)
        return found

    def _find_series(self, selection: Selection) -> _Series:
        index = self._main.main_index if selection.series is None else selection.series
        if index is None or index not in self._series:
            raise InputError("this image was not acquired")
        return self._series[index]

    def _make_volume(self, series: _Series, key: Key, view: View, brightest: Key) -> np.ndarray:
        if (image := series.images.find(key)) is None:
            raise InputError("this image was not acquired")
        return self._viewed(series, image, view, brightest)

    def _viewed(self, series: _Series, image: Image, view: View, brightest: Key) -> np.ndarray:
        if view == "phase":
            if not np.iscomplexobj(image.data):
                raise InputError("no phase: the server sent magnitudes (output=complex asks for it)")
            return np.angle(image.data[0])
        if view == "values":
            return magnitude(image)  # which leaves real pixels their sign
        shown = np.abs(magnitude(image)) / (series.white or 1)
        if view == "magnitude":
            return shown
        expected = (self._true(image) * self._true_scale(series, brightest)).astype(np.float32)
        return expected if view == "truth" else np.abs(shown - expected)

    def _fit_true_scale(self, series: _Series, brightest: Key) -> float:
        """What brings the truth to the scale that is shown. A server may scale its images as it likes."""
        image = series.images.find(brightest)
        assert image is not None
        truth = self._true(image)
        fitted = float(fit_scale(magnitude(image), truth).max())
        return (
            float(np.abs(magnitude(image)).max()) / (series.white or 1) / fitted if fitted else 1 / (truth.max() or 1)
        )

    def _true(self, image: Image) -> np.ndarray:
        truth = self._truth(image.header) if self._truth else None
        if truth is None or (truth := truth.reshape(-1, *truth.shape[-2:])).shape != image.data.shape[1:]:
            raise InputError("no truth of this image's size")
        return truth


def _facts(image: Image) -> dict[str, Any]:
    name, unit = (printable(" ".join(image.meta.get(key, [])), 40) for key in ("SeriesDescription", "Units"))
    return {
        "index": int(image.header["image_series_index"]),
        "name": name,
        "unit": unit,
        "signed": unit == "Hz",  # and any other, once it has a negative value
        "complex": np.iscomplexobj(image.data),
        "partitions": image.data.shape[1],
    }


def _partition(volume: np.ndarray, selection: Selection) -> np.ndarray:
    if not 0 <= selection.partition < len(volume):
        raise InputError("this partition was not acquired")
    return volume[selection.partition]


def _white(image: Image) -> float:
    """The 99.5th percentile of a sample of its magnitudes, which is quick enough for the scan's own thread."""
    pixels = image.data.reshape(len(image.data), -1)
    sample = np.linalg.norm(np.abs(pixels[:, :: pixels.shape[1] // _WHITE_SAMPLES | 1]).astype(float), axis=0)
    slope, intercept = rescaling(image)
    return float(np.percentile(np.abs(np.nan_to_num(sample, posinf=0) * slope + intercept), 99.5))
