"""What a scan gave."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from protocol.data import STEPS, Image, rescaling
from protocol.errors import InputError
from protocol.records import ImageType
from protocol.support.names import ByName
from scanner_sim.run.accuracy import background_error, nrmse, turned
from scanner_sim.run.recorder import Recorder
from scanner_sim.series import ImageSeries, magnitude
from scanner_sim.source import Truth

_FEW_IMAGES = 32


class ScanResult:
    """The images of a scan, and its figures.

    Attributes:
        images: (image, y, x) float32, sorted by repetition, echo and slice. Magnitudes, unless a step made others;
            real pixels keep their sign. A volume counts as its slices.
        complex_images: the same with their phase, as complex64. Unless the scan had `parameters={"output": "complex"}`,
            the first use runs it again with that, and writes nothing. With a `server`, you must give that parameter.
        maps: further series, such as "field-map" or "g_factor", each (image, y, x) float32 in its own unit. In a name,
            - and _ are alike.
        truth: the true images in the same layout. None if unknown, for a map, and where a step has merged slices or
            echoes.
        nrmse: the RMS over the images of their error against the truth inside the object, or None.
        background_error: the same for their signal outside the object, beyond the noise floor.
        algorithm: the one that ran.
        readouts: how many were sent.
        seconds: from the first readout sent to the last image received.
        latency_ms: `p50` and `p99` of the time from when a frame's last readout was due to its image.
        warnings: whatever should be known about the images, and who fell behind at real pace.
        notes: what was chosen on the way.
        motion: the subject's true motion, with a row as the setting `motion` takes for each shot; None if still.
        feedback: all that came, in order. Each has `feedback`, `delay_s`, `received_s`, `effect_s` and `refused`.
    """

    def __init__(
        self, recorder: Recorder, truth: Truth | None, again_with_phase: "Callable[[], ScanResult] | None" = None
    ) -> None:
        self._series, self._again_with_phase = recorder.series, again_with_phase
        self._truth = truth if not recorder.stepped or _keeps_slices_and_echoes(recorder) else None
        self._turned = recorder.turned
        self.algorithm = ", ".join(recorder.algorithms)
        self.readouts = recorder.readouts
        self.seconds = recorder.seconds
        median, tail = np.percentile(recorder.latencies_s or [0.0], [50, 99]) * 1e3
        self.latency_ms = {"p50": float(median), "p99": float(tail)}
        self.warnings = list(recorder.warnings)
        self.notes = list(recorder.notes)
        self.motion = recorder.source.motion() if recorder.source else None
        self.feedback = list(recorder.received)

    @cached_property
    def images(self) -> np.ndarray:
        return self._series.magnitudes()

    @cached_property
    def complex_images(self) -> np.ndarray:
        series = self._series
        if not _all_complex(series) and self._again_with_phase:
            series = self._again_with_phase()._series
        if not _all_complex(series):
            raise InputError(f"{self.algorithm} gives real images, even with the parameter output=complex", "output")
        return series.stacked(_with_phase, np.complex64)

    @cached_property
    def maps(self) -> dict[str, np.ndarray]:
        indices = self._map_indices.items()
        return ByName({name: self._series.stacked(magnitude, np.float32, index) for name, index in indices})

    @cached_property
    def _map_indices(self) -> dict[str, int]:
        indices: dict[str, int] = {}
        for index in self._series.series_indices:
            first = next(self._series.images(index))
            # A step may return its map alone, which is then the main series too.
            if index != self._series.main_index or _is_map(first):
                name = first.description or f"series {index}"
                indices[f"{name} ({index})" if name in indices else name] = index
        return indices

    @cached_property
    def truth(self) -> np.ndarray | None:
        volumes = [truth for _, truth in self._with_truth()]
        return np.concatenate(volumes) if 0 < len(volumes) == len(self._series) else None

    @cached_property
    def nrmse(self) -> float | None:
        return self._mean_error(nrmse)

    @cached_property
    def background_error(self) -> float | None:
        return self._mean_error(background_error)

    def _mean_error(self, measure: Callable[[np.ndarray, np.ndarray], float]) -> float | None:
        errors = [measure(magnitude(image), truth) for image, truth in self._with_truth() if truth.any()]
        return float(np.sqrt(np.mean(np.square(errors)))) if errors and np.isfinite(errors).all() else None

    def _with_truth(self) -> Iterator[tuple[Image, np.ndarray]]:
        """The images whose truth is known and of their size, each with that truth as (z, y, x)."""
        if not self._truth:
            return
        for image in self._series:
            truth = None if _is_map(image) else self._truth(image.header)
            if truth is not None and (truth := truth.reshape(-1, *truth.shape[-2:])).shape == image.data.shape[1:]:
                yield image, turned(truth) if self._turned else truth

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        shapes = self._series.slice_shapes()
        return {
            "algorithm": self.algorithm,
            "images": len(shapes),
            "shape": list(shapes[0]) if shapes else [0, 0],
            "readouts": self.readouts,
            "seconds": self.seconds,
            "latency_ms": self.latency_ms,
            "nrmse": self.nrmse,
            "background_error": self.background_error,
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        shapes = self._series.slice_shapes()
        parts = [f"{len(shapes)} image{'s' * (len(shapes) != 1)} of {shapes[0] if shapes else (0, 0)}"]
        parts.append(f"algorithm {self.algorithm}")
        # The truth of a long scan takes long to simulate, which printing must not.
        if ("nrmse" in vars(self) or len(shapes) <= _FEW_IMAGES) and self.nrmse is not None:
            parts.append(f"NRMSE {self.nrmse:.4f}")
        parts += [f"maps {list(self._map_indices)}"] if self._map_indices else []
        return f"<ScanResult: {', '.join(parts)}{''.join(f'; warning: {text}' for text in self.warnings)}>"

    def _repr_png_(self) -> bytes | None:
        """What Jupyter shows: a row for each series."""
        from scanner_sim.writers.pictures import preview

        series = self._series
        rows = [partial(_slices, series, index) for index in series.series_indices]
        return preview(rows) if rows else None


def _slices(series: ImageSeries, index: int) -> Iterator[np.ndarray]:
    return (pixels for image in series.images(index) for pixels in magnitude(image))


def _all_complex(series: ImageSeries) -> bool:
    return all(image.data.dtype.kind == "c" for image in series)


def _with_phase(image: Image) -> np.ndarray:
    """Of several channels, the first one's phase."""
    plain = len(image.data) == 1 and rescaling(image) == (1, 0)
    return image.data[0] if plain else magnitude(image) * np.exp(1j * np.angle(image.data[0]))


def _is_map(image: Image) -> bool:
    """It shows something other than the object's magnitude, so the truth says nothing about it."""
    named_by_a_step = STEPS in image.meta and bool(image.description)
    return named_by_a_step or image.header["image_type"] in (ImageType.PHASE, ImageType.IMAGINARY)


def _keeps_slices_and_echoes(recorder: Recorder) -> bool:
    """Whether the truth still applies after image steps: it does not if they merged slices or echoes."""
    return {key[1:] for key in recorder.frames.sent} <= {image.key[1:] for image in recorder.series}
